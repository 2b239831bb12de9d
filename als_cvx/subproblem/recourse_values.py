"""Solves a recourse problem for many outcomes, to give the user's own cost."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, magnitudes
from als_cvx.modeling.atoms import Recourse
from als_cvx.modeling.held import HeldProduct
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.lifting import Epigraph
from als_cvx.modeling.model import Model
from als_cvx.subproblem.centring import Origins, cancelling, centred, flat
from als_cvx.subproblem.cones import cone_form
from als_cvx.subproblem.cuts import Cuts
from als_cvx.subproblem.held_products import HeldCopies, factor_size, scaled_gains, sizing_form
from als_cvx.subproblem.scaling import APART, TOLERATED_DRIFT, balance
from als_cvx.subproblem.solvers import REUSING, SOLVED, solve_reliably
from als_cvx.subproblem.tableaux import Tableaux, suits_tableaux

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
        return program.values(inputs, elastic=False).reshape(-1, *atom.shape)

    def estimate(self, atom: Recourse, value: Callable[[cp.Expression], Array]) -> Array:
        """Much the same from far fewer solves, and finite even where there is no solution."""
        program, inputs = self._prepare(atom, value)
        if program.held:  # its value is not convex in the factors, so cuts would not bound it
            return program.values(inputs, elastic=True).reshape(-1, *atom.shape)
        if id(atom) not in self._cuts:
            self._cuts[id(atom)] = Cuts(program.tangents, program.sense, program.chunk)
        return self._cuts[id(atom)](inputs).reshape(-1, *atom.shape)

    def operands(
        self, atom: Recourse, value: Callable[[cp.Expression], Array]
    ) -> dict[HeldProduct, Array]:
        """The operand of each held product in `atom`, at the solution for each outcome."""
        program, inputs = self._prepare(atom, value)
        bounds = program.solutions(inputs, elastic=True).bounds
        return {product: bounds[:, program.bounds[product.bound]] for product in program.held}

    def _prepare(
        self, atom: Recourse, value: Callable[[cp.Expression], Array]
    ) -> tuple["_Program", Array]:
        """The atom's program, and its inputs and then its factors, with a row for each outcome."""
        lifter = self.model.lifter
        if id(atom) not in self._programs:
            epigraph = lifter.recourses[id(atom)]
            used = {v.id: v for c in epigraph.constraints for v in c.variables()}
            given = [variable for key, variable in used.items() if key in lifter.meaning]
            self._programs[id(atom)] = _Program(epigraph, Layout(given))
        program = self._programs[id(atom)]
        values = [value(lifter.meaning[variable.id]) for variable in program.given]
        values += [product.within_sign(value(product.factor)) for product in program.held]
        count = max(map(len, values), default=1)
        flat_values = (rows.reshape(len(rows), -1) for rows in values)
        columns = [np.broadcast_to(rows, (count, rows.shape[1])) for rows in flat_values]
        return program, np.hstack([np.zeros((count, 0)), *columns])


class Solutions(NamedTuple):
    """A recourse problem's solutions, with a row for each outcome."""

    optima: Array
    slopes: Array  # of the optimum, in the given inputs
    bounds: Array  # the operands of its held products, side by side


