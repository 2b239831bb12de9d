"""Tests the declared signs and zeros against the draws."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from als_cvx.arrays import Array
from als_cvx.response.posterior import Posterior

FALSE_ALARMS = 0.002  # the chance of any, shared among all the signs, and again among the zeros
# In an outcome's standard deviations. With little noise, the wiggles of a polynomial would be
# significant too, so an effect must also be this large.
LEAST_EFFECT = 0.25
QUANTILES = (0.05, 0.5, 0.95)  # of a coordinate's draws
STRETCHES = np.array([[-1, 0, 1], [-1, 1, 0], [0, -1, 1]])  # between those: all, and each half
TINY = 1e-150  # guards a division


class Contradiction(NamedTuple):
    outcome: int
    coordinate: int
    rises: bool  # what the draws show


def contradictions(posterior: Posterior) -> list[Contradiction]:
    """The clearest first. Bonferroni's correction allows for how many are tested."""
    if posterior.signs is None:
        return []
    signs, deviations = posterior.signs, posterior.outcomes.std(axis=0)[:, None]
    clarity, effects = np.zeros(signs.shape), np.zeros(signs.shape)
    for tested, test in ((np.abs(signs) == 1, _wrong_ways), (signs == 0, _left_out)):
        if tested.any():
            chances, effect = test(posterior, signs)
            is_large = np.abs(effect) > LEAST_EFFECT * deviations
            found = tested & is_large & (chances * tested.sum() < FALSE_ALARMS)
            clarity[found], effects[found] = -np.log(chances[found] + TINY), effect[found]
    pairs = sorted(np.argwhere(clarity > 0).tolist(), key=lambda pair: -clarity[tuple(pair)])
    return [Contradiction(i, j, bool(effects[i, j] > 0)) for i, j in pairs]


def _wrong_ways(posterior: Posterior, signs: Array) -> tuple[Array, Array]:
    """The p-value and the size of each mean's change against its sign, when fitted without."""
    curve = posterior.fitting.mixture.curve()
    chances, effects = np.ones(signs.shape), np.zeros(signs.shape)
    middle, outcomes = np.median(posterior.points, axis=0), np.arange(len(signs))
    for coordinate in np.flatnonzero((np.abs(signs) == 1).any(axis=0)):
        points = np.tile(middle, (len(QUANTILES), 1))
        points[:, coordinate] = np.quantile(posterior.sites.points[:, coordinate], QUANTILES)
        latent = posterior.mean_latent(points, signed=False)
        gradients = STRETCHES @ latent.features
        variances = ((gradients @ latent.covariance) * gradients).sum(axis=2).T
        variances += STRETCHES**2 @ (latent.remainder * latent.shape**2)
        changes = STRETCHES @ curve(points)
        t = np.nan_to_num(signs[:, coordinate]) * changes / (np.sqrt(variances.clip(0)) + TINY)
        worst = t.argmin(axis=0)
        tail = special.stdtr(np.maximum(posterior.freedom, 1), t[worst, outcomes])
        chances[:, coordinate] = len(STRETCHES) * tail
        effects[:, coordinate] = changes[worst, outcomes]
    return chances, effects


def _left_out(posterior: Posterior, signs: Array) -> tuple[Array, Array]:
    """The p-value and the size of each outcome's trend along each coordinate, in its misses.

    The test is on the ranks of the sites' means, so that neither an outlier nor many draws at one
    site can decide it.
    """
    sites = posterior.sites
    singles = slice(sites.seconds.start)  # the second of a replayed pair repeats the noise
    points = sites.points[singles]
    if len(points) < 3:
        return np.ones(signs.shape), np.zeros(signs.shape)
    mean, spread = posterior.fitted
    # Not the fit's residuals: its remainder would have taken up the very trend that is sought.
    misses = sites.means(posterior.outcomes - mean)[singles]
    ranks = stats.rankdata(misses / sites.means(spread)[singles], axis=0)
    scores = special.ndtri(ranks / (len(points) + 1))
    correlations = _standard(scores).T @ _standard(points) / len(points)
    freedom = len(points) - 2
    t = np.abs(correlations) * np.sqrt(freedom / np.maximum(1 - correlations**2, TINY))
    perfect_order = 2 / special.factorial(len(points))  # no ranks can be rarer than that
    chances = np.maximum(2 * special.stdtr(freedom, -t), perfect_order)
    per_deviation = misses.T @ _standard(points) / len(points)
    return chances, 2 * per_deviation  # from one below to one above


def _standard(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return np.where(np.ptp(values, axis=0) > 0, centred / (centred.std(axis=0) + TINY), 0)
