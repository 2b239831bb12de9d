"""Pieces of a cached problem whose numbers change between solves."""

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Array
from als_cvx.modeling.cvxpy_internals import set_unchecked

# cvxpy compiles an entrywise product in memory that grows with the square of its length.
LONGEST_PRODUCT = 1000


class Gains:
    """`product` is a vector, entry by entry times gains that are held in Parameters."""

    def __init__(self, vector: cp.Expression) -> None:
        self._pieces = [
            slice(i, i + LONGEST_PRODUCT) for i in range(0, vector.size, LONGEST_PRODUCT)
        ]
        parts = [vector[piece] for piece in self._pieces]
        self._gains = [cp.Parameter(part.size) for part in parts]
        self.product = cp.hstack(list(map(cp.multiply, self._gains, parts)))

    def set(self, gains: Array) -> None:
        flat = gains.ravel()
        for parameter, piece in zip(self._gains, self._pieces, strict=True):
            set_unchecked(parameter, flat[piece])


class Limits:
    """`lower <= vector <= upper`, with bounds that may be infinite."""

    def __init__(self, vector: cp.Expression) -> None:
        self._gains = Gains(cp.hstack([vector, -vector]))
        self._bound = cp.Parameter(2 * vector.size)
        self.constraint = self._gains.product <= self._bound

    def set(self, lower: Array, upper: Array) -> None:
        # A far bound is divided by its size, or it would loosen the solver's tolerances.
        bound = np.concatenate([upper, -lower])
        self._gains.set(1 / np.maximum(bound, 1))
        set_unchecked(self._bound, np.minimum(bound, 1))
