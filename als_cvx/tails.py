"""Tail statistics of weighted samples. Values have one row a draw, and weights sum to one."""

import numpy as np
from scipy import special

from als_cvx.arrays import Array, Mask

ROUNDING = 1e-9  # a standard deviation below this share of a column's size is no variation
STAND_IN = 1e-2  # of the largest value in any column
SLACK = 1e-6  # of a column's size: a stock of 11.9999999 is a solver's way to say 12
RAREST = 1e-12  # the smallest chance, which keeps a probit finite
BANDWIDTH = 1.6  # spreads, over the cube root of the draws: the best for a normal distribution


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


def holds(excess: Array) -> Mask:
    """The draws in which no column is above zero."""
    slack = SLACK * np.abs(np.where(np.isfinite(excess), excess, 0)).max(axis=0)
    return np.asarray((excess <= slack).all(axis=1))


def worst(excess: Array, weights: Array) -> Array:
    """Each draw's largest column, with each column in units of its own spread."""
    return (excess / spread_of(excess, weights)).max(axis=1)


def smooth_chance(excess: Array, weights: Array) -> float:
    """A kernel estimate of the chance that no column is above zero, which has a slope.

    The kernel is Student's with three degrees of freedom, whose tails leave a slope even where
    no draw is near zero.
    """
    room = -worst(excess, weights) / (BANDWIDTH / np.cbrt(len(weights)))
    return float(weights @ (0.5 + (np.arctan(room) + room / (1 + room**2)) / np.pi))


def probit(chance: Array | float) -> Array:
    return np.asarray(special.ndtri(np.clip(chance, RAREST, 1 - RAREST)))
