"""Where to draw: feasible points around a decision."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.feed import Feed
from als_cvx.methods.setting import Request, Setting

PAIRED_SHARE = 0.5  # of the draws replay their noise; the rest bring fresh noise for the level
TWIN_SHARE = 0.1  # of the draws repeat a decision, which tells misfit from noise
SCALES, RESPONSES = 1e4, 8  # how far down a silent source is searched, and for how many responses


def scatter(setting: Setting, centre: Array, radius: Array, offsets: Array) -> Array:
    """Feasible points in the box of `radius` around `centre`.

    `offsets`, in [-1, 1], has a row a point and a column for each steered coordinate. They
    span the part of the box that lies within the bounds.
    """
    space, steered = setting.space, setting.steered
    low = np.maximum(centre - radius, space.lower)[steered]
    high = np.minimum(centre + radius, space.upper)[steered]
    points = np.tile(centre, (len(offsets), 1))
    points[:, steered] = (low + high) / 2 + offsets * (high - low) / 2
    return space.project(points, steered)


def batch_around(setting: Setting, centre: Array, radius: Array, rows: int) -> Request:
    """Points crowd the window's edges, as suits a polynomial, in mirrored or replayed pairs."""
    replays = any(feed.replays and len(feed.inputs) for feed in setting.feeds)
    offsets = np.cos(np.pi * setting.rng.random((rows, len(setting.steered))))
    pairs = int(PAIRED_SHARE * rows / 2) * replays
    if rows >= 2 * setting.dimension:  # else pairs would leave too few directions
        # A replayed pair that is not mirrored shows curvature too, given enough of them.
        first = 2 * pairs * (pairs >= setting.dimension)
        offsets[first + 1 :: 2] = -offsets[first : rows - 1 : 2]
        twins = rows - rows % 2 - 2 * np.arange(1, round(TWIN_SHARE * rows) + 1)
        offsets[twins + 1] = offsets[twins]
    return Request(_towards_bound(setting, scatter(setting, centre, radius, offsets)), pairs)


def _towards_bound(setting: Setting, points: Array) -> Array:
    """Until outcomes respond, a decision with one bound is also tried at far smaller scales.

    Its window only grows, which would never find a response that lies close to the bound.
    """
    space = setting.space
    one_bound = np.isfinite(space.lower) != np.isfinite(space.upper)
    feeds = [feed for feed in setting.feeds if one_bound[feed.inputs].any() and _silent(feed)]
    silent = [index for feed in feeds for index in feed.inputs if one_bound[index]]
    if not silent:
        return points
    bound = np.where(np.isfinite(space.lower), space.lower, space.upper)[silent]
    shrink = SCALES ** -setting.rng.random((len(points) // 2, 1))
    points[1::2, silent] = bound + (points[1::2, silent] - bound) * shrink
    return space.project(points, setting.steered)


def _silent(feed: Feed) -> bool:
    """Whether nearly all of its draws have given one and the same outcome."""
    outcomes = feed.draws.outcomes
    if feed.oracle != "adaptive" or not len(outcomes):
        return False
    differ = (outcomes != outcomes[0]).any(axis=1).sum()
    return differ < min(RESPONSES, len(outcomes) / 2)
