"""Weighted least squares around a point, which the kernel and neighbour estimators share."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist

from als_cvx.arrays import Array, Indices
from als_cvx.methods.classic.estimators.base import continued, half_range

# Distances (points × draws), and the fewest draws that each point needs, to weights.
Weigh = Callable[[Array, int], Array]
MOST_ENTRIES = 1_000_000  # in the arrays of one batch of points
VALIDATION_ROWS = 1000  # cross-validation costs the square of this
DRAWS_PER_TERM = 2  # the fewest in a neighbourhood
VALIDATION_DRAWS_PER_TERM = 4  # of a plane: the fewest that can be cross-validated
# A direction is firm if the draws' standard deviation along it, in windows, is above this.
FIRM = 0.05  # for a plane; draws that fill the window have several times as much
FIRM_DECAY = 0.2  # the factor on that for each further degree
BARELY_SPANNED = 5  # a direction this many times short of firm gets no slope
TIE = 1e-20  # errors this close are equal, as those of exact fits are


class LocalFit:
    """A polynomial fitted afresh around each point that is asked for: equation 11."""

    def __init__(
        self, decisions: Array, outcomes: Array, degree: int, widths: Array, weigh: Weigh
    ) -> None:
        count, dimension = decisions.shape
        while degree > 1 and math.comb(dimension + degree, degree) >= count:
            degree -= 1
        self._decisions, self._widths, self._weigh = decisions, widths, weigh
        self._level = outcomes.mean(axis=0)
        self._outcomes = outcomes - self._level
        self._half_range = half_range(decisions)
        self._terms = math.comb(dimension + degree, degree)
        self._monomials = [
            np.array(list(combinations_with_replacement(range(dimension), power)))
            for power in range(2, degree + 1)
        ]
        self._firm = FIRM * FIRM_DECAY ** (degree - 1)
        self._rank: int | None = None

    def __call__(self, points: Array) -> tuple[Array, Array]:
        if self._monomials:  # a curve soon goes wild beyond the data
            return continued(self._respond, self._decisions, points)
        return self._respond(points)

    def left_out_errors(self) -> Array:
        """Each draw's outcome, less what the other draws predict for it."""
        fits = self._fits(self._decisions, np.arange(len(self._decisions)))
        return self._outcomes - fits[:, 0]

    def _respond(self, points: Array) -> tuple[Array, Array]:
        fits = self._fits(points, None)
        return self._level + fits[:, 0], fits[:, 1:].swapaxes(1, 2)

    def _fits(self, points: Array, without: Indices | None) -> Array:
        """For each point, a row of values and then a row of slopes for each dimension."""
        size = max(MOST_ENTRIES // (len(self._decisions) * self._terms), 1)
        batches = [slice(first, first + size) for first in range(0, len(points), size)]
        return np.concatenate(
            [self._widening(points[b], None if without is None else without[b]) for b in batches]
        )

    def _widening(self, points: Array, without: Indices | None) -> Array:
        """Widens each neighbourhood until its draws fix every slope that all draws would."""
        distances = cdist(points / self._widths, self._decisions / self._widths, "chebyshev")
        available = len(self._decisions)
        if without is not None:
            distances[np.arange(len(points)), without] = np.inf
            available -= 1
        least = min(DRAWS_PER_TERM * self._terms, available)
        fits = np.empty((len(points), 1 + points.shape[1], self._outcomes.shape[1]))
        pending = np.arange(len(points))
        while len(pending):
            weights = self._weigh(distances[pending], least)
            fits[pending], ranks = self._solve(points[pending], distances[pending], weights)
            if least == available or ranks.min() == self._terms - 1:
                break
            # Many draws at one or two decisions fix no slope, however many they are.
            pending = pending[ranks < self._whole_rank()]
            least = min(2 * least, available)
        return fits

    def _whole_rank(self) -> int:
        """How many directions all the draws together fix firmly."""
        if self._rank is None:
            middle = self._decisions.min(axis=0) + self._half_range
            weights = np.ones((1, len(self._decisions)))
            _, ranks = self._solve(middle[None], np.full_like(weights, np.inf), weights)
            self._rank = int(ranks[0])
        return self._rank

    def _solve(self, points: Array, distances: Array, weights: Array) -> tuple[Array, Indices]:
        """The fits, and how many directions of each the weighted draws fix firmly."""
        reach = np.where(weights > 0, distances, 0).max(axis=1, keepdims=True)
        scale = np.minimum(np.where(reach > 0, reach, 1) * self._widths, self._half_range)
        near = np.flatnonzero(weights.any(axis=0))
        weights = (weights[:, near] / weights.sum(axis=1, keepdims=True))[:, None]
        outcomes = self._outcomes[near]

        terms = (self._decisions[near].T.copy() - points[..., None]) / scale[..., None]
        terms = np.concatenate([terms, *(terms[:, m].prod(axis=2) for m in self._monomials)], 1)
        values, slopes, variances = _least_squares(terms, outcomes, weights, self._firm)
        fits = np.concatenate([values, slopes[:, : points.shape[1]] / scale[..., None]], axis=1)
        return fits, (variances > self._firm**2).sum(axis=1)


def _least_squares(
    terms: Array, outcomes: Array, weights: Array, firm: float
) -> tuple[Array, Array, Array]:
    """Equation 11's intercept b and slopes A, for each point. It centres `terms` in place.

    The third result is the variances of the terms along their principal axes.
    """
    centre = weights @ terms.swapaxes(1, 2)
    terms -= centre.swapaxes(1, 2)
    weighted = weights * terms
    variances, axes = np.linalg.eigh(weighted @ terms.swapaxes(1, 2))
    # A direction that the draws barely span gets no slope, where it would get a wild one.
    spanned = np.where(variances > (firm / BARELY_SPANNED) ** 2, variances, np.inf)
    slopes = (axes / spanned[:, None]) @ (axes.swapaxes(1, 2) @ (weighted @ outcomes))
    return weights @ outcomes - centre @ slopes, slopes, variances


def validation_errors(fit: LocalFit, outcomes: Array) -> Array:
    """Each draw's squared leave-one-out error, with every outcome in units of its variation."""
    scale = outcomes.std(axis=0)
    return ((fit.left_out_errors() / np.where(scale > 0, scale, np.inf)) ** 2).sum(axis=1)


def first_good(errors: Sequence[Array]) -> int:
    """The first candidate whose mean error is within a standard error of the least."""
    excess = np.array(errors) - min(errors, key=np.mean)
    allowed = excess.std(axis=1) / np.sqrt(excess.shape[1]) + TIE
    return int(np.argmax(excess.mean(axis=1) <= allowed))


def can_validate(decisions: Array) -> bool:
    """Whether there are draws enough to tell one neighbourhood's merit from another's."""
    return len(decisions) >= VALIDATION_DRAWS_PER_TERM * (decisions.shape[1] + 1)
