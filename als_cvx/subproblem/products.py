"""Linearises each product of decisions and outcomes as a whole."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import ModelError
from als_cvx.estimators.local_model import LocalModel
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.trees import nodes


class Products:
    """The model's products, and the coordinates of the decision that move them."""

    def __init__(self, evaluator: Evaluator) -> None:
        model = evaluator.model
        self.evaluator = evaluator
        self.expressions = model.lifter.products
        self.layout = Layout(model.plain(self.expressions))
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
        values = self._after(np.zeros_like(decision), decision, local)
        defined = np.isfinite(values).all(axis=1)
        if not defined.any():
            raise ModelError(
                f"{', '.join(map(str, self.expressions))} is not finite at "
                f"{self.evaluator.model.decisions.describe(decision)}. "
                "Bound the decision away from there."
            )
        if not defined.all():
            return self.linearise(decision, local.select(np.flatnonzero(defined)), unit)
        slopes = np.empty((*values.shape, len(self.coordinates)))
        for column, j in enumerate(self.coordinates):
            step = np.zeros_like(decision)
            step[j] = 1e-5 * max(abs(decision[j]), 1e-2 * unit[j])
            ends = np.array([self._after(s, decision, local) for s in (step, -step)])
            inside = np.isfinite(ends)  # at the edge of a domain, one side has to do
            ahead, behind = np.where(inside, ends, values)
            slopes[..., column] = (ahead - behind) / (step[j] * np.maximum(inside.sum(axis=0), 1))
        return local, values, slopes

    def _after(self, step: Array, decision: Array, local: LocalModel) -> Array:
        if not self.expressions:
            return np.zeros((len(local.weights), 0))
        sample = self.evaluator.sample(decision + step, local.after(step), local.weights)
        return np.hstack([sample.rows(product) for product in self.expressions])
