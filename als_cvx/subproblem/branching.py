"""Branch and bound over a cached convex problem, for the curved ones that HiGHS cannot take."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from als_cvx.arrays import Array
from als_cvx.task.lattice import Lattice

GAP = 1e-6  # in the problem's scaled units: a node that cannot gain this much is pruned


class Solution(NamedTuple):
    value: float
    point: Array


class Search(NamedTuple):
    """Only a `complete` search proves that its `point` is the best, or that there is none."""

    point: Array | None
    complete: bool


class Nodes(NamedTuple):
    """How many a search may take while it has no solution, and once it has one."""

    without: int
    with_one: int


Relaxation = Callable[[Array], Solution | None]  # its minimum within a box, if it has one


def branch_and_bound(
    relaxation: Relaxation,
    lattice: Lattice,
    breaks: Callable[[Array], bool],
    box: Array,
    nodes: Nodes,
    best: Solution | None = None,
) -> Search:
    """The best allowed point in `box` that `breaks` no constraint, or else the `best` known.

    Each dive follows the nearer branch down to a solution, and the next begins at the lowest bound.
    """
    order = count()  # breaks ties, so that boxes are never compared
    waiting = [(-np.inf, next(order), box)]
    solved, complete = 0, True
    while waiting:
        bound, _, node = heapq.heappop(waiting)
        while best is None or bound < best.value - GAP:
            if solved >= (nodes.without if best is None else nodes.with_one):
                waiting, complete = [], False
                break
            solved += 1
            found = relaxation(node)
            if found is None or (best is not None and found.value >= best.value - GAP):
                break
            bound, point = found.value, np.clip(found.point, *node)
            if lattice.allows(point).all():
                if breaks(lattice.nearest(point)):
                    complete = False  # the node may hold another point, which the solver hides
                else:
                    best = Solution(bound, point)
                break
            node, other = _branches(lattice, node, point)
            heapq.heappush(waiting, (bound, next(order), other))
    return Search(None if best is None else lattice.nearest(best.point), complete)


def _branches(lattice: Lattice, box: Array, point: Array) -> tuple[Array, Array]:
    """`box` split at the coordinate farthest from an allowed value, the nearer half first."""
    below, above = lattice.down(point), lattice.up(point)
    gaps = np.where(above > below, above - below, np.inf)
    j = int((np.minimum(point - below, above - point) / gaps).argmax())
    lower, upper = box.copy(), box.copy()
    lower[1, j], upper[0, j] = below[j], above[j]
    return (lower, upper) if point[j] - below[j] <= above[j] - point[j] else (upper, lower)
