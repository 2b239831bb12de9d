"""The trend along the decision in some other value of each draw, such as its cost."""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.response.noise import Noise
from als_cvx.response.posterior import Posterior
from als_cvx.response.regression.laplace import Specification, regress
from als_cvx.response.regression.links import PLAIN, Link
from als_cvx.response.regression.prior import Prior
from als_cvx.response.regression.support import Support
from als_cvx.response.spread import DEGREE, Spread
from als_cvx.response.surface import Surface

TREND_TERMS, TREND_STEPS = 48, 4
LEAST_SCALE = 1e-100  # guards a division


def trend(posterior: Posterior, values: Array, at: Array) -> tuple[Array, Array]:
    """How far other `values` of the draws lie above their average at `at`, and their slopes.

    The prior is sparse, so pure noise gives nearly zero for both.
    """
    sites, basis, count = posterior.sites, posterior.surface.spread.basis, values.shape[1]
    support = basis.support
    if support is not None:  # these values may depend on whatever moves any outcome
        of_any = Support.of(np.tile(support.moves.any(axis=0), (count, 1)))
        basis = replace(basis, support=of_any).up_to(DEGREE)
    average, ones = posterior.residuals.weights @ values, np.ones(count)
    link = Link.of_kind(PLAIN, average, values.std(axis=0) + LEAST_SCALE, ones)
    shape = np.tile(link.scale, (len(sites), 1))
    start = np.tile(average, (len(sites), 1))
    spec = Specification(sites.observe(values), shape, at, TREND_TERMS, np.zeros(count, bool))
    prior, noise = Prior.initial(basis, count, sparse=True), Noise.independent(ones)
    fit, _ = regress(spec, basis, basis(sites.points), link, start, prior, noise, TREND_STEPS)
    spread = Spread.constant(values, basis, spec.known_noise)
    surface = Surface(lambda points: link.mean(basis.levels(points, fit.coefficients)), spread)
    level, slopes = surface.tangent(at)
    return level[0] - average, slopes[0]
