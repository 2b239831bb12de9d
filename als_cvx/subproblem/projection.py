"""The cached problems that find the nearest point of the feasible set."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.modeling.adjustable import Limits
from als_cvx.subproblem.branching import Nodes, Search, Solution, branch_and_bound
from als_cvx.subproblem.cones import ConeForm
from als_cvx.subproblem.mixed_integer import HIGHS_NODES, highs, on_lattice
from als_cvx.subproblem.solvers import SOLVED, UNFINISHED, Solver, solve_reliably
from als_cvx.task.lattice import Lattice

_TOLERANCES = ("tol_feas", "tol_gap_abs", "tol_gap_rel")
# Aims at the first tolerance, and settles for the second. Clarabel's own would come only third.
TIGHT = Solver(
    options=dict.fromkeys(_TOLERANCES, 1e-11) | {f"reduced_{name}": 1e-9 for name in _TOLERANCES}
)
NODES = 10  # once an allowed point is known: a near one will do, if not the nearest


class Effort(NamedTuple):
    """The most nodes in search of an allowed point, by HiGHS or by branching on a curved set."""

    linear: int
    curved: int


HASTY, USUAL, PATIENT = Effort(10, 100), Effort(HIGHS_NODES, 1000), Effort(200_000, 5000)


class Projector:
    """Projects `count` points in one solve."""

    def __init__(
        self, form: ConeForm, plains: list[cp.Variable], size: Array, directions: Array, count: int
    ) -> None:
        self.size, self.count = size, count
        self.points = cp.Variable(count * len(size))
        self.weights, self.target = cp.Parameter(self.points.size), cp.Parameter(self.points.size)
        rows, self.row_sizes = bounded_rows(directions, size)
        self.limits = Limits(sp.kron(sp.eye_array(count), rows, format="csr") @ self.points)
        own = [(form.columns(*plains), self.points), *form.fresh_auxiliaries(count)]
        distance = cp.sum_squares(cp.multiply(self.weights, self.points) - self.target)
        constraints = [self.limits.constraint, *form.copies(count, own)]
        self.problem = cp.Problem(cp.Minimize(distance), constraints)

    def load(self, points: Array, weights: Array, box: Array, slab: Array) -> None:
        self.limits.set(*np.tile(np.hstack([box, slab]) / self.row_sizes, self.count))
        weights = weights * self.size
        weights = np.where(weights > 0, weights / weights.max(), 1.0)
        self.weights.value = np.tile(weights, self.count)
        self.target.value = np.resize(weights * points / self.size, self.points.size)

    def nearest(self, points: Array, weights: Array, box: Array, slab: Array) -> Array | None:
        self.load(points, weights, box, slab)
        status = TIGHT.solve(self.problem)
        if status not in (SOLVED, cp.INFEASIBLE):
            status = solve_reliably(self.problem, "project onto the feasible set")
        if status != SOLVED:
            return None
        return self.points.value.reshape(self.count, -1)[: len(points)] * self.size


class DiscreteProjector:
    """Finds a point on the lattice near a given one, which `breaks` no constraint.

    `single` projects one point.
    """

    def __init__(
        self, single: Projector, lattice: Lattice, breaks: Callable[[Array], bool], linear: bool
    ) -> None:
        self.single, self.lattice, self.breaks = single, lattice, breaks
        self._linear: cp.Problem | None = None
        if linear:
            distance = cp.norm1(cp.multiply(single.weights, single.points) - single.target)
            allowed = on_lattice(cp.multiply(single.size, single.points), lattice)
            self._linear = cp.Problem(cp.Minimize(distance), single.problem.constraints + allowed)

    def nearest(
        self, point: Array, weights: Array, box: Array, slab: Array, effort: Effort
    ) -> Search:
        """A `PATIENT` search takes the first point that it finds, however far."""

        def relaxation(within: Array) -> Solution | None:
            found = self.single.nearest(point[None], weights, within, slab)
            return None if found is None else Solution(self.single.problem.value, found[0])

        chosen, discrete, nodes = None, self.lattice.discrete, effort.curved
        if (problem := self._linear) is not None:
            self.single.load(point[None], weights, box, slab)
            if effort is PATIENT:
                problem = cp.Problem(cp.Minimize(0), problem.constraints)
            status = highs(effort.linear).solve(problem)
            if status == cp.INFEASIBLE:
                return Search(None, True)
            if status in (SOLVED, UNFINISHED):
                chosen = self.lattice.nearest(self.single.points.value * self.single.size)
            nodes = HASTY.curved  # where HiGHS has failed, it is only worth a few dives
        if chosen is None or self.breaks(chosen):
            limits = Nodes(nodes, NODES)
            chosen, complete = branch_and_bound(relaxation, self.lattice, self.breaks, box, limits)
            if chosen is None:  # a solver's error can hide that the point itself is allowed
                chosen = self.lattice.nearest(np.clip(point, *box))
                if self.breaks(chosen) or not relaxation(np.where(discrete, chosen, box)):
                    return Search(None, complete)
        # Rounding within a solver's tolerance can break a constraint with a large coefficient.
        if weights[~discrete].any() and (polished := relaxation(np.where(discrete, chosen, box))):
            chosen = np.where(discrete, chosen, polished.point)
        return Search(chosen, False)


def bounded_rows(directions: Array, size: Array) -> tuple[sp.csr_array, Array]:
    """The coordinates and `directions` as unit rows on `x / size`, and what divides each bound."""
    lengths = np.linalg.norm(directions * size, axis=1)
    rows = sp.vstack([sp.eye_array(len(size)), sp.csr_array(directions * size / lengths[:, None])])
    return sp.csr_array(rows), np.concatenate([size, lengths])
