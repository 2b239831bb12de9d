"""Estimates what a decision is worth: from draws made there if possible, else from a fit."""

from collections.abc import Sequence

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.local_model import LocalModel, joined
from als_cvx.methods.feed import Feed
from als_cvx.methods.learner import Learner
from als_cvx.modeling.evaluator import Sample
from als_cvx.results.measures import Measured, Measures
from als_cvx.runs.workspace import Workspace

RESAMPLES = 40
RESAMPLED_ROWS = 2000  # a longer log is resampled in part, and the error scaled to its length


class Judge:
    """Judges decisions of one model by the draws in `feeds`."""

    def __init__(self, workspace: Workspace, feeds: list[Feed], rng: np.random.Generator) -> None:
        self.workspace, self.feeds, self.rng = workspace, feeds, rng
        self.measures = Measures(workspace.model)
        self.scenarios = 4000 if workspace.cheap else 64

    def learners(self, decision: Array) -> list[Learner] | None:
        """Each source's fit around `decision`, or None if one has too few draws."""
        learners = [Learner(f, f.radius if f.oracle == "adaptive" else None) for f in self.feeds]
        if not all(learner.ready for learner in learners):
            return None
        for learner in learners:
            learner.fit(decision)
        return learners

    def local_model(self, decision: Array, learners: Sequence[Learner], count: int) -> LocalModel:
        return joined([one.local_model(decision, one.pick(count, self.rng)) for one in learners])

    def from_draws(self, decision: Array, fresh: Sequence[Array]) -> Measured | None:
        """By outcomes drawn at `decision`, one array a source. None if one has too few."""
        count = min(map(len, fresh))
        if count < 2:
            return None
        outcomes = np.hstack([some[:count] for some in fresh])
        return self.measures.on_draws(self.workspace.evaluator.sample(decision, outcomes))

    def from_fit(self, decision: Array, learners: Sequence[Learner]) -> Measured:
        """By the fit's scenarios. The error is that of fitting again to resampled draws."""
        share = min(1.0, RESAMPLED_ROWS / min(len(one.window[0]) for one in learners))
        values = [
            self.measures.of(
                self._sample(decision, [one.resampled(share, self.rng) for one in learners])
            )
            for _ in range(RESAMPLES)
        ]
        sample = self._sample(decision, learners)
        with np.errstate(invalid="ignore"):
            errors = np.std(values, axis=0, ddof=1) * np.sqrt(share)
        return Measured(self.measures.of(sample), errors, RESAMPLES - 1, sample)

    def _sample(self, decision: Array, learners: Sequence[Learner]) -> Sample:
        local, evaluator = (
            self.local_model(decision, learners, self.scenarios),
            self.workspace.evaluator,
        )
        return evaluator.sample(decision, evaluator.within_signs(local.outcomes), local.weights)
