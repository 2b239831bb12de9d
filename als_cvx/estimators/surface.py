"""The mean and the spread of the outcomes over one window of draws."""

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.estimators.basis import CUBIC, LINEAR, Basis
from als_cvx.estimators.local_model import LocalModel
from als_cvx.estimators.sparse_regression import Rows, sparse_regression

TIES = np.array([0.0, 0.5, 1.0])  # spread ∝ mean ** tie: added noise, counts, a random factor
SPREAD_RANGE = 3.0  # how far the log spread may stray from its average


class Surface:
    """`outcome = mean(x) + spread(x) * noise`, with sparse polynomials for mean and log spread.

    Attributes
    ----------
    noise, weights
        The standardised residual and the weight of each draw.
    misfit
        For each coordinate, the mean squared t statistic of the cubic terms. It is near 1
        while a quadratic would do, and NaN where there are too few draws to tell.
    """

    def __init__(self, points: Array, outcomes: Array, weights: Array, pairs: Indices) -> None:
        weights = weights * weights.sum() / (weights**2).sum()  # they sum to the effective count
        self.points, self.weights = points, weights / weights.sum()
        self.rows = Rows(weights, pairs)
        self.basis = Basis(points, weights, outcomes.shape[1])
        self.design = design = self.basis(points)
        self._steps = 1e-4 * np.diag(np.ptp(points, axis=0) + 1e-6 * np.abs(points[0]) + 1e-150)
        self._size = self.weights @ np.abs(outcomes) + 1e-150
        self._signed = (outcomes >= 0).all(axis=0) | (outcomes <= 0).all(axis=0)
        self._sign = np.where(self.weights @ outcomes < 0, -1.0, 1.0)

        spread = None
        for _ in range(2):
            self._mean, strength = self._regress(outcomes, spread)
            mean = design @ self._mean.T
            bends = self._fit_spread(mean, np.abs(outcomes - mean) + 1e-9 * self._size)
            spread = self._spread(design, mean)
            # The quietest corner must not outvote the rest, in case the polynomial is off there.
            spread = np.maximum(spread, 0.2 * (self.weights @ spread))
        self._mean, strength = self._regress(outcomes, spread)
        mean = design @ self._mean.T
        spread = self._spread(design, mean)
        self.noise = (outcomes - mean) / spread
        # Residuals are smaller than errors, by the share of the draws that the fit used up.
        used = 1 + np.minimum(strength[:, 1:] / 4, 1).sum(axis=1)
        self.noise *= np.sqrt(weights.sum() / np.maximum(weights.sum() - used, weights.sum() / 2))
        self.noise -= self.weights @ self.noise
        self.misfit = self.basis.by_coordinate(np.maximum(strength.mean(0), bends.mean(0)), CUBIC)
        self.flat = np.maximum(strength, bends)[:, self.basis.groups == LINEAR].max(initial=0) < 9

    def predict(self, points: Array) -> Array:
        """The mean and the scale of the noise at `points`."""
        design = self.basis(points)
        mean = design @ self._mean.T
        return np.array([mean, self._spread(design, mean)])

    def local_model(self, at: Array, rows: Indices, weights: Array) -> LocalModel:
        """The draws in `rows`, carried to the point `at`."""
        both = self.predict(at + np.vstack([0 * at, self._steps, -self._steps]))
        rise = both[:, 1 : len(at) + 1] - both[:, len(at) + 1 :]
        slopes = rise.swapaxes(1, 2) / (2 * np.diag(self._steps))
        noise = self.noise[rows]
        return LocalModel(both[0, 0] + both[1, 0] * noise, weights, noise, slopes[0], slopes[1])

    def _regress(self, targets: Array, spread: Array | None = None) -> tuple[Array, Array]:
        return sparse_regression(self.design, self.basis.groups, targets, self.rows, spread)

    def _log_level(self, mean: Array) -> Array:
        """The log of the mean's size, kept smoothly above a small floor."""
        share = self._sign * mean / self._size
        return self._signed * np.log((share + np.sqrt(share**2 + 0.01)) / 2 + 0.01)

    def _spread(self, design: Array, mean: Array) -> Array:
        bend = np.clip(design @ self._log_spread.T, -SPREAD_RANGE, SPREAD_RANGE)
        return self._typical * np.exp(bend + self._tie * self._log_level(mean))

    def _fit_spread(self, mean: Array, errors: Array) -> Array:
        """Local likelihood for the log spread, on absolute errors, which heavy tails upset less."""
        level = self._log_level(mean)
        self._tie = self._best_tie(level, errors)
        errors = errors * np.exp(-self._tie * level)
        self._typical = self.weights @ errors
        errors, fitted = errors / self._typical, np.zeros_like(errors)
        for _ in range(2):  # Fisher scoring
            ratio = errors * np.exp(-fitted)
            ratio = np.minimum(ratio / (self.weights @ ratio), 8)
            self._log_spread, strength = self._regress(fitted + ratio - self.weights @ ratio)
            fitted = np.clip(self.design @ self._log_spread.T, -SPREAD_RANGE, SPREAD_RANGE)
        return strength

    def _best_tie(self, level: Array, errors: Array) -> Array:
        """The likeliest power of the mean. Tied to it, the spread borrows the mean's slopes."""
        scaled = errors * np.exp(-TIES[:, None, None] * level)
        typical = self.weights @ scaled
        dispersion = (self.weights @ (scaled / typical[:, None] - 1) ** 2).min(axis=0) + 0.1
        loss = np.log(typical) + TIES[:, None] * (self.weights @ level)
        loss = (loss - loss.min(axis=0)) * self.rows.weights.sum() / dispersion
        # Outcomes of one source tend to be alike, so the others break a near tie.
        shared = np.minimum(loss, 3).sum(axis=1, keepdims=True)
        return TIES[(loss + np.minimum(shared - shared.min(), 3)).argmin(axis=0)]
