"""The set of allowed decisions: its extent, and the nearest point in it."""

from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from als_cvx.arrays import Array, Indices
from als_cvx.errors import SolveError
from als_cvx.modeling.model import Model
from als_cvx.subproblem.adjustable import Limits
from als_cvx.subproblem.cones import ConeForm, cone_form
from als_cvx.subproblem.scaling import balance
from als_cvx.subproblem.solvers import FAILED, SOLVED, Solver, solve_reliably

_TOLERANCES = ("tol_feas", "tol_gap_abs", "tol_gap_rel")
# Aims at the first tolerance, and settles for the second. Clarabel's own would come only third.
TIGHT = Solver(
    options=dict.fromkeys(_TOLERANCES, 1e-11) | {f"reduced_{name}": 1e-9 for name in _TOLERANCES}
)
RANK_TOLERANCE = 1e-4  # of a decision's range: a smaller move is the projection's error
BOUND_TOLERANCE = 1e-6  # of a decision's size: the error in a bound that the solver finds
PINNED_WIDTH = 1e-7  # of a decision's size: a narrower range is a single value
ENTRIES_PER_SOLVE, MOST_POINTS_PER_SOLVE = 400, 32  # of the points that are projected together
MINOR_WEIGHT = 1e-2  # in a projection, of the coordinates that do not matter


