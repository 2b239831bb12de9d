"""Local polynomial regression with the paper's kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError, require_count
from als_cvx.methods.classic.estimators.base import Response, half_range, shuffled
from als_cvx.methods.classic.estimators.local_fit import (
    VALIDATION_ROWS,
    LocalFit,
    can_validate,
    first_good,
    validation_errors,
)

Bandwidth = float | Sequence[float] | Array | Literal["auto"]
WIDEST = 4.0  # in half ranges, which weighs all draws nearly alike
NARROWING = 0.6  # from one bandwidth that is cross-validated to the next
FEWEST_TRIED = 3  # bandwidths; there is one more for each doubling of the draws per axis
PLENTY_SHARE = 1 / 4  # the constant in the count of draws that a widened kernel holds
MARGIN = 1.1  # a widened kernel reaches past its farthest draw, so that this has some weight


@dataclass(frozen=True)
class LocalPolynomial:
    """Fits a polynomial of `degree` by least squares, weighted by the paper's kernel.

    Parameters
    ----------
    degree
        1 or more.
    bandwidth
        The kernel's reach in the decision's own units: one number, one for each dimension, or
        "auto" to cross-validate it. Where it holds too few points to fit, it widens.
    """

    degree: int
    bandwidth: Bandwidth = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", require_count("degree", self.degree))
        if isinstance(self.bandwidth, str) and self.bandwidth == "auto":
            return
        try:
            widths = np.asarray(self.bandwidth, dtype=float)
        except (TypeError, ValueError):
            widths = np.array(np.nan)
        if widths.ndim > 1 or not (widths.size and np.all(np.isfinite(widths) & (widths > 0))):
            raise OptionError(
                'bandwidth must be "auto", a positive number or one for each dimension, '
                f"not {self.bandwidth!r}."
            )
        object.__setattr__(
            self, "bandwidth", tuple(widths.tolist()) if widths.ndim else float(widths)
        )

    def widths(self, dimension: int) -> Array | None:
        """The given bandwidth for each dimension, or None if it is "auto"."""
        if isinstance(self.bandwidth, str):
            return None
        if np.size(self.bandwidth) not in (1, dimension):
            raise OptionError(
                f"bandwidth has {np.size(self.bandwidth)} entries, but the outcome depends on "
                f"{dimension} numbers. Give one number, or one for each."
            )
        return np.broadcast_to(np.asarray(self.bandwidth, dtype=float), dimension)

    def shrinkage(self, growth: float, dimension: int) -> float:
        """The factor on the best bandwidth for a slope when the draws multiply by `growth`.

        For degree 1 the exponent is -1/(d + 6), as in appendix B.1. Draws that close in along
        with the bandwidth count as d = 0, which gives the -1/6 of proposition 5.
        """
        bias_order = self.degree + self.degree % 2
        return float(growth ** (-1 / (2 * bias_order + 2 + dimension)))

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        widths = self.widths(decisions.shape[1])
        if widths is None:
            widths = self._cross_validated(decisions, outcomes)
        return self._fit(decisions, outcomes, widths)

    def _fit(self, decisions: Array, outcomes: Array, widths: Array) -> LocalFit:
        count, dimension = decisions.shape
        # The count of neighbours that suits a slope grows like n h^d, with h as in appendix B.1.
        plenty = int(PLENTY_SHARE * count ** (6 / (dimension + 6)))
        weigh = partial(kernel_weights, few=math.isqrt(count), plenty=plenty)
        return LocalFit(decisions, outcomes, self.degree, widths, weigh)

    def _cross_validated(self, decisions: Array, outcomes: Array) -> Array:
        """The widest bandwidths that predict left-out draws about as well as any."""
        count, dimension = decisions.shape
        half = half_range(decisions)
        if not can_validate(decisions):
            return WIDEST * half
        rows = shuffled(count)[:VALIDATION_ROWS]
        points, values = decisions[rows], outcomes[rows]

        def errors(shares: Array) -> Array:
            return validation_errors(self._fit(points, values, shares * half), values)

        rungs = FEWEST_TRIED + int(math.log2(len(rows)) / dimension)
        ladder = WIDEST * NARROWING ** np.arange(rungs)
        tried = [errors(share) for share in ladder]
        pick = first_good(tried)
        shares, best = np.full(dimension, ladder[pick]), tried[pick]
        if pick > 0 and dimension > 1:
            # A coordinate along which the response does not curve can have the widest bandwidth.
            for j in range(dimension):
                wider = np.where(np.arange(dimension) == j, WIDEST, shares)
                trial = errors(wider)
                if first_good([trial, best]) == 0:
                    shares, best = wider, trial
        # Cross-validation suits the value. Swap the value's rate in n for the slope's.
        value_order = 2 * (self.degree // 2 + 1)
        constant = shares * half * len(rows) ** (1 / (2 * value_order + dimension))
        return constant * self.shrinkage(count, dimension)


@dataclass(frozen=True, init=False)
class LocalLinear(LocalPolynomial):
    """Local linear regression, the paper's equation 11: `LocalPolynomial` of degree 1."""

    def __init__(self, bandwidth: Bandwidth = "auto") -> None:
        super().__init__(1, bandwidth)

    def __repr__(self) -> str:
        return f"LocalLinear(bandwidth={self.bandwidth!r})"


def kernel_weights(distances: Array, least: int, few: int = 0, plenty: int = 0) -> Array:
    """Section 5's kernel, 1 - distance², with a row of distances for each point.

    Where it holds fewer than `least` or `few` draws, it widens to hold `plenty`, or more.
    """
    reach = np.ones((len(distances), 1))
    sparse = (distances < 1).sum(axis=1) < max(least, few)
    if sparse.any():
        last = max(least, few, plenty) - 1
        reach[sparse] = MARGIN * np.partition(distances[sparse], last, axis=1)[:, [last]]
    return np.maximum(1 - (distances / reach) ** 2, 0)
