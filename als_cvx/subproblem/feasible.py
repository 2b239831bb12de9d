"""The set of allowed decisions: its extent, and the nearest point in it."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.spatial.distance import cdist

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.errors import SolveError
from als_cvx.modeling.adjustable import Limits
from als_cvx.modeling.model import Model
from als_cvx.subproblem.branching import Search
from als_cvx.subproblem.cones import ConeForm, cone_form
from als_cvx.subproblem.implied_bounds import ImpliedBounds
from als_cvx.subproblem.projection import (
    HASTY,
    PATIENT,
    USUAL,
    DiscreteProjector,
    Effort,
    Projector,
)
from als_cvx.subproblem.scaling import balance
from als_cvx.subproblem.solvers import SOLVED, solve_reliably
from als_cvx.task.lattice import Lattice
from als_cvx.task.ties import Ties

RANK_TOLERANCE = 1e-4  # of a decision's range: a smaller move is the projection's error
BOUND_TOLERANCE = 1e-6  # of a decision's size: the error in a bound that the solver finds
PINNED_WIDTH = 1e-7  # of a decision's size: a narrower range is a single value
ENTRIES_PER_SOLVE, MOST_POINTS_PER_SOLVE = 400, 32  # of the points that are projected together
MINOR_WEIGHT = 1e-2  # in a projection, of the coordinates that do not matter
MOST_SEARCHES = 32  # for allowed points, in one projection; the other rows share what those found
MOST_FUTILE = 3  # searches in a row that find nothing, after which they are made in haste
ROUNDINGS = 24  # that are tried before a search
ROW_TOLERANCE = 1e-10  # of the terms in a constraint
LEAST_BREACH = 1e-6  # of a constraint on discrete decisions: what cvxpy's integer solvers forgive


class FeasibleSet:
    """The decisions that meet the model's certain constraints.

    Attributes
    ----------
    lower, upper
        The smallest box around the set.
    lattice
        The values that discrete decisions may take.
    general
        The constraints that are not plain bounds.
    directions
        Extra rows, bounded by `confine`, that keep the decision where there is data.
    empty
        Whether it is proved that no decision meets the constraints.
    cut_short
        Whether a search among discrete decisions has stopped at its limit, in this run.
    """

    def __init__(self, model: Model, directions: Array) -> None:
        self._plains = model.plain(model.decisions)
        self._layout = model.decisions
        form = cone_form(model.feasibility, self._plains, keep_unused=True)
        self.lower, self.upper, self.general, self.empty = _split_bounds(form)
        self.lattice, self.directions = model.lattice, directions
        self.slab = np.full((2, len(directions)), [[-np.inf], [np.inf]])
        self._coupled = abs(self.general.columns(*self._plains)).sum(axis=0) > 0
        self._coupled |= directions.any(axis=0)
        self._projectors: dict[int, Projector] = {}
        self._fallback: Array | None = None  # an allowed point, for when a search finds none
        self._futile, self.cut_short = 0, False
        self.empty = self.empty or not self._round_box()
        if self.general.cones and not self.empty:
            self._tighten_box()
            self.empty = self.empty or not self._round_box() or self._lacks_allowed_point()

    def fork(self) -> "FeasibleSet":
        """A copy with solvers of its own."""
        fork = copy(self)
        fork._projectors = {}
        vars(fork).pop("_discrete_projector", None)
        return fork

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
        """Narrows the set to a box and bounds on `directions`. False if surely none is left."""
        (self.lower, self.upper), self.slab = box, slab
        if not self._round_box():
            return False
        if self._coupled.any() and self._nearest(self.centre()[None], None) is None:
            return False
        return not self._lacks_allowed_point()

    def begin_run(self, start: Array) -> None:
        """Falls back on `start` from now on. A replay knows that point, so it goes the same way."""
        self._futile, self.cut_short = 0, False
        if self.empty:
            return
        slack = BOUND_TOLERANCE * self.units(start)
        along, leeway = self.directions @ start, np.abs(self.directions) @ slack
        in_box = (self.lower - slack <= start) & (start <= self.upper + slack)
        in_slab = (self.slab[0] - leeway <= along) & (along <= self.slab[1] + leeway)
        if in_box.all() and in_slab.all():  # in another context, the data may not cover it
            self._fallback = start

    def breaks(self, point: Array) -> bool:
        """Whether `point` misses a linear constraint on discrete decisions alone.

        A solver may not notice, where a unit is a small share of the coefficients.
        """
        misses, slack = self._misses(point[None])
        return bool((misses[0] > np.maximum(slack[0], LEAST_BREACH))[self._discrete_rows].any())

    def project(self, points: Array, matter: Indices | None = None, relaxed: bool = False) -> Array:
        """The nearest feasible point to each row, with distance in units of the ranges.

        Where only the coordinates in `matter` count, the others give way first, and are
        not made feasible unless they are tied to those. If `relaxed`, discrete decisions may lie
        between their values. Where constraints tie those together, a near point has to do.
        """
        coupled = self._coupled if matter is None else self._coupled[matter]
        discrete = self.lattice.discrete.any() and not relaxed
        if len(points) and coupled.any():
            find = self._near_allowed if discrete and self._couples_discrete else self._nearest
            nearest = find(points, matter)
            if nearest is None:
                raise SolveError(
                    "No feasible decision was found near the last one. The constraints barely "
                    "leave room: loosen them a little, or write tight pairs as equalities."
                )
            points = np.where(self._coupled, nearest, points)
        points = np.clip(points, self.lower, self.upper)
        if not discrete:
            return points
        points = self.lattice.nearest(points)
        if len(points) and self._couples_discrete:
            points = self._implied_bounds.exact(points, self.units(np.abs(points).max(axis=0)))
        return points

    def ties(self, coordinates: Indices) -> Ties:
        """As many of `coordinates` as can vary freely, and how equalities fix the rest."""
        free = (self.lower < self.upper)[coordinates]
        coupled = free & self._coupled[coordinates]
        inside = self._inside if coupled.any() else self.centre()
        inside, unit = inside[coordinates], self.units(inside)[coordinates]
        slopes = sp.lil_array((len(free), len(free)))
        if coupled.any():
            moves = self._moves[:, np.cumsum(self._coupled)[coordinates[coupled]] - 1]
            _, triangle, order = qr(moves, mode="economic", pivoting=True)
            rank = np.count_nonzero(np.abs(np.diag(triangle)) > RANK_TOLERANCE)
            own, tied = np.split(np.flatnonzero(coupled)[order], [rank])
            in_units = np.linalg.lstsq(moves[:, order[:rank]], moves[:, order[rank:]])[0]
            slopes[np.ix_(own, tied)] = in_units * unit[tied] / unit[own, None]
            free[tied] = False
        slopes = slopes.tocsr()[np.flatnonzero(free)][:, np.flatnonzero(~free)]
        return Ties(free, slopes, inside[~free] - inside[free] @ slopes, unit)

    @cached_property
    def _inside(self) -> Array:
        return np.asarray(self.project(self.centre()[None], relaxed=True)[0])

    @cached_property
    def _moves(self) -> Array:
        """Differences of feasible points, which span the set in its coupled coordinates."""
        coupled, unit = np.flatnonzero(self._coupled), self.units(self._inside)
        pushes = np.where(coupled[:, None] == np.arange(len(unit)), unit / 4, 0)
        pushed = self.project(self._inside + np.vstack([pushes, -pushes]), relaxed=True)
        return ((pushed - self._inside) / unit)[:, coupled]

    @property
    def _couples_discrete(self) -> bool:
        return bool((self._coupled & self.lattice.discrete).any())

    def _round_box(self) -> bool:
        """Shrinks the box to allowed values. Says whether any are left."""
        lower, upper = self.lattice.inward(np.array([self.lower, self.upper]))
        if (lower > upper).any():
            return False
        self.lower, self.upper = lower, upper
        return True

    def _lacks_allowed_point(self) -> bool:
        """True only with a proof. It looks first at the variables' values, which may be one."""
        if not self._couples_discrete:
            return False
        given = self._layout.values()
        point = np.where(np.isnan(given), self.centre(), given)
        weights, (rounded, known) = (
            self._weights(point[None], None),
            self._rounded(point[None], None),
        )
        search = Search(rounded[0] if known[0] else None, False)
        for effort in (USUAL, PATIENT):
            if search.point is None and not search.complete:
                search = self._search(point, weights, effort)
        self._fallback = search.point
        return search.point is None and search.complete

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
        self.empty = solve_reliably(problem, "find a feasible decision") == cp.INFEASIBLE
        if self.empty:
            return
        for j in np.flatnonzero(self._coupled):
            for sign, bounds in ((1, self.lower), (-1, self.upper)):
                direction.value = np.where(np.arange(len(size)) == j, sign, 0.0)
                if solve_reliably(problem, "measure the feasible set") != SOLVED:
                    continue
                found = point.value[j]
                if self.lattice.discrete[j]:  # rounding inward must not cut off a value by error
                    outer = (found - sign * BOUND_TOLERANCE * max(abs(found), 1)) * size[j]
                    bounds[j] = sign * max(sign * bounds[j], sign * outer)
                # An exact bound is kept where the solver only found it again.
                elif abs(found - bounds[j] / size[j]) > BOUND_TOLERANCE:
                    bounds[j] = found * size[j] if abs(found) > BOUND_TOLERANCE else 0.0
        pinned = self._coupled & (self.upper - self.lower < PINNED_WIDTH * size)
        pinned &= ~self.lattice.discrete
        self.lower[pinned] = self.upper[pinned] = (self.lower[pinned] + self.upper[pinned]) / 2

    def _projector(self, count: int) -> Projector:
        if count not in self._projectors:
            form, size = self._scaled()
            self._projectors[count] = Projector(form, self._plains, size, self.directions, count)
        return self._projectors[count]

    @cached_property
    def _discrete_projector(self) -> DiscreteProjector:
        return DiscreteProjector(
            self._projector(1), self.lattice, self.breaks, self.general.is_linear
        )

    @cached_property
    def _implied_bounds(self) -> ImpliedBounds:
        return ImpliedBounds(self.general, self.lattice.discrete)

    def _weights(self, points: Array, matter: Indices | None) -> Array:
        weights = self._coupled / self.units(np.abs(points).max(axis=0))
        if matter is not None:
            weights[np.setdiff1d(np.arange(len(weights)), matter)] *= MINOR_WEIGHT
        return weights

    def _near_allowed(self, points: Array, matter: Indices | None) -> Array:
        """Rounds the points, and searches only for those that rounding leaves infeasible."""
        weights, (found, known) = self._weights(points, matter), self._rounded(points, matter)
        options = found[:0]
        for row in np.flatnonzero(~known)[:MOST_SEARCHES]:
            effort = USUAL if self._futile < MOST_FUTILE else HASTY
            near = self._search(points[row], weights, effort).point
            if near is None:
                self._futile, self.cut_short = self._futile + 1, True
                options = options if self._fallback is None else self._fallback[None]
                break
            found[row], known[row], self._futile = near, True, 0
        options = np.vstack([found[known], options])
        if not len(options):
            raise SolveError(
                "The search for whole numbers that meet the constraints stopped at its limit. It "
                "neither found any, nor proved that there are none. Give the variables a .value "
                "that meets the constraints, or loosen an equality to a range."
            )
        found[~known] = options[cdist(points[~known] * weights, options * weights).argmin(axis=1)]
        return found

    def _search(self, point: Array, weights: Array, effort: Effort) -> Search:
        box = np.array([self.lower, self.upper])
        return self._discrete_projector.nearest(point, weights, box, self.slab, effort)

    def _rounded(self, points: Array, matter: Indices | None) -> tuple[Array, Mask]:
        """The points on the lattice, and which of them are then known to be feasible."""
        box = np.array([self.lower, self.upper])
        found = self.lattice.nearest(np.clip(points, *box))
        known = self._surely_feasible(found)
        rows = np.flatnonzero(~known)
        relaxed = self._nearest(points[rows], matter) if self._can_check and len(rows) else None
        if relaxed is not None:
            relaxed = np.clip(np.where(self._coupled, relaxed, points[rows]), *box)
            for rounded in _roundings(self.lattice, relaxed):
                good = ~known[rows] & self._surely_feasible(rounded)
                found[rows[good]], known[rows[good]] = rounded[good], True
        return found, known

    @property
    def _can_check(self) -> bool:
        """Whether a point can be checked against the constraints without a solve."""
        return self.general.is_linear and not (self.general.cones and self.general.auxiliaries)

    def _surely_feasible(self, points: Array) -> Mask:
        if not self._can_check:
            return np.zeros(len(points), bool)
        along, (misses, slack) = points @ self.directions.T, self._misses(points)
        covered = ((along >= self.slab[0]) & (along <= self.slab[1])).all(axis=1)
        return np.asarray(covered & (misses <= slack).all(axis=1))

    def _misses(self, points: Array) -> tuple[Array, Array]:
        """By how much each point misses each linear row, and how much of that may be rounding."""
        form = self.general
        matrix = form.columns(*self._plains)
        values = points @ matrix.T + form.offset
        misses = np.zeros_like(values)
        for cones in (c for c in form.cones if c.kind in ("zero", "nonneg")):
            rows = cones.rows[:, 0]
            misses[:, rows] = np.abs(values[:, rows]) if cones.kind == "zero" else -values[:, rows]
        return misses, ROW_TOLERANCE * (np.abs(points) @ abs(matrix).T + np.abs(form.offset))

    @cached_property
    def _discrete_rows(self) -> Mask:
        others = np.r_[~self.lattice.discrete, np.ones(self.general.auxiliaries, bool)]
        return np.asarray(abs(self.general.matrix) @ others == 0)

    def _nearest(self, points: Array, matter: Indices | None) -> Array | None:
        together = int(np.clip(ENTRIES_PER_SOLVE // points.shape[1], 1, MOST_POINTS_PER_SOLVE))
        count = 1 if len(points) == 1 else together
        projector, weights = self._projector(count), self._weights(points, matter)
        box = np.array([self.lower, self.upper])
        chunks = [
            projector.nearest(points[i : i + count], weights, box, self.slab)
            for i in range(0, len(points), count)
        ]
        solved = [chunk for chunk in chunks if chunk is not None]
        return np.vstack(solved) if len(solved) == len(chunks) else None


def _roundings(lattice: Lattice, points: Array) -> Iterator[Array]:
    """Ways to round `points`: to the nearest values, then by thresholds that stray ever more."""
    below, above = lattice.down(points), lattice.up(points)
    rng = np.random.default_rng(0)  # a projection must give the same answer each time
    for stray in np.linspace(0, 0.5, ROUNDINGS):
        threshold = 0.5 + stray * rng.uniform(-1, 1, points.shape)
        yield np.where(points - below > threshold * (above - below), above, below)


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
