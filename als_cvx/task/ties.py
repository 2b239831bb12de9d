"""The decisions that equalities fix, given the others.

A fit may leave such a decision out only while the draws keep to its equality too. Otherwise its
effect would be taken for noise, or for that of the others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, Mask

ROUNDING = 2e-3  # of a decision's range: a price set to the cent still counts as the one asked for
PLACES = (1e-4, 1e-3, 0.01, 0.1, 1.0)  # that a decision may have been rounded to
SLIGHT_SHARE = 0.05  # of a decision's spread in the draws, which its equality may leave unexplained
SOLVER_ERROR, EXACT = 1e-5, 1e-9  # of its size in the draws, and of its range
LEAST_SLOPE = 1e-4  # between decisions in units of their ranges: any less is the solver's error


@dataclass(frozen=True)
class Ties:
    """Among one source's decisions: in the feasible set, `x[~free] = offset + x[free] @ slopes`."""

    free: Mask
    slopes: Any  # sparse, as a decision with equal bounds has none
    offset: Array
    unit: Array  # each decision's range

    def misses(self, points: Array) -> Array:
        """By how much each row's tied decisions differ from what its free ones would make them."""
        return np.asarray(points[:, ~self.free] - self.offset - points[:, self.free] @ self.slopes)

    def broken(self, points: Array) -> Mask:
        """The tied decisions whose equality these `points` break by more than rounding."""
        broken = np.zeros(len(self.free), bool)
        if not len(points) or self.free.all():
            return broken
        tied, misses, unit = points[:, ~self.free], self.misses(points), self.unit[~self.free]
        size, own = sizes(tied, unit), rounding(points, self.unit)
        carried = own[~self.free] + own[self.free] @ abs(self.slopes)
        is_off = np.abs(misses).max(axis=0) > np.minimum(carried, ROUNDING * size) + EXACT * unit
        slight = np.maximum(SLIGHT_SHARE * np.ptp(tied, axis=0), SOLVER_ERROR * size)
        broken[~self.free] = is_off | (np.ptp(misses, axis=0) > slight + EXACT * unit)
        return broken

    def signs(self, declared: Array, kept: Mask) -> Array:
        """Along the `kept` decisions, each of which also moves those left out that it ties."""
        slopes = sp.coo_array(self.slopes)
        free, tied = np.flatnonzero(self.free)[slopes.row], np.flatnonzero(~self.free)[slopes.col]
        real = ~kept[tied] & (np.abs(slopes.data) * self.unit[free] > LEAST_SLOPE * self.unit[tied])
        moved = sp.csr_array((slopes.data[real], (tied[real], free[real])), (len(kept), len(kept)))
        return chained(declared, (moved + sp.eye_array(len(kept))).tocsc()[:, np.flatnonzero(kept)])


def sizes(points: Array, unit: Array) -> Array:
    """Of each decision: its range, unless that comes from a bound such as 1e9."""
    return np.asarray(np.minimum(unit, np.abs(points).max(axis=0)))


def rounding(points: Array, unit: Array) -> Array:
    """How far each decision of the `points` may be from what was meant.

    That follows from their spread and their last digit. By size alone, 2024 would pass for 2027.
    """
    last = np.zeros(points.shape[1])
    for place in PLACES:
        last[np.isclose(points, place * np.round(points / place), EXACT, 0).all(axis=0)] = place
    size, shown = sizes(points, unit), np.maximum(ROUNDING * np.ptp(points, axis=0), last / 2)
    return np.asarray(np.minimum(shown, ROUNDING * size) + SOLVER_ERROR * size)


def chained(signs: Array, effects: Any) -> Array:
    """The signs of `slopes @ effects`, for slopes that have these `signs`.

    `effects`, dense or sparse, says how each of their decisions moves with each of some others.
    """
    may_rise, may_fall = ((np.isnan(signs) | (signs == side)).astype(float) for side in (1, -1))
    along, against = (effects > 0).astype(float), (effects < 0).astype(float)
    rises = may_rise @ along + may_fall @ against > 0
    falls = may_fall @ along + may_rise @ against > 0
    return np.select([rises & falls, rises, falls], [np.nan, 1.0, -1.0], 0.0)
