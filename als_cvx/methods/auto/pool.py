"""The decisions that a round may start its steps from."""

import numpy as np

from als_cvx.arrays import Array, Mask, inside
from als_cvx.decisions.scenario_counts import NUMBERS, numbers_per_scenario
from als_cvx.task.interface import Task

SMALLEST_POOL, LARGEST_POOL = 20, 160  # points, beside those visited and the rivals


class Memory:
    """The decisions that a path has come across."""

    def __init__(self, start: Array) -> None:
        self.visited = [start]  # each was the best decision for a time
        self.rivals = np.zeros((0, len(start)))  # each may yet be better than the best
        self.sites = np.zeros((0, len(start)))  # where draws were requested

    def add_sites(self, decisions: Array) -> None:
        self.sites = np.vstack([self.sites, np.unique(decisions, axis=0)])

    def reject(self, decision: Array) -> None:
        """Forgets a decision that cannot be drawn at, and its rivals."""
        self.visited = [one for one in self.visited if one is not decision]
        self.rivals = self.rivals[:0]


def starting_pool(
    task: Task, memory: Memory, decision: Array, box: Array, nonconvex: Mask, scenarios: int
) -> Array:
    """Points in `box`: `decision`, those visited, the rivals, some sites and some at random.

    The last two kinds differ from `decision` only in the `nonconvex` coordinates, since the cost is
    convex in the others. The pool is small enough to evaluate on that many `scenarios`.
    """
    size = 0
    if nonconvex.any():
        affordable = NUMBERS / (scenarios * numbers_per_scenario(task))
        size = int(np.clip(affordable, SMALLEST_POOL, LARGEST_POOL))

    sites = memory.sites[inside(memory.sites[:, nonconvex], box[:, nonconvex])]
    most_sites = 2 * size // 3  # which leaves a third of the points to be new
    sites = sites[task.rng.permutation(len(sites))[:most_sites]]

    here = np.clip(decision, *box)
    others = np.tile(here, (size, 1))
    others[:, nonconvex] = task.rng.uniform(
        box[0, nonconvex], box[1, nonconvex], (size, nonconvex.sum())
    )
    others[: len(sites), nonconvex] = sites[:, nonconvex]

    known = np.vstack([*memory.visited, memory.rivals])
    return np.vstack([here, known[inside(known, box)], task.space.project(others)])
