"""The trust region's acceptance test, which compares decisions by the draws made at them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.task.dataset import Draws
from als_cvx.task.interface import Task

FEWEST_DRAWS = 3  # for a standard error
MOST_DRAWS = 500  # that are evaluated
CONFIDENCE = 0.995
SAME_POINT = 1e-6  # in units: a draw this close to a decision was made at it


@dataclass(frozen=True)
class Measurement:
    """A confidence interval for the cost of a decision, from its own draws and no fit."""

    decision: Array
    cost: float
    half_width: float

    def beats(self, other: "Measurement") -> bool:
        return bool(other.cost - self.cost > np.hypot(self.half_width, other.half_width))


class AcceptanceTest:
    """It skips a model with a tail or a random constraint, which a few draws cannot measure.

    It skips live draws too, since those of two rounds differ by their time and their context.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.measurements: list[Measurement] = []

    def measure(self, decision: Array, batch: list[Draws]) -> Measurement | None:
        """Records the cost on the draws of `batch` made at `decision`, if there are enough."""
        cost = self.task.cost
        if cost.constrained or cost.thinnest_tail < 1 or cost.events:
            return None
        if any(dataset.oracle != "adaptive" or dataset.live for dataset in self.task.datasets):
            return None
        outcomes = self._outcomes_at(decision, batch)
        count = len(outcomes)
        if count < FEWEST_DRAWS:
            return None
        each = cost.appraise(np.tile(decision, (count, 1)), outcomes[:, None], np.ones(1)).costs
        value = cost.appraise(decision[None], outcomes[None], np.full(count, 1 / count)).costs[0]
        if not np.isfinite(each).all():
            return None
        error = each.std(ddof=1) / np.sqrt(count)
        if ((outcomes == 0) | (outcomes == 1)).all():
            # A few yes-or-no outcomes can all agree by chance, so allow for one draw flipping.
            flipped = cost.appraise(decision[None], 1 - outcomes[None, :1], np.ones(1)).costs[0]
            error = max(error, abs(flipped - each[0]) / count)
        half_width = special.stdtrit(count - 1, CONFIDENCE) * error
        measurement = Measurement(decision, float(value), float(half_width))
        self.measurements.append(measurement)
        return measurement

    def clearly_better(self, current: Measurement) -> Measurement | None:
        """The measurement with the lowest upper bound, if it clearly beats `current`."""
        best = min(self.measurements, key=lambda one: one.cost + one.half_width)
        return best if best.beats(current) else None

    def _outcomes_at(self, decision: Array, batch: list[Draws]) -> Array:
        """The outcomes of all sources side by side, from the draws made at `decision`."""
        tolerance = SAME_POINT * self.task.space.units(decision)
        parts = []
        for dataset, draws in zip(self.task.datasets, batch, strict=True):
            own = dataset.coordinates
            close = np.abs(draws.points - decision[own]) <= tolerance[own]
            parts.append(draws.outcomes[close.all(axis=1) & draws.complete])
        count = min(MOST_DRAWS, *map(len, parts))
        return np.hstack([part[:count] for part in parts])
