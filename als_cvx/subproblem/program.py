"""The cached DPP problem of the paper's equation 8, in scaled units."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.modeling.adjustable import Gains, Limits
from als_cvx.modeling.cvxpy_internals import set_unchecked
from als_cvx.modeling.held import HeldProduct
from als_cvx.modeling.layout import Layout
from als_cvx.subproblem.blocks import Block, Wiring
from als_cvx.subproblem.centring import Origins, flat
from als_cvx.subproblem.cones import ConeForm
from als_cvx.subproblem.held_products import HeldCopies, Holds
from als_cvx.subproblem.mixed_integer import linear_squares, on_lattice
from als_cvx.subproblem.parts import Parts
from als_cvx.subproblem.projection import bounded_rows
from als_cvx.subproblem.scaling import Scaled
from als_cvx.task.local_model import LocalModel

# The scaled price of missing a random constraint. It is exact while above the multiplier,
# and being finite, it keeps a noisy iteration from being infeasible.
MISS_PRICE = 1e3
MISS_TOLERANCE = 1e-5  # a smaller scaled miss is the solver's rounding
# cvxpy builds a dense array of the objective's terms by all entries of Parameters. Past this
# many numbers, each sum in the objective is made one term, which takes further variables.
MOST_OBJECTIVE_NUMBERS = 50_000_000


@dataclass(frozen=True)
class Linearisation:
    """Everything that one step is taken from, in the user's units."""

    decision: Array
    local: LocalModel
    products: Array  # scenarios × products
    product_slopes: Array  # scenarios × products × the coordinates that move them
    held: Holds


def _or_zero(value: Array | None) -> Array | float:
    return 0.0 if value is None else value


