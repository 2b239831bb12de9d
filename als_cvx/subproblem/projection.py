"""The cached problems that find the nearest point of the feasible set."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.methods.lattice import Lattice
from als_cvx.subproblem.adjustable import Limits
from als_cvx.subproblem.branching import Solution, branch_and_bound
from als_cvx.subproblem.cones import ConeForm
from als_cvx.subproblem.mixed_integer import HIGHS, on_lattice
from als_cvx.subproblem.solvers import FAILED, SOLVED, Solver, solve_reliably

_TOLERANCES = ("tol_feas", "tol_gap_abs", "tol_gap_rel")
# Aims at the first tolerance, and settles for the second. Clarabel's own would come only third.
TIGHT = Solver(
    options=dict.fromkeys(_TOLERANCES, 1e-11) | {f"reduced_{name}": 1e-9 for name in _TOLERANCES}
)
NODES = 10  # once an allowed point is known: a near one will do, if not the nearest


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
        if status == FAILED:
            status = solve_reliably(self.problem, "project onto the feasible set")
        if status != SOLVED:
            return None
        return self.points.value.reshape(self.count, -1)[: len(points)] * self.size


class DiscreteProjector:
    """Finds a feasible point on the lattice near a given one. `single` projects one point."""

    def __init__(self, single: Projector, lattice: Lattice, linear: bool) -> None:
        self.single, self.lattice = single, lattice
        self._linear: cp.Problem | None = None
        if linear:
            distance = cp.norm1(cp.multiply(single.weights, single.points) - single.target)
            allowed = on_lattice(cp.multiply(single.size, single.points), lattice)
            self._linear = cp.Problem(cp.Minimize(distance), single.problem.constraints + allowed)

    def nearest(self, point: Array, weights: Array, box: Array, slab: Array) -> Array | None:
        def relaxation(within: Array) -> Solution | None:
            found = self.single.nearest(point[None], weights, within, slab)
            return None if found is None else Solution(self.single.problem.value, found[0])

        status, discrete = FAILED, self.lattice.discrete
        if self._linear is not None:
            self.single.load(point[None], weights, box, slab)
            status = HIGHS.solve(self._linear)
        if status == SOLVED:
            chosen = self.lattice.nearest(self.single.points.value * self.single.size)
        elif status == FAILED and (best := branch_and_bound(relaxation, self.lattice, box, NODES)):
            chosen = best.point
        else:
            return None
        if not weights[~discrete].any():
            return chosen
        # Rounding within a solver's tolerance can break a constraint with a large coefficient.
        polished = relaxation(np.where(discrete, chosen, box))
        return chosen if polished is None else np.where(discrete, chosen, polished.point)


def bounded_rows(directions: Array, size: Array) -> tuple[sp.csr_array, Array]:
    """The coordinates and `directions` as unit rows on `x / size`, and what divides each bound."""
    lengths = np.linalg.norm(directions * size, axis=1)
    rows = sp.vstack([sp.eye_array(len(size)), sp.csr_array(directions * size / lengths[:, None])])
    return sp.csr_array(rows), np.concatenate([size, lengths])
