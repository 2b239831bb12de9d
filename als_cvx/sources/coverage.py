"""Which decisions the rows of a log cover."""

from itertools import combinations

import numpy as np

from als_cvx.arrays import Array, Indices, Mask

MOST_PAIRED = 20  # decisions whose pairs are searched for corners that were never tried
MOST_SEARCHED = 20_000  # rows in which to look for thin directions
THIN_VARIANCE = 0.5  # along a principal axis; independent standardised decisions have 1
THIN_DIAGONAL = 1.7  # the data's extent along a diagonal of the unit square, which spans 2
LEAST_SPREAD = 1e-6  # of a decision's range: any less counts as none
ROUNDING = 1e-9  # of a column's size


def varies(columns: Array) -> Mask:
    return np.ptp(columns, axis=0) > ROUNDING * np.abs(columns).max(axis=0)


def thin_directions_within(decisions: Array, moves: Mask) -> Array:
    """An untried combination matters only among decisions that move the same outcome."""
    directions = []
    for together in np.unique(moves, axis=0):
        found = thin_directions(decisions[:, together])
        directions.append(np.zeros((len(found), len(together))))
        directions[-1][:, together] = found
    return np.vstack(directions)


def thin_directions(decisions: Array) -> Array:
    """Rows along which the data spans clearly less than its box does.

    They are the principal axes of decisions that moved together, and the diagonals of pairs
    with an empty corner. Bounds along them come close to the convex hull, in any dimension.
    """
    varied = varies(decisions)
    if varied.sum() < 2:
        return np.zeros((0, len(varied)))
    sample = decisions[:: 1 + len(decisions) // MOST_SEARCHED, varied]
    span = np.ptp(decisions[:, varied], axis=0)
    points = (sample - decisions[:, varied].min(axis=0)) / span
    spread = np.maximum(sample.std(axis=0) / span, LEAST_SPREAD)
    variances, axes = np.linalg.eigh(np.cov((points / spread).T))
    rows = list(axes.T[variances < THIN_VARIANCE] / spread)
    if len(span) <= MOST_PAIRED:
        for first, second in combinations(np.eye(len(span)), 2):
            diagonals = (first + second, first - second)
            rows += [d for d in diagonals if np.ptp(points @ d) < THIN_DIAGONAL]
    directions = np.zeros((len(rows), len(varied)))
    directions[:, varied] = np.reshape(rows, (-1, len(span))) / span
    return directions


def region(tried: Array, logged: Array, directions: Array) -> tuple[Array, Array]:
    """The bounds of `tried`, within those of `logged`, and its bounds along `directions`."""
    box = np.array([tried.min(axis=0), tried.max(axis=0)])
    box = box.clip(logged.min(axis=0), logged.max(axis=0))
    slab = np.zeros((2, len(directions)))
    for j, direction in enumerate(directions):
        along = tried @ direction
        slab[:, j] = along.min(), along.max()
    return box, slab


def carried(
    decisions: Array, features: Array, context: Array, groups: Indices | None
) -> tuple[Array, Mask]:
    """The logged decisions, less their trend in the features: as if all had this `context`.

    Also returns the decisions that the features and the groups alone account for.
    """
    if not features.size and groups is None:
        return decisions, np.zeros(decisions.shape[1], bool)
    sizes = features.std(axis=0)
    standard, centred = _within(features, groups) / sizes, _within(decisions, groups)
    trend = np.linalg.lstsq(standard, centred)[0]
    tied = np.ptp(centred - standard @ trend, axis=0) <= LEAST_SPREAD * np.ptp(decisions, axis=0)
    return decisions - ((features - context) / sizes) @ trend, tied


def _within(columns: Array, groups: Indices | None) -> Array:
    """`columns` less the mean of each row's group."""
    if groups is None:
        return np.asarray(columns - columns.mean(axis=0))
    sums = np.zeros((groups.max() + 1, columns.shape[1]))
    np.add.at(sums, groups, columns)
    return np.asarray(columns - sums[groups] / np.bincount(groups)[groups, None])