class FeasibleSet:
    """The decisions that meet the model's certain constraints.

    Attributes
    ----------
    lower, upper
        The smallest box around the set.
    general
        The constraints that are not plain bounds.
    directions
        Extra rows, bounded by `confine`, that keep the decision where there is data.
    """

    def __init__(self, model: Model, directions: Array) -> None:
        self._plains = model.plain(model.decisions)
        self._layout = model.decisions
        form = cone_form(model.feasibility, self._plains, keep_unused=True)
        self.lower, self.upper, self.general, self.empty = _split_bounds(form)
        self.directions = directions
        self.slab = np.full((2, len(directions)), [[-np.inf], [np.inf]])
        self._coupled = abs(self.general.columns(*self._plains)).sum(axis=0) > 0
        self._coupled |= directions.any(axis=0)
        self._projectors: dict[int, _Projector] = {}
        if self.general.cones and not self.empty:
            self._tighten_box()

    def units(self, around: Array) -> Array:
        """Each decision's range; for an unbounded one, the size of its value at `around`."""
        width = self.upper - self.lower
        edge = np.where(np.isfinite(self.lower), self.lower, self.upper)
        size = np.fmax(np.abs(around), np.abs(np.where(np.isfinite(edge), edge, 0)))
        size = np.where(size > 0, size, 1.0)
        return np.where(np.isfinite(width) & (width > 0), width, size)

    def centre(self) -> Array:
        """The middle of the box, or a unit inside its one side."""
        unit = self.units(np.zeros(len(self.lower)))
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        low, high = np.where(below, self.lower, 0), np.where(above, self.upper, 0)
        inside_one_side = np.where(below, low + unit, high - unit)
        return np.where(below == above, (low + high) / 2, inside_one_side)

    def confine(self, box: Array, slab: Array) -> bool:
        """Narrows the set to a box and bounds on `directions`. Says whether any of it is left."""
        (self.lower, self.upper), self.slab = box, slab
        if (self.lower > self.upper).any():
            return False
        return not self._coupled.any() or self._nearest(self.centre()[None], None) is not None

    def project(self, points: Array, matter: Indices | None = None) -> Array:
        """The nearest feasible point to each row, with distance in units of the ranges.

        Where only the coordinates in `matter` count, the others give way first, and are
        not made feasible unless they are tied to those.
        """
        coupled = self._coupled if matter is None else self._coupled[matter]
        if len(points) and coupled.any():
            nearest = self._nearest(points, matter)
            if nearest is None:
                raise SolveError(
                    "No feasible decision was found near the last one. The constraints barely "
                    "leave room: loosen them a little, or write tight pairs as equalities."
                )
            points = np.where(self._coupled, nearest, points)
        return np.clip(points, self.lower, self.upper)

    def independent(self, coordinates: Indices) -> Indices:
        """As many of `coordinates` as can vary freely; equalities fix the rest."""
        movable = coordinates[self.lower[coordinates] < self.upper[coordinates]]
        if not self._coupled[movable].any():
            return movable
        _, triangle, order = qr(self._moves[:, movable], mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > RANK_TOLERANCE)
        return movable[np.sort(order[:rank])]

    @cached_property
    def _moves(self) -> Array:
        """Differences of feasible points that span every direction the set extends in."""
        inside = self.project(self.centre()[None])
        unit = self.units(inside[0])
        pushes = np.diag(unit / 4)
        return (self.project(inside + np.vstack([pushes, -pushes])) - inside) / unit

    def _scaled(self) -> tuple[ConeForm, Array]:
        guess = np.maximum(self.units(self.centre()), np.abs(self.centre()))
        guessed = {p.id: guess[self._layout[v]] for p, v in self._pairs()}
        scaled = balance([self.general], {}, guessed)
        return scaled.forms[0], np.concatenate([scaled.sizes[p.id] for p in self._plains])

    def _pairs(self) -> list[tuple[cp.Variable, cp.Variable]]:
        return list(zip(self._plains, self._layout, strict=True))

    def _tighten_box(self) -> None:
        form, size = self._scaled()
        point, direction = cp.Variable(len(size)), cp.Parameter(len(size))
        box = Limits(point)
        box.set(self.lower / size, self.upper / size)
        constraints = form.copies(
            1, [(form.columns(*self._plains), point), *form.fresh_auxiliaries(1)]
        )
        problem = cp.Problem(cp.Minimize(direction @ point), [box.constraint, *constraints])
        direction.value = np.zeros(len(size))
        self.empty = solve_reliably(problem, "find a feasible decision") != SOLVED
        if self.empty:
            return
        for j in np.flatnonzero(self._coupled):
            for sign, bounds in ((1, self.lower), (-1, self.upper)):
                direction.value = np.where(np.arange(len(size)) == j, sign, 0.0)
                if solve_reliably(problem, "measure the feasible set") != SOLVED:
                    continue
                found = point.value[j]
                # An exact bound is kept where the solver only found it again.
                if abs(found - bounds[j] / size[j]) > BOUND_TOLERANCE:
                    bounds[j] = found * size[j] if abs(found) > BOUND_TOLERANCE else 0.0
        pinned = self._coupled & (self.upper - self.lower < PINNED_WIDTH * size)
        self.lower[pinned] = self.upper[pinned] = (self.lower[pinned] + self.upper[pinned]) / 2

    def _nearest(self, points: Array, matter: Indices | None) -> Array | None:
        together = int(np.clip(ENTRIES_PER_SOLVE // points.shape[1], 1, MOST_POINTS_PER_SOLVE))
        count = 1 if len(points) == 1 else together
        if count not in self._projectors:
            form, size = self._scaled()
            self._projectors[count] = _Projector(form, self._plains, size, self.directions, count)
        weights = self._coupled / self.units(np.abs(points).max(axis=0))
        if matter is not None:
            weights[np.setdiff1d(np.arange(len(weights)), matter)] *= MINOR_WEIGHT
        box = np.array([self.lower, self.upper])
        chunks = [
            self._projectors[count].nearest(points[i : i + count], weights, box, self.slab)
            for i in range(0, len(points), count)
        ]
        solved = [chunk for chunk in chunks if chunk is not None]
        return np.vstack(solved) if len(solved) == len(chunks) else None


class _Projector:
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

    def nearest(self, points: Array, weights: Array, box: Array, slab: Array) -> Array | None:
        self.limits.set(*np.tile(np.hstack([box, slab]) / self.row_sizes, self.count))
        weights = weights * self.size
        weights = np.where(weights > 0, weights / weights.max(), 1.0)
        self.weights.value = np.tile(weights, self.count)
        self.target.value = np.resize(weights * points / self.size, self.points.size)
        status = TIGHT.solve(self.problem)
        if status == FAILED:
            status = solve_reliably(self.problem, "project onto the feasible set")
        if status != SOLVED:
            return None
        return self.points.value.reshape(self.count, -1)[: len(points)] * self.size


def bounded_rows(directions: Array, size: Array) -> tuple[sp.csr_array, Array]:
    """The coordinates and `directions` as unit rows on `x / size`, and what divides each bound."""
    lengths = np.linalg.norm(directions * size, axis=1)
    rows = sp.vstack([sp.eye_array(len(size)), sp.csr_array(directions * size / lengths[:, None])])
    return sp.csr_array(rows), np.concatenate([size, lengths])


def _split_bounds(form: ConeForm) -> tuple[Array, Array, ConeForm, bool]:
    """Takes out the rows that bound one decision, and says whether they contradict each other."""
    lower, upper = np.full(form.inputs.size, -np.inf), np.full(form.inputs.size, np.inf)
    matrix, taken, empty = form.matrix, [], False
    for cones in (c for c in form.cones if c.kind in ("zero", "nonneg")):
        for row in cones.rows[:, 0]:
            first, last = matrix.indptr[row : row + 2]
            offset, equality = form.offset[row], cones.kind == "zero"
            if first == last:
                empty |= offset < 0 or (equality and offset > 0)
            elif last - first == 1 and (j := matrix.indices[first]) < len(lower):
                slope = matrix.data[first]
                bound = 0.0 - offset / slope  # not -offset / slope, which can be -0.0
                if equality or slope > 0:
                    lower[j] = max(lower[j], bound)
                if equality or slope < 0:
                    upper[j] = min(upper[j], bound)
            else:
                continue
            taken.append(row)
    lower = np.where(np.isclose(lower, upper, rtol=1e-12, atol=0), upper, lower)
    general = form.without(np.array(taken, dtype=int))
    crossed = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
    return lower, upper, general, bool(empty or crossed.any())
