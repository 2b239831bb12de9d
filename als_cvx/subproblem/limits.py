"""Bounds that change between solves, and may be infinite."""

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Array
from als_cvx.subproblem.reloading import fill


class Limits:
    """`lower <= vector <= upper`, with the bounds held in Parameters."""

    def __init__(self, vector: cp.Expression) -> None:
        self._gain, self._bound = cp.Parameter(2 * vector.size), cp.Parameter(2 * vector.size)
        self.constraint = cp.multiply(self._gain, cp.hstack([vector, -vector])) <= self._bound

    def set(self, lower: Array, upper: Array) -> None:
        # A far bound is divided by its size, or it would loosen the solver's tolerances.
        bound = np.concatenate([upper, -lower])
        fill(self._gain, 1 / np.maximum(bound, 1))
        fill(self._bound, np.minimum(bound, 1))
