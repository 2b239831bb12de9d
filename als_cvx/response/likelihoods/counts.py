"""Counts, which are carried from one decision to another as whole numbers."""

from typing import Any

import numpy as np
from scipy import stats

from als_cvx.arrays import Array, integral
from als_cvx.response.likelihoods.heavy_tails import HeavyTails

LARGEST = 200  # beyond this, whole numbers are as good as a continuum
SUPPORT = 5 * LARGEST  # how many counts a carried draw is looked up among
LEAST_MEAN = 1e-3
NEARLY_ONE = 1 - 1e-6  # the highest quantile, and the highest chance of a success
LEAST_DISPERSION = 1e-6  # a negative binomial with this is as good as Poisson
LEAST_VARIANCE = 0.1  # by which a square is divided, so that no one rare event decides
CLEAR = 9.0  # a squared t statistic that chance rarely reaches


class Counts(HeavyTails):
    """Small whole numbers. In a log, they may have outliers as any outcome may."""

    whole = True

    @staticmethod
    def suits(values: Array, logged: bool) -> bool:
        return bool(integral(values) and np.abs(values).max() <= LARGEST and np.ptp(values) > 0)

    def carried(
        self, values: Array, means: Array, mean: float, weights: Array, rng: np.random.Generator
    ) -> Array | None:
        """Arrivals have a variance of mean + φ mean², as Poisson and (negative) binomial counts do.

        A draw keeps its quantile in that family. Shifting and scaling would miss that the skew
        moves with the mean, which takes very many draws to see.
        """
        means = np.maximum(means, LEAST_MEAN)
        if (values < 0).any() or (dispersion := _dispersion(values, means)) is None:
            return None
        ranks = rng.uniform(*_family(means, dispersion).cdf([values - 1, values]))
        levels = _family(max(mean, LEAST_MEAN), dispersion).cdf(np.arange(SUPPORT))
        return np.searchsorted(levels, _evened(ranks, weights).clip(max=NEARLY_ONE)).astype(float)


class YesOrNo(Counts):
    binary = True

    @staticmethod
    def suits(values: Array, logged: bool) -> bool:
        return bool(np.isin(values, (0, 1)).all() and np.ptp(values) > 0)


def _evened(ranks: Array, weights: Array) -> Array:
    """`ranks` in the same order, but evenly spaced under `weights`, to remove sampling error."""
    order, evened = np.argsort(ranks), np.empty(len(ranks))
    evened[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return evened


def _dispersion(counts: Array, mean: Array) -> float | None:
    """The φ that gives the counts their variance, or None if clearly none does."""
    squares = (counts - mean) ** 2
    dispersion = float((squares - mean).sum() / (mean**2).sum())
    if counts.max() == 1:
        dispersion = -1.0  # Bernoulli
    elif dispersion < 0:
        trials = max(np.round(-1 / dispersion), counts.max())  # of a binomial
        dispersion = -1 / trials
    variance = mean + dispersion * mean**2
    excess = (squares - variance) / np.maximum(variance, LEAST_VARIANCE)
    # The variance must be right on average, and where the mean is high as where it is low.
    checks = np.array([excess, excess * (mean - mean.mean())])
    off = checks.sum(axis=1) ** 2 > CLEAR * (checks**2).sum(axis=1)
    return None if off.any() else dispersion


def _family(mean: Array | float, dispersion: float) -> Any:
    """The binomial or negative binomial distribution with variance mean + φ mean²."""
    if dispersion < 0:
        return stats.binom(round(-1 / dispersion), np.minimum(-dispersion * mean, NEARLY_ONE))
    dispersion = max(dispersion, LEAST_DISPERSION)
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
