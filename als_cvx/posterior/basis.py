"""The polynomial terms that a response is built from."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product
from math import comb

import numpy as np

from als_cvx.arrays import Array, Indices, Mask

HIGHEST_DEGREE = 12
MOST_MAIN_TERMS, MOST_INTERACTIONS = 240, 550
MOST_FACTORS = 3  # coordinates in one term
OVERHANG = 1.05  # past the box, a polynomial is held level
WIDE_RATIO = 1.5  # a range whose ends have a smaller ratio is nearly linear in its log
# A range that starts at zero is offset before its log is taken.
OFFSET_QUANTILE = 0.1  # of the draws' sizes
LARGEST_OFFSET = 0.03  # of the range's far end


@dataclass(frozen=True)
class Terms:
    """The constant, then each coordinate's powers up to `degree`, then the interactions.

    Interaction t multiplies the powers `degrees[t]` of the `coordinates[t]`. A degree of zero
    fills a place that the term does not need.
    """

    dimension: int
    degree: int
    coordinates: Indices
    degrees: Indices

    @property
    def main(self) -> slice:
        return slice(1, 1 + self.dimension * self.degree)

    @property
    def interactions(self) -> slice:
        return slice(self.main.stop, len(self))

    def __len__(self) -> int:
        return 1 + self.dimension * self.degree + len(self.degrees)


@cache
def terms_for(dimension: int, highest: int = HIGHEST_DEGREE) -> Terms:
    """As many terms as are affordable, up to a total degree of `highest`."""
    degree = int(np.clip(MOST_MAIN_TERMS // max(dimension, 1), 2, highest))
    total = 1  # the highest total degree of an interaction
    while total < degree and _interaction_count(dimension, total + 1) <= MOST_INTERACTIONS:
        total += 1
    coordinates, degrees = [], []
    for factors in range(2, min(MOST_FACTORS, total) + 1):
        padding = (0,) * (MOST_FACTORS - factors)
        powers = [p for p in product(range(1, total), repeat=factors) if sum(p) <= total]
        for chosen, power in product(combinations(range(dimension), factors), powers):
            coordinates.append(chosen + padding)
            degrees.append(power + padding)
    shape = (len(degrees), MOST_FACTORS)
    return Terms(
        dimension,
        degree,
        np.array(coordinates, np.intp).reshape(shape),
        np.array(degrees, np.intp).reshape(shape),
    )


def _interaction_count(dimension: int, total: int) -> int:
    return sum(comb(dimension, k) * comb(total, k) for k in range(2, MOST_FACTORS + 1))


@dataclass(frozen=True)
class Basis:
    """Chebyshev polynomials over `box`, in the log of the coordinates that are `logged`."""

    terms: Terms
    box: Array
    two_valued: Mask  # such as a category's indicator, whose higher powers say nothing new
    logged: Mask
    offset: Array  # added before the log

    def __call__(self, points: Array) -> Array:
        """The design matrix: a row a point, and a column a term."""
        terms, unit = self.terms, self.to_unit(points).T
        powers = np.empty((terms.dimension, terms.degree + 1, len(points)))
        powers[:, 0], powers[:, 1] = 1, unit
        for k in range(2, terms.degree + 1):
            powers[:, k] = 2 * unit * powers[:, k - 1] - powers[:, k - 2]
        powers[self.two_valued, 2:] = 0
        design = np.ones((len(terms), len(points)))
        design[terms.main] = powers[:, 1:].reshape(terms.dimension * terms.degree, len(points))
        for coordinates, degrees in zip(terms.coordinates.T, terms.degrees.T, strict=True):
            if degrees.any():
                design[terms.interactions] *= powers[coordinates, degrees]
        return design.T

    def to_unit(self, points: Array) -> Array:
        """`points` in coordinates where the box runs from -1 to 1."""
        values = np.vstack([self.box, points])
        if self.logged.any():
            signed = values[:, self.logged] * np.sign(self.box[:, self.logged].sum(axis=0))
            signed += self.offset[self.logged]
            floor = signed[:2].min(axis=0) / 2  # keeps the log finite outside the box
            values[:, self.logged] = np.log(np.maximum(signed, floor))
        low, high = values[:2]
        return np.clip((2 * values[2:] - low - high) / (high - low), -OVERHANG, OVERHANG)


def bases_for(points: Array, box: Array) -> list[Basis]:
    """The plain basis, and one on the log scale if some coordinate keeps its sign."""
    dimension = points.shape[1]
    two_valued = ((points == box[0]) | (points == box[1])).all(axis=0)
    none_logged, no_offset = np.zeros(dimension, bool), np.zeros(dimension)
    plain = Basis(terms_for(dimension), box, two_valued, none_logged, no_offset)

    near, far = np.sort(np.abs(box), axis=0)
    keeps_sign = box[0] * box[1] >= 0
    logged = keeps_sign & (far > WIDE_RATIO * near) & ~two_valued
    if not logged.any():
        return [plain]
    sizes = np.where(points == 0, far, np.abs(points))  # a zero says nothing of the scale
    small = np.quantile(sizes, OFFSET_QUANTILE, axis=0)
    offset = np.where(near > 0, 0, np.minimum(small, LARGEST_OFFSET * far))
    return [plain, replace(plain, logged=logged, offset=offset)]
