"""Groups draws by where they were taken, so that a fit costs the same however many there are."""

from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, Indices, Mask

NO_WEIGHT = 1e-9  # in draws, of a missing value. With none at all, a site's mean would be undefined


@dataclass(frozen=True)
class Groups:
    """`of` numbers the group of each point from zero. A `wanted` group that has none is new."""

    of: Indices
    wanted: int

    @property
    def knows_wanted(self) -> bool:
        return bool((self.of == self.wanted).any())

    def unseen(self) -> "Groups":
        """With every point in a new group, which has the common curve."""
        return Groups(np.full_like(self.of, self.of.max() + 1), self.wanted)


class Sites:
    """The distinct points of some draws. Neighbours with equal `seeds` share their noise.

    Such a replayed pair makes two sites, one among the `firsts` and one at the same place among
    the `seconds`. All other sites come before those. Draws of different `groups` never share a
    site, and with groups there are no pairs.
    """

    def __init__(self, points: Array, seeds: Indices, groups: Groups | None = None) -> None:
        keys = points
        if groups is not None:
            keys, seeds = np.column_stack([points, groups.of]), np.arange(len(points))
        shared = np.flatnonzero(seeds[1:] == seeds[:-1])
        # The first draw of each pair. Of a longer run of equal seeds, only the first two pair up.
        self.paired = shared[np.diff(shared, prepend=-2) > 1]
        single = np.setdiff1d(np.arange(len(points)), np.r_[self.paired, self.paired + 1])
        alone, of_single = _distinct(keys[single])
        self.groups = None if groups is None else Groups(alone[:, -1].astype(int), groups.wanted)
        alone = alone[:, : points.shape[1]]
        both, of_pair = _distinct(np.hstack([points[self.paired], points[self.paired + 1]]))
        self.points = np.vstack([alone, *np.hsplit(both, [points.shape[1]])])
        self.firsts = slice(len(alone), len(alone) + len(both))
        self.seconds = slice(self.firsts.stop, len(self.points))
        self.of = np.empty(len(points), np.intp)  # each draw's site
        self.of[single] = of_single
        self.of[self.paired] = self.firsts.start + of_pair
        self.of[self.paired + 1] = self.seconds.start + of_pair
        self.counts: Array = np.bincount(self.of)[:, None].astype(float)
        self._weights: Array | None = None
        self._members = sp.csr_array((np.ones(len(points)), (self.of, np.arange(len(points)))))

    def __len__(self) -> int:
        return len(self.points)

    def counting(self, seen: Mask) -> "Sites":
        """With `counts` for each outcome, of the draws in which it was `seen`. None may pair."""
        own = copy(self)
        own._weights = np.where(seen, 1.0, NO_WEIGHT)
        own.counts = self._members @ own._weights
        return own

    @property
    def shown(self) -> Mask:
        """Whether each outcome was seen at each site."""
        return self.counts >= 1

    def sums(self, values: Array) -> Array:
        return self._members @ (values if self._weights is None else self._weights * values)

    def means(self, values: Array) -> Array:
        return self.sums(values) / self.counts

    def rotated(self, values: Array) -> Array:
        """`values` by site, with each pair's sum and difference in its place.

        Those two have independent errors. Rotating again undoes it.
        """
        if self.firsts.start == len(self):
            return values
        first, second = values[self.firsts], values[self.seconds]
        rotated = values.copy(order="K")
        rotated[self.firsts] = (first + second) / np.sqrt(2)
        rotated[self.seconds] = (first - second) / np.sqrt(2)
        return rotated

    def observe(self, values: Array) -> "Observed":
        """All that a regression needs of `values`, which has a row for each draw."""
        means = self.means(values)
        centred = values - means[self.of]
        products = np.zeros_like(centred)
        products[self.paired] = centred[self.paired] * centred[self.paired + 1]
        squares = self.sums(centred**2)
        return Observed(self, means, squares, (self._members @ products)[self.firsts])


@dataclass(frozen=True)
class Observed:
    """Values summarised by site, with a column for each outcome."""

    sites: Sites
    means: Array
    squares: Array  # summed about the site's mean
    products: Array  # likewise, of the two members of each pair

    def scatter(self, shape: Array) -> Array:
        """The squares within each rotated site, once divided by the noise's `shape`."""
        firsts, seconds = self.sites.firsts, self.sites.seconds
        scatter = self.squares / shape**2
        average = (scatter[firsts] + scatter[seconds]) / 2
        shared = self.products / (shape[firsts] * shape[seconds])
        scatter[firsts], scatter[seconds] = average + shared, np.maximum(average - shared, 0)
        return scatter


def _distinct(points: Array) -> tuple[Array, Indices]:
    """The distinct rows in order of appearance, and which of them each row is."""
    if not points.size:
        return points[:1], np.zeros(len(points), np.intp)
    # Each row as one string of bytes, which is quicker to sort.
    keys = np.ascontiguousarray(points).view((np.void, points.itemsize * points.shape[1]))
    _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return points[first[order]], np.argsort(order)[inverse]
