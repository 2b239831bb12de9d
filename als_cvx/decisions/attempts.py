"""Where draws failed and where they worked, and what that shows of a point between them."""

from functools import cached_property

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response.gaps import patterns
from als_cvx.task.dataset import Dataset

MOST_PATTERNS = 20  # of missing outcomes that are looked into: the commonest
MOST_NEIGHBOURS = 500  # of each kind
SAME_POINT = 1e-6  # of the span of the draws


def attempts_of(dataset: Dataset) -> list["Attempts"]:
    return at_whole_draws(dataset) + at_outcomes(dataset)


def at_whole_draws(dataset: Dataset) -> list["Attempts"]:
    """If any failed: all of them, and those in the categories decided for, such as one shop."""
    if not dataset.failures:
        return []
    inputs, failed = dataset.inputs, dataset.select(np.array(dataset.failures))
    points = dataset.draws.points[:, : len(inputs)]
    found = [Attempts(inputs, failed, points)]
    if dataset.own is not None and len(dataset.own[1]) and len(dataset.own[0]) < len(points):
        found.append(Attempts(inputs, failed[dataset.own[1]], points[dataset.own[0]], own=True))
    return found


def at_outcomes(dataset: Dataset) -> list["Attempts"]:
    """Likewise, for each outcome that has been missing from a draw that had others."""
    draws, inputs = dataset.draws, dataset.inputs
    points, found = draws.points[:, : len(inputs)], []
    batches = np.zeros(len(draws), np.intp) if draws.groups is None else draws.groups
    alone = np.bincount(batches)[batches] == 1
    own = np.isin(np.arange(len(draws)), [] if dataset.own is None else dataset.own[0])
    for seen in sorted(patterns(draws.outcomes), key=np.sum)[:MOST_PATTERNS]:
        # A batch that lacks an outcome in every row did not measure it, wherever its rows lay.
        missed = ~seen & (np.isin(batches, batches[seen]) | alone)
        if missed.any():
            found.append(Attempts(inputs, points[missed], points[seen]))
        if (missed & own).any() and not own.all():
            found.append(Attempts(inputs, points[missed & own], points[seen & own], own=True))
    return found


class Attempts:
    """The points, along the `inputs`, at which draws or some of their outcomes failed or worked.

    If they are `own`, they are only those in the categories that are decided for.
    """

    def __init__(self, inputs: Indices, failed: Array, worked: Array, own: bool = False) -> None:
        self.inputs, self.failed, self.worked, self.own = inputs, failed, worked, own
        self.points = np.vstack([failed, worked])
        self.fails = np.arange(len(self.points)) < len(failed)
        span = np.ptp(self.points, axis=0)
        self.span = np.where(span > 0, span, 1)

    @cached_property
    def dependence(self) -> tuple[float, int]:
        """The p-value of failing having nothing to do with the decision, and the likeliest column.

        Kolmogorov and Smirnov's test sees failures to one side, and a test of runs those in a band.
        """
        if not self.worked.size:
            return 1.0, 0
        pairs = zip(self.failed.T, self.worked.T, strict=True)
        to_one_side = [stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs]
        ordered = np.array([self.fails[self._order(column)] for column in self.points.T], int)
        runs = (np.diff(ordered, prepend=0) == 1).sum(axis=1)
        in_bands = stats.hypergeom.cdf(
            runs, len(self.points), len(self.worked) + 1, len(self.failed)
        )
        chances = np.fmin(to_one_side, in_bands)
        return float(2 * len(chances) * chances.min()), int(chances.argmin())

    def luck(self, point: Array) -> float:
        """The chance that so many of the draws nearest to `point` would all fail by accident."""
        distances = self.distances(point)
        nearest = distances[~self.fails].min(initial=np.inf)
        count = int((distances < nearest - SAME_POINT).sum())
        return float(stats.hypergeom.sf(count - 1, len(distances), len(self.failed), count))

    def is_exposed(self, point: Array) -> bool:
        """Whether some failure has no draw that worked between it and `point`.

        Between means within the ball that the two span, as in Gabriel's graph.
        """
        failed, worked = (self._nearest(kind, point) for kind in (self.failed, self.worked))
        squares = (worked**2).sum(axis=1)
        if (squares <= SAME_POINT**2).any():
            return False
        between = squares[:, None] <= worked @ failed.T + SAME_POINT**2
        return not between.any(axis=0).all()

    def nearest_fails(self, points: Array) -> Mask:
        """For each row, whether a failure is nearer than any draw that worked."""
        failed, worked = (
            KDTree(np.unique(kind, axis=0) / self.span).query(points / self.span)[0]
            for kind in (self.failed, self.worked)
        )
        return np.asarray(failed < worked)

    def share_near(self, point: Array, count: int) -> float:
        """Of the `count` draws nearest to `point`, those that failed."""
        return float(self.fails[self._order(self.distances(point))[:count]].mean())

    def way_clear(self, start: Array, end: Array) -> float:
        """How far, as a share of the way to `end`, a point is nearer `start` than any failure."""
        failed = (self.failed - start) / self.span
        ahead, squares = failed @ ((end - start) / self.span), (failed**2).sum(axis=1)
        met = (ahead > 0) & (squares > SAME_POINT**2)
        return float((squares[met] / (2 * ahead[met])).min(initial=np.inf))

    def distances(self, point: Array) -> Array:
        return np.asarray(np.linalg.norm((self.points - point) / self.span, axis=1))

    def _nearest(self, points: Array, origin: Array) -> Array:
        offsets = (np.unique(points, axis=0) - origin) / self.span
        return np.asarray(offsets[np.argsort((offsets**2).sum(axis=1))[:MOST_NEIGHBOURS]])

    def _order(self, values: Array) -> Indices:
        """Ties go by a fixed shuffle, or else the failures would always come first."""
        return np.lexsort([np.random.default_rng(0).random(len(values)), values])
