"""Which coordinates each outcome depends on, where some are known to have no effect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Support:
    """Each outcome has the same number of places, which hold its coordinates in order.

    Its polynomial is in those places alone. A place that it does not need holds `dimension`.
    """

    coordinates: Indices  # outcomes × places
    dimension: int

    @staticmethod
    def of(moves: Mask) -> "Support | None":
        """From a mask of outcomes × coordinates. None if everything may move everything."""
        if moves.all():
            return None
        places, dimension = max(moves.sum(axis=1).max(), 1), moves.shape[1]
        in_order = np.sort(np.where(moves, np.arange(dimension), dimension), axis=1)
        return Support(in_order[:, :places], dimension)

    @property
    def used(self) -> Mask:
        return self.coordinates < self.dimension

    def narrow(self, values: Array | Mask) -> Array:
        """By outcome and place, from `values` by coordinate. An unused place gets zero."""
        padded = np.zeros((len(self.coordinates), self.dimension + 1))
        padded[:, :-1] = values
        return np.take_along_axis(padded, self.coordinates, axis=1)

    def widen(self, values: Array) -> Array:
        """By outcome and coordinate, from `values` by place. The rest get zero."""
        padded = np.zeros((len(self.coordinates), self.dimension + 1))
        np.put_along_axis(padded, self.coordinates, values, axis=1)
        return padded[:, :-1]

    @cached_property
    def moves(self) -> Mask:
        return self.widen(np.ones(self.coordinates.shape)) > 0

    @cached_property
    def colours(self) -> Indices:
        """A number for each coordinate, such that no outcome has two with the same.

        Coordinates of one colour can be nudged together, to find a sparse Jacobian by differences.
        """
        colours = np.zeros(self.dimension, np.intp)
        taken = np.zeros(self.moves.shape, bool)  # outcomes × colours
        for coordinate, moved in enumerate(self.moves.T):
            colours[coordinate] = taken[moved].any(axis=0).argmin()
            taken[moved, colours[coordinate]] = True
        return colours
