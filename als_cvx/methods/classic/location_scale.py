"""The paper's learning step: a mean and a spread from one estimator, and scenarios from them."""

import numpy as np
from scipy.spatial.distance import cdist

from als_cvx.arrays import Array
from als_cvx.errors import OptionError
from als_cvx.methods.classic.estimators.base import Estimator, Response, half_range, shuffled
from als_cvx.methods.local_model import LocalModel

RESIDUAL_ROWS = 2000  # each residual costs a local fit of its own
FOLDS = 5
SCORING_ROUNDS = 3
MOST_SURPRISE = 10.0  # variances that one squared residual counts for, so an outlier cannot rule
LEEWAY = np.log(10)  # how far a fitted log variance may stray from that of the nearest draws


class LocationScale:
    """The model `outcome = mean(x) + spread(x) * noise` of equation 2, with a diagonal spread.

    The noise keeps whole rows of residuals, so outcomes stay as correlated as they were.
    """

    def __init__(self, mean: Response, spread: "Spread | None") -> None:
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
        return cls(mean, Spread(estimator, points[rows], residuals, outcomes))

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
            spread = Spread(estimator, points, noise, outcomes)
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


class Spread:
    """Each outcome's standard deviation, by local likelihood (appendix B.2).

    The estimator fits the log of the variance, by Fisher scoring on the squared residuals. A
    direct fit to the squares can go negative, and understates the slope beside a bound.
    """

    def __init__(
        self, estimator: Estimator, points: Array, residuals: Array, outcomes: Array
    ) -> None:
        typical = (residuals**2).mean(axis=0)
        self._noisy = typical > (1e-9 * np.abs(outcomes).max(axis=0)) ** 2  # beyond rounding
        self._typical = np.where(self._noisy, typical, 1.0)
        self._squares = np.where(self._noisy, residuals**2 / self._typical, 1.0)
        self._unit = half_range(points)
        self._points = points / self._unit
        level = rough = self._rough_level(points)
        for left in reversed(range(SCORING_ROUNDS)):
            surprise = np.minimum(self._squares * np.exp(-level), MOST_SURPRISE) - 1
            self._level = checked_fit(estimator, points, level + surprise)
            if left:
                level = self._level(points)[0].clip(rough - LEEWAY, rough + LEEWAY)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The spread and its slope. An outcome without noise has spread 1, and no slope."""
        (level, slope), rough = self._level(points), self._rough_level(points)
        spread = np.sqrt(self._typical * np.exp(level.clip(rough - LEEWAY, rough + LEEWAY)))
        return np.where(self._noisy, spread, 1.0), slope * (self._noisy * spread / 2)[..., None]

    def _rough_level(self, points: Array) -> Array:
        """The log of the nearest squares' mean. Near it, the spread is invertible: assumption 4."""
        rows, dimension = self._points.shape
        count = min(max(10 * (dimension + 1), int(np.sqrt(rows))), rows)
        distances = cdist(points / self._unit, self._points, "chebyshev")
        near = distances <= np.partition(distances, count - 1, axis=1)[:, [count - 1]]
        return np.log(np.maximum(near @ self._squares / near.sum(axis=1, keepdims=True), 1e-4))


def held_out_residuals(estimator: Estimator, points: Array, outcomes: Array) -> tuple[Array, Array]:
    """Some of the points, and their residuals from fits that did not see them.

    Equation 7 asks for that. A flexible estimator's own residuals would hide most of the noise.
    """
    rows = shuffled(len(points))[: FOLDS * RESIDUAL_ROWS]
    held, size = rows[:RESIDUAL_ROWS], -(-len(rows) // FOLDS)
    predicted = []
    for first in range(0, len(held), size):
        others = np.delete(rows, slice(first, first + size))
        fit = checked_fit(estimator, points[others], outcomes[others])
        predicted.append(fit(points[held[first : first + size]])[0])
    return points[held], outcomes[held] - np.vstack(predicted)


def checked_fit(estimator: Estimator, points: Array, outcomes: Array) -> Response:
    """`estimator.fit`, with a clear error wherever it breaks the protocol."""
    width = outcomes.shape[1]
    if not points.shape[1]:
        level = outcomes.mean(axis=0)
        return lambda at: (np.tile(level, (len(at), 1)), np.zeros((len(at), width, 0)))
    response = estimator.fit(points.copy(), outcomes.copy())
    if not callable(response):
        raise OptionError(
            f"The fit method of {estimator!r} returned {response!r}. It must return a function "
            "that takes points, and gives their values and Jacobians."
        )

    def respond(at: Array) -> tuple[Array, Array]:
        answer, needed = response(at.copy()), (len(at), width, at.shape[1])
        parts = [
            np.asarray(p, float) for p in (answer if isinstance(answer, tuple | list) else [answer])
        ]
        if (shapes := [part.shape for part in parts]) != [needed[:2], needed]:
            raise OptionError(
                f"{estimator!r} gave shapes {shapes}. It must give values of shape {needed[:2]} "
                f"and Jacobians of shape {needed}."
            )
        if not all(np.isfinite(part).all() for part in parts):
            raise OptionError(f"{estimator!r} gave NaN or infinity. Try more samples.")
        return parts[0], parts[1]

    return respond
