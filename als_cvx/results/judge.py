"""Estimates what a decision is worth: from draws made there if possible, else from a fit."""

from collections.abc import Sequence

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.feed import Feed
from als_cvx.methods.learner import Learner
from als_cvx.methods.learners import carried
from als_cvx.modeling.evaluator import Sample
from als_cvx.results.measures import Measured, Measures
from als_cvx.results.resampling import Evidence, FittedEvidence
from als_cvx.runs.workspace import Workspace


class Judge:
    """Judges decisions of one model by the draws in `feeds`."""

    def __init__(self, workspace: Workspace, feeds: list[Feed], rng: np.random.Generator) -> None:
        self.workspace, self.feeds, self.rng = workspace, feeds, rng
        self.measures = Measures(workspace.model)
        affordable = int(np.clip(100_000 // workspace.model.outcomes.size, 200, 4000))
        self.scenarios, self._resamples = (affordable, 100) if workspace.cheap else (64, 30)
        self._fits: dict[tuple[int, bytes], Learner] = {}

    def learners(self, decision: Array) -> list[Learner] | None:
        """Each source's fit around `decision`, or None if one has too few draws."""
        learners = [self._fit(source, decision) for source in range(len(self.feeds))]
        ready = [learner for learner in learners if learner is not None]
        return ready if len(ready) == len(learners) else None

    def local_model(self, decision: Array, learners: Sequence[Learner], count: int) -> LocalModel:
        picks = [one.pick(count, self.rng) for one in learners]
        return carried(learners, picks, decision, self.workspace.floor)

    def measure(self, decision: Array, fresh: Sequence[Array | None]) -> Measured | None:
        """By each source's `fresh` outcomes at `decision`, or by its fit where it has none.

        None if a source has too few draws for either.
        """
        drawn = {i: some for i, some in enumerate(fresh) if some is not None and len(some) >= 2}
        if len(drawn) == len(fresh):
            count = min(map(len, drawn.values()))
            outcomes = np.hstack([some[:count] for some in drawn.values()])
            return self.measures.on_draws(self.workspace.evaluator.sample(decision, outcomes))
        evidence = []
        for source in range(len(fresh)):
            if (some := drawn.get(source)) is not None:
                evidence.append(Evidence(some, np.ones(len(some)), self.scenarios, self.rng))
            elif (learner := self._fit(source, decision)) is not None:
                evidence.append(self._carried(learner, decision))
            else:
                return None
        return self._resample(decision, evidence)

    def _fit(self, source: int, decision: Array) -> Learner | None:
        feed, key = self.feeds[source], (source, decision.tobytes())
        if key not in self._fits:
            learner = Learner(feed, feed.radius if feed.oracle == "adaptive" else None)
            if not learner.ready:
                return None
            learner.fit(decision)
            self._fits[key] = learner
        return self._fits[key]

    def _carried(self, learner: Learner, decision: Array) -> Evidence:
        (draws, weights), at = learner.window, learner.feed.locate(decision)
        if not len(at):
            return Evidence(draws.outcomes, weights, self.scenarios, self.rng)
        mean, spread = learner.surface.predict(np.vstack([draws.points, at]))
        noise = (draws.outcomes - mean[:-1]) / spread[:-1]
        return FittedEvidence(
            draws.points - at, noise, weights, mean[-1], spread[-1], self.scenarios, self.rng
        )

    def _resample(self, decision: Array, evidence: Sequence[Evidence]) -> Measured:
        sample = self._sample(decision, evidence, resample=False)
        values = self.measures.of(sample)
        self.measures.require_finite(sample, values)
        resamples = (self._sample(decision, evidence, True) for _ in range(self._resamples))
        errors = np.ma.masked_invalid([*map(self.measures.of, resamples)]).std(axis=0, ddof=1)
        freedom = min(self._resamples - 1, *(one.freedom for one in evidence))
        rows = min(one.rows for one in evidence)
        return Measured(values, errors.filled(np.inf), freedom, sample, rows, counted=False)

    def _sample(self, decision: Array, evidence: Sequence[Evidence], resample: bool) -> Sample:
        parts = [one.scenarios(resample) for one in evidence]
        if len(parts) > 1:
            parts = [self._shuffled(*part) for part in parts]
        outcomes, weights = np.hstack([p[0] for p in parts]), np.prod([p[1] for p in parts], axis=0)
        evaluator = self.workspace.evaluator
        return evaluator.sample(decision, evaluator.within_signs(outcomes), weights / weights.sum())

    def _shuffled(self, outcomes: Array, weights: Array) -> tuple[Array, Array]:
        """Repeated in random order, so that independent sources meet in many combinations."""
        rows = self.rng.permutation(np.resize(self.rng.permutation(len(weights)), self.scenarios))
        return outcomes[rows], weights[rows] / np.bincount(rows)[rows]
