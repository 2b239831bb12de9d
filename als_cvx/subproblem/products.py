"""Linearises each product of smooth factors as a whole."""

import cvxpy as cp
import numpy as np

from als_cvx.arrays import BLOCK, Array, blocks
from als_cvx.errors import ModelError
from als_cvx.modeling.atoms import E
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.trees import contains, nodes
from als_cvx.task.local_model import LocalModel

ENTRIES_PER_PASS = 200_000  # nudged outcomes evaluated at once
NUDGE = 1e-5  # of a decision: the step of the central differences
LEAST_SIZE = 1e-2  # of its unit: the size that a decision near zero is taken to have


class Products:
    """The model's products, and the coordinates of the decision that move them."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.model = evaluator.model
        self.expressions = self.model.lifter.products
        self.layout = Layout(self.model.plain(self.expressions))
        self._differences = Differences(evaluator, self.expressions)
        self.coordinates = self._differences.coordinates

    def linearise(
        self, decision: Array, local: LocalModel, unit: Array
    ) -> tuple[LocalModel, Array, Array]:
        """The scenarios in which the products are defined, their values, and their slopes."""
        if not self.expressions:
            return local, local.outcomes[:, :0], np.zeros((len(local.weights), 0, 0))
        values = self._differences.here(decision, local)
        defined = np.isfinite(values).all(axis=1)
        if not defined.any():
            raise ModelError(
                f"{', '.join(map(str, self.expressions))} is not finite at "
                f"{self.model.decisions.describe(decision)}. Bound the decision away from there."
            )
        if not defined.all():
            return self.linearise(decision, local.select(np.flatnonzero(defined)), unit)
        return local, values, self._differences.slopes(decision, local, unit, values)


class Differences:
    """The values and slopes of smooth expressions, side by side, in each scenario.

    Central differences are exact for a product of two affine factors, and need no rule for each
    smooth atom. If `signed`, outcomes that are declared nonneg are raised to zero first.
    """

    def __init__(
        self, evaluator: Evaluator, expressions: list[cp.Expression], signed: bool = False
    ) -> None:
        model = evaluator.model
        self.evaluator, self.expressions, self.signed = evaluator, expressions, signed
        # An expectation among the factors must see the scenarios of one step alone.
        self._averaging = any(contains(expr, E) for expr in expressions)
        leaves = list(nodes(expressions))
        leaves += [v for leaf in leaves if leaf in model.outcomes for v in leaf.depends_on]
        self.coordinates = np.unique(
            model.decisions.indices(leaf for leaf in leaves if leaf in model.decisions)
        )

    def here(self, decision: Array, local: LocalModel) -> Array:
        return self._after(np.zeros_like(decision)[None], decision, local)[0]

    def slopes(self, decision: Array, local: LocalModel, unit: Array, values: Array) -> Array:
        """Scenarios × entries × `coordinates`, given the `values` that `here` found."""
        moving = self.coordinates
        nudges = NUDGE * np.maximum(np.abs(decision), LEAST_SIZE * unit)[moving]
        slopes = np.empty((len(moving), *values.shape))
        for part in blocks(len(moving), 2 * (len(decision) + values.size)):
            steps = np.where(moving[part, None] == np.arange(len(decision)), nudges[part, None], 0)
            slopes[part] = self._changes(steps, decision, local, values)
        return np.moveaxis(slopes, 0, -1) / nudges

    def _changes(self, steps: Array, decision: Array, local: LocalModel, values: Array) -> Array:
        """The central difference over each of `steps`."""
        ends = self._after(np.vstack([steps, -steps]), decision, local)
        inside = np.isfinite(ends).reshape(2, len(steps), *values.shape)
        # At the edge of a domain, one side has to do.
        ahead, behind = np.where(inside, ends.reshape(inside.shape), values)
        sides = np.maximum(np.count_nonzero(inside, axis=0), 1)
        return np.asarray((ahead - behind) / sides)

    def _after(self, steps: Array, decision: Array, local: LocalModel) -> Array:
        """The values after each of `steps`: steps × scenarios × entries."""
        count = len(local.weights)
        values = np.empty((len(steps), count, sum(expr.size for expr in self.expressions)))
        together = min(ENTRIES_PER_PASS // local.outcomes.size, BLOCK // (count * len(decision)))
        together = 1 if self._averaging else max(together, 1)
        for first in range(0, len(steps), together):
            some = steps[first : first + together]
            outcomes = np.vstack([local.after(step) for step in some])
            if self.signed:
                outcomes = self.evaluator.within_signs(outcomes)
            sample = self.evaluator.sample(
                np.repeat(decision + some, count, axis=0),
                outcomes,
                np.tile(local.weights, len(some)),
            )
            rows = np.hstack([sample.rows(expr) for expr in self.expressions])
            values[first : first + together] = rows.reshape(len(some), count, -1)
        return values