class Program:
    """One `cp.Problem`, whose Parameters take a `Linearisation` with `count` scenarios."""

    def __init__(
        self, parts: Parts, scaled: Scaled, origins: Origins, count: int, varying: bool
    ) -> None:
        self.parts, self.count, self.cost_size = parts, count, scaled.cost_size
        self.sizes, self.origins = scaled.sizes, origins
        self.size = self.sizes_of(parts.decisions)
        self._outcome_size = self.sizes_of(parts.outcomes)
        self._product_size = self.sizes_of(parts.products.layout)
        self._statistic_size = self.sizes_of(parts.statistics)
        self._miss_size = self.sizes_of(parts.misses)
        self.natural_prices = self.cost_size / self._miss_size
        # Each Parameter, with the function that computes its value from a Linearisation.
        self._parameters: list[tuple[cp.Parameter, Callable[[Linearisation], Array]]] = []
        self._noise: Gains | None = None
        self._held: list[tuple[HeldCopies, int]] = []  # each with its number of copies
        self.constraints: list[cp.Constraint] = []
        self.step = cp.Variable(len(self.size))
        self.statistics = cp.Variable(parts.statistics.size)
        origin = flat(origins, parts.decisions)
        anchor = self._parameter(self.size.shape, lambda at: (at.decision - origin) / self.size)
        shared: Wiring = [
            (parts.decisions.variables, anchor + self.step),
            (parts.statistics.variables, self.statistics),
        ]
        general, outer, *forms = scaled.forms
        own, common = self._random_inputs(varying)
        self.blocks = [
            Block(
                term,
                form,
                count,
                self.sizes[term.epigraph.output.id],
                parts.random,
                own + self._hold(term.epigraph.held, count),
                shared + common,
            )
            for term, form in zip(parts.terms, forms, strict=True)
        ]
        slope_shape = (parts.statistics.size, len(self.size))
        slope_correction = self._parameter(slope_shape, self._scaled_slope_correction)
        level_correction = self._parameter(self.statistics.shape, self._scaled_level_correction)
        summaries = cp.hstack([block.value for block in self.blocks])
        self.constraints += [c for block in self.blocks for c in block.constraints]
        corrected = summaries + level_correction + slope_correction @ self.step
        self.constraints.append(self.statistics == corrected)

        rows, self._row_sizes = bounded_rows(parts.feasible.directions, self.size)
        # The feasible set has its own copy of the step, so that one dual shows all its push.
        allowed = cp.Variable(len(self.size))
        self._link = allowed == self.step
        self._limits = Limits(rows @ allowed)
        wired = [(general.columns(*parts.decisions), anchor + allowed)]
        wired += general.fresh_auxiliaries(1)
        self.constraints += [self._link, self._limits.constraint, *general.copies(1, wired)]
        self._half_alpha = cp.Parameter(len(self.size), nonneg=True)
        proximal = self._half_alpha @ cp.square(self.step)
        terms = len(self.size) + 2 * parts.misses.size
        entries = sum(parameter.size for parameter, _ in self._parameters)
        self._roots: Gains | None = None  # of half of alpha, in a large problem
        if terms * entries > MOST_OBJECTIVE_NUMBERS:
            self._roots = Gains(self.step)
            proximal = cp.sum_squares(self._roots.product)
        self._penalised_cost = self._cost(outer, shared)
        self._objective = cp.Minimize(self._penalised_cost + proximal)
        self._point = origin + cp.multiply(self.size, anchor + self.step)  # in the user's units
        self.problems: dict[str, cp.Problem] = {}

    def problem(self, solver: str) -> cp.Problem:
        """One for each solver: cvxpy would compile a shared one again at every change."""
        if solver not in self.problems:
            self.problems[solver] = cp.Problem(self._objective, self.constraints)
        return self.problems[solver]

    def mixed_integer_problem(self, linear: bool) -> cp.Problem:
        """With the decision on its lattice, and a piecewise `linear` proximal term if asked."""
        key = "linear mixed integer" if linear else "mixed integer"
        if key not in self.problems:
            objective = self._objective
            constraints = self.constraints + on_lattice(self._point, self.parts.feasible.lattice)
            if linear:
                squares, tangents = linear_squares(self.step)
                objective = cp.Minimize(self._penalised_cost + self._half_alpha @ squares)
                constraints += tangents
            self.problems[key] = cp.Problem(objective, constraints)
        return self.problems[key]

    def sizes_of(self, layout: Layout) -> Array:
        return np.concatenate([[], *(self.sizes.get(v.id, np.ones(v.size)) for v in layout)])

    def load(self, at: Linearisation) -> None:
        for parameter, value in self._parameters:
            set_unchecked(parameter, value(at))  # checking would take a twentieth of a solve
        for copies, count in self._held:
            copies.hold(at.held[copies.product].factors[:count])
        if self._noise is not None:
            self._noise.set(at.local.noise[:, self.parts.outcome_rows])

    def restrain(self, decision: Array, alpha: Array, lower: Array, upper: Array) -> None:
        """Sets the proximal weights, and the box that the next decision must lie in."""
        feasible = self.parts.feasible
        self._half_alpha.value = alpha * self.size**2 / (2 * self.cost_size)
        if self._roots is not None:
            self._roots.set(np.sqrt(self._half_alpha.value))
        here = np.concatenate([decision, feasible.directions @ decision])
        bounds = np.hstack([[lower, upper], feasible.slab])
        lowest, highest = (bounds - here) / self._row_sizes
        self._limits.set(lowest, highest)

    def cost(self) -> float:
        """The solution's cost under the local model, without proximal term or penalties."""
        return float(self.cost_size * (self._bare_cost.value + self._constant))

    def missed(self) -> bool:
        """Whether the solution misses a random constraint."""
        if self._misses is None:
            return False
        return bool(np.maximum(self._misses.value, self._below.value).max() > MISS_TOLERANCE)

    def gradient(self) -> Array:
        """The slope at the solution that the feasible set and the box hold back."""
        if self._link.dual_value is None:
            return np.full(len(self.size), np.nan)
        return np.asarray(self._link.dual_value * self.cost_size / self.size)

    def multipliers(self) -> Array:
        """What a unit of room in each random constraint would save. An equality's has a sign."""
        if self._misses is None:
            return np.zeros(0)
        if self._least_miss.dual_value is None:  # some solvers give none
            return self.natural_prices
        scaled = MISS_PRICE - np.abs(self._least_miss.dual_value)
        return np.where(self.parts.equalities, scaled, np.maximum(scaled, 0)) * self.natural_prices

    def _parameter(
        self, shape: tuple[int, ...], value: Callable[[Linearisation], Array]
    ) -> cp.Parameter:
        """A new Parameter, which `load` sets to `value(at)`."""
        parameter = cp.Parameter(shape)
        self._parameters.append((parameter, value))
        return parameter

    def _scaled_slope_correction(self, at: Linearisation) -> Array:
        return _or_zero(at.local.slope_correction) * self.size / self._statistic_size[:, None]

    def _scaled_level_correction(self, at: Linearisation) -> Array:
        return _or_zero(at.local.level_correction) / self._statistic_size

    def _scaled_margin(self, at: Linearisation) -> Array:
        return _or_zero(at.local.margin) / self._miss_size

    def _random_inputs(self, varying: bool) -> tuple[Wiring, Wiring]:
        """The scenarios' outcomes and products, as affine functions of the step."""
        parts, own, common = self.parts, [], []
        if parts.outcomes.size:
            rows, size = parts.outcome_rows, self._outcome_size
            shape, origin = (self.count * len(rows),), flat(self.origins, parts.outcomes)
            vector = self._parameter(
                shape, lambda at: ((at.local.outcomes[:, rows] - origin) / size).ravel()
            )
            if len(parts.dependent):
                common.append((parts.outcomes.variables, self._change(lambda m: m.mean_slope)))
            if len(parts.dependent) and varying:
                repeat = sp.kron(np.ones((self.count, 1)), sp.eye_array(len(rows)), format="csr")
                self._noise = Gains(repeat @ self._change(lambda m: m.spread_slope))
                vector += self._noise.product
            own.append((parts.outcomes.variables, vector))
        if parts.products.layout.size:
            moving, divisor = parts.products.coordinates, self._product_size
            height = self.count * len(divisor)
            level = flat(self.origins, parts.products.layout)
            vector = self._parameter(
                (height,), lambda at: ((at.products - level) / divisor).ravel()
            )
            if len(moving):
                gain = self.size[moving] / divisor[:, None]
                slopes = self._parameter(
                    (height, len(moving)), lambda at: (at.product_slopes * gain).reshape(height, -1)
                )
                vector += slopes @ self.step[moving]
            own.append((parts.products.layout.variables, vector))
        return own, common

    def _hold(self, products: list[HeldProduct], count: int) -> Wiring:
        """The stand-ins of held products, for `count` scenarios."""
        wiring: Wiring = []
        for product in products:
            copies = HeldCopies(product, count, self.sizes)
            self._held.append((copies, count))
            wiring += [*copies.wiring, ([product.drift], self._drift(product, count))]
        return wiring

    def _drift(self, product: HeldProduct, count: int) -> cp.Expression:
        """What the change in a held product's factor adds to it."""
        moving, height = self.parts.held.coordinates(product), count * product.drift.size
        if not len(moving):
            return cp.Constant(np.zeros(height))
        gain = self.size[moving] / self.sizes_of(Layout([product.drift]))[:, None]
        slopes = self._parameter(
            (height, len(moving)),
            lambda at: (at.held[product].slopes[:count] * gain).reshape(height, -1),
        )
        return slopes @ self.step[moving]

    def _change(self, slope_of: Callable[[LocalModel], Array]) -> cp.Variable:
        """A slope times the step, as a variable, so that the scenarios share one copy of it."""
        rows, columns = self.parts.outcome_rows, self.parts.dependent
        gain = self.size[columns] / self._outcome_size[:, None]
        cells = np.ix_(rows, columns)
        slope = self._parameter(gain.shape, lambda at: slope_of(at.local)[cells] * gain)
        change = cp.Variable(len(rows))
        self.constraints.append(change == slope @ self.step[columns])
        return change

    def _cost(self, outer: ConeForm, shared: Wiring) -> cp.Expression:
        """The part of the model that stands outside the statistics."""
        inputs = shared + self._hold(self.parts.cost_products, 1)
        wired = [(outer.columns(*variables), vector) for variables, vector in inputs]
        self._misses = cp.Variable(self.parts.misses.size) if self.parts.misses.size else None
        if self._misses is not None:
            # An equality can also be missed from below.
            self._below = cp.Variable(self._misses.size)
            signed = self._misses - cp.multiply(self.parts.equalities.astype(float), self._below)
            wired.append((outer.columns(*self.parts.misses), signed))
            margin = self._parameter(self._misses.shape, self._scaled_margin)
            self._least_miss = cp.NonNeg(self._misses + margin)
            self.constraints += [self._least_miss, cp.NonNeg(self._below)]
        wired += outer.fresh_auxiliaries(1)
        self.constraints += outer.copies(1, wired)
        vector = cp.hstack([values for _, values in wired])
        total = cp.Variable()  # one term of the objective, where `vector` would be many
        self.constraints.append(total == outer.linear @ vector)
        self._bare_cost, self._constant = total, outer.constant
        curved = np.flatnonzero(outer.quadratic.diagonal())
        if len(curved):
            copy = cp.Variable(len(curved))
            self.constraints.append(copy == vector[curved])
            matrix = sp.csc_array(outer.quadratic[curved][:, curved])
            self._bare_cost += cp.quad_form(copy, (matrix + matrix.T) / 4, assume_PSD=True)
        if self._misses is None:
            return self._bare_cost
        missed = cp.sum(self._misses + self._below)
        if self._roots is not None:
            missed, each = cp.Variable(), missed
            self.constraints.append(missed == each)
        return self._bare_cost + MISS_PRICE * missed
