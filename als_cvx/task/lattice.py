"""Which values each coordinate of a decision may take: any, whole numbers, or those of a menu."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Mask

TOLERANCE = 1e-6  # of the gap between allowed values: a solver's way to name one of them


@dataclass(frozen=True)
class Lattice:
    """`menus` holds sorted values by coordinate. Points have coordinates on their last axis.

    Each of `groups` names booleans that logic joins, so that moving just one may change nothing.
    """

    whole: Mask
    menus: dict[int, Array] = field(default_factory=dict)
    groups: list[tuple[int, ...]] = field(default_factory=list)

    @cached_property
    def discrete(self) -> Mask:
        return self.whole | np.isin(np.arange(len(self.whole)), list(self.menus))

    def up(self, points: Array) -> Array:
        """The least allowed values that are no smaller, and infinity where there is none."""
        rounded = np.where(self.whole, np.ceil(points - TOLERANCE) + 0.0, points)
        for j, menu in self.menus.items():
            places = np.searchsorted(menu, points[..., j] - _slack(menu))
            rounded[..., j] = np.r_[menu, np.inf][places]
        return rounded

    def down(self, points: Array) -> Array:
        """The largest allowed values that are no larger, and minus infinity where there is none."""
        rounded = np.where(self.whole, np.floor(points + TOLERANCE), points)
        for j, menu in self.menus.items():
            places = np.searchsorted(menu, points[..., j] + _slack(menu), side="right")
            rounded[..., j] = np.r_[-np.inf, menu][places]
        return rounded

    def nearest(self, points: Array) -> Array:
        below, above = self.down(points), self.up(points)
        return np.where(points - below <= above - points, below, above)

    def allows(self, point: Array) -> Mask:
        return np.asarray(self.down(point) == self.up(point))

    def inward(self, box: Array) -> Array:
        """`box` shrunk to allowed values. Its ends cross where it holds none."""
        return np.array([self.up(box[0]), self.down(box[1])])

    def adjacent(self, point: Array) -> Array:
        """The allowed values just below and just above those nearest to `point`, or else those."""
        point = self.nearest(point)
        ends = point + np.outer([-1, 1], np.where(self.whole, 1.0, 0.0))
        for j, menu in self.menus.items():
            place = np.searchsorted(menu, point[j])
            ends[:, j] = menu[np.clip([place - 1, place + 1], 0, len(menu) - 1)]
        return ends

    def spacing(self, point: Array) -> Array:
        """The longer step to an adjacent value. It is zero for a continuous coordinate."""
        return np.asarray(np.abs(self.adjacent(point) - self.nearest(point)).max(axis=0))


def _slack(menu: Array) -> float:
    gap = np.diff(menu).min() if len(menu) > 1 else np.abs(menu).max(initial=1.0)
    return float(TOLERANCE * gap)
