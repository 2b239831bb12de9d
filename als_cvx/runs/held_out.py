"""The draws made exactly at the start and at the answer, which measure those with no model."""

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.task.dataset import Draws
from als_cvx.task.ties import ROUNDING


class HeldOut:
    """Collects each source's outcomes at one decision."""

    def __init__(self, sources: int) -> None:
        self._parts: list[list[Array]] = [[] for _ in range(sources)]

    def add(self, source: int, outcomes: Array) -> None:
        self._parts[source].append(outcomes)

    def outcomes(self) -> list[Array]:
        """For each source, a row a draw."""
        return [np.vstack(parts) if parts else np.zeros((0, 0)) for parts in self._parts]


def drawn_at(
    decision: Array, unit: Array, coordinates: Indices, asked: Array, draws: Draws
) -> Mask:
    """Which `draws` were asked for at `decision`, and made there but for rounding."""
    decision, unit = decision[coordinates], unit[coordinates]
    was_asked = np.abs(asked[draws.rows][:, coordinates] - decision) <= 1e-6 * unit
    was_made = np.abs(draws.points - decision) <= ROUNDING * unit
    return np.asarray((was_asked & was_made).all(axis=1))