class _Program:
    """One Recourse, compiled for a chunk of outcomes and for a single one."""

    def __init__(self, epigraph: Epigraph, given: Layout) -> None:
        self.given, self.output, self.sense = given, epigraph.output, epigraph.sense
        self.epigraph, self.held = epigraph, epigraph.held
        self.bounds = Layout(product.bound for product in self.held)
        inputs = [*given, self.output, *self.bounds, *(product.scaled for product in self.held)]
        self.unscaled = cone_form(epigraph.constraints, inputs, keep_unused=True)
        self._factor_sizes = [np.zeros(product.factor.size) for product in self.held]
        self.chunk = int(
            np.clip(ROWS_PER_SOLVE // len(self.unscaled.offset), 1, MOST_OUTCOMES_PER_SOLVE)
        )
        self.scales: dict[int, Array] = {}
        self.origins: Origins = {}

    def tangents(self, inputs: Array) -> tuple[Array, Array]:
        """Each row's elastic optimum, and its slope in the inputs."""
        return self.solutions(inputs, elastic=True)[:2]

    def values(self, inputs: Array, elastic: bool) -> Array:
        """The optima of `solutions`, by the simplex method as far as that finds them."""
        scaled, optima = self.scaled(inputs), np.full(len(inputs), np.nan)
        unsolved = np.isfinite(scaled).all(axis=1)
        for tableaux in self._tableaux if elastic else self._tableaux[:1]:
            if unsolved.any():
                rows = scaled[unsolved]
                factors = zip(self.held, self.factors(rows), strict=True)
                gains = np.hstack([scaled_gains(*pair, self.scales) for pair in factors])
                found = tableaux.optima(rows[:, : self.given.size], gains)
                optima[unsolved] = self.in_own_units(found)
                unsolved &= np.isnan(optima)
        if unsolved.any():
            optima[unsolved] = self._solutions(scaled[unsolved], elastic).optima
        return optima

    def solutions(self, inputs: Array, elastic: bool) -> Solutions:
        """Solves for each row.

        Where there is no solution the value is infinite or, if `elastic`, that of the nearest
        inputs that have one, with a high price on the distance.
        """
        return self._solutions(self.scaled(inputs), elastic)

    def _solutions(self, scaled: Array, elastic: bool) -> Solutions:
        count = len(scaled)
        optima, slopes = np.full(count, np.nan), np.zeros((count, self.given.size))
        bounds = np.zeros((count, self.bounds.size))
        defined = np.flatnonzero(np.isfinite(scaled).all(axis=1))
        for start in range(0, len(defined), self.chunk):
            rows = defined[start : start + self.chunk]
            optima[rows], slopes[rows], bounds[rows] = self._solve(scaled[rows], elastic)
        return Solutions(
            self.in_own_units(optima),
            slopes * self.scales[self.output.id] / self._sizes(self.given),
            bounds * self._sizes(self.bounds),
        )

    def scaled(self, inputs: Array) -> Array:
        """`inputs` in the units of `form`, which is scaled anew if they have outgrown it."""
        given = {v.id: inputs[:, self.given[v]] for v in self.given}
        seen = self._magnitudes(given)
        outgrown = not self.scales or any(
            (seen[key] > TOLERATED_DRIFT * self.scales[key]).any() for key in seen
        )
        for index, factors in enumerate(self.factors(inputs)):
            size = factor_size(factors)
            if (size > TOLERATED_DRIFT * self._factor_sizes[index]).any():
                self._factor_sizes[index] = np.maximum(self._factor_sizes[index], size)
                outgrown = True
        if outgrown:
            self._scale(given)
        width = self.given.size
        centred_inputs = inputs[:, :width] - flat(self.origins, self.given)
        return np.hstack([centred_inputs / self._sizes(self.given), inputs[:, width:]])

    def in_own_units(self, optima: Array) -> Array:
        return np.where(np.abs(optima) < NEAR_ZERO, 0.0, optima) * self.scales[self.output.id]

    def factors(self, inputs: Array) -> list[Array]:
        """The columns of `inputs` for each held product."""
        ends = np.cumsum([self.given.size, *(product.factor.size for product in self.held)])
        return [inputs[:, start:end] for start, end in pairwise(ends)]

    def _sizes(self, layout: Layout) -> Array:
        return np.concatenate([[], *(self.scales[v.id] for v in layout)])

    def _magnitudes(self, given: dict[int, Array]) -> dict[int, Array]:
        return {key: magnitudes(rows - self.origins.get(key, 0)) for key, rows in given.items()}

    def _scale(self, given: dict[int, Array]) -> None:
        proposed = {}
        for key, rows in given.items():
            first = np.nan_to_num(rows[0], posinf=0, neginf=0)
            far = np.abs(first) > APART * magnitudes(rows - first)
            proposed[key] = np.where(far, first, 0.0)
        self.origins = cancelling([self.unscaled], proposed)
        sizing = map(sizing_form, self.held, self._factor_sizes)
        forms = [centred(self.unscaled, self.origins), *sizing]
        scaled = balance(forms, self._magnitudes(given), {})
        self.scales, self.form = scaled.sizes, scaled.forms[0]
        self._problems: dict[tuple[int, bool], _Copies] = {}
        prices = (None, DISTANCE_PRICE) if self.held and suits_tableaux(self.form) else ()
        self._tableaux = [Tableaux(self.epigraph, self.form, self.given, p) for p in prices]

    def _solve(self, inputs: Array, elastic: bool) -> Solutions:
        count = 1 if len(inputs) == 1 else self.chunk
        for stretched in (False, True) if elastic else (False,):
            if (count, stretched) not in self._problems:
                self._problems[count, stretched] = self._compile(count, stretched)
            copies = self._problems[count, stretched]
            for held, factors in zip(copies.held, self.factors(inputs), strict=True):
                held.hold(np.resize(factors, (count, factors.shape[1])))
            with_idle = np.c_[inputs[:, : self.given.size], np.zeros(len(inputs))]
            copies.inputs.value = np.resize(with_idle, copies.inputs.size)
            status = solve_reliably(copies.problem, "solve the recourse problem", **REUSING)
            if status == SOLVED:
                slopes = -self.sense * copies.fixing.dual_value.reshape(count, -1)
                operands = [held.bounds.value.reshape(count, -1) for held in copies.held]
                found = copies.optima.value, slopes[:, :-1], np.hstack([slopes[:, :0], *operands])
                return Solutions(*(part[: len(inputs)] for part in found))
        if count == 1:
            value = self.sense * (np.inf if status == cp.INFEASIBLE else -np.inf)
            slopes, bounds = np.zeros((1, self.given.size)), np.zeros((1, self.bounds.size))
            return Solutions(np.array([value]), slopes, bounds)
        singles = (self._solve(row[None], elastic) for row in inputs)
        return Solutions(*map(np.concatenate, zip(*singles, strict=True)))

    def _compile(self, count: int, stretched: bool) -> "_Copies":
        form = self.form
        # One idle input more, as cvxpy has no variable of size zero.
        idle = sp.csr_array((len(form.offset), 1))
        columns = sp.hstack([*(form.columns(v) for v in self.given), idle], format="csr")
        inputs = cp.Parameter(count * columns.shape[1])
        fixed, optima = cp.Variable(inputs.size), cp.Variable(count)
        own = [(form.columns(self.output), optima), (columns, fixed)]
        held = [HeldCopies(product, count, self.scales) for product in self.held]
        own += [(form.columns(*variables), vector) for h in held for variables, vector in h.wiring]
        fixing = fixed == inputs
        if stretched:
            distance = cp.Variable((count, columns.shape[1]))
            fixing = fixed + cp.vec(distance, order="C") == inputs
            optima = optima + self.sense * DISTANCE_PRICE * cp.norm1(distance, axis=1)
        constraints = [fixing, *form.copies(count, own + form.fresh_auxiliaries(count))]
        problem = cp.Problem(cp.Minimize(self.sense * cp.sum(optima)), constraints)
        return _Copies(problem, inputs, fixing, optima, held)


class _Copies(NamedTuple):
    """A recourse problem for several outcomes. The duals of `fixing` are the slopes."""

    problem: cp.Problem
    inputs: cp.Parameter
    fixing: cp.Constraint
    optima: cp.Expression
    held: list[HeldCopies]
