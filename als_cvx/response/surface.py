"""One response function: the posterior's best guess, or a sample from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, blocks
from als_cvx.response.forms.polynomial.basis import Basis
from als_cvx.response.forms.polynomial.links import Link
from als_cvx.response.spread import Spread

LOG_LENGTH = 5.0  # the length scale of a logged coordinate, over its own size
NUDGE = 1e-5  # of the box, for central differences


@dataclass(frozen=True)
class Surface:
    """`outcome = mean(point) + spread(point) * noise`."""

    bases: list[Basis]
    link: Link
    coefficients: Array  # outcomes × the terms of all bases, end to end
    spread: Spread
    shift: Array | None = None  # of each mean, in spreads

    def __call__(self, points: Array) -> Array:
        """The mean and the spread, as 2 × points × outcomes."""
        mean = self.link.mean(self.level(points))
        spread = self.spread(points, mean)
        return np.array([mean if self.shift is None else mean + self.shift * spread, spread])

    def level(self, points: Array) -> Array:
        """The linear predictor of the mean."""
        level = np.zeros((len(points), len(self.coefficients)))
        for basis, coefficients in self._used:
            level += basis.levels(points, coefficients)
        return level

    def lengths(self, point: Array) -> Array:
        """Each coordinate's length scale at `point`: finite only if the mean uses its log."""
        lengths = np.full(len(point), np.inf)
        for basis, _ in self._used:
            lengths[basis.logged] = LOG_LENGTH * (np.abs(point) + basis.offset)[basis.logged]
        return lengths

    def tangent(self, point: Array) -> tuple[Array, Array]:
        """The mean and the spread at `point`, and their Jacobians."""
        low, high = self.bases[0].box
        nudges = NUDGE * (high - low)
        support = self.bases[0].support
        colours = np.arange(len(point)) if support is None else support.colours
        distinct, parts = np.unique(colours), []
        for part in blocks(len(distinct), 2 * (len(point) + len(self.coefficients))):
            steps = np.where(distinct[part, None] == colours, nudges, 0)
            values = self(point + np.vstack([np.zeros_like(point), steps, -steps]))
            ahead, behind = np.split(values[:, 1:], 2, axis=1)
            parts.append(ahead - behind)
        changes = np.concatenate(parts, axis=1).swapaxes(1, 2)
        if support is not None:
            changes = np.where(support.moves, changes[..., colours], 0)
        return values[:, 0], changes / (2 * nudges)

    @cached_property
    def _used(self) -> list[tuple[Basis, Array]]:
        """The bases that some outcome uses, each with its coefficients."""
        parts = zip(self.bases, np.hsplit(self.coefficients, len(self.bases)), strict=True)
        return [(basis, part) for basis, part in parts if part.any()]
