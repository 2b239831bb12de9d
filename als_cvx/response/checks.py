"""What is left in the draws that a posterior does not explain."""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.response.forms.polynomial.links import PLAIN, Link
from als_cvx.response.forms.polynomial.prior import Prior
from als_cvx.response.forms.polynomial.regression import Specification, regress
from als_cvx.response.forms.polynomial.support import Support
from als_cvx.response.noise import Noise
from als_cvx.response.posterior import SPREAD_DEGREE, Posterior
from als_cvx.response.spread import Spread
from als_cvx.response.surface import Surface

NEAR_SHARES = (0, 0.03, 0.1, 0.3)  # of the draws, nearest first, in which to look for a bias
FEWEST_NEAR = 3  # draws that a test needs
MISFIT_SHARE = 0.2  # of the draws, nearest first, that show the fit's bias at a point
TREND_TERMS, TREND_STEPS = 48, 4
LEAST_ERROR, LEAST_SCALE = 1e-150, 1e-100  # guard divisions


def central_bias(posterior: Posterior, weights: Array) -> float:
    """The largest t statistic of the fit's error near the centre, for a weighted sum of outcomes.

    Many far draws can hold a polynomial to a form that is wrong just where it matters.
    """
    sites, surface, residuals = posterior.sites, posterior.surface, posterior.residuals
    mean, spread = posterior.fitted
    _, central_spread = surface(posterior.centre[None])[:, 0]
    scale = weights * central_spread
    errors = ((posterior.outcomes - mean) / spread) @ scale
    usual = np.sqrt(residuals.weights @ (residuals.noise @ scale) ** 2) + LEAST_ERROR
    distances = posterior.distances
    near = distances <= np.quantile(distances, NEAR_SHARES)[:, None]
    # A replayed pair holds the same noise twice, which doubles its share of a sum's variance.
    copies = np.where(sites.of >= sites.firsts.start, 2, 1)
    t = np.abs(near @ errors) / (usual * np.sqrt(near @ copies))
    return float(t[near.sum(axis=1) >= FEWEST_NEAR].max(initial=0))


def squared_bias(posterior: Posterior, points: Array) -> Array:
    """The fit's bias at `points` in spreads, squared, as far as the nearest draws show one.

    The posterior supposes that one of its forms is right. At a kink none is, and the residuals
    there average further from zero than their noise explains. A local fit has its remainder.
    """
    if not points.shape[1]:
        return np.zeros((len(points), posterior.outcomes.shape[1]))
    mean, spread = posterior.fitted
    errors = (posterior.screened.limited - mean) / spread
    noise_variance = posterior.residuals.weights @ posterior.residuals.noise**2
    latent, width = posterior.mean_latent(points), np.ptp(posterior.box, axis=0)
    of_level = ((latent.features @ latent.covariance) * latent.features).sum(axis=2).T
    squares = []
    for point, fit_variance in zip(points, latent.precision**2 * of_level, strict=True):
        distances = (((posterior.points - point) / width) ** 2).sum(axis=1)
        near = distances <= np.quantile(distances, MISFIT_SHARE)
        by_chance = np.maximum(noise_variance / near.sum() - fit_variance, 0)
        squares.append(np.maximum(errors[near].mean(axis=0) ** 2 - by_chance, 0))
    return np.where(posterior.is_local, 0, squares)


def trend(posterior: Posterior, values: Array, at: Array) -> tuple[Array, Array]:
    """How far other `values` of the draws lie above their average at `at`, and their slopes.

    The prior is sparse, so pure noise gives nearly zero for both.
    """
    sites, basis, count = posterior.sites, posterior.surface.spread.basis, values.shape[1]
    support = basis.support
    if support is not None:  # these values may depend on whatever moves any outcome
        of_any = Support.of(np.tile(support.moves.any(axis=0), (count, 1)))
        basis = replace(basis, support=of_any).up_to(SPREAD_DEGREE)
    average, ones = posterior.residuals.weights @ values, np.ones(count)
    link = Link.of_kind(PLAIN, average, values.std(axis=0) + LEAST_SCALE, ones)
    shape = np.tile(link.scale, (len(sites), 1))
    start = np.tile(average, (len(sites), 1))
    spec = Specification(sites.observe(values), shape, at, TREND_TERMS, np.zeros(count, bool))
    prior, noise = Prior.initial(basis, count, sparse=True), Noise.independent(ones)
    fit = regress(spec, basis, basis(sites.points), link, start, prior, noise, TREND_STEPS)
    surface = Surface([basis], link, fit.coefficients, Spread.constant(values, basis))
    level, slopes = surface.tangent(at)
    return level[0] - average, slopes[0]
