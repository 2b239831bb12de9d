"""Local polynomial regression with the paper's kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import OptionError, require_count
from als_cvx.estimators.base import Response, half_range

Bandwidth = float | Sequence[float] | Array | Literal["auto"]
VALIDATION_POINTS = 100
VALIDATION_ROWS = 5000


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

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        widths = self.widths(decisions.shape[1])
        if widths is None:
            widths = self._cross_validated(decisions, outcomes)
        return LocalFit(decisions, outcomes, self.degree, widths, kernel_weights)

    def _cross_validated(self, decisions: Array, outcomes: Array) -> Array:
        """Cross-validates the value, then widens to the rate that suits a slope."""
        count, dimension = decisions.shape
        rows = evenly(count, VALIDATION_ROWS)
        points, values = decisions[rows], outcomes[rows]
        shares = 4 * 0.6 ** np.arange(3 + int(math.log2(len(rows)) / max(dimension, 1)))
        candidates = [share * half_range(decisions) for share in shares]
        fits = [LocalFit(points, values, self.degree, w, kernel_weights) for w in candidates]
        widths = candidates[widest_good_fit(fits)]
        order = 2 * self.degree + dimension
        return widths * len(rows) ** (1 / (order + 2)) * count ** (-1 / (order + 4))


@dataclass(frozen=True, init=False)
class LocalLinear(LocalPolynomial):
    """Local linear regression, the paper's equation 11: `LocalPolynomial` of degree 1."""

    def __init__(self, bandwidth: Bandwidth = "auto") -> None:
        super().__init__(1, bandwidth)

    def __repr__(self) -> str:
        return f"LocalLinear(bandwidth={self.bandwidth!r})"


def kernel_weights(distances: Array, least: int) -> Array:
    """The paper's kernel, 1 - distance², widened until `least` points carry real weight."""
    nearest = np.partition(distances, least - 1)[least - 1]
    return np.maximum(1 - (distances / max(1.0, 1.1 * nearest)) ** 2, 0)


class LocalFit:
    """A polynomial fitted afresh around each point that is asked for."""

    def __init__(
        self,
        decisions: Array,
        outcomes: Array,
        degree: int,
        widths: Array,
        weigh: Callable[[Array, int], Array],
    ) -> None:
        self.points, self.outcomes = decisions / widths, outcomes
        self.widths, self.weigh = widths, weigh
        self._extent = self.points.min(axis=0), self.points.max(axis=0)
        dimension = decisions.shape[1]
        while degree > 1 and math.comb(dimension + degree, degree) >= len(decisions):
            degree -= 1
        self._monomials = [
            np.array(list(combinations_with_replacement(range(dimension), power)), dtype=int)
            for power in range(2, degree + 1)
        ]
        self._terms = math.comb(dimension + degree, degree)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        fits = np.array([self.at(point) for point in points / self.widths])
        return fits[:, 0], fits[:, 1:].swapaxes(1, 2) / self.widths

    def at(self, point: Array, skip: int | None = None) -> Array:
        """The value and then the slopes, in units of the widths, without the draw `skip`."""
        if self._monomials:  # a curve soon goes wild beyond the data
            point = np.clip(point, *self._extent)
        offsets = self.points - point
        distances = np.abs(offsets).max(axis=1)
        if skip is not None:
            distances[skip] = np.inf
        available = len(distances) - (skip is not None)
        least = min(2 * self._terms, available)
        while True:
            weights = self.weigh(distances, least)
            near = np.flatnonzero(weights)
            reach = distances[near].max() or 1.0
            fit, solid = self._solve(offsets[near] / reach, self.outcomes[near], weights[near])
            # Many points at one or two decisions fix no slope, however many they are.
            if solid or len(near) == available:
                fit[1:] /= reach
                return fit
            least = min(max(2 * least, len(near) + 1), available)

    def _solve(self, offsets: Array, outcomes: Array, weights: Array) -> tuple[Array, bool]:
        weights = weights / weights.sum()
        terms = np.hstack([offsets, *(offsets[:, m].prod(axis=2) for m in self._monomials)])
        centre, level = weights @ terms, weights @ outcomes
        root = np.sqrt(weights)[:, None]
        left, singular, right = np.linalg.svd(root * (terms - centre), full_matrices=False)
        # Directions that the data barely spans get no slope, where they would get a wild one.
        firm = singular > 1e-2 ** (1 + len(self._monomials) / 2) * singular[0] + 1e-9
        slopes = (right[firm].T / singular[firm]) @ (left[:, firm].T @ (root * (outcomes - level)))
        fit = np.vstack([level - centre @ slopes, slopes[: offsets.shape[1]]])
        return fit, bool(firm.sum() == terms.shape[1] and singular[0] > 0.05)


def evenly(count: int, most: int) -> Indices:
    """At most `most` of `count` rows, spread evenly."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.intp)


def widest_good_fit(fits: Sequence[Any]) -> int:
    """The first fit whose leave-one-out error is within a standard error of the least."""
    points, outcomes = fits[0].points, fits[0].outcomes
    if len(points) < 4 * (points.shape[1] + 1):
        return 0  # too few draws to tell widths apart
    rows, scale = evenly(len(points), VALIDATION_POINTS), outcomes.std(axis=0)
    predicted = np.array([[fit.at(fit.points[i], skip=i)[0] for i in rows] for fit in fits])
    errors = (((predicted - outcomes[rows]) / np.where(scale > 0, scale, 1)) ** 2).sum(axis=2)
    excess = errors - errors[errors.mean(axis=1).argmin()]
    return int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(len(rows))))
