"""Benders cuts: a recourse problem's value at many inputs, from its solutions at a few."""

from collections.abc import Callable

import numpy as np

from als_cvx.arrays import Array

MOST_CUTS = 500
FIRST_ROWS = 64  # solved at the first call
LONGEST_WAIT = 32  # calls between solves, once those have stopped finding new cuts
GAP = 1e-4  # of the values: a tangent that rises no more above the others is not kept
ROWS_PER_PRODUCT = 4000


class Cuts:
    """The envelope of the tangents found so far to a convex or a concave function.

    `solve` gives exact values and slopes. `sense` is 1 if the function is convex, and else -1.
    """

    def __init__(
        self, solve: Callable[[Array], tuple[Array, Array]], sense: int, chunk: int
    ) -> None:
        self.solve, self.sense, self.chunk = solve, sense, chunk
        self.levels, self.slopes = np.zeros(0), np.zeros((0, 0))
        self._rng = np.random.default_rng(0)
        self._interval = 0  # calls between solves
        self._wait = 0  # calls until the next solve

    def __call__(self, inputs: Array) -> Array:
        self._wait -= 1
        if self._wait < 0:
            count = self.chunk if len(self.levels) else FIRST_ROWS
            found = self._add(inputs[self._rng.permutation(len(inputs))[:count]])
            # Solve less often as cuts pile up, and back off while no new one is found.
            interval = len(self.levels) // self.chunk if found else 2 * self._interval + 1
            self._interval = self._wait = min(interval, LONGEST_WAIT)
        return self.sense * self._largest(inputs)

    def _add(self, inputs: Array) -> bool:
        """Solves at `inputs`, and keeps the tangents that are new. Says whether any was."""
        values, slopes = self.solve(inputs)
        solved = np.isfinite(values)
        inputs = inputs[solved]
        values, slopes = self.sense * values[solved], self.sense * slopes[solved]
        if len(self.levels):
            new = values > self._largest(inputs) + GAP * np.abs(values).max(initial=0)
        else:
            new = np.ones(len(values), dtype=bool)
        if new.any():
            known = self.slopes.reshape(len(self.levels), inputs.shape[1])
            levels = values - (slopes * inputs).sum(axis=1)
            self.levels = np.r_[self.levels, levels[new]][-MOST_CUTS:]
            self.slopes = np.vstack([known, slopes[new]])[-MOST_CUTS:]
        return bool(new.any()) or not len(self.levels)

    def _largest(self, inputs: Array) -> Array:
        if not len(self.levels):
            return np.zeros(len(inputs))
        parts = np.array_split(inputs, 1 + len(inputs) // ROWS_PER_PRODUCT)
        return np.concatenate([(part @ self.slopes.T + self.levels).max(axis=1) for part in parts])
