"""Holds the factor of each `HeldProduct` at its present value, and linearises its change."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, Indices, magnitudes
from als_cvx.errors import ModelError
from als_cvx.modeling.adjustable import Gains
from als_cvx.modeling.evaluator import Evaluator, Sample
from als_cvx.modeling.held import HeldProduct
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.trees import nodes
from als_cvx.subproblem.cones import ConeForm, Cones
from als_cvx.subproblem.products import Differences
from als_cvx.subproblem.scaling import APART
from als_cvx.task.local_model import LocalModel

LEAST_GAIN = 1e-6  # scaled: with none, the bound on a curved operand would be undetermined
SMALL_MOVE = 1e-2  # of a decision's unit: a factor's size is at least what such a move makes it


@dataclass(frozen=True)
class Held:
    """One product at one decision, with a row for each scenario."""

    factors: Array
    slopes: Array  # scenarios × entries × the coordinates that move the factor
    size: Array  # of each entry of the factor

    def select(self, rows: Indices) -> "Held":
        return replace(self, factors=self.factors[rows], slopes=self.slopes[rows])


Holds = dict[HeldProduct, Held]


class HeldProducts:
    """The model's held products, inner ones first."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.model = evaluator, evaluator.model
        self._differences = {
            product: Differences(evaluator, [product.factor], signed=self.model.has_recourse)
            for product in self.model.lifter.held.values()
        }

    def coordinates(self, product: HeldProduct) -> Indices:
        return self._differences[product].coordinates

    @property
    def all_coordinates(self) -> list[Indices]:
        return [differences.coordinates for differences in self._differences.values()]

    def where_defined(self, decision: Array, local: LocalModel) -> LocalModel:
        """The scenarios in which every factor is finite."""
        for product, differences in self._differences.items():
            defined = np.isfinite(differences.here(decision, local)).all(axis=1)
            if not defined.any():
                raise ModelError(
                    f"{product.node} is not finite at {self.model.decisions.describe(decision)}. "
                    "Bound the decision away from there."
                )
            if not defined.all():
                local = local.select(np.flatnonzero(defined))
        return local

    def linearise(self, decision: Array, local: LocalModel, unit: Array) -> Holds:
        holds = {}
        for product, operands in self._operands(decision, local).items():
            differences = self._differences[product]
            factors = differences.here(decision, local)
            factor_slopes = differences.slopes(decision, local, unit, factors)
            # A column for each coordinate, then a row for each pair of scenario and coordinate.
            count, _, width = factor_slopes.shape
            by_row = factor_slopes.swapaxes(1, 2).reshape(count * width, product.factor.size)
            slopes = product.times(by_row, np.repeat(operands, width, axis=0))
            slopes = slopes.reshape(count, width, product.node.size).swapaxes(1, 2)
            changes = np.abs(factor_slopes) @ (SMALL_MOVE * unit[differences.coordinates])
            size = factor_size(np.abs(factors) + changes)
            holds[product] = Held(product.within_sign(factors), slopes, size)
        return holds

    def impose(
        self, sample: Sample, holds: Holds, step: Array, products: list[HeldProduct]
    ) -> None:
        """Makes `sample` see these products as the subproblem does after `step`."""
        for product in products:
            held = holds[product]
            drift = held.slopes @ step[self.coordinates(product)]
            if product.recourse is None:
                values = product.times(held.factors, sample.rows(product.operand)) + drift
                sample.known[id(product.node)] = values.reshape(-1, *product.node.shape)
            else:
                sample.known[id(product.factor)] = held.factors
                sample.known[id(product.no_drift)] = drift

    def _operands(self, decision: Array, local: LocalModel) -> dict[HeldProduct, Array]:
        """Each operand's present value. In a Recourse, that is its value at the solution."""
        if not self._differences:
            return {}
        outcomes = local.outcomes
        if self.model.has_recourse:
            outcomes = self.evaluator.within_signs(outcomes)
        sample = self.evaluator.sample(decision, outcomes, local.weights)
        self._correct_statistics(sample, local)
        found: dict[HeldProduct, Array] = {}
        for product in self._differences:
            if product.recourse is None:
                found[product] = sample.rows(product.operand)
            elif product not in found:
                found |= self.evaluator.recourse.operands(product.recourse, sample.value)
        # A scenario outside the operand's domain tells nothing of the factor's worth.
        return {
            product: np.broadcast_to(
                np.where(np.isfinite(found[product]), found[product], 0.0),
                (len(outcomes), product.operand.size),
            )
            for product in self._differences
        }

    def _correct_statistics(self, sample: Sample, local: LocalModel) -> None:
        """Gives each statistic in an operand the level that the subproblem will give it."""
        if local.level_correction is None:
            return
        inside = {id(node) for node in nodes(product.operand for product in self._differences)}
        for atom in (term.atom for term in self.model.terms):
            if id(atom) in inside:
                first = self.model.statistic_places[id(atom)]
                correction = local.level_correction[first : first + atom.size]
                sample.known[id(atom)] = sample.value(atom) + correction.reshape(atom.shape)


class HeldCopies:
    """One product's `bound` and `scaled` for `count` scenarios, in the units of `sizes`."""

    def __init__(self, product: HeldProduct, count: int, sizes: dict[int, Array]) -> None:
        self.product = product
        self.bounds = cp.Variable(count * product.bound.size)
        firsts = np.arange(count)[:, None] * product.bound.size
        self._gains = Gains(self.bounds[(firsts + product.operand_entries).ravel()])
        scaled = sp.kron(sp.eye_array(count), product.total, format="csr") @ self._gains.product
        self.wiring = [([product.bound], self.bounds), ([product.scaled], scaled)]
        self._sizes = sizes

    def hold(self, factors: Array) -> None:
        """Takes a row of the factor's values for each scenario."""
        self._gains.set(scaled_gains(self.product, factors, self._sizes))


def scaled_gains(product: HeldProduct, factors: Array, sizes: dict[int, Array]) -> Array:
    """Each row of `factors` as gains between scaled stand-ins, one for each multiplication."""
    bound, scaled = sizes[product.bound.id], sizes[product.scaled.id]
    units = bound[product.operand_entries] / scaled[product.product_entries]
    gains = factors[:, product.factor_entries] * units
    if product.sign == 0:
        return gains
    return product.sign * np.maximum(product.sign * gains, LEAST_GAIN)


def factor_size(factors: Array) -> Array:
    """A size for each column. One that is small beside the others may only happen to be."""
    size = magnitudes(factors)
    return np.maximum(size, size.max() / APART) if size.any() else np.ones(len(size))


def sizing_form(product: HeldProduct, size: Array) -> ConeForm:
    """`scaled` as `bound` times a factor of this `size`, so that `balance` learns their units."""
    inputs = Layout([product.bound, product.scaled])
    height = product.scaled.size
    entries = size[product.factor_entries], (product.product_entries, product.operand_entries)
    gains = sp.csr_array(entries, shape=(height, product.bound.size))
    return ConeForm(
        inputs,
        sp.hstack([gains, -sp.eye_array(height)], format="csr"),
        np.zeros(height),
        [Cones("zero", np.arange(height)[:, None])],
        np.zeros(inputs.size),
        sp.csr_array((inputs.size, inputs.size)),
        0.0,
    )
