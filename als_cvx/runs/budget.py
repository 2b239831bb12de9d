"""Divides the budget between the method and the draws that judge its answer."""

from dataclasses import dataclass

import numpy as np

from als_cvx.errors import ModelError, OptionError, counted
from als_cvx.methods.interface import Method
from als_cvx.task.capacity import most_rows, most_slopes
from als_cvx.task.interface import Task

DEFAULT_ROWS, ROWS_PER_SLOPE, DEFAULT_STEPS = 2000, 250, 20  # a default budget pays for each
TAIL_DRAWS = 50  # that must fall in a tail to show it
LEAST_CHECK = 2  # the fewest draws that give an interval
CHECK_SHARE, MOST_CHECK = 0.06, 10_000
TINY_DIVISOR, TINY_CHECK = 6, 16  # a tiny budget holds out a sixth, up to this many rows
CHECKS_PER_BASELINE = 3


@dataclass(frozen=True)
class Budget:
    """All in rows. A row costs one draw from each source that is not fixed data."""

    per_row: int = 0
    total: int = 0
    least: int = 0  # for one step and an interval
    step: int = 0  # the least that the method can use
    check: int = 0  # held out, at the returned decision
    baseline: int = 0  # at the start, to measure the improvement
    spare: int = 0  # that may fill up live batches, and cost a method of set length no step
    most: int = 0  # that the memory is known to hold
    planned: int = 0  # the most that the method will take
    open_ended: bool = False  # whether it goes a step at a time, so that it may be stopped early

    @property
    def draws(self) -> int:
        return self.total * self.per_row

    def require_enough(self, given: int | None, reason: str = "") -> None:
        if self.total < self.least:
            raise OptionError(
                f"A budget of {counted(given or 0, 'draw')} is too small to take a step and judge "
                f"it. The least that would do is {self.least * self.per_row}. {reason}".strip()
            )

    def require_room(self) -> None:
        """Refuses a run that cannot end within the memory. One that may gets `size_warnings`."""
        limit = f"The limit for a model of this size is {self.most * self.per_row:,}."
        if self.least > self.most:
            raise OptionError(
                f"One step takes {self.least * self.per_row:,} draws. {limit} Use fewer starts, "
                "samples or scenarios, or fewer decisions and outcomes."
            )
        if self.planned > self.most and not self.open_ended:
            raise OptionError(
                f"The run would hold {self.planned * self.per_row:,} draws in memory. {limit} "
                "Use a smaller budget, or have the source average several draws in one."
            )


def divide(budget: int | None, method: Method, task: Task) -> Budget:
    per_row = sum(dataset.oracle != "fixed" for dataset in task.datasets)
    step, whole = method.budgets(task)
    if not per_row:
        return Budget()
    checked = method.holds_out and any(dataset.oracle == "adaptive" for dataset in task.datasets)
    least_check = LEAST_CHECK if checked else 0
    drawn = [dataset for dataset in task.datasets if dataset.oracle != "fixed"]
    most = most_rows(len(task.start) + sum(len(dataset.moves) for dataset in drawn))
    usual = _default_rows(task, step, whole, checked)
    if whole is None:
        usual = max(min(usual, most), step + least_check)
    total = usual if budget is None else budget // per_row
    planned = total if whole is None else min(total, usual)
    open_ended = whole is None and method.holds_out
    # A method with a set length gets all of it if an interval can still be paid for.
    in_full = whole if whole is not None and whole + least_check <= total else 0
    left = max(total - (in_full or step), 0)
    check = min(_check_rows(total, task), left) if checked else 0
    baseline = min(check // CHECKS_PER_BASELINE, left - check)
    if baseline < LEAST_CHECK:
        baseline = 0
    spare = left - check - baseline if in_full else total
    least = step + least_check
    return Budget(per_row, total, least, step, check, baseline, spare, most, planned, open_ended)


def require_room_for_steps(method: Method, task: Task) -> None:
    scenarios = method.first_scenarios(task)
    slopes = task.subproblem.slopes(scenarios)
    most = most_slopes(len(task.start) + len(task.cost.restricted))
    if slopes > most:
        raise ModelError(
            f"A step on {counted(scenarios, 'scenario')} would take {slopes:,} slopes. The limit "
            f"for a model of this size is {most:,}. Each entry of a product or of an E has slopes "
            "of its own, so write cp.sum(cp.multiply(x, y)) as x @ y, and add up inside E."
        )


def size_warnings(budget: Budget, earlier: int) -> list[str]:
    """Says if the run, with its `earlier` rows, may hold more than is known to fit."""
    rows = budget.planned + earlier
    if not budget.per_row or rows <= budget.most:
        return []
    return [
        f"The run may come to hold {rows * budget.per_row:,} draws. Past "
        f"{budget.most * budget.per_row:,}, a model of this size may need over 6 GB of memory."
    ]


def tail_warnings(budget: Budget, earlier: int, task: Task) -> list[str]:
    """Says where a log, or the budget with the `earlier` rows, cannot show the thinnest tail."""
    tail, needed, warnings = task.cost.thinnest_tail, _rows_to_see_tail(task), []
    if tail == 1:
        return []
    if task.drawing and 0 < budget.total + earlier < needed:
        warnings.append(
            f"The budget is too small to see a tail of {tail:.3g}, so expect the risk to be "
            f"understated. A budget of {(needed - earlier) * budget.per_row} would do."
        )
    if any(one.oracle == "fixed" and len(one.draws) < needed for one in task.datasets):
        warnings.append(
            f"The data has too few rows to show a tail of {tail:.3g}, so expect the risk to "
            f"be understated. {needed} rows would do."
        )
    return warnings


def _default_rows(task: Task, step: int, whole: int | None, checked: bool) -> int:
    if whole is None:
        by_size = max(ROWS_PER_SLOPE * task.dimension, DEFAULT_STEPS * step)
        return max(DEFAULT_ROWS, by_size, 2 * _rows_to_see_tail(task))
    check = _check_rows(whole, task) if checked else 0
    return whole + check + check // CHECKS_PER_BASELINE


def _rows_to_see_tail(task: Task) -> int:
    return int(np.ceil(TAIL_DRAWS / task.cost.thinnest_tail - 1e-6))


def _check_rows(total: int, task: Task) -> int:
    """A small share, which is larger where a tail must be measured or the budget is tiny."""
    share = CHECK_SHARE if task.cost.thinnest_tail == 1 else 2 * CHECK_SHARE
    usual = min(int(share * total), MOST_CHECK)
    of_tiny_budget = min(total // TINY_DIVISOR, TINY_CHECK)
    return max(usual, of_tiny_budget, LEAST_CHECK)
