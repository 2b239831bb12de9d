"""Solves a recourse problem for many outcomes, to give the user's own cost."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, magnitudes
from als_cvx.modeling.atoms import Recourse
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.lifting import Epigraph
from als_cvx.modeling.model import Model
from als_cvx.subproblem.centring import Origins, cancelling, centred, flat
from als_cvx.subproblem.cones import cone_form
from als_cvx.subproblem.cuts import Cuts
from als_cvx.subproblem.scaling import APART, TOLERATED_DRIFT, balance
from als_cvx.subproblem.solvers import REUSING, SOLVED, solve_reliably

ROWS_PER_SOLVE = 2000  # enough to hide cvxpy's overhead on a call
MOST_OUTCOMES_PER_SOLVE = 32
NEAR_ZERO = 1e-7  # a scaled optimum below this is zero, so that "no shortfall" holds exactly
DISTANCE_PRICE = 100.0  # in scaled units, where the value's own slopes are about one


class RecourseValues:
    """The evaluator's solver for the Recourse atoms of one model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._programs: dict[int, _Program] = {}
        self._cuts: dict[int, Cuts] = {}

    def __call__(self, atom: Recourse, value: Callable[[cp.Expression], Array]) -> Array:
        program, inputs = self._prepare(atom, value)
        return program.optima(inputs)[0].reshape(-1, *atom.shape)

    def estimate(self, atom: Recourse, value: Callable[[cp.Expression], Array]) -> Array:
        """Much the same from far fewer solves, and finite even where there is no solution."""
        program, inputs = self._prepare(atom, value)
        if id(atom) not in self._cuts:
            self._cuts[id(atom)] = Cuts(
                partial(program.optima, elastic=True), program.sense, program.chunk
            )
        return self._cuts[id(atom)](inputs).reshape(-1, *atom.shape)

    def _prepare(
        self, atom: Recourse, value: Callable[[cp.Expression], Array]
    ) -> tuple["_Program", Array]:
        """The atom's program, and its inputs side by side, with a row for each outcome."""
        lifter = self.model.lifter
        if id(atom) not in self._programs:
            epigraph = lifter.recourses[id(atom)]
            used = {v.id: v for c in epigraph.constraints for v in c.variables()}
            given = [variable for key, variable in used.items() if key in lifter.meaning]
            self._programs[id(atom)] = _Program(epigraph, Layout(given))
        program = self._programs[id(atom)]
        values = [value(lifter.meaning[variable.id]) for variable in program.given]
        inputs = np.empty((max(map(len, values), default=1), program.given.size))
        for variable, rows in zip(program.given, values, strict=True):
            inputs[:, program.given[variable]] = rows.reshape(len(rows), -1)
        return program, inputs


class _Program:
    """One Recourse, compiled for a chunk of outcomes and for a single one."""

    def __init__(self, epigraph: Epigraph, given: Layout) -> None:
        self.given, self.output, self.sense = given, epigraph.output, epigraph.sense
        self.unscaled = cone_form(epigraph.constraints, [*given, self.output], keep_unused=True)
        self.chunk = int(
            np.clip(ROWS_PER_SOLVE // len(self.unscaled.offset), 1, MOST_OUTCOMES_PER_SOLVE)
        )
        self.scales: dict[int, Array] = {}
        self.origins: Origins = {}

    def optima(self, inputs: Array, elastic: bool = False) -> tuple[Array, Array]:
        """Each row's optimal value, and its slope in the inputs.

        Where there is no solution the value is infinite or, if `elastic`, that of the nearest
        inputs that have one, with a high price on the distance.
        """
        given = {v.id: inputs[:, self.given[v]] for v in self.given}
        seen = self._magnitudes(given)
        if not self.scales or any((seen[k] > TOLERATED_DRIFT * self.scales[k]).any() for k in seen):
            self._scale(given)
        size = np.concatenate([[], *(self.scales[v.id] for v in self.given)])
        scaled = (inputs - flat(self.origins, self.given)) / size
        optima, slopes = np.full(len(inputs), np.nan), np.zeros_like(inputs)
        defined = np.flatnonzero(np.isfinite(scaled).all(axis=1))
        for start in range(0, len(defined), self.chunk):
            rows = defined[start : start + self.chunk]
            optima[rows], slopes[rows] = self._solve(scaled[rows], elastic)
        optima[np.abs(optima) < NEAR_ZERO] = 0
        return optima * self.scales[self.output.id], slopes * self.scales[self.output.id] / size

    def _magnitudes(self, given: dict[int, Array]) -> dict[int, Array]:
        return {key: magnitudes(rows - self.origins.get(key, 0)) for key, rows in given.items()}

    def _scale(self, given: dict[int, Array]) -> None:
        proposed = {}
        for key, rows in given.items():
            first = np.nan_to_num(rows[0], posinf=0, neginf=0)
            far = np.abs(first) > APART * magnitudes(rows - first)
            proposed[key] = np.where(far, first, 0.0)
        self.origins = cancelling([self.unscaled], proposed)
        scaled = balance([centred(self.unscaled, self.origins)], self._magnitudes(given), {})
        self.scales, self.form = scaled.sizes, scaled.forms[0]
        self._problems: dict[tuple[int, bool], _Copies] = {}

    def _solve(self, inputs: Array, elastic: bool) -> tuple[Array, Array]:
        count = 1 if len(inputs) == 1 else self.chunk
        for stretched in (False, True) if elastic else (False,):
            if (count, stretched) not in self._problems:
                self._problems[count, stretched] = self._compile(count, stretched)
            copies = self._problems[count, stretched]
            with_idle = np.c_[inputs, np.zeros(len(inputs))]
            copies.inputs.value = np.resize(with_idle, copies.inputs.size)
            status = solve_reliably(copies.problem, "solve the recourse problem", **REUSING)
            if status == SOLVED:
                slopes = -self.sense * copies.fixing.dual_value.reshape(count, -1)
                return copies.optima.value[: len(inputs)], slopes[: len(inputs), :-1]
        if count == 1:
            value = self.sense * (np.inf if status == cp.INFEASIBLE else -np.inf)
            return np.array([value]), np.zeros_like(inputs)
        optima, slopes = zip(*(self._solve(row[None], elastic) for row in inputs), strict=True)
        return np.concatenate(optima), np.vstack(slopes)

    def _compile(self, count: int, stretched: bool) -> "_Copies":
        form = self.form
        # One idle input more, as cvxpy has no variable of size zero.
        idle = sp.csr_array((len(form.offset), 1))
        columns = sp.hstack([*(form.columns(v) for v in self.given), idle], format="csr")
        inputs = cp.Parameter(count * columns.shape[1])
        fixed, optima = cp.Variable(inputs.size), cp.Variable(count)
        own = [(form.columns(self.output), optima), (columns, fixed)]
        fixing = fixed == inputs
        if stretched:
            distance = cp.Variable((count, columns.shape[1]))
            fixing = fixed + cp.vec(distance, order="C") == inputs
            optima = optima + self.sense * DISTANCE_PRICE * cp.norm1(distance, axis=1)
        constraints = [fixing, *form.copies(count, own + form.fresh_auxiliaries(count))]
        problem = cp.Problem(cp.Minimize(self.sense * cp.sum(optima)), constraints)
        return _Copies(problem, inputs, fixing, optima)


class _Copies(NamedTuple):
    """A recourse problem for several outcomes. The duals of `fixing` are the slopes."""

    problem: cp.Problem
    inputs: cp.Parameter
    fixing: cp.Constraint
    optima: cp.Expression
