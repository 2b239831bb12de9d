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
    weights = weights / weights.sum()
    # Outliers are picked more often and weighed less, so that a few scenarios show the tails.
    squares = noise**2 / (weights @ noise**2 + 1e-300)
    priority = 1 + np.minimum(squares.sum(axis=1) / noise.shape[1], 25)
    chances = np.cumsum((weights * priority)[order])
    marks = (np.arange(count) + rng.random()) / count * chances[-1]
    rows = rng.permutation(order[np.searchsorted(chances, marks).clip(max=len(order) - 1)])
    return rows, _matching_weights(noise[rows], 1 / priority[rows], weights @ noise)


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


def _matching_weights(noise: Array, weights: Array, mean: Array) -> Array:
    """Weights close to the given ones, under which the rows have nearly the given mean."""
    count, width = noise.shape
    weights = weights / weights.sum()
    if width > count / 4:
        return weights
    centred = noise - weights @ noise
    gram = (centred.T * weights) @ centred + 1e-2 / count * np.eye(width)
    weights = weights * np.clip(1 + centred @ np.linalg.solve(gram, mean - weights @ noise), 0.2, 5)
    return weights / weights.sum()
