"""Carries counts from one decision to another, and keeps them whole."""

from typing import Any

import numpy as np
from scipy import stats

from als_cvx.arrays import Array, Mask
from als_cvx.response.posterior import CLEAR, Posterior

LARGEST = 200  # beyond this, whole numbers are as good as a continuum
SUPPORT = 5 * LARGEST  # how many counts a carried draw is looked up among
LEAST_MEAN = 1e-3
NEARLY_ONE = 1 - 1e-6  # the highest quantile, and the highest chance of a success
LEAST_DISPERSION = 1e-6  # a negative binomial with this is as good as Poisson
LEAST_VARIANCE = 0.1  # by which a square is divided, so that no one rare event decides
COMMON = 0.08  # the share of the likeliest value of a Poisson count with a mean of 25
NARROW = 4.0  # that count's mean absolute deviation


def whole(outcomes: Array) -> Mask:
    """The outcomes that vary, and have only been small whole numbers."""
    small = (outcomes % 1 == 0) & (np.abs(outcomes) <= LARGEST)
    return np.asarray(small.all(axis=0) & (np.ptp(outcomes, axis=0) > 0))


def integral(outcomes: Array) -> Mask:
    """The outcomes that have only been whole numbers, of any size."""
    return np.asarray((outcomes % 1 == 0).all(axis=0))


def coarse(posterior: Posterior) -> Mask:
    """The counts that are far from a continuum at the centre: narrow, or with one common value."""
    outcomes, residuals = posterior.outcomes, posterior.residuals
    spread = posterior.surface(posterior.centre[None])[1, 0]
    narrow = spread * (residuals.weights @ np.abs(residuals.noise)) < NARROW
    counts = integral(outcomes)
    for column in np.flatnonzero(counts & ~narrow):
        values = np.unique(outcomes[:, column], return_inverse=True)[1]
        share = np.bincount(values, residuals.weights).max()
        # Among few draws, some value is common by luck.
        counts[column] = share > COMMON + np.sqrt(CLEAR * COMMON / len(outcomes))
    return counts


def carried_counts(
    posterior: Posterior, at: Array, weights: Array, rng: np.random.Generator
) -> dict[int, Array]:
    """By column, each draw's count at the point `at`, for the outcomes that behave like arrivals.

    Those have a variance of mean + φ mean², as Poisson, binomial and negative binomial counts do.
    A draw keeps its quantile in that family. Shifting and scaling would miss that the skew moves
    with the mean, which takes very many draws to see.
    """
    outcomes, carried = posterior.outcomes, dict[int, Array]()
    if not posterior.points.size or not whole(outcomes).any():
        return carried
    means, wanted = posterior.expected[0], posterior.surface(at[None])[0, 0]
    for column in np.flatnonzero(whole(outcomes) & (outcomes >= 0).all(axis=0)):
        counts, mean = outcomes[:, column], np.maximum(means[:, column], LEAST_MEAN)
        if (dispersion := _dispersion(counts, mean)) is not None:
            there = _family(mean, dispersion)
            ranks = rng.uniform(*there.cdf([counts - 1, counts]))
            ranks = _evened(ranks, weights).clip(max=NEARLY_ONE)
            levels = _family(max(wanted[column], LEAST_MEAN), dispersion).cdf(np.arange(SUPPORT))
            carried[int(column)] = np.searchsorted(levels, ranks).astype(float)
    return carried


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
