"""Tests whether some draws are like the rest, in the ways that random effects take for granted.

Groups share the shape of their noise, the trend in its size, and the finer bends of the curve.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special, stats

from als_cvx.arrays import Array, Mask
from als_cvx.posterior.response import Posterior
from als_cvx.posterior.robust import is_continuous

FALSE_ALARMS = 0.01  # the chance of any
SHAPE_DEGREE, SPREAD_DEGREE, CURVE_DEGREE = 4, 2, 6
TINY = 1e-300  # guards a division


def stand_apart(posterior: Posterior, own: Mask, coordinates: int) -> bool:
    """Whether the errors of the `own` draws differ, in shape or along the first `coordinates`.

    These are Neyman's smooth tests on ranks, so that no outlier can decide them.
    """
    mean, spread = posterior.fitted
    errors = _ranks((posterior.outcomes - mean) / spread)
    along = legvander(_ranks(posterior.points[:, :coordinates]), CURVE_DEGREE)[..., 1:]
    bends, trends = (along[..., :top].reshape(len(own), -1) for top in (None, SPREAD_DEGREE))
    statistics = []
    for error, continuous in zip(errors.T, is_continuous(posterior.outcomes), strict=True):
        shape = legvander(error, SHAPE_DEGREE)[:, 1:]
        scores = [error[:, None] * bends]
        if continuous:  # the shape of a count follows from its mean
            scores += [shape, shape[:, [1]] * trends]
        statistics.append(_differences(np.hstack(scores), own))
    every = np.concatenate(statistics)
    return bool(np.abs(every).max() > -special.ndtri(FALSE_ALARMS / 2 / len(every)))


def _ranks(values: Array) -> Array:
    """Of each column, spread evenly from -1 to 1."""
    return np.asarray((2 * stats.rankdata(values, axis=0) - 1) / len(values) - 1)


def _differences(scores: Array, own: Mask) -> Array:
    """Welch's statistic for each column, between the `own` rows and the others."""
    mine, theirs = scores[own], scores[~own]
    # A few rows can agree by luck, so they get at least the variance of all.
    variance = sum(
        np.maximum(some.var(axis=0), scores.var(axis=0)) / len(some) for some in (mine, theirs)
    )
    return np.asarray((mine.mean(axis=0) - theirs.mean(axis=0)) / np.sqrt(variance + TINY))
