"""Signs that a window is too wide for its surface."""

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.estimators.basis import CUBIC
from als_cvx.estimators.surface import Surface


def cubic_terms(surface: Surface, importance: Array) -> Array:
    """For each coordinate, the squared t statistic of the cubic terms; NaN if it has none.

    It is near 1 while a quadratic would do. `importance` weighs the means and the spreads.
    """
    return surface.basis.by_coordinate(_pooled(surface.strength, importance), CUBIC)


def central_bump(surface: Surface, importance: Array, offsets: Array) -> Array:
    """For each coordinate, the squared t statistic of what the surface misses near the decision.

    A feature much narrower than the window has little of any one polynomial in it.
    """
    distances = (offsets**2).sum(axis=1, keepdims=True)
    near = np.exp(-distances / (0.5 * surface.weights @ distances + 1e-300))
    root = np.sqrt(surface.rows.weights)[:, None]
    probes, design = root * np.hstack([near, near * offsets]), root * surface.design
    gram = design.T @ design
    probes -= design @ np.linalg.solve(
        gram + 1e-9 * gram[0, 0] * np.eye(len(gram)), design.T @ probes
    )
    strength = []
    for series in (surface.noise, np.abs(surface.noise)):
        series = (series - surface.weights @ series) * root
        floor = 0.01 * (series**2).mean(axis=0) + 1e-12
        score, variance = 0.0, 1e-9
        for probe, errors in zip(*map(surface.rows.contrasts, (probes, series)), strict=True):
            noise = np.maximum((errors**2).sum(axis=0) / max(len(errors), 1), floor)
            score = score + (errors / noise).T @ probe
            variance = variance + (errors**2 / noise**2 + 1 / noise).T @ probe**2 / 2
        strength.append(score**2 / variance)
    level, *slopes = _pooled(np.array(strength), importance)
    return np.maximum(slopes, level)


def twins(surface: Surface, importance: Array, firsts: Indices) -> float:
    """The squared t statistic of the share of the residuals that is misfit and not noise.

    Rows `firsts` and the next ones were drawn at one decision, so their residuals agree only
    as far as the surface is wrong. This needs no guess at how it is wrong, and few draws.
    """
    noise = surface.noise
    if not len(firsts) or len(noise) < 6:
        return 0.0
    noise = np.clip(noise / (surface.weights @ np.abs(noise) + 1e-300), -3, 3)
    # Rows two apart are the control: they share no decision, but any shock to their batch.
    apart = (noise[2:] - noise[:-2]) ** 2 @ importance[0]
    together = (noise[firsts + 1] - noise[firsts]) ** 2 @ importance[0]
    weights = surface.weights[firsts] / surface.weights[firsts].sum()
    # Weighed like the twins, or the misfit of rows that hardly count would pass for the window's.
    both = np.minimum(surface.weights[2:], surface.weights[:-2])
    usual = np.average(apart, weights=both)
    variance = np.average((apart - usual) ** 2, weights=both) * (weights @ weights)
    return float(max(usual - weights @ together, 0) ** 2 / (variance + 1e-300))


def _pooled(strength: Array, importance: Array) -> Array:
    """One statistic for each term, from those of each outcome's mean and spread."""
    means, spreads = np.vecmat(importance, strength)
    return np.maximum(means, spreads)
