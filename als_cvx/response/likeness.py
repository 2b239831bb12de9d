"""Tests whether some draws are like the rest, in the ways that random effects take for granted.

Groups share the shape of their noise, the trend in its size, and the finer bends of the curve.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special, stats

from als_cvx.arrays import Array, Mask
from als_cvx.response.likelihoods.heavy_tails import is_continuous
from als_cvx.response.posterior import Posterior

FALSE_ALARMS = 0.01  # the chance of any
SHAPE_DEGREE, SPREAD_DEGREE, CURVE_DEGREE = 4, 2, 8
TINY = 1e-300  # guards a division


def stand_apart(posterior: Posterior, own: Mask, coordinates: int) -> bool:
    """Whether the errors of the `own` draws differ, in shape or along the first `coordinates`.

    These are Neyman's smooth tests on ranks, so that no outlier can decide them.
    """
    mean, spread = posterior.fitted
    errors = _ranks((posterior.outcomes - mean) / spread)
    along = legvander(_ranks(posterior.points[:, :coordinates]).T, CURVE_DEGREE)[..., 1:]
    chances = []
    for error, values in zip(errors.T, posterior.outcomes.T, strict=True):
        shape = legvander(error, SHAPE_DEGREE)[:, 1:]
        scores = [*(error[:, None] * along)]
        if is_continuous(values):  # the shape of a count follows from its mean
            scores += [shape, *(shape[:, [1]] * along[..., :SPREAD_DEGREE])]
        chances += [_chance(one, own) for one in scores]
    return min(chances, default=1) * len(chances) < FALSE_ALARMS


def _ranks(values: Array) -> Array:
    """Of each column, spread evenly from -1 to 1."""
    return np.asarray((2 * stats.rankdata(values, axis=0) - 1) / len(values) - 1)


def _chance(scores: Array, own: Mask) -> float:
    """The p-value of the `own` rows having the others' means, for nearly uncorrelated columns."""
    mine, theirs = scores[own], scores[~own]
    # A few rows can agree by luck, so they get at least the variance of all.
    variance = sum(
        np.maximum(some.var(axis=0), scores.var(axis=0)) / len(some) for some in (mine, theirs)
    )
    squares = (mine.mean(axis=0) - theirs.mean(axis=0)) ** 2 / (variance + TINY)
    return float(special.chdtrc(len(squares), squares.sum()))
