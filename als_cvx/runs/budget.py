"""Divides the budget between the method and the draws that judge its answer."""

from dataclasses import dataclass

import numpy as np

from als_cvx.errors import OptionError, counted
from als_cvx.methods.interface import Method, Task

LEAST_CHECK = 2  # the fewest draws that give an interval


@dataclass(frozen=True)
class Budget:
    """All in rows. A row costs one draw from each source that is not fixed data."""

    per_row: int = 0
    total: int = 0
    least: int = 0  # for one step and an interval
    step: int = 0  # the least that the method can use
    check: int = 0  # held out, at the returned decision
    baseline: int = 0  # at the start, to measure the improvement

    @property
    def draws(self) -> int:
        return self.total * self.per_row

    def require_enough(self, given: int | None) -> None:
        if self.total < self.least:
            raise OptionError(
                f"A budget of {counted(given or 0, 'draw')} is too small to take a step and judge "
                f"it. The least that would do is {self.least * self.per_row}."
            )


def divide(budget: int | None, method: Method, task: Task) -> Budget:
    per_row = sum(dataset.oracle != "fixed" for dataset in task.datasets)
    step, whole = method.budgets(task)
    if not per_row:
        return Budget()
    checked = method.holds_out and any(dataset.oracle == "adaptive" for dataset in task.datasets)
    least_check = LEAST_CHECK * checked
    if budget is not None:
        total = budget // per_row
    elif whole is not None:
        total = whole + 4 * _check_rows(whole, task) // 3 * checked
    else:
        total = max(2000, 250 * task.dimension, 20 * step, 2 * rows_to_see_tail(task))
    # A method with a set length gets all of it if an interval can still be paid for.
    fits = whole is not None and whole + least_check <= total
    spare = max(total - (whole if fits and whole is not None else step), 0)
    check = min(_check_rows(total, task), spare) * checked
    baseline = min(check // 3, spare - check)
    baseline *= baseline >= LEAST_CHECK
    return Budget(per_row, total, step + least_check, step, check, baseline)


def rows_to_see_tail(task: Task) -> int:
    """Enough for fifty draws in the thinnest tail."""
    return int(np.ceil(50 / task.cost.thinnest_tail - 1e-6))


def _check_rows(total: int, task: Task) -> int:
    """A small share, which is larger where a tail must be measured."""
    share = 0.06 if task.cost.thinnest_tail == 1 else 0.12
    return max(min(int(share * total), 10_000), min(total // 6, 16), LEAST_CHECK)
