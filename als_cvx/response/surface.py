"""One response function: the posterior's best guess, or a sample from it."""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, blocks
from als_cvx.response.forms.base import Curve
from als_cvx.response.spread import Spread

NUDGE = 1e-5  # of the box, for central differences


@dataclass(frozen=True)
class Surface:
    """`outcome = mean(point) + spread(point) * noise`."""

    mean: Curve
    spread: Spread
    shift: Array | None = None  # of each mean, in spreads

    def __call__(self, points: Array) -> Array:
        """The mean and the spread, as 2 × points × outcomes."""
        mean = self.mean(points)
        spread = self.spread(points, mean)
        return np.array([mean if self.shift is None else mean + self.shift * spread, spread])

    def tangent(self, point: Array) -> tuple[Array, Array]:
        """The mean and the spread at `point`, and their Jacobians."""
        (low, high), support = self.spread.basis.box, self.spread.basis.support
        nudges = NUDGE * (high - low)
        colours = np.arange(len(point)) if support is None else support.colours
        distinct, parts = np.unique(colours), []
        for part in blocks(len(distinct), 2 * (len(point) + len(self.spread.size))):
            steps = np.where(distinct[part, None] == colours, nudges, 0)
            values = self(point + np.vstack([np.zeros_like(point), steps, -steps]))
            ahead, behind = np.split(values[:, 1:], 2, axis=1)
            parts.append(ahead - behind)
        changes = np.concatenate(parts, axis=1).swapaxes(1, 2)
        if support is not None:
            changes = np.where(support.moves, changes[..., colours], 0)
        return values[:, 0], changes / (2 * nudges)
