"""Polynomial terms for one window of draws."""

import numpy as np

from als_cvx.arrays import Array

CONSTANT, LINEAR, SQUARE, CUBIC, CROSS = range(5)
DRAWS_PER_TERM = 2.5
MOST_WORK = 2e9  # multiplications in one fit, which keeps a large model to about a second
COUNTED_DRAWS = 2000  # of those that were paid for, towards that work


class Basis:
    """As many of the linear, square, cubic and cross terms as the draws can support.

    Each coordinate's polynomials are orthonormal over the window, so that a term's t statistic
    speaks for that term alone, even where a bound makes the window one-sided.

    Draws that were `paid` for are worth a longer fit. Otherwise more of them would mean fewer
    terms, and a bias that no budget removes.
    """

    def __init__(self, points: Array, weights: Array, outputs: int, paid: bool) -> None:
        count, dimension = points.shape
        count = min(count, COUNTED_DRAWS) if paid else count
        room = min(weights.sum() / DRAWS_PER_TERM, np.sqrt(MOST_WORK / (count * outputs)), 300)
        self._degree = int(np.clip((room - 1) // max(dimension, 1), 1, 3))
        weights = weights / weights.sum()
        self._centre = weights @ points
        width = np.sqrt(weights @ (points - self._centre) ** 2)
        self._width = np.where(width > 1e-9 * np.abs(self._centre), width, np.inf)

        powers = self._powers(points)
        self._mixing = np.tile(np.eye(self._degree + 1), (dimension, 1, 1))
        gram = (powers * weights[:, None]).swapaxes(1, 2) @ powers
        present = np.ones((self._degree + 1, dimension), dtype=bool)
        for power in range(1, self._degree + 1):
            term = self._mixing[:, power]
            for lower in self._mixing[:, :power].swapaxes(0, 1):
                term -= np.vecdot(term, np.matvec(gram, lower))[:, None] * lower
            length = np.sqrt(np.maximum(np.vecdot(term, np.matvec(gram, term)), 0))
            present[power] = length > 0.05  # two distinct prices show no curve, three no cubic
            term *= (present[power] / np.maximum(length, 0.05))[:, None]

        power_of, coordinates = np.nonzero(present[1:])
        self._own = power_of + 1, coordinates
        first, second = np.nonzero(np.triu(np.outer(present[1], present[1]), 1))
        fits = self._degree > 1 and 1 + len(coordinates) + len(first) <= room
        self._cross = (first, second) if fits else (first[:0], second[:0])
        self.groups = np.r_[CONSTANT, power_of + 1, np.full(len(self._cross[0]), CROSS)]
        self.coordinates = np.r_[-1, coordinates, self._cross[0]]

    def __call__(self, points: Array) -> Array:
        terms = (self._powers(points) @ self._mixing.swapaxes(1, 2)).T
        linear, (first, second) = terms[1], self._cross
        own = terms[self._own[0], :, self._own[1]].T
        return np.hstack([np.ones((len(points), 1)), own, linear[:, first] * linear[:, second]])

    def by_coordinate(self, values: Array, group: int) -> Array:
        """The entries of `values` for one group's terms; NaN for a coordinate that has none."""
        result = np.full(len(self._centre), np.nan)
        result[self.coordinates[self.groups == group]] = values[self.groups == group]
        return result

    def _powers(self, points: Array) -> Array:
        standard = ((points - self._centre) / self._width).T
        powers = np.ones((*standard.shape, self._degree + 1))
        for power in range(1, self._degree + 1):
            powers[..., power] = powers[..., power - 1] * standard
        return powers
