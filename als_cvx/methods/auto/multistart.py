"""Short paths from several starts, which find the basin that `Auto` then refines."""

from collections.abc import Generator

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.auto.path import Path
from als_cvx.methods.interface import Iterate, Request
from als_cvx.task.dataset import Draws
from als_cvx.task.interface import Task

LOCAL_EXTENT = 0.25  # of each range: the radius of a path that is to keep to its own basin
ROUNDS = 4  # of one trial, at most
BUDGET_SHARE = 0.6  # of all trials together
ROWS_PER_SLOPE = 6  # in a trial's round, where the number of trials is not given
FEWEST_TRIALS, MOST_TRIALS = 3, 10  # likewise
START_CANDIDATES = 4
RUGGED = 1 / 3  # trials are made if no polynomial fits this share of the outcomes everywhere
SAME_PLACE = 0.1  # of each range: two trials that end this close found the same basin
HOPE = 2.0  # a trial ends early if this many more gains like its last would not put it ahead

Spending = Generator[Request | Iterate, list[Draws], Path]


def given_starts(task: Task, first: Path, count: int) -> Spending:
    """`count` trials, of which `first` is one. Returns the best."""
    each = int(BUDGET_SHARE * task.budget / count)
    rounds = int(np.clip(each // (2 * task.dimension + 4), 1, ROUNDS))
    paths = [first]
    yield from _trial(first, None, rounds, each // rounds)
    for _ in range(count - 1):
        leader = min(paths, key=lambda path: path.score)
        paths.append(Path(task, _far_start(task, paths, leader), LOCAL_EXTENT))
        yield from _trial(paths[-1], leader, rounds, each // rounds)
    return min(paths, key=lambda path: path.score)


def further_starts(task: Task, whole: Path) -> Spending:
    """Trials if the response is too rugged for the path over the `whole` box, and else none.

    They stop once they end in known places more often than in new ones.
    """
    rows, allowed = ROWS_PER_SLOPE * (task.dimension + 1), BUDGET_SHARE * task.left
    before = task.pace.spent
    # In few dimensions, the draws so far have already covered any basin that a trial would.
    covered = before * (2 * LOCAL_EXTENT) ** task.dimension >= rows
    is_rugged = whole.round is not None and whole.round.belief.local_share >= RUGGED
    if covered or not is_rugged or FEWEST_TRIALS * ROUNDS * rows > allowed:
        return whole
    paths, repeats = [Path(task, whole.decision, LOCAL_EXTENT)], 0
    yield from _trial(paths[0], None, ROUNDS, rows)
    while (
        len(paths) < MOST_TRIALS
        and 2 * repeats < len(paths)
        and task.pace.spent - before + ROUNDS * rows <= allowed
    ):
        leader = min(paths, key=lambda path: path.score)
        path = Path(task, _far_start(task, paths, leader), LOCAL_EXTENT)
        yield from _trial(path, leader, ROUNDS, rows)
        gaps = np.abs([other.decision - path.decision for other in paths]) / path.region.unit
        if gaps[:, task.steered].max(axis=1).min() < SAME_PLACE:
            repeats += 1
        paths.append(path)
    return min(paths, key=lambda path: path.score)


def _trial(
    path: Path, leader: Path | None, rounds: int, rows: int
) -> Generator[Request | Iterate, list[Draws], None]:
    """Advances `path` until it has no hope of passing `leader`."""
    for _ in range(rounds):
        before = path.score.cost
        yield from path.advance(rows, leader)
        missed, cost = path.score
        hoped = cost - HOPE * abs(before - cost) if np.isfinite(before) else -np.inf
        if leader is not None and not missed and (missed, hoped) > leader.score:
            return


def _far_start(task: Task, paths: list[Path], leader: Path) -> Array:
    """The leader's decision with half its coordinates drawn anew, as in iterated local search.

    Of a few such points, it is the one farthest from where the paths began and ended.
    """
    rng, unit, steered = task.rng, leader.region.unit, task.steered
    points = task.scatter(
        leader.decision, unit, rng.uniform(-1, 1, (START_CANDIDATES, len(steered)))
    )
    redrawn = max(len(steered) // 2, 2)
    kept = rng.permutation(steered)[redrawn:]
    points[:, kept] = leader.decision[kept]
    points = task.space.project(points)
    ends = np.array([end for path in paths for end in (path.region.start, path.decision)])
    gaps = np.linalg.norm(((points[:, None] - ends) / unit)[..., steered], axis=2)
    return points[gaps.min(axis=1).argmax()]
