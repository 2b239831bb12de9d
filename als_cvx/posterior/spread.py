"""How the size of the noise depends on the decision: through the mean, and directly."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.posterior.basis import Basis
from als_cvx.posterior.links import LOG, Link, binary
from als_cvx.posterior.noise import Noise
from als_cvx.posterior.prior import Prior, pooled_chances
from als_cvx.posterior.regression import Fit, Specification, regress
from als_cvx.posterior.sites import Sites

TIES = np.array([0.0, 0.5, 1.0])  # spread ∝ mean ** tie: added noise, counts, a random factor
TIE_CHANCES = np.array([0.4, 0.3, 0.3])
FLOOR = 0.2  # of a small outcome: below this, a tied spread no longer follows the mean
RAREST = 0.003  # likewise, for the chance of yes or of no
LOG_RANGE = 3.0  # how far the log spread may stray from what the mean implies
LARGEST_ERROR = 8.0  # in usual errors; one beyond it counts as that
ERROR_VARIANCE = 0.6  # of an absolute error over its mean, for normal noise


@dataclass(frozen=True)
class Spread:
    """`size * level(mean) ** tie * exp(polynomial)`, for each outcome."""

    basis: Basis
    sign: Array  # of the mean, or zero where the outcome takes both signs freely
    floor: Array
    binary: Mask
    tie: Array
    size: Array
    coefficients: Array
    fit: Fit | None = None

    @staticmethod
    def constant(outcomes: Array, basis: Basis) -> "Spread":
        magnitudes, average = np.abs(outcomes), outcomes.mean(axis=0)
        sign = np.sign(average) * (np.abs(average) > 0.8 * magnitudes.mean(axis=0))
        small = [np.quantile(some[some > 0], 0.1) if some.any() else 1.0 for some in magnitudes.T]
        yes_or_no = binary(outcomes)
        floor = np.where(yes_or_no, RAREST, FLOOR * np.array(small))
        coefficients = np.zeros((len(sign), len(basis.terms)))
        return Spread(
            basis,
            sign,
            floor,
            yes_or_no,
            np.where(yes_or_no, 0.5, 0.0),
            np.ones(len(sign)),
            coefficients,
        )

    def __call__(self, points: Array, mean: Array) -> Array:
        return self.size * np.exp(self.tie * self._log_level(mean) + self._bend(points))

    def refitted(
        self,
        sites: Sites,
        mean: Array,
        errors: Array,
        room: Array,
        centre: Array,
        terms: int,
        earlier: "Spread | None",
    ) -> "Spread":
        """Fitted to the absolute `errors` of the draws, which heavy tails upset less than squares.

        `room` is the share of a draw's noise, at each site, that shows in its error. The fit
        takes few steps, so it starts from an `earlier` one.
        """
        errors = errors + 1e-9 * self.floor
        level, weights = self._log_level(mean), sites.counts * room
        tie = np.where(self.binary, 0.5, _likeliest_tie(level, errors, sites, room))
        tied = np.exp(tie * level)
        # Where the mean is fitted near zero, a small miss must not pass for a huge spread.
        rough = (weights * sites.means(errors)).sum(axis=0) / (weights * tied).sum(axis=0)
        errors = np.minimum(errors / tied[sites.of], LARGEST_ERROR * np.exp(LOG_RANGE / 2) * rough)
        size = (weights * sites.means(errors)).sum(axis=0) / weights.sum(axis=0)
        errors = np.where(self.binary, 1.0, errors / size)
        spread = replace(self, tie=tie, size=np.where(self.binary, 1.0, size))

        count, design = len(size), self.basis(sites.points)
        ones = np.ones(count)
        link = Link(np.full(count, LOG), 0 * ones, ones, LOG_RANGE * ones)
        if earlier is None or earlier.fit is None:
            prior = Prior.initial(self.basis.terms, count, True)
            noise = Noise(ERROR_VARIANCE * ones, ERROR_VARIANCE * ones, 0 * ones)
            expected = np.ones_like(mean)
        else:
            prior, noise = earlier.fit.prior, replace(earlier.fit.noise, remainder=0 * ones)
            expected = np.exp(np.where(tie == earlier.tie, earlier._bend(sites.points), 0))
            expected *= (weights * sites.means(errors) / expected).sum(axis=0) / weights.sum(axis=0)
        for _ in range(2):
            observed = sites.observe(np.minimum(errors, LARGEST_ERROR * expected[sites.of]))
            spec = Specification(observed, expected / np.sqrt(room), centre, terms, self.binary)
            fit = regress(spec, self.basis, design, link, expected, prior, noise, 1)
            prior, noise = fit.prior, fit.noise
            expected = np.clip(fit.mean, expected / 3, expected * 3).clip(
                *np.exp([-LOG_RANGE, LOG_RANGE])
            )
        return replace(spread, coefficients=fit.coefficients * ~self.binary[:, None], fit=fit)

    def faintness(self, mean: Array) -> Array:
        """Large where a tied mean is below its floor, so that a draw shows little of the noise."""
        floor = self.floor * (self.tie > 0)
        return (floor / np.exp(self._log_level(mean))) ** 4

    def _bend(self, points: Array) -> Array:
        return np.clip(self.basis(points) @ self.coefficients.T, -LOG_RANGE, LOG_RANGE)

    def _log_level(self, mean: Array) -> Array:
        """The log of the mean's size, kept smoothly above the floor."""
        size = np.where(self.binary, mean * (1 - mean), self.sign * mean)
        return np.log((size + np.hypot(size, self.floor)) / 2 + self.floor / 4)


def _likeliest_tie(level: Array, errors: Array, sites: Sites, room: Array) -> Array:
    """Tied to the mean, the spread borrows the mean's slopes, which are far better known."""
    weights = sites.counts * room
    count = weights.sum(axis=0)
    factors = np.exp(-TIES[:, None, None] * level)
    usual = (weights * factors * sites.means(errors)).sum(axis=1) / count
    squares = (weights * factors**2 * sites.means(errors**2)).sum(axis=1) / count
    dispersion = np.maximum((squares / usual**2 - 1).min(axis=0), ERROR_VARIANCE)
    loss = count * np.log(usual) + TIES[:, None] * (weights * level).sum(axis=0)
    return TIES[pooled_chances(-loss / dispersion, TIE_CHANCES).argmax(axis=0)]
