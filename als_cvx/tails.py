"""Tail statistics of weighted samples. Values have one row a draw, and weights sum to one."""

import numpy as np

from als_cvx.arrays import Array

ROUNDING = 1e-9  # a standard deviation below this share of a column's size is no variation
STAND_IN = 1e-2  # of the largest value in any column


def share_above(values: Array, weights: Array, tail: float) -> Array:
    """How much of each draw's weight lies in the top `tail` of its column."""
    order = np.argsort(-values, axis=0)
    ranked = weights[order]
    weight_above = np.cumsum(ranked, axis=0) - ranked
    inside = np.clip(tail - weight_above, 0, ranked)
    shares = np.empty_like(inside)
    np.put_along_axis(shares, order, inside, axis=0)
    return shares


def tail_mean(values: Array, weights: Array, tail: float) -> Array:
    """The mean of the top `tail` of each column: its CVaR."""
    return (share_above(values, weights, tail) * values).sum(axis=0) / tail


def quantile(values: Array, weights: Array, level: float) -> float:
    """Interpolates between draws, so that it moves continuously with them."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(level, middles, values[order]))


def spread_of(values: Array, weights: Array) -> Array:
    """Each column's standard deviation, or a small stand-in for it where it does not vary."""
    spread = np.sqrt(weights @ (values - weights @ values) ** 2)
    size = np.abs(values).max(axis=0)
    largest = size.max() or 1.0
    return np.where(spread > ROUNDING * size, spread, STAND_IN * largest)
