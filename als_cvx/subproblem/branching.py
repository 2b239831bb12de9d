"""Branch and bound over a cached convex problem, for the curved ones that HiGHS cannot take."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.lattice import Lattice

GAP = 1e-6  # in the problem's scaled units: a node that cannot gain this much is pruned
MOST_NODES = 5000  # in search of a first solution


class Solution(NamedTuple):
    value: float
    point: Array


Relaxation = Callable[[Array], Solution | None]  # its minimum within a box, if it has one


def branch_and_bound(
    relaxation: Relaxation, lattice: Lattice, box: Array, nodes: int, best: Solution | None = None
) -> Solution | None:
    """The best allowed point in `box`, or the `best` known. It is exact if `nodes` are enough.

    Each dive follows the nearer branch down to a solution, and the next begins at the lowest bound.
    """
    order = count()  # breaks ties, so that boxes are never compared
    waiting = [(-np.inf, next(order), box)]
    solved = 0
    while waiting:
        bound, _, node = heapq.heappop(waiting)
        while best is None or bound < best.value - GAP:
            if solved >= (MOST_NODES if best is None else nodes):
                return best
            solved += 1
            found = relaxation(node)
            if found is None or (best is not None and found.value >= best.value - GAP):
                break
            bound, point = found.value, np.clip(found.point, *node)
            if lattice.allows(point).all():
                best = Solution(bound, lattice.nearest(point))
                break
            node, other = _branches(lattice, node, point)
            heapq.heappush(waiting, (bound, next(order), other))
    return best


def _branches(lattice: Lattice, box: Array, point: Array) -> tuple[Array, Array]:
    """`box` split at the coordinate farthest from an allowed value, the nearer half first."""
    below, above = lattice.down(point), lattice.up(point)
    gaps = np.where(above > below, above - below, np.inf)
    j = int((np.minimum(point - below, above - point) / gaps).argmax())
    lower, upper = box.copy(), box.copy()
    lower[1, j], upper[0, j] = below[j], above[j]
    return (lower, upper) if point[j] - below[j] <= above[j] - point[j] else (upper, lower)
