"""Picks a few scenarios that stand for many draws."""

import numpy as np

from als_cvx.arrays import Array, Indices


def thin(
    noise: Array, weights: Array, count: int, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """At most `count` rows in random order, with weights. All rows, if there are no more."""
    if len(noise) <= count:
        rows = rng.permutation(len(noise))
        return rows, weights[rows] / weights.sum()
    # Even spacing along a curve that fills the space stratifies every outcome at once.
    order = _curve_order(noise, rng)
    marks = (np.arange(count) + rng.random()) / count * weights.sum()
    picks = order[np.searchsorted(np.cumsum(weights[order]), marks).clip(max=len(order) - 1)]
    rows = rng.permutation(picks)
    return rows, _matching_weights(noise[rows], weights @ noise / weights.sum())


def _curve_order(noise: Array, rng: np.random.Generator) -> Indices:
    """The order of the rows along a Z-curve through their ranks in up to eight columns."""
    columns = noise[:, rng.permutation(noise.shape[1])[:8]]
    order = np.argsort(columns, axis=0)
    if columns.shape[1] == 1:
        return order[:, 0]
    bits = 16 // columns.shape[1] + 1
    cells = np.empty_like(order)
    np.put_along_axis(cells, order, (np.arange(len(noise)) * 2**bits // len(noise))[:, None], 0)
    places = 2 ** np.arange(columns.shape[1])
    key = sum((((cells >> bit) & 1) @ places) << (bit * len(places)) for bit in range(bits))
    return np.argsort(key + rng.random(len(noise)))


def _matching_weights(noise: Array, mean: Array) -> Array:
    """Nearly equal weights under which the rows have nearly the given mean."""
    count, width = noise.shape
    if width > count / 4:
        return np.full(count, 1 / count)
    centred = noise - noise.mean(axis=0)
    gram = centred.T @ centred + 1e-2 * np.eye(width)
    weights = 1 / count + centred @ np.linalg.solve(gram, mean - noise.mean(axis=0))
    weights = np.clip(weights, 0.2 / count, 5 / count)
    return weights / weights.sum()
