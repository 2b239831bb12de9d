"""A linear fit to the nearest neighbours."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import require_count
from als_cvx.methods.classic.estimators.base import Response, half_range, shuffled
from als_cvx.methods.classic.estimators.local_fit import (
    DRAWS_PER_TERM,
    VALIDATION_ROWS,
    LocalFit,
    can_validate,
    first_good,
    validation_errors,
)

MOST_TRIED = 6  # values of k, each half the last


@dataclass(frozen=True)
class Neighbors:
    """Fits a plane to the `k` nearest draws, with distance in units of the data's range.

    "auto" cross-validates `k`. It is raised to twice the number of the plane's coefficients,
    and further where those draws do not fix a plane.
    """

    k: int | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.k != "auto":
            object.__setattr__(self, "k", require_count('k, if not "auto",', self.k))

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        if self.k != "auto":
            return _nearest_fit(decisions, outcomes, self.k)
        count, dimension = decisions.shape
        if not can_validate(decisions):
            return _nearest_fit(decisions, outcomes, count)
        rows = shuffled(count)[:VALIDATION_ROWS]
        points, values = decisions[rows], outcomes[rows]
        halved = [len(rows) // 2**times for times in range(MOST_TRIED)]
        sizes = [k for k in halved if k >= DRAWS_PER_TERM * (dimension + 1)]
        errors = [validation_errors(_nearest_fit(points, values, k), values) for k in sizes]
        growth = (count / len(rows)) ** (4 / (dimension + 4))  # the rate of appendix B.1
        return _nearest_fit(decisions, outcomes, int(sizes[first_good(errors)] * growth))


def _nearest_fit(decisions: Array, outcomes: Array, k: int) -> LocalFit:
    return LocalFit(decisions, outcomes, 1, half_range(decisions), partial(_nearest, k))


def _nearest(k: int, distances: Array, least: int) -> Array:
    """Equal weights on the `k` nearest draws, and on any that tie with the last of them."""
    last = min(max(k, least), distances.shape[1]) - 1
    near = distances <= np.partition(distances, last, axis=1)[:, [last]]
    return (near & np.isfinite(distances)).astype(float)
