"""Moves the decisions that a method planned for the default context to suit each row's own."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.minimise import minimise
from als_cvx.errors import ModelError, SolveError
from als_cvx.response.belief import Belief
from als_cvx.runs.covariates import Covariates
from als_cvx.sources.context import Categories, Cell, Quantity
from als_cvx.sources.live_context import Cells
from als_cvx.task.interface import NoStep, Task

STEPS, SCENARIOS = 3, 1000  # of a descent to the best decision in another context


class Placement:
    """How the best decision moves with each feature, under the method's latest posteriors.

    All solving is done at once, for a few anchors of each feature, whose effects then add up. So
    what is asked later leaves no trace in the subproblem, and a replay need not repeat it.
    """

    def __init__(
        self,
        task: Task,
        belief: Belief,
        covariates: Sequence[Covariates],
        decision: Array,
        count: int,
    ) -> None:
        """`count` is the number of scenarios in the compiled subproblem."""
        self._task, self._centre = task, decision
        self._shifts: list[tuple[Quantity | Categories, list[Cell], Array]] = []
        with suppress(SolveError, NoStep, ModelError):  # the planned decisions are still sound
            self._find_shifts(belief, covariates, count)

    def __call__(self, planned: Array, context: Cells) -> Array:
        """A row at the best decision moves all the way, and one at a bound stays there."""
        space, shift = self._task.space, np.zeros_like(planned)
        for feature, anchors, shifts in self._shifts:
            shift += feature.shares(context[feature.name], anchors) @ shifts
        offset = planned - self._centre
        room = np.where(offset > 0, space.upper - self._centre, self._centre - space.lower)
        shift *= 1 - np.abs(offset) / np.where(room > 0, room, np.inf)
        placed, moved = planned.copy(), shift.any(axis=1)
        if moved.any():
            placed[moved] = space.project((planned + shift)[moved], self._task.steered)
        return placed

    def _find_shifts(self, last: Belief, covariates: Sequence[Covariates], count: int) -> None:
        task, start = self._task, self._centre
        posteriors = [one for one in last.fits(task.datasets) if one is not None]
        if len(posteriors) < len(task.datasets):
            return
        belief = Belief(task.datasets, posteriors, task.cost.restricted, last.radius)
        descent = Descent.compiled_near(task, belief, start, count)
        scenarios = belief.scenarios(SCENARIOS, task.rng)

        def best_for(change: dict[str, Cell]) -> Array:
            datasets = [replace(one.dataset, context=one.context_at(change)) for one in covariates]
            merit = Merit.plain(task, replace(belief.response, datasets=datasets), scenarios)
            return minimise(descent, merit, start, STEPS)[0].decision

        self._centre = best_for({})
        source = next(one for one in covariates if one.features)
        for feature in source.features:
            anchors = feature.anchors(source.wanted[feature.name])
            best = np.array([best_for({feature.name: anchor}) for anchor in anchors])
            self._shifts.append((feature, anchors, best - self._centre))
