"""The estimator of a spread that depends on the decision: appendix B.2."""

import numpy as np
from scipy.spatial.distance import cdist

from als_cvx.arrays import Array
from als_cvx.methods.classic.estimators.base import Estimator, checked_fit, half_range

SCORING_ROUNDS = 3
MOST_SURPRISE = 10.0  # variances that one squared residual counts for, so an outlier cannot rule
LEEWAY = np.log(10)  # how far a fitted log variance may stray from that of the nearest draws
ROUNDING = 1e-9  # residuals below this share of an outcome's size are not noise
NEAR_PER_COEFFICIENT = 10  # the fewest nearest draws, for each coefficient of a plane
LEAST_VARIANCE = 1e-4  # of the nearest draws, over that of all draws


class LocalSpread:
    """Each outcome's standard deviation, by local likelihood (appendix B.2).

    The estimator fits the log of the variance, by Fisher scoring on the squared residuals. A
    direct fit to the squares can go negative, and understates the slope beside a bound.
    """

    def __init__(
        self, estimator: Estimator, points: Array, residuals: Array, outcomes: Array
    ) -> None:
        typical = (residuals**2).mean(axis=0)
        self._noisy = typical > (ROUNDING * np.abs(outcomes).max(axis=0)) ** 2
        self._typical = np.where(self._noisy, typical, 1.0)
        self._squares = np.where(self._noisy, residuals**2 / self._typical, 1.0)
        self._unit = half_range(points)
        self._points = points / self._unit
        level = rough = self._rough_level(points)
        for done in range(1, SCORING_ROUNDS + 1):
            surprise = np.minimum(self._squares * np.exp(-level), MOST_SURPRISE) - 1
            self._level = checked_fit(estimator, points, level + surprise)
            if done < SCORING_ROUNDS:
                level = self._level(points)[0].clip(rough - LEEWAY, rough + LEEWAY)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The spread and its slope. An outcome without noise has spread 1, and no slope."""
        level, slope = self._level(points)
        rough = self._rough_level(points)
        spread = np.sqrt(self._typical * np.exp(level.clip(rough - LEEWAY, rough + LEEWAY)))
        by_level = np.where(self._noisy, spread / 2, 0.0)  # the derivative of the spread
        return np.where(self._noisy, spread, 1.0), slope * by_level[..., None]

    def _rough_level(self, points: Array) -> Array:
        """The log of the nearest squares' mean. Near it, the spread is invertible: assumption 4."""
        rows, dimension = self._points.shape
        count = min(max(NEAR_PER_COEFFICIENT * (dimension + 1), int(np.sqrt(rows))), rows)
        distances = cdist(points / self._unit, self._points, "chebyshev")
        near = distances <= np.partition(distances, count - 1, axis=1)[:, [count - 1]]
        variance = near @ self._squares / near.sum(axis=1, keepdims=True)
        return np.log(np.maximum(variance, LEAST_VARIANCE))
