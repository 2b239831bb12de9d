"""The two errors of a regression: noise, and lack of fit, which is called the remainder.

A site's mean misses the polynomial by its noise, and by a remainder that grows with the
distance from the decision. Where the polynomial fits everywhere the remainder is zero, and the
fit is global. Where it does not, far sites count for less, and the fit is local.
"""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Mask, blocks
from als_cvx.response.regression.basis import Basis
from als_cvx.response.sites import Sites

REMAINDER_POWER = 3  # of the squared distance: what a quadratic leaves out
NUGGET = 0.08  # added to it, as a response that jumps is rough at any distance
REMAINDER_FACTORS = np.array([0, 0.1, 0.3, 1, 3, 10, 100])  # tried on the last estimate
REMAINDER_PENALTY = 3.0  # the least gain in log likelihood for which a remainder is accepted
TAIL_FREEDOM = 6  # of the t likelihood of the errors, so that no one site decides
TIGHTEST_PAIR = 1e-5  # the least variance of a replayed difference, over that of the noise
PRIOR_FREEDOM = 0.05  # the degrees of freedom that the last estimate of the noise counts for
TINY = 1e-12  # guards a division


@dataclass(frozen=True)
class Noise:
    """Variances for each outcome, in units of the squared shape."""

    single: Array
    difference: Array  # between the members of a replayed pair, halved
    remainder: Array  # at a distance of one

    @staticmethod
    def independent(variance: Array) -> "Noise":
        """With no remainder, and nothing shared within a pair."""
        return Noise(variance, variance, np.zeros_like(variance))

    def scaled(self, factor: Array) -> "Noise":
        return Noise(self.single * factor, self.difference * factor, self.remainder * factor)

    def by_site(self, sites: Sites) -> Array:
        """The variance of one draw at each rotated site."""
        variance = np.tile(self.single, (len(sites), 1))
        variance[sites.firsts] = 2 * self.single - self.difference
        variance[sites.seconds] = self.difference
        return variance


@dataclass(frozen=True)
class Errors:
    """How a fit meets its draws. The last axis is the outcomes, and any other the sites."""

    mean: Array
    residuals: Array  # less the fitted lack of fit
    leverage: Array  # the share of each site's noise that the fit took up
    freedom: Array  # the degrees of freedom left to show the noise

    @staticmethod
    def of(shape: Array, sites: Sites, mean: Array, residuals: Array, shown: Array) -> "Errors":
        """From rotated `residuals` in units of `shape`, which have `shown` that share of noise."""
        freedom = (sites.counts - 1 + shown)[: sites.seconds.start].sum(axis=0)
        leverage = 1 - shown
        leverage[sites.seconds] = leverage[sites.firsts]  # both members of a pair take their sum's
        return Errors(mean, shape * sites.rotated(residuals), leverage, freedom)


@dataclass(frozen=True)
class Latent:
    """The posterior of a mean or of a log spread at some points, as a design needs it."""

    features: Array  # outcomes × points × terms: its derivatives by the coefficients
    covariance: Array  # outcomes × terms × terms
    shape: Array  # points × outcomes: the unit of the two errors
    noise: Noise
    remainder: Array  # points × outcomes


class Variances:
    """Of each outcome at each rotated site, given every site's `remoteness`."""

    def __init__(self, sites: Sites, noise: Noise, remoteness: Array) -> None:
        self.remoteness, self.sites = remoteness.copy(), sites
        paired = (remoteness[sites.firsts] + remoteness[sites.seconds]) / 2
        self.remoteness[sites.firsts] = self.remoteness[sites.seconds] = paired
        self.per_draw = noise.by_site(sites)
        self.of_noise = self.per_draw / sites.counts
        self.total = self.of_noise + noise.remainder * self.remoteness
        self.noise_share = self.of_noise / self.total

    def deviance(self, misses: Array, scatter: Array) -> Array:
        """Of each outcome, given the sites' `misses` and the `scatter` within them."""
        between_sites = misses**2 / self.total + np.log(self.total)
        within_sites = scatter / self.per_draw + (self.sites.counts - 1) * np.log(self.per_draw)
        return np.asarray((between_sites + within_sites).sum(axis=0))

    def updated(
        self, old: Noise, misses: Array, scatter: Array, unused: Array, least: Array, known: Mask
    ) -> Noise:
        """MacKay's update of the noise, unless it is `known`. `unused` is one less the leverage."""
        singles, pairs = slice(self.sites.seconds.start), self.sites.seconds
        squares = scatter / self.per_draw + self.noise_share * misses**2 / self.total
        freedom = self.sites.counts - 1 + self.noise_share * unused
        single = old.single * _variance_factor(squares[singles], freedom[singles])
        single = np.where(known, 1.0, np.maximum(single, least))
        difference = old.difference * _variance_factor(squares[pairs], freedom[pairs])
        difference = np.clip(difference, np.maximum(TIGHTEST_PAIR * single, least), single)
        return Noise(single, difference, np.zeros_like(single))


def _variance_factor(squares: Array, freedom: Array) -> Array:
    """The mean of standardised `squares`, erring high where few degrees of freedom are left."""
    left = freedom.sum(axis=0)
    cautious = np.maximum(left - 1, left / 2)
    return (squares.sum(axis=0) + PRIOR_FREEDOM) / (cautious + PRIOR_FREEDOM)


def remoteness(basis: Basis, points: Array, centre: Array, relevance: Array) -> Array:
    """The factor on each outcome's remainder at `points`. `relevance` weighs the coordinates."""
    middle, parts = basis.to_unit(centre[None]), blocks(*points.shape)
    squares = [(basis.to_unit(points[part]) - middle) ** 2 @ relevance.T for part in parts]
    return (NUGGET + np.concatenate(squares)) ** REMAINDER_POWER


def likeliest_remainder(
    old: Array, variances: Variances, misses: Array, unused: Array, pure: Array, repeats: Array
) -> Array:
    """The remainder under which each site is best predicted from the others.

    `unused` is one less each site's leverage. `pure` is the noise's variance as `repeats`
    replicates show it, over the present estimate. It applies only along with a remainder.
    """
    left_out_squares = (misses / unused) ** 2
    of_fit = variances.total * (1 - unused) / unused
    of_noise, remote = variances.of_noise, variances.remoteness
    shown = variances.sites.shown
    usual = (of_noise + of_fit).mean(axis=0, where=shown)
    just_visible = usual / (remote.mean(axis=0, where=shown) + TINY)
    tried = REMAINDER_FACTORS[:, None] * np.where(old > 0, old, just_visible)
    noise_factor = np.where(tried > 0, pure, 1)
    deviance = np.empty_like(tried)
    for part in blocks(len(tried), misses.size):
        total = noise_factor[part, None] * of_noise + of_fit + tried[part, None] * remote
        squared_t = left_out_squares / total
        by_site = np.log(total) + (TAIL_FREEDOM + 1) * np.log1p(squared_t / (TAIL_FREEDOM - 1))
        deviance[part] = by_site.sum(axis=1, where=shown)
    replicates_gain = repeats * (pure - 1 - np.log(pure)) / 2  # in log likelihood
    loss = deviance / 2 + np.where(tried > 0, REMAINDER_PENALTY - replicates_gain, 0)
    return tried[loss.argmin(axis=0), np.arange(len(old))]
