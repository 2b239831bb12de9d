"""The paper's learning step: a mean and a spread from one estimator, and scenarios from them."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError
from als_cvx.estimators.base import Estimator, Response, half_range
from als_cvx.estimators.local_model import LocalModel
from als_cvx.estimators.local_polynomial import evenly

SPREAD_ROWS = 2000  # each residual costs a fit of its own


class LocationScale:
    """The model `outcome = mean(x) + spread(x) * noise` of equation 2, with a diagonal spread.

    The noise keeps whole rows of residuals, so outcomes stay as correlated as they were.
    """

    def __init__(self, estimator: Estimator, points: Array, outcomes: Array, varying: bool) -> None:
        self._mean = _checked_fit(estimator, points, outcomes)
        self._variance = None
        if varying and points.shape[1]:
            rows = evenly(len(points), SPREAD_ROWS)
            self._points = points[rows]
            self._squares = (outcomes[rows] - self._mean(self._points)[0]) ** 2
            self._variance = _checked_fit(estimator, self._points, self._squares)
            self._silent = (1e-9 * np.abs(outcomes).max(axis=0)) ** 2

    def spread(self, points: Array) -> tuple[Array, Array]:
        """The spread and its slope, from a fit to the squared residuals (appendix B.2)."""
        if self._variance is None:
            return np.ones((len(points), 1)), np.zeros((len(points), 1, points.shape[1]))
        variance, slope = self._variance(points)
        # A fitted variance can be negative. A share of the nearby average keeps it invertible.
        nearby = np.array([self._nearby_square(point) for point in points])
        noisy = nearby > self._silent
        spread = np.where(noisy, np.sqrt(np.maximum(variance, nearby / 4)), 1.0)
        return spread, noisy[..., None] * slope / (2 * spread[..., None])

    def _nearby_square(self, point: Array) -> Array:
        distances = np.abs((self._points - point) / half_range(self._points)).max(axis=1)
        count = max(10 * (len(point) + 1), int(np.sqrt(len(distances))))
        return self._squares[np.argsort(distances)[:count]].mean(axis=0)

    def local_model(self, at: Array, points: Array, outcomes: Array) -> LocalModel:
        """Scenarios at `at` from draws at `points`, by the residuals of equations 6 and 7."""
        if (points == at).all():  # the adaptive oracle's draws need one estimate only
            points = at[None]
            places = points
        else:
            places = np.vstack([at, points])
        (mean, mean_slope), (spread, spread_slope) = self._mean(places), self.spread(places)
        noise = (outcomes - mean[-len(points) :]) / spread[-len(points) :]
        return LocalModel(
            mean[0] + spread[0] * noise,
            np.full(len(noise), 1 / len(noise)),
            noise,
            mean_slope[0],
            np.broadcast_to(spread_slope[0], mean_slope[0].shape),
        )


def _checked_fit(estimator: Estimator, points: Array, outcomes: Array) -> Response:
    width = outcomes.shape[1]
    if not points.shape[1]:
        return lambda at: (
            np.tile(outcomes.mean(axis=0), (len(at), 1)),
            np.zeros((len(at), width, 0)),
        )
    response = estimator.fit(points, outcomes)

    def respond(at: Array) -> tuple[Array, Array]:
        values, slopes = map(np.asarray, response(at))
        needed = (len(at), width, at.shape[1])
        if (values.shape, slopes.shape) != (needed[:2], needed):
            raise OptionError(
                f"{estimator!r} gave values of shape {values.shape} and Jacobians of shape "
                f"{slopes.shape}. They must be {needed[:2]} and {needed}."
            )
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise OptionError(f"{estimator!r} gave NaN or infinity. Try more samples.")
        return values, slopes

    return respond
