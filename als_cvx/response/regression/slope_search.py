"""Finds where in the box a polynomial's slope comes closest to breaking a declared sign."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from als_cvx.arrays import Array, Indices
from als_cvx.response.regression.basis import SIGNED_OVERHANG, Basis
from als_cvx.response.regression.terms import HIGHEST_DEGREE, MOST_FACTORS

INTERVALS = 128  # of the grid along each coordinate, which is even in the angle arccos(x)
GRID = SIGNED_OVERHANG * np.cos(np.linspace(np.pi, 0, INTERVALS + 1))
IDENTITY = np.eye(HIGHEST_DEGREE + 1)
VALUES: Array = np.asarray(chebyshev.chebval(GRID, IDENTITY))  # degrees × grid
DERIVATIVES: Array = np.asarray(chebyshev.chebval(GRID, chebyshev.chebder(IDENTITY)))
CORNER_AXES = 3  # the starts are the middle, and every corner of this many coordinates
SCATTERED = 32  # further starts, in a thorough search
LARGEST_VALUES, LARGEST_DERIVATIVES = VALUES[:, -1], DERIVATIVES[:, -1]  # by degree
SWEEPS = 2


class SlopeSearch:
    """A slope is that of one `outcome` along one `place`, times its declared `sign`.

    Each involves a few of that outcome's `active` terms, whose positions are its row of `terms`.
    `signs` is outcomes × places, with zero where nothing is declared.
    """

    def __init__(self, basis: Basis, active: Indices, signs: Array) -> None:
        width = signs.shape[1]
        places, degrees = (table[active] for table in basis.terms.factors)
        outcomes = np.arange(len(active))[:, None, None]
        highest = basis.highest_degrees(len(active))[outcomes, places]
        alive = np.asarray((degrees <= highest).all(axis=2))
        involved = alive[..., None] & (degrees > 0) & (signs[outcomes, places] != 0)
        outcome, term, factor = np.nonzero(involved)
        keys, slope, counts = np.unique(
            outcome * width + places[involved], return_inverse=True, return_counts=True
        )
        self.outcome, self.place = np.divmod(keys, width)
        self.sign = signs[self.outcome, self.place]

        # Short rows are padded with the constant, whose slope is zero.
        column = np.empty_like(slope)
        column[np.argsort(slope, kind="stable")] = np.arange(len(slope))
        column -= (np.cumsum(counts) - counts)[slope]
        shape = (len(keys), counts.max(initial=0))
        self.terms = np.zeros(shape, np.intp)
        self.terms[slope, column] = term
        self._places, self._degrees = np.zeros((2, *shape, MOST_FACTORS), np.intp)
        own_first = (factor[:, None] + np.arange(MOST_FACTORS)) % MOST_FACTORS
        self._places[slope, column] = places[outcome[:, None], term[:, None], own_first]
        self._degrees[slope, column] = degrees[outcome[:, None], term[:, None], own_first]

        # From here on, the other places that a slope depends on are its axes 0, 1, 2 and so on.
        others, present = self._places[..., 1:], self._degrees[..., 1:] > 0
        rows = np.broadcast_to(np.arange(len(keys))[:, None, None], others.shape)
        depends = np.zeros((len(keys), width), bool)
        depends[rows[present], others[present]] = True
        self._axes = np.where(present, depends.cumsum(axis=1)[rows, others] - 1, -1)

    def lowest(self, coefficients: Array, which: Indices, thorough: bool = False) -> Array:
        """Where each of these slopes is lowest, what each of its terms adds per unit coefficient.

        The search is by coordinate descent from several starts. `coefficients` are the active.
        """
        own = self._signed(coefficients, which)[:, None]
        axes, degrees = self._axes[which], self._degrees[which]
        count = int(axes.max(initial=-1)) + 1
        starts = _starts(count, SCATTERED if thorough else 0)
        factors = VALUES[degrees[:, None, :, 1:], starts[:, axes].swapaxes(0, 1)]
        first, second = factors[..., 0], factors[..., 1]  # slopes × starts × terms

        along = _best_values(own * first * second, degrees[..., 0], DERIVATIVES)
        for axis in np.tile(np.arange(count), SWEEPS):
            on_axis = axes == axis
            rows = np.flatnonzero(on_axis.any(axis=(1, 2)))
            moved = on_axis[rows, None]
            held = np.where(moved, 1, factors[rows])
            weights = own[rows] * along[rows] * held[..., 0] * held[..., 1]
            powers = np.where(on_axis, degrees[..., 1:], 0)[rows].sum(axis=2)
            values = _best_values(weights, powers, VALUES)
            factors[rows] = np.where(moved, values[..., None], held)
            if axis == count - 1:
                along = _best_values(own * first * second, degrees[..., 0], DERIVATIVES)

        features = along * first * second
        best = (own * features).sum(axis=2).argmin(axis=1)
        return self.sign[which, None] * features[np.arange(len(which)), best]

    def overall(self, which: Indices) -> Array:
        """Likewise for each slope's average across the box, with the others at their middle."""
        degrees = self._degrees[which]
        others = VALUES[degrees[..., 1:], INTERVALS // 2].prod(axis=2)
        return self.sign[which, None] * (degrees[..., 0] % 2) * others  # even powers end level

    def lower_bounds(self, coefficients: Array, which: Indices) -> Array:
        """Quick, and true of the grid: each interaction is taken at its worst."""
        own, degrees = self._signed(coefficients, which), self._degrees[which]
        crossed = (degrees[..., 1:] > 0).any(axis=2)
        alone = np.where(crossed, 0, own)
        along = _best_values(alone[:, None], degrees[..., 0], DERIVATIVES)[:, 0]
        return np.where(crossed, -self._sizes(coefficients, which), own * along).sum(axis=1)

    def dips(self, coefficients: Array, which: Indices) -> Array:
        """How far each slope may sink between the grid's points, by Bernstein's inequality."""
        phases = (self._degrees[which].sum(axis=2) - 1) * np.pi / (2 * INTERVALS)
        return (self._sizes(coefficients, which) * phases**2 / 2).sum(axis=1)

    def of(self, coefficients: Array, which: Indices) -> Array:
        """The coefficients of each slope's terms."""
        return coefficients[self.outcome[which, None], self.terms[which]]

    def _signed(self, coefficients: Array, which: Indices) -> Array:
        return self.sign[which, None] * self.of(coefficients, which)

    def _sizes(self, coefficients: Array, which: Indices) -> Array:
        """The most that each term can add to its slope."""
        degrees = self._degrees[which]
        others = LARGEST_VALUES[degrees[..., 1:]].prod(axis=2)
        return np.abs(self.of(coefficients, which)) * LARGEST_DERIVATIVES[degrees[..., 0]] * others


@cache
def _starts(axes: int, scattered: int) -> Indices:
    """Positions on the grid, as starts × axes, with a last column for factors that are absent."""
    middle = np.full((1, axes + 1), INTERVALS // 2)
    if not axes:
        return middle
    corners = np.arange(2 ** min(axes, CORNER_AXES))[:, None]
    corners = INTERVALS * (corners >> np.arange(axes + 1) % CORNER_AXES & 1)
    anywhere = np.random.default_rng(0).integers(0, INTERVALS + 1, (scattered, axes + 1))
    return np.vstack([middle, corners, anywhere])


def _best_values(weights: Array, degrees: Indices, table: Array) -> Array:
    """The rows `degrees` of `table`, at the point of the grid where their weighted sum is least."""
    size = int(degrees.max(initial=0)) + 1
    by_degree = weights @ IDENTITY[:, :size][degrees]
    best = (by_degree.reshape(-1, size) @ table[:size]).argmin(axis=1)
    return table[degrees[:, None], best.reshape(*by_degree.shape[:2], 1)]
