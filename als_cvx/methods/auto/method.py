"""How `Auto` divides the budget into rounds."""

from dataclasses import dataclass

import numpy as np

from als_cvx.methods.auto.multistart import LOCAL_SHARE, further_starts, given_starts
from als_cvx.methods.auto.path import Path
from als_cvx.methods.interface import Method, NoStep, Search, Task

FIRST_SHARE = 0.15  # of the budget, drawn before anything is known
MOST_ROUNDS, GROWTH = 13, 1.1  # later draws are better placed, so batches grow
SLOPES_PER_DRAW = 8  # with more slopes than this, a round needs proportionally more draws
SPARE_FIRST_ROWS = 4  # the first batch has at least this many more rows than slopes
SMALLEST_BATCH = 4
DATA_ROUNDS = 8  # at most, with no new draws
RUNAWAY_ROUNDS, RUNAWAY = 4, 1e3  # at the region's edge, and this many units from the start


@dataclass(frozen=True)
class Auto(Method):
    """ALS on one posterior, which gives the local models and says where to draw."""

    holds_out = False
    bayesian = True

    @property
    def varying(self) -> bool:
        return True

    def budgets(self, task: Task) -> tuple[int, int | None]:
        starts = task.starts or 1
        if not task.drawing:
            return 0, None
        batches = 1 if starts == 1 else 2 * starts
        return (task.dimension + 2) * batches, None

    def search(self, task: Task) -> Search:
        # Where no draw is placed by the method, one fit serves every start.
        several = (task.starts or 1) > 1 and len(task.steered) > 0
        local = several or task.starts == 1
        path = Path(task, task.start, LOCAL_SHARE if local else 1.0)
        if not task.budget:
            return (yield from _without_draws(path))
        if _has_earlier_draws(task):
            yield from path.advance(0)
        left = task.budget
        if several:
            path, spent = yield from given_starts(task, path, task.starts or 1)
            left -= spent
        else:
            wanted = max(int(FIRST_SHARE * left), task.dimension + SPARE_FIRST_ROWS)
            first = min(wanted, left)
            yield from path.advance(first)
            left -= first
            if task.starts is None and len(task.steered):
                path, spent = yield from further_starts(task, path, left)
                left -= spent
        for rows in _batches(task, left):
            yield from path.advance(rows)
        if path.region.runs_away(RUNAWAY_ROUNDS, RUNAWAY):
            raise NoStep("unbounded")
        yield from path.advance(0, final=True)
        return "budget_spent"


def _without_draws(path: Path) -> Search:
    """The fit is centred on the decision, so refit and step until the decision stops moving."""
    for _ in range(DATA_ROUNDS):
        yield from path.advance(0)
        if settled := path.is_settled:
            break
    yield from path.advance(0, final=True)
    return "converged" if settled else "budget_spent"


def _has_earlier_draws(task: Task) -> bool:
    """Whether there are already draws that show slopes, to move on before paying for more."""
    return all(
        len(dataset.draws) >= 2 * (dataset.dimension + 2)
        and np.ptp(dataset.draws.points[:, : len(dataset.inputs)], axis=0).all()
        for dataset in task.datasets
    )


def _batches(task: Task, rows: int) -> list[int]:
    """Batch sizes that add up to `rows`. Twice the draws buy one more round."""
    if rows <= 0:
        return []
    smallest = max(SMALLEST_BATCH, task.dimension // 2)
    doublings = int(np.log2(rows / max(task.dimension / SLOPES_PER_DRAW, 1) + 1))
    count = max(min(rows // smallest, doublings, MOST_ROUNDS), 1)
    shares = np.cumsum(GROWTH ** np.arange(count))
    return np.diff(np.round(rows * shares / shares[-1]), prepend=0).astype(int).tolist()
