"""A quantile inside the subproblem, as the mean of a band of scenarios around it."""

import cvxpy as cp
import numpy as np

from als_cvx import tails
from als_cvx.arrays import Array
from als_cvx.modeling.atoms import Quantile
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.subproblem.adjustable import Gains
from als_cvx.task.local_model import LocalModel

# Room added to a chance constraint, in spreads. Without it the solver may return a stock of
# 9.9999999 for 10, which fails to cover a demand of exactly 10.
SAFE_SIDE = 1e-6
LEAST_WEIGHT = 1e-6  # of a scenario's own: with none, its variables would be undetermined


class Band:
    """Makes the mean of a tail of `scaled`, plus `shift`, stand for the quantile of `costs`.

    The mean of the whole tail bounds the quantile, with needless slack. With the far tail left
    out it is the mean of a band around the quantile, which has the quantile's slope and is still
    convex. The shift then makes the two equal at the present decision.
    """

    def __init__(self, atom: Quantile, costs: cp.Variable, weights: cp.Parameter) -> None:
        self.atom, self._weights = atom, weights
        self._gains, self.shift = Gains(cp.vec(costs, order="C")), cp.Parameter()
        self.scaled = cp.reshape(self._gains.product, costs.shape, order="C")

    def aim(self, evaluator: Evaluator, decision: Array, local: LocalModel, size: Array) -> None:
        """Sets the Parameters for a step from `decision`. The costs are in units of `size`."""
        if evaluator.model.statistic_places[id(self.atom)] in local.linearised:
            self._switch_off(local.weights)
            return
        weights, outcomes = local.weights, evaluator.within_signs(local.outcomes)
        values = evaluator.sample(decision, outcomes, weights).rows(self.atom.args[0])
        finite = np.isfinite(values)
        values = np.where(finite, values, np.abs(values[finite]).max(initial=1.0))
        spread, level = tails.spread_of(values, weights), self.atom.level
        worst = (values / spread).max(axis=1, keepdims=True)
        band = min(level, 1 - level)
        kept = weights - tails.share_above(worst, weights, 1 - level - band / 2)[:, 0]
        self._weights.value = np.maximum(kept, LEAST_WEIGHT * weights) / band
        self._gains.set(np.broadcast_to(size / spread, values.shape))
        exact = tails.quantile(worst[:, 0], weights, level)
        self.shift.value = exact - tails.tail_mean(worst, kept, band)[0] + SAFE_SIDE

    def _switch_off(self, weights: Array) -> None:
        """Leaves the statistic to the local model's corrections."""
        self._weights.value = 2 * weights  # with a sum above one, the least mean is zero
        self._gains.set(np.zeros(self.scaled.shape))
        self.shift.value = 0.0
