"""How the size of the noise depends on the decision: through the mean, and directly."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.response.noise import Latent, Noise
from als_cvx.response.regression.basis import Basis
from als_cvx.response.regression.coefficients import Regression
from als_cvx.response.regression.laplace import Specification, regress
from als_cvx.response.regression.links import LOG, Link, mostly_one_sign
from als_cvx.response.regression.prior import Prior, pooled_chances
from als_cvx.response.sites import Groups, Sites

DEGREE = 3  # of the polynomial
POWERS = np.array([0.0, 0.5, 1.0])  # spread ∝ mean ** power: added noise, counts, a random factor
POWER_CHANCES = np.array([0.4, 0.3, 0.3])
BINARY_POWER = 0.5  # a yes or no has the variance p (1 - p)
SMALL_QUANTILE = 0.1  # of the sizes that are not zero: what counts as a small outcome
FLOOR = 0.2  # of a small outcome: below this, a tied spread no longer follows the mean
RAREST = 0.003  # likewise, for the chance of yes or of no
LOG_RANGE = 3.0  # how far the log spread may stray from what the mean implies
LARGEST_ERROR = 8.0  # in usual errors; one beyond it counts as that
ERROR_VARIANCE = 0.6  # of an absolute error over its mean, for normal noise
LEAST_ERROR = 1e-9  # of the floor, so that an exact fit has a log
CLEAR_CHANGE = 9.0  # a squared t statistic
STEPS = 2  # of Gauss-Newton, in each refit
LARGEST_CHANGE = 3  # the factor by which one step may move the spread
FAINTNESS_POWER = 4  # how sharply draws lose weight as their mean falls below the floor


@dataclass(frozen=True)
class Spread:
    """`size * level(mean) ** power * exp(polynomial)`, for each outcome.

    The level is about the size of the mean, and `power` ties the spread to it.
    """

    basis: Basis
    sign: Array  # of the mean, or zero where the outcome takes both signs freely
    floor: Array
    binary: Mask
    power: Array
    size: Array
    coefficients: Array
    fit: Regression | None = None

    @staticmethod
    def constant(outcomes: Array, basis: Basis, yes_or_no: Mask) -> "Spread":
        """A spread of one, except for a yes or no, whose spread follows from its mean."""
        count = outcomes.shape[1]
        small = np.array([_small_size(column) for column in outcomes.T])
        return Spread(
            basis=basis,
            sign=np.where(mostly_one_sign(outcomes), np.sign(outcomes.mean(axis=0)), 0.0),
            floor=np.where(yes_or_no, RAREST, FLOOR * small),
            binary=yes_or_no,
            power=np.where(yes_or_no, BINARY_POWER, 0.0),
            size=np.ones(count),
            coefficients=np.zeros((count, len(basis.terms))),
        )

    def __call__(self, points: Array, mean: Array, groups: Groups | None = None) -> Array:
        """In each point's own group if `groups` are given, and else in the wanted one."""
        polynomial = self._polynomial(points, groups)
        return self.size * np.exp(self.power * self._log_level(mean) + polynomial)

    def refitted(
        self,
        sites: Sites,
        mean: Array,
        errors: Array,
        room: Array,
        centre: Array,
        terms: int,
        earlier: "Spread | None",
        bases: list[Basis],
    ) -> "Spread":
        """Fitted to the absolute `errors` of the draws, which heavy tails upset less than squares.

        `room` is the share of a draw's noise, at each site, that shows in its error. The fit
        takes few steps, so it starts from an `earlier` one. Where the first of `bases` clearly
        shows a change that the mean does not explain, the others are tried too.
        """
        errors = errors + LEAST_ERROR * self.floor
        level, weights = self._log_level(mean), sites.counts * room
        power = np.where(self.binary, BINARY_POWER, _likeliest_power(level, errors, sites, room))
        tied = np.exp(power * level)
        # Where the mean is fitted near zero, a small miss must not pass for a huge spread.
        rough_size = (weights * sites.means(errors)).sum(axis=0) / (weights * tied).sum(axis=0)
        largest = LARGEST_ERROR * np.exp(LOG_RANGE / 2) * rough_size
        errors = np.minimum(errors / tied[sites.of], largest)
        size = (weights * sites.means(errors)).sum(axis=0) / weights.sum(axis=0)
        errors = np.where(self.binary, 1.0, errors / size)
        spread = replace(self, power=power, size=np.where(self.binary, 1.0, size))
        fits = []
        for basis in bases:
            on_basis = replace(spread, basis=replace(basis, terms=self.basis.terms))
            fits.append(on_basis._fit_polynomial(sites, errors, room, centre, terms, earlier))
            if not ((fits[0][0].strength > CLEAR_CHANGE) & (power == 0)).any():
                break
        fit, _ = min(fits, key=lambda pair: _gamma_loss(pair[1], sites.means(errors), weights))
        return replace(spread, basis=fit.basis, fit=fit)._with_coefficients(fit.coefficients)

    def sample(self, rng: np.random.Generator) -> "Spread":
        """The spread with its polynomial drawn from the posterior."""
        if self.fit is None:
            return self
        normals = rng.standard_normal(self.coefficients.shape)
        return self._with_coefficients(self.fit.sample(normals))

    def latent(self, points: Array, centre: Array) -> Latent | None:
        """Of the log spread. That of a yes or no follows from its mean, so has nothing to learn."""
        if (fit := self.fit) is None:
            return None
        features = fit.basis(points).columns(fit.active).swapaxes(1, 2)
        features = np.where(self.binary[:, None, None], 0, features)
        remainder = fit.remainder(points, centre)
        return Latent(features, fit.covariance, np.ones_like(remainder), fit.noise, remainder)

    def faintness(self, mean: Array) -> Array:
        """Large where a tied mean is below its floor, so that a draw shows little of the noise."""
        floor = np.where(self.power > 0, self.floor, 0.0)
        return (floor / np.exp(self._log_level(mean))) ** FAINTNESS_POWER

    def _fit_polynomial(
        self,
        sites: Sites,
        errors: Array,
        room: Array,
        centre: Array,
        terms: int,
        earlier: "Spread | None",
    ) -> tuple[Regression, Array]:
        """Regresses `errors`, less their size and the mean's part, under a log link."""
        count, design = len(self.size), self.basis(sites.points)
        link = Link.of_kind(LOG, np.zeros(count), np.ones(count), np.full(count, LOG_RANGE))
        if earlier is None or earlier.fit is None:
            prior = Prior.initial(self.basis, count, sparse=True)
            noise = Noise.independent(np.full(count, ERROR_VARIANCE))
            expected = np.ones((len(sites), count))
        else:
            prior = earlier.fit.prior
            noise = replace(earlier.fit.noise, remainder=np.zeros(count))
            before = earlier._polynomial(sites.points, sites.groups)
            expected = np.exp(np.where(self.power == earlier.power, before, 0))
            weights = sites.counts * room
            expected *= (weights * sites.means(errors) / expected).sum(axis=0) / weights.sum(axis=0)
        for _ in range(STEPS):
            observed = sites.observe(np.minimum(errors, LARGEST_ERROR * expected[sites.of]))
            # A group's own slope in the spread would take its own slope in the mean for noise.
            shape = expected / np.sqrt(room)
            spec = Specification(observed, shape, centre, terms, self.binary, group_degree=0)
            fit, fitted = regress(spec, self.basis, design, link, expected, prior, noise, steps=1)
            prior, noise = fit.prior, fit.noise
            expected = np.clip(fitted.mean, expected / LARGEST_CHANGE, expected * LARGEST_CHANGE)
            expected = expected.clip(*np.exp([-LOG_RANGE, LOG_RANGE]))
        return fit, fitted.mean

    def _with_coefficients(self, coefficients: Array) -> "Spread":
        """A yes or no takes none, since its mean fixes its spread."""
        return replace(self, coefficients=np.where(self.binary[:, None], 0.0, coefficients))

    def _polynomial(self, points: Array, groups: Groups | None) -> Array:
        levels = self.basis.levels(points, self.coefficients)
        if groups is not None and self.fit is not None:
            levels += np.where(self.binary, 0.0, self.fit.offsets(points, groups))
        return np.clip(levels, -LOG_RANGE, LOG_RANGE)

    def _log_level(self, mean: Array) -> Array:
        """The log of the mean's size, kept smoothly above the floor."""
        size = np.where(self.binary, mean * (1 - mean), self.sign * mean)
        return np.log((size + np.hypot(size, self.floor)) / 2 + self.floor / 4)


def _gamma_loss(expected: Array, errors: Array, weights: Array) -> float:
    expected = expected.clip(*np.exp([-LOG_RANGE, LOG_RANGE]))
    return float((weights * (errors / expected + np.log(expected))).sum())


def _small_size(values: Array) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, SMALL_QUANTILE)) if len(sizes) else 1.0


def _likeliest_power(level: Array, errors: Array, sites: Sites, room: Array) -> Array:
    """Each outcome's entry of `POWERS`, by the gamma quasi-likelihood of its absolute errors.

    Tied to the mean, the spread borrows the mean's slopes, which are far better known.
    """
    weights = sites.counts * room
    count = weights.sum(axis=0)
    factors = np.exp(-POWERS[:, None, None] * level)
    usual = (weights * factors * sites.means(errors)).sum(axis=1) / count
    squares = (weights * factors**2 * sites.means(errors**2)).sum(axis=1) / count
    dispersion = np.maximum((squares / usual**2 - 1).min(axis=0), ERROR_VARIANCE)
    loss = count * np.log(usual) + POWERS[:, None] * (weights * level).sum(axis=0)
    return POWERS[pooled_chances(-loss / dispersion, POWER_CHANCES).argmax(axis=0)]
