"""The paper's learning step: a mean and a spread from one estimator, and scenarios from them."""

import math

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.classic.estimators.base import Estimator, Response, checked_fit, shuffled
from als_cvx.methods.classic.spread import LocalSpread
from als_cvx.task.local_model import LocalModel

RESIDUAL_ROWS = 2000  # each residual costs a local fit of its own
FOLDS = 5


class LocationScale:
    """The model `outcome = mean(x) + spread(x) * noise` of equation 2, with a diagonal spread.

    The noise keeps whole rows of residuals, so outcomes stay as correlated as they were.
    """

    def __init__(self, mean: Response, spread: LocalSpread | None) -> None:
        self._mean, self._spread = mean, spread
        self._latest: tuple[Array, tuple[Array, ...]] | None = None

    @classmethod
    def learn(
        cls, estimator: Estimator, points: Array, outcomes: Array, varying: bool
    ) -> "LocationScale":
        """From the set S of section 3.2, where the residuals will come from other draws."""
        mean = checked_fit(estimator, points, outcomes)
        if not (varying and points.shape[1]):
            return cls(mean, None)
        rows = shuffled(len(points))[:RESIDUAL_ROWS]
        residuals = outcomes[rows] - mean(points[rows])[0]
        return cls(mean, LocalSpread(estimator, points[rows], residuals, outcomes))

    @classmethod
    def learn_with_noise(
        cls, estimator: Estimator, points: Array, outcomes: Array, varying: bool
    ) -> tuple["LocationScale", Array]:
        """From a fixed data set, which has to give the rows of noise too."""
        mean, spread = checked_fit(estimator, points, outcomes), None
        if not points.shape[1]:
            return cls(mean, None), outcomes - outcomes.mean(axis=0)
        points, noise = held_out_residuals(estimator, points, outcomes)
        if varying:
            spread = LocalSpread(estimator, points, noise, outcomes)
            noise = noise / spread(points)[0]
        return cls(mean, spread), noise - noise.mean(axis=0)

    def noise(self, points: Array, outcomes: Array) -> Array:
        """The standardised residuals of equation 7, which is 6 if all points are the iterate."""
        if (points == points[0]).all():
            points = points[:1]
        mean, _, spread, _ = self._estimates(points)
        return (outcomes - mean) / spread

    def local_model(self, at: Array, noise: Array) -> LocalModel:
        """Equation 9's scenarios at the point `at`, one for each row of `noise`."""
        mean, mean_slope, spread, spread_slope = self._estimates(at[None])
        weights = np.full(len(noise), 1 / len(noise))
        return LocalModel(mean + spread * noise, weights, noise, mean_slope[0], spread_slope[0])

    def _estimates(self, points: Array) -> tuple[Array, ...]:
        """The mean, the spread and their slopes. The adaptive oracle asks twice at the iterate."""
        if self._latest is None or not np.array_equal(self._latest[0], points):
            mean, slope = self._mean(points)
            constant = np.ones_like(mean), np.zeros_like(slope)
            spread = constant if self._spread is None else self._spread(points)
            self._latest = points, (mean, slope, *spread)
        return self._latest[1]


def held_out_residuals(estimator: Estimator, points: Array, outcomes: Array) -> tuple[Array, Array]:
    """Some of the points, and their residuals from fits that did not see them.

    Equation 7 asks for that. A flexible estimator's own residuals would hide most of the noise.
    """
    rows = shuffled(len(points))[: FOLDS * RESIDUAL_ROWS]
    held = rows[:RESIDUAL_ROWS]
    size = math.ceil(len(rows) / FOLDS)
    predicted = []
    for first in range(0, len(held), size):
        others = np.delete(rows, slice(first, first + size))
        fit = checked_fit(estimator, points[others], outcomes[others])
        predicted.append(fit(points[held[first : first + size]])[0])
    return points[held], outcomes[held] - np.vstack(predicted)
