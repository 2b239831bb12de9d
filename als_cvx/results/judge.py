"""Estimates what a decision is worth: from draws made there if possible, else from a fit."""

from collections.abc import Sequence

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.estimators.local_model import LocalModel, joined
from als_cvx.methods.feed import Feed
from als_cvx.methods.learner import Learner
from als_cvx.modeling.evaluator import Sample
from als_cvx.results.measures import Measured, Measures
from als_cvx.runs.workspace import Workspace

RESAMPLES = 40
RESAMPLED_ROWS = 2000  # a longer log is resampled in part, and the error scaled to its length
REPEATS = 8  # sets of scenarios to average, where one set is a sample of the rows
Evidence = Learner | Array  # of one source: its fit, or outcomes drawn at the decision


class Judge:
    """Judges decisions of one model by the draws in `feeds`."""

    def __init__(self, workspace: Workspace, feeds: list[Feed], rng: np.random.Generator) -> None:
        self.workspace, self.feeds, self.rng = workspace, feeds, rng
        self.measures = Measures(workspace.model)
        self.scenarios = 4000 if workspace.cheap else 64
        self._fits: dict[tuple[int, bytes], Learner] = {}

    def learners(self, decision: Array) -> list[Learner] | None:
        """Each source's fit around `decision`, or None if one has too few draws."""
        learners = [self._fit(source, decision) for source in range(len(self.feeds))]
        ready = [learner for learner in learners if learner is not None]
        return ready if len(ready) == len(learners) else None

    def local_model(self, decision: Array, learners: Sequence[Learner], count: int) -> LocalModel:
        return joined([self._scenarios(decision, learner, count) for learner in learners])

    def measure(self, decision: Array, fresh: Sequence[Array | None]) -> Measured | None:
        """By each source's `fresh` outcomes at `decision`, or by its fit where it has none.

        None if a source has too few draws for either.
        """
        evidence: list[Evidence] = []
        for source, outcomes in enumerate(fresh):
            usable = outcomes is not None and len(outcomes) >= 2
            if (one := outcomes if usable else self._fit(source, decision)) is None:
                return None
            evidence.append(one)
        drawn = [one for one in evidence if not isinstance(one, Learner)]
        if len(drawn) < len(evidence):
            return self._resample(decision, evidence)
        outcomes = np.hstack([some[: min(map(len, drawn))] for some in drawn])
        return self.measures.on_draws(self.workspace.evaluator.sample(decision, outcomes))

    def _fit(self, source: int, decision: Array) -> Learner | None:
        feed, key = self.feeds[source], (source, decision.tobytes())
        if key not in self._fits:
            learner = Learner(feed, feed.radius if feed.oracle == "adaptive" else None)
            if not learner.ready:
                return None
            learner.fit(decision)
            self._fits[key] = learner
        return self._fits[key]

    def _resample(self, decision: Array, evidence: Sequence[Evidence]) -> Measured:
        """The bootstrap: the error is that of fitting again to resampled draws."""
        rows = [len(one.window[0] if isinstance(one, Learner) else one) for one in evidence]
        share = min(1.0, RESAMPLED_ROWS / min(rows))
        again = [
            self.measures.of(self._sample(decision, [self._resampled(e, share) for e in evidence]))
            for _ in range(RESAMPLES)
        ]
        whole = len(evidence) == 1 and rows[0] <= self.scenarios
        samples = [self._sample(decision, evidence) for _ in range(1 if whole else REPEATS)]
        values = np.array([self.measures.of(sample) for sample in samples])
        self.measures.require_finite(samples[0], values[0])
        with np.errstate(invalid="ignore"):
            variance = share * np.nanvar(again, axis=0, ddof=1) + values.var(axis=0) / (REPEATS - 1)
        freedom = min(RESAMPLES, *rows) - 1
        return Measured(
            values.mean(axis=0), np.sqrt(variance), freedom, samples[0], min(rows), False
        )

    def _resampled(self, one: Evidence, share: float) -> Evidence:
        if isinstance(one, Learner):
            return one.resampled(share, self.rng)
        return one[self.rng.integers(len(one), size=round(share * len(one)))]

    def _sample(self, decision: Array, evidence: Sequence[Evidence]) -> Sample:
        parts = [self._scenarios(decision, one, self.scenarios) for one in evidence]
        if len(parts) > 1:  # many pairings of few rows, or the pairing would be noise of its own
            parts = [part.select(self._shuffled(len(part.weights))) for part in parts]
        local, evaluator = joined(parts), self.workspace.evaluator
        return evaluator.sample(decision, evaluator.within_signs(local.outcomes), local.weights)

    def _shuffled(self, rows: int) -> Indices:
        return self.rng.permutation(np.resize(self.rng.permutation(rows), self.scenarios))

    def _scenarios(self, decision: Array, one: Evidence, count: int) -> LocalModel:
        if isinstance(one, Learner):
            return one.local_model(decision, one.pick(count, self.rng))
        outcomes = one[self.rng.permutation(len(one))[:count]]
        level = np.zeros((one.shape[1], len(decision)))
        weights = np.full(len(outcomes), 1 / len(outcomes))
        return LocalModel(outcomes, weights, 0 * outcomes, level, level)
