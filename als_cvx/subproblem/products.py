"""Linearises each product of decisions and outcomes as a whole."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import ModelError
from als_cvx.methods.local_model import LocalModel
from als_cvx.modeling.atoms import E
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.trees import contains, nodes

ENTRIES_PER_PASS = 200_000  # nudged outcomes evaluated at once
NUDGE = 1e-5  # of a decision: the step of the central differences
LEAST_SIZE = 1e-2  # of its unit: the size that a decision near zero is taken to have


class Products:
    """The model's products, and the coordinates of the decision that move them."""

    def __init__(self, evaluator: Evaluator) -> None:
        model = evaluator.model
        self.evaluator = evaluator
        self.expressions = model.lifter.products
        self.layout = Layout(model.plain(self.expressions))
        # An expectation among the factors must see the scenarios of one step alone.
        self._averaging = any(contains(product, E) for product in self.expressions)
        leaves = list(nodes(self.expressions))
        leaves += [v for leaf in leaves if leaf in model.outcomes for v in leaf.depends_on]
        self.coordinates = np.unique(
            model.decisions.indices(leaf for leaf in leaves if leaf in model.decisions)
        )

    def linearise(
        self, decision: Array, local: LocalModel, unit: Array
    ) -> tuple[LocalModel, Array, Array]:
        """The scenarios in which the products are defined, their values, and their slopes.

        Central differences are exact for a product of two affine factors, and need no rule for
        each smooth atom.
        """
        if not self.expressions:
            return local, local.outcomes[:, :0], np.zeros((len(local.weights), 0, 0))
        values = self._after(np.zeros_like(decision)[None], decision, local)[0]
        defined = np.isfinite(values).all(axis=1)
        if not defined.any():
            raise ModelError(
                f"{', '.join(map(str, self.expressions))} is not finite at "
                f"{self.evaluator.model.decisions.describe(decision)}. "
                "Bound the decision away from there."
            )
        if not defined.all():
            return self.linearise(decision, local.select(np.flatnonzero(defined)), unit)
        moving = self.coordinates
        nudges = NUDGE * np.maximum(np.abs(decision), LEAST_SIZE * unit)[moving]
        steps = nudges[:, None] * np.eye(len(decision))[moving]
        ends = self._after(np.vstack([steps, -steps]), decision, local)
        inside = np.isfinite(ends).reshape(2, len(moving), *values.shape)
        # At the edge of a domain, one side has to do.
        ahead, behind = np.where(inside, ends.reshape(inside.shape), values)
        sides = np.maximum(np.count_nonzero(inside, axis=0), 1)
        slopes = np.moveaxis((ahead - behind) / sides, 0, -1) / nudges
        return local, values, slopes

    def _after(self, steps: Array, decision: Array, local: LocalModel) -> Array:
        """The products after each of `steps`: steps × scenarios × products."""
        count = len(local.weights)
        values = np.empty((len(steps), count, self.layout.size))
        together = 1 if self._averaging else max(ENTRIES_PER_PASS // local.outcomes.size, 1)
        for first in range(0, len(steps), together):
            some = steps[first : first + together]
            sample = self.evaluator.sample(
                np.repeat(decision + some, count, axis=0),
                np.vstack([local.after(step) for step in some]),
                np.tile(local.weights, len(some)),
            )
            rows = np.hstack([sample.rows(product) for product in self.expressions])
            values[first : first + together] = rows.reshape(len(some), count, -1)
        return values
