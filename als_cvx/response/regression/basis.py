"""The terms as functions of a point: Chebyshev polynomials, on the plain or the log scale."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, Mask, blocks
from als_cvx.response.regression.matrices import Matrix, OwnMatrices, SharedMatrix
from als_cvx.response.regression.support import Support
from als_cvx.response.regression.terms import (
    HIGHEST_DEGREE,
    MOST_INTERACTIONS,
    Terms,
    terms_for,
)

INTERACTIONS_DECAY = 0.3  # with a matrix for each outcome, they fall by this power of how many
OVERHANG = 1.05  # past the box, a polynomial is held level
SIGNED_OVERHANG = 1.005  # sooner under signs, which must hold for as far as it runs
WIDE_RATIO = 1.5  # a range whose ends have a smaller ratio is nearly linear in its log
# A range that starts at zero is offset before its log is taken.
OFFSET_QUANTILE = 0.1  # of the draws' sizes
LARGEST_OFFSET = 0.03  # of the range's far end
MOST_KEPT = 200_000  # numbers in a design matrix that is kept for the next call
MANY_COORDINATES = 250  # with more, it pays to look for points that differ in only a few


@dataclass(frozen=True)
class Basis:
    """Chebyshev polynomials over `box`, in the log of the coordinates that are `logged`."""

    terms: Terms
    box: Array
    two_valued: Mask  # such as a category's indicator, whose higher powers say nothing new
    logged: Mask
    offset: Array  # added before the log
    support: Support | None = None  # with one, the terms are in each outcome's own coordinates
    overhang: float = OVERHANG
    _last: dict[bytes, Matrix] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __call__(self, points: Array) -> Matrix:
        """The design matrix at `points`."""
        if self.support is not None:
            return OwnMatrices(self.terms, self._powers(points), self.support)
        parts = blocks(len(points), len(self.terms))
        return SharedMatrix(self.terms, (self._powers(points[p]) for p in parts), len(points))

    def levels(self, points: Array, coefficients: Array) -> Array:
        """The polynomials, as points × outcomes, without the whole of their design matrix."""
        is_additive = self.support is None and not len(self.terms.degrees)
        if is_additive and len(points) > 1 and points.shape[1] > MANY_COORDINATES:
            base = np.median(points[:3], axis=0)
            moved = points != base
            if np.count_nonzero(moved) <= len(points):  # as for slopes by differences
                return self._levels_near(base, points, moved, coefficients)
        width = len(self.logged) * self.terms.degree + len(self.terms)
        if len(points) * width <= MOST_KEPT:  # all forms and samples are read at the same points
            key = np.r_[len(points), points.ravel()].tobytes()
            if (matrix := self._last.get(key)) is None:
                self._last.clear()
                matrix = self._last[key] = self(points)
            return matrix.levels(coefficients)
        parts = blocks(len(points), width)
        return np.concatenate([self(points[part]).levels(coefficients) for part in parts])

    def up_to(self, degree: int) -> "Basis":
        return replace(self, terms=_terms(len(self.logged), degree, self.support))

    def highest_degrees(self, outcomes: int) -> Array:
        """By outcome and place. A term with any higher power is zero everywhere."""
        degrees = np.where(self.two_valued, 1.0, self.terms.degree)
        if self.support is None:
            return np.tile(degrees, (outcomes, 1))
        return self.support.narrow(degrees)

    def to_unit(self, points: Array) -> Array:
        """`points` in coordinates where the box runs from -1 to 1."""
        values = np.vstack([self.box, points])
        if self.logged.any():
            logged = slice(None) if self.logged.all() else self.logged  # a slice is far quicker
            signed = values[:, logged] * np.sign(self.box[:, logged].sum(axis=0))
            signed += self.offset[logged]
            floor = signed[:2].min(axis=0) / 2  # keeps the log finite outside the box
            values[:, logged] = np.log(np.maximum(signed, floor))
        low, high = values[:2]
        unit = (2 * values[2:] - low - high) / (high - low)
        return np.clip(unit, -self.overhang, self.overhang)

    def _levels_near(self, base: Array, points: Array, moved: Mask, coefficients: Array) -> Array:
        """With no interactions, each entry that has `moved` from `base` changes its own powers."""
        rows, axes = np.divmod(np.flatnonzero(moved), len(base))
        own = Basis(
            self.terms,
            self.box[:, axes],
            self.two_valued[axes],
            self.logged[axes],
            self.offset[axes],
            overhang=self.overhang,
        )
        powers = own._powers(np.array([base[axes], points[rows, axes]]))[:, 1:]
        columns = self.terms.linear[axes, None] + np.arange(self.terms.degree)
        changes = sp.csr_array(
            (np.diff(powers).ravel(), (rows.repeat(self.terms.degree), columns.ravel())),
            shape=(len(points), len(self.terms)),
        )
        return self(base[None]).levels(coefficients) + changes @ coefficients.T

    def _powers(self, points: Array) -> Array:
        """Coordinates × degrees × points."""
        degree, unit = self.terms.degree, self.to_unit(points).T
        powers = np.empty((len(unit), degree + 1, len(points)))
        powers[:, 0], powers[:, 1] = 1, unit
        for k in range(2, degree + 1):
            powers[:, k] = 2 * unit * powers[:, k - 1] - powers[:, k - 2]
        powers[self.two_valued, 2:] = 0
        return powers


def bases_for(points: Array, box: Array, signs: Array | None) -> list[Basis]:
    """The plain basis, and one on the log scale if some coordinate keeps its sign."""
    dimension = points.shape[1]
    two_valued = ((points == box[0]) | (points == box[1])).all(axis=0)
    none_logged, no_offset = np.zeros(dimension, bool), np.zeros(dimension)
    support, overhang = None, OVERHANG
    if signs is not None:
        support = Support.of(signs != 0)
        overhang = SIGNED_OVERHANG if (np.abs(signs) == 1).any() else OVERHANG
    terms = _terms(dimension, HIGHEST_DEGREE, support)
    plain = Basis(terms, box, two_valued, none_logged, no_offset, support, overhang)

    near, far = np.sort(np.abs(box), axis=0)
    keeps_sign = box[0] * box[1] >= 0
    logged = keeps_sign & (far > WIDE_RATIO * near) & ~two_valued
    if not logged.any():
        return [plain]
    sizes = np.where(points == 0, far, np.abs(points))  # a zero says nothing of the scale
    small = np.quantile(sizes, OFFSET_QUANTILE, axis=0)
    offset = np.where(near > 0, 0, np.minimum(small, LARGEST_OFFSET * far))
    return [plain, replace(plain, logged=logged, offset=offset)]


def _terms(dimension: int, degree: int, support: Support | None) -> Terms:
    if support is None:
        return terms_for(dimension, degree)
    outcomes, places = support.coordinates.shape
    return terms_for(places, degree, int(MOST_INTERACTIONS / outcomes**INTERACTIONS_DECAY))
