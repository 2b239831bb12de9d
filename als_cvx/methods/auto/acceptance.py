"""What the draws made at each best decision say of its cost, with no model in between."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.methods.dataset import Draws
from als_cvx.methods.interface import Task

FEWEST = 3  # draws, for a standard error
CONFIDENCE = 0.995
MOST = 500  # draws that are evaluated


@dataclass(frozen=True)
class Entry:
    decision: Array
    cost: float
    margin: float

    def beats(self, other: "Entry") -> bool:
        return bool(other.cost - self.cost > np.hypot(self.margin, other.margin))


class Ledger:
    """The trust region's acceptance test. A few draws show no tail, and no constraint's level."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.entries: list[Entry] = []

    def enter(self, decision: Array, batch: list[Draws]) -> Entry | None:
        """Notes the draws of `batch` that were made at `decision`, if there are enough."""
        task, cost = self.task, self.task.cost
        if cost.constrained or cost.thinnest_tail < 1:
            return None
        slack, parts = 1e-6 * task.space.units(decision), []
        for dataset, draws in zip(task.datasets, batch, strict=True):
            if dataset.oracle != "adaptive":
                return None
            here = np.abs(draws.points - decision[dataset.inputs]) <= slack[dataset.inputs]
            parts.append(draws.outcomes[here.all(axis=1)])
        count = min(MOST, *map(len, parts))
        if count < FEWEST:
            return None
        outcomes = np.hstack([part[:count] for part in parts])
        each = cost.appraise(np.tile(decision, (count, 1)), outcomes[:, None], np.ones(1)).costs
        value = cost.appraise(decision[None], outcomes[None], np.full(count, 1 / count)).costs[0]
        if not np.isfinite(each).all():
            return None
        # A few yes-or-no outcomes can agree by chance, so one of them is allowed to differ.
        error = each.std(ddof=1) / np.sqrt(count)
        if ((outcomes == 0) | (outcomes == 1)).all():
            flipped = cost.appraise(decision[None], 1 - outcomes[None, :1], np.ones(1)).costs[0]
            error = max(error, abs(flipped - each[0]) / count)
        margin = special.stdtrit(count - 1, CONFIDENCE) * error
        self.entries.append(Entry(decision, float(value), float(margin)))
        return self.entries[-1]

    def clearly_better(self, entry: Entry) -> Entry | None:
        """The decision with the best upper bound, if its draws clearly beat those of `entry`."""
        best = min(self.entries, key=lambda one: one.cost + one.margin)
        return best if best.beats(entry) else None
