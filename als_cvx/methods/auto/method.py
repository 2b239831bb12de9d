"""How `Auto` divides the budget into rounds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from als_cvx.decisions.scenario_counts import few_count
from als_cvx.errors import require_choice
from als_cvx.methods.auto.acquisition import CumulativeRegret
from als_cvx.methods.auto.multistart import LOCAL_EXTENT, Spending, further_starts, given_starts
from als_cvx.methods.auto.path import Path
from als_cvx.methods.interface import Method, Search
from als_cvx.task.interface import NoStep, Task

FIRST_SHARE = 0.15  # of the budget, drawn before anything is known
MOST_ROUNDS, GROWTH = 13, 1.1  # later draws are better placed, so batches grow
SLOPES_PER_DRAW = 8  # with more slopes than this, a round needs proportionally more draws
SPARE_FIRST_ROWS = 4  # the first batch has at least this many more rows than slopes
SMALLEST_BATCH = 4
TOTAL_SHARE = 0.5  # of the draws before it: the size of a batch when every draw counts
ROWS_PER_UNKNOWN = 2  # at least, in such a batch
OTHER_UNKNOWNS = 3  # beside the slopes: the level, a curvature and the size of the noise
DATA_ROUNDS = 8  # at most, with no new draws
RUNAWAY_ROUNDS, RUNAWAY = 4, 1e3  # at the region's edge, and this many units from the start


@dataclass(frozen=True)
class Auto(Method):
    """ALS on one posterior, which gives the local models and says where to draw.

    Parameters
    ----------
    aim
        "final" seeks the best answer at the end. "total" seeks the best objective summed over
        all draws, for trials that cost real money.
    """

    aim: Literal["final", "total"] = "final"

    holds_out = False
    bayesian = True

    def __post_init__(self) -> None:
        require_choice("aim", self.aim, ("final", "total"))

    @property
    def varying(self) -> bool:
        return True

    def budgets(self, task: Task) -> tuple[int, int | None]:
        starts = task.starts or 1
        if not task.drawing:
            return 0, None
        batches = 1 if starts == 1 else 2 * starts
        return (task.dimension + 2) * batches, None

    def first_scenarios(self, task: Task) -> int:
        return few_count(task)

    def search(self, task: Task) -> Search:
        if not task.budget:
            return (yield from _without_draws(Path(task, task.start, _extent(task))))
        path = yield from (_for_total(task) if self.aim == "total" else _for_final(task))
        if path.region.runs_away(RUNAWAY_ROUNDS, RUNAWAY):
            raise NoStep("unbounded")
        yield from path.advance(0, final=True)
        return "budget_spent"


def _for_final(task: Task) -> Spending:
    """Spends the budget on a good answer, whatever the draws cost on the way."""
    path = Path(task, task.start, _extent(task))
    if _has_earlier_draws(task):
        yield from path.advance(0)
    if _has_several_starts(task):
        path = yield from given_starts(task, path, task.starts or 1)
    else:
        yield from path.advance(
            max(int(FIRST_SHARE * task.left), task.dimension + SPARE_FIRST_ROWS)
        )
        if task.starts is None and len(task.steered):
            path = yield from further_starts(task, path)
    for left in _left_after_rounds(task):
        if task.left > left:  # a round that was filled up may have spent the next one's rows
            yield from path.advance(task.left - left)
    return path


def _for_total(task: Task) -> Spending:
    """Spends it in batches that start small, so that little rides on what is little known."""
    path = Path(task, task.start, LOCAL_EXTENT if task.starts == 1 else 1.0, CumulativeRegret)
    if _has_earlier_draws(task):
        yield from path.advance(0)
    smallest = ROWS_PER_UNKNOWN * (task.dimension + OTHER_UNKNOWNS)
    rows = smallest * (task.starts or 1)
    while task.left:
        yield from path.advance(rows)
        rows = max(int(TOTAL_SHARE * task.pace.spent), smallest)
    return path


def _has_several_starts(task: Task) -> bool:
    """Where no draw is placed by the method, one fit serves every start."""
    return (task.starts or 1) > 1 and len(task.steered) > 0


def _extent(task: Task) -> float:
    """Of each range: the largest radius of the first path."""
    return LOCAL_EXTENT if _has_several_starts(task) or task.starts == 1 else 1.0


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


def _left_after_rounds(task: Task) -> list[int]:
    """The rows that each further round leaves unspent. Twice the draws buy one more round."""
    rows = task.left
    smallest = max(SMALLEST_BATCH, task.dimension // 2)
    doublings = int(np.log2(rows / max(task.dimension / SLOPES_PER_DRAW, 1) + 1))
    count = max(min(rows // smallest, doublings, MOST_ROUNDS), 1)
    shares = np.cumsum(GROWTH ** np.arange(count))
    return (rows - np.round(rows * shares / shares[-1])).astype(int).tolist()
