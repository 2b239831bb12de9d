"""Statistics as the subproblem holds them: convex in a matrix of costs, a row a scenario."""

from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx import tails
from als_cvx.arrays import Array
from als_cvx.modeling.adjustable import Gains

# Computes the costs at the present decision, or None if the local model's corrections hold the
# whole statistic.
PresentCosts = Callable[[], Array | None]

# Room added to a chance constraint, in spreads. Without it the solver may return a stock of
# 9.9999999 for 10, which fails to cover a demand of exactly 10.
SAFE_SIDE = 1e-6
LEAST_WEIGHT = 1e-6  # of a scenario's own: with none, its variables would be undetermined


class ConvexForm:
    """The least `value` that the `constraints` allow is the statistic."""

    def __init__(self, value: cp.Expression, constraints: Sequence[cp.Constraint] = ()) -> None:
        self.value, self.constraints = value, constraints

    def weigh(self, weights: Array, present: PresentCosts) -> Array:
        """Readies the form for a step, and returns the value for its Parameter of weights."""
        return weights


class TailMean(ConvexForm):
    """Rockafellar and Uryasev's form, for each of `size` columns or for the largest of all."""

    def __init__(self, costs: cp.Expression, weights: cp.Parameter, size: int, tail: float) -> None:
        self.tail = tail
        count, width = costs.shape
        edge, excess = cp.Variable((1, size)), cp.Variable((count, size))
        to_columns = sp.kron(sp.eye_array(size), np.ones((1, width // size)), format="csc")
        room = (excess + np.ones((count, 1)) @ edge) @ to_columns
        super().__init__(edge[0] + weights @ excess, [cp.NonNeg(excess), costs <= room])

    def weigh(self, weights: Array, present: PresentCosts) -> Array:
        return weights / self.tail


class Band(TailMean):
    """The mean of a band of scenarios, plus a shift, which stands for the quantile of `costs`.

    The mean of the whole tail bounds the quantile, with needless slack. With the far tail left
    out it is the mean of a band around the quantile, which has the quantile's slope and is still
    convex. The shift then makes the two equal at the present decision.
    """

    def __init__(
        self, costs: cp.Variable, weights: cp.Parameter, unit: Array, level: float
    ) -> None:
        self._unit, self._level, self._shape = unit, level, costs.shape
        self._gains, self._shift = Gains(cp.vec(costs, order="C")), cp.Parameter()
        scaled = cp.reshape(self._gains.product, costs.shape, order="C")
        super().__init__(scaled, weights, 1, min(level, 1 - level))
        self.value = self.value + self._shift

    def weigh(self, weights: Array, present: PresentCosts) -> Array:
        values = present()
        if values is None:
            self._gains.set(np.zeros(self._shape))
            self._shift.value = 0.0
            return 2 * weights  # with a sum above one, the least mean is zero
        finite = np.isfinite(values)
        values = np.where(finite, values, np.abs(values[finite]).max(initial=1.0))
        spread, level, band = tails.spread_of(values, weights), self._level, self.tail
        worst = (values / spread).max(axis=1, keepdims=True)
        kept = weights - tails.share_above(worst, weights, 1 - level - band / 2)[:, 0]
        self._gains.set(np.broadcast_to(self._unit / spread, values.shape))
        exact = tails.quantile(worst[:, 0], weights, level)
        self._shift.value = exact - tails.tail_mean(worst, kept, band)[0] + SAFE_SIDE
        return np.maximum(kept, LEAST_WEIGHT * weights) / band
