"""Solves a recourse problem for many outcomes, to give the user's own cost."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, magnitudes
from als_cvx.modeling.atoms import Recourse
from als_cvx.modeling.lifting import Epigraph
from als_cvx.modeling.model import Model
from als_cvx.subproblem.centring import Origins, cancelling, centred
from als_cvx.subproblem.cones import ConeForm, cone_form
from als_cvx.subproblem.internals import fill
from als_cvx.subproblem.scaling import APART, TOLERATED_DRIFT, balance
from als_cvx.subproblem.solvers import SOLVED, UNREFINED, solve_reliably

ROWS_PER_SOLVE = 2000  # enough to hide cvxpy's overhead on a call


class RecourseValues:
    """The evaluator's solver for the Recourse atoms of one model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._programs: dict[int, _Program] = {}

    def __call__(self, atom: Recourse, value: Callable[[cp.Expression], Array]) -> Array:
        lifter = self.model.lifter
        if id(atom) not in self._programs:
            epigraph = lifter.recourses[id(atom)]
            used = {v.id: v for c in epigraph.constraints for v in c.variables()}
            given = [variable for key, variable in used.items() if key in lifter.meaning]
            self._programs[id(atom)] = _Program(epigraph, given)
        program = self._programs[id(atom)]
        inputs = [value(lifter.meaning[variable.id]) for variable in program.given]
        return program.optima(inputs).reshape(-1, *atom.shape)


class _Program:
    """One Recourse, compiled for a chunk of outcomes and for a single one."""

    def __init__(self, epigraph: Epigraph, given: list[cp.Variable]) -> None:
        self.given, self.output, self.sense = given, epigraph.output, epigraph.sense
        self.unscaled = cone_form(epigraph.constraints, [*given, self.output], keep_unused=True)
        self.chunk = int(np.clip(ROWS_PER_SOLVE // len(self.unscaled.offset), 1, 32))
        self.scales: dict[int, Array] = {}
        self.origins: Origins = {}

    def optima(self, inputs: list[Array]) -> Array:
        """One optimal value a row; infinite where the problem is infeasible or unbounded."""
        given = {v.id: x.reshape(len(x), -1) for v, x in zip(self.given, inputs, strict=True)}
        seen = self._magnitudes(given)
        if not self.scales or any((seen[k] > TOLERATED_DRIFT * self.scales[k]).any() for k in seen):
            self._scale(given)
        offsets = np.tile(self.form.offset, (max(map(len, inputs), default=1), 1))
        for variable in self.given:
            key = variable.id
            scaled = (given[key] - self.origins.get(key, 0)) / self.scales[key]
            offsets += (self.form.columns(variable) @ scaled.T).T
        optima = np.full(len(offsets), np.nan)
        defined = np.flatnonzero(np.isfinite(offsets).all(axis=1))
        for start in range(0, len(defined), self.chunk):
            rows = defined[start : start + self.chunk]
            optima[rows] = self._solve(offsets[rows])
        optima[np.abs(optima) < 1e-7] = 0  # so that "no shortfall" is not missed by a tolerance
        return optima * self.scales[self.output.id]

    def _magnitudes(self, given: dict[int, Array]) -> dict[int, Array]:
        return {key: magnitudes(rows - self.origins.get(key, 0)) for key, rows in given.items()}

    def _scale(self, given: dict[int, Array]) -> None:
        proposed = {}
        for key, rows in given.items():
            first = np.nan_to_num(rows[0], posinf=0, neginf=0)
            proposed[key] = first * (np.abs(first) > APART * magnitudes(rows - first))
        self.origins = cancelling([self.unscaled], proposed)
        scaled = balance([centred(self.unscaled, self.origins)], self._magnitudes(given), {})
        self.scales, self.form = scaled.sizes, scaled.forms[0]
        self._problems: dict[int, tuple[cp.Problem, cp.Parameter, cp.Variable]] = {}

    def _solve(self, offsets: Array) -> Array:
        count = 1 if len(offsets) == 1 else self.chunk
        if count not in self._problems:
            self._problems[count] = self._compile(self.form, count)
        problem, parameter, optima = self._problems[count]
        fill(parameter, np.resize(offsets, parameter.size))
        status = solve_reliably(problem, "solve the recourse problem", **UNREFINED)
        if status == SOLVED:
            return optima.value[: len(offsets)]
        if count == 1:
            return np.array([self.sense * (np.inf if status == cp.INFEASIBLE else -np.inf)])
        return np.concatenate([self._solve(row[None]) for row in offsets])

    def _compile(self, form: ConeForm, count: int) -> tuple[cp.Problem, cp.Parameter, cp.Variable]:
        height = len(form.offset)
        offsets, optima = cp.Parameter(count * height), cp.Variable(count)
        own = [(form.columns(self.output), optima), (sp.eye_array(height), offsets)]
        centred = replace(form, offset=np.zeros(height))
        constraints = centred.copies(count, own + form.fresh_auxiliaries(count))
        return cp.Problem(cp.Minimize(self.sense * cp.sum(optima)), constraints), offsets, optima
