"""A linear fit to the nearest neighbours."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import require_count
from als_cvx.estimators.base import Response, half_range
from als_cvx.estimators.local_polynomial import VALIDATION_ROWS, LocalFit, evenly, widest_good_fit


@dataclass(frozen=True)
class Neighbors:
    """Fits a plane to the `k` nearest draws, with distance in units of the data's range.

    "auto" cross-validates `k`. It is raised where that many draws cannot fix a plane.
    """

    k: int | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.k != "auto":
            object.__setattr__(self, "k", require_count('k, if not "auto",', self.k))

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        if self.k != "auto":
            return _nearest_fit(decisions, outcomes, self.k)
        count, dimension = decisions.shape
        rows = evenly(count, VALIDATION_ROWS)
        sizes = [len(rows) >> halvings for halvings in range(7)]
        sizes = sizes[:1] + [size for size in sizes[1:] if size > 2 * dimension + 2]
        fits = [_nearest_fit(decisions[rows], outcomes[rows], size) for size in sizes]
        growth = (count / len(rows)) ** (4 / (dimension + 4))
        return _nearest_fit(decisions, outcomes, int(sizes[widest_good_fit(fits)] * growth))


def _nearest_fit(decisions: Array, outcomes: Array, k: int) -> LocalFit:
    return LocalFit(decisions, outcomes, 1, half_range(decisions), partial(_nearest, k))


def _nearest(k: int, distances: Array, least: int) -> Array:
    k = min(max(k, least), int(np.isfinite(distances).sum()))
    return (distances <= np.partition(distances, k - 1)[k - 1]).astype(float)
