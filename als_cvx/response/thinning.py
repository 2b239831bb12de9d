"""Picks a few scenarios that stand for many draws."""

import numpy as np

from als_cvx.arrays import Array, Indices

MOST_PRIORITY = 25  # the cap on the mean square by which an outlier is favoured
LEAST_VARIANCE = 1e-300  # guards a division
CURVE_COLUMNS = 8  # the most that the Z-curve runs through
CURVE_BITS = 16  # shared among those columns, which each get one more
ROWS_PER_MEAN = 4  # the fewest with which the means are matched
RIDGE = 1e-2  # over the number of rows
LEAST_FACTOR, MOST_FACTOR = 0.2, 5  # by which matching may change a weight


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
    squares = noise**2 / (weights @ noise**2 + LEAST_VARIANCE)
    priority = 1 + np.minimum(squares.sum(axis=1) / noise.shape[1], MOST_PRIORITY)
    chances = np.cumsum((weights * priority)[order])
    marks = (np.arange(count) + rng.random()) / count * chances[-1]
    picked = np.searchsorted(chances, marks).clip(max=len(order) - 1)  # systematic sampling
    rows = rng.permutation(order[picked])
    return rows, _matching_weights(noise[rows], 1 / priority[rows], weights @ noise)


def _curve_order(noise: Array, rng: np.random.Generator) -> Indices:
    """The order of the rows along a Z-curve through their ranks in a few random columns."""
    columns = noise[:, rng.permutation(noise.shape[1])[:CURVE_COLUMNS]]
    order = np.argsort(columns, axis=0)
    if columns.shape[1] == 1:
        return order[:, 0]
    bits = CURVE_BITS // columns.shape[1] + 1
    cells = np.empty_like(order)
    cell_by_rank = np.arange(len(noise)) * 2**bits // len(noise)
    np.put_along_axis(cells, order, cell_by_rank[:, None], axis=0)
    places = 2 ** np.arange(columns.shape[1])
    key = np.zeros(len(noise), np.intp)
    for bit in range(bits):  # interleaves the columns' bits
        digit = ((cells >> bit) & 1) @ places
        key += digit << (bit * len(places))
    return np.argsort(key + rng.random(len(noise)))


def _matching_weights(noise: Array, weights: Array, mean: Array) -> Array:
    """Weights close to the given ones, under which the rows have nearly the given mean."""
    count, width = noise.shape
    weights = weights / weights.sum()
    if width > count / ROWS_PER_MEAN:
        return weights
    centred = noise - weights @ noise
    gram = (centred.T * weights) @ centred + RIDGE / count * np.eye(width)
    factors = 1 + centred @ np.linalg.solve(gram, mean - weights @ noise)
    weights = weights * np.clip(factors, LEAST_FACTOR, MOST_FACTOR)
    return weights / weights.sum()
