"""Fits the decisions that move no outcome, such as a stock, to those that do, with no solver."""

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.decisions.merit import Merit
from als_cvx.task.interface import Task

MOST_FOLLOWERS = 4  # more stay where they are
OFFSETS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) / 4  # of the reach; the first wins a tie
REACHES = 2 / 4 ** np.arange(4)  # of the scale: each is the spacing of the one before


def followers_of(task: Task) -> Indices:
    """Those that `followed` fits."""
    followers = np.flatnonzero(~task.moving & (task.space.lower < task.space.upper))
    return followers if len(followers) <= MOST_FOLLOWERS else followers[:0]


def followed(task: Task, merit: Merit, points: Array, scale: Array) -> Array:
    """The feasible `points`, each with its followers in turn moved to the best of finer grids.

    The cost is convex in the followers, so a grid cannot miss a basin.
    """
    space, followers, rows = task.space, followers_of(task), np.arange(len(points))
    if not len(followers):
        return points
    merit = merit.strict(task)
    fitted = points
    for reach in REACHES:
        for j in followers:
            trials = np.repeat(fitted[:, None], len(OFFSETS), axis=1)
            trials[..., j] += reach * scale[j] * OFFSETS
            trials = space.lattice.nearest(np.clip(trials, space.lower, space.upper))
            values = merit(np.vstack(list(trials))).reshape(len(points), -1)
            fitted = trials[rows, values.argmin(axis=1)]
    fitted = space.project(fitted, np.flatnonzero(task.moving))
    return np.where((merit(fitted) < merit(points))[:, None], fitted, points)
