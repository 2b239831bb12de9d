"""What is left in the draws that a posterior does not explain."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.posterior.links import PLAIN, Link
from als_cvx.posterior.noise import Noise
from als_cvx.posterior.prior import Prior
from als_cvx.posterior.regression import Specification, regress
from als_cvx.posterior.response import Posterior
from als_cvx.posterior.spread import Spread
from als_cvx.posterior.surface import Surface

NEAR_SHARES, FEWEST_NEAR = (0.03, 0.1, 0.3), 3  # of the draws, in which to look for a bias
TREND_TERMS, TREND_STEPS = 48, 4


def central_bias(posterior: Posterior, weights: Array) -> float:
    """The largest t statistic of the fit's error near the centre, for a sum of the outcomes.

    Many far draws can hold a polynomial to a form that is wrong just where it matters.
    """
    sites, surface, residuals = posterior.sites, posterior.surface, posterior.residuals
    mean, spread = surface(sites.points)[:, sites.of]
    scale = weights * surface(posterior.centre[None])[1, 0]
    errors = ((posterior.outcomes - mean) / spread) @ scale
    usual = np.sqrt(residuals.weights @ (residuals.noise @ scale) ** 2) + 1e-150
    distances = posterior.distances
    near = distances <= np.quantile(distances, [0, *NEAR_SHARES])[:, None]
    copies = np.where(sites.of >= sites.firsts.start, 2, 1)  # of each draw's noise
    t = np.abs(near @ errors) / (usual * np.sqrt(near @ copies))
    return float(t[near.sum(axis=1) >= FEWEST_NEAR].max(initial=0))


def trend(posterior: Posterior, values: Array, at: Array) -> tuple[Array, Array]:
    """How far other `values` of the draws lie above their average at `at`, and their slopes.

    The prior is sceptical, so pure noise gives nearly zero for both.
    """
    sites, basis, count = posterior.sites, posterior.surface.spread.basis, values.shape[1]
    average, ones = posterior.residuals.weights @ values, np.ones(count)
    link = Link(np.full(count, PLAIN), average, values.std(axis=0) + 1e-100, ones)
    shape, start = (np.tile(row, (len(sites), 1)) for row in (link.scale, average))
    spec = Specification(sites.observe(values), shape, at, TREND_TERMS, np.zeros(count, bool))
    prior, noise = Prior.initial(basis.terms, count, True), Noise(ones, ones, 0 * ones)
    fit = regress(spec, basis, basis(sites.points), link, start, prior, noise, TREND_STEPS)
    level, slopes = Surface(
        [basis], link, fit.coefficients, Spread.constant(values, basis)
    ).tangent(at)
    return level[0] - average, slopes[0]
