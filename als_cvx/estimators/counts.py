"""Carries counts from one decision to another, and keeps them whole."""

from typing import Any

import numpy as np
from scipy import stats

from als_cvx.arrays import Array
from als_cvx.estimators.surface import CLEAR, Surface

LARGEST = 200  # beyond this, whole numbers are as good as a continuum


def carried_counts(surface: Surface, at: Array, rng: np.random.Generator) -> dict[int, Array]:
    """By column, each draw's count at the point `at`, for the outcomes that behave like arrivals.

    Those have a variance of mean + φ mean², as Poisson, binomial and negative binomial counts do.
    A draw keeps its quantile in that family. Shifting and scaling would miss that the skew moves
    with the mean, which takes very many draws to see.
    """
    outcomes, carried = surface.outcomes, {}
    whole = ((outcomes % 1 == 0) & (outcomes >= 0) & (outcomes <= LARGEST)).all(axis=0)
    means, wanted = surface.predict(surface.points)[0], surface.predict(at[None])[0, 0]
    for column in np.flatnonzero(whole & (np.ptp(outcomes, axis=0) > 0)):
        counts, mean = outcomes[:, column], np.maximum(means[:, column], 1e-3)
        if (dispersion := _dispersion(surface, counts, mean)) is not None:
            there = _family(mean, dispersion)
            ranks = rng.uniform(*there.cdf([counts - 1, counts])).clip(max=1 - 1e-6)
            levels = _family(max(wanted[column], 1e-3), dispersion).cdf(np.arange(5 * LARGEST))
            carried[int(column)] = np.searchsorted(levels, ranks).astype(float)
    return carried


def _dispersion(surface: Surface, counts: Array, mean: Array) -> float | None:
    """The φ that gives the counts their variance, or None if clearly none does."""
    weights, squares = surface.rows.weights, (counts - mean) ** 2
    dispersion = float(weights @ (squares - mean) / (weights @ mean**2))
    if counts.max() == 1:
        dispersion = -1.0
    elif dispersion < 0:
        dispersion = -1 / max(np.round(-1 / dispersion), counts.max())
    variance = mean + dispersion * mean**2
    excess = (squares - variance) / np.maximum(variance, 0.1)  # no one rare event may decide
    off = (weights @ excess) ** 2 > CLEAR * (weights @ excess**2)
    level, slopes = surface.trend(excess[:, None], surface.weights @ surface.points)
    return None if off or level.any() or slopes.any() else dispersion


def _family(mean: Array | float, dispersion: float) -> Any:
    if dispersion < 0:
        return stats.binom(round(-1 / dispersion), np.minimum(-dispersion * mean, 1 - 1e-6))
    dispersion = max(dispersion, 1e-6)
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
