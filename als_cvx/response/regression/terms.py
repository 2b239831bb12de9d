"""The polynomial terms that a response is built from."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from math import comb

import numpy as np

from als_cvx.arrays import Indices

HIGHEST_DEGREE = 12
MOST_MAIN_TERMS, MOST_INTERACTIONS = 240, 550
MOST_FACTORS = 3  # coordinates in one term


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

    @property
    def linear(self) -> Indices:
        """The position of each coordinate's first power."""
        return 1 + self.degree * np.arange(self.dimension)

    @cached_property
    def factors(self) -> tuple[Indices, Indices]:
        """`coordinates` and `degrees` for every term, the constant and the powers included."""
        coordinates, degrees = np.zeros((2, len(self), MOST_FACTORS), np.intp)
        coordinates[self.main, 0] = np.repeat(np.arange(self.dimension), self.degree)
        degrees[self.main, 0] = np.tile(np.arange(1, self.degree + 1), self.dimension)
        coordinates[self.interactions], degrees[self.interactions] = self.coordinates, self.degrees
        return coordinates, degrees

    def __len__(self) -> int:
        return 1 + self.dimension * self.degree + len(self.degrees)


@cache
def terms_for(
    dimension: int, highest: int = HIGHEST_DEGREE, interactions: int = MOST_INTERACTIONS
) -> Terms:
    """As many terms as are affordable, up to a total degree of `highest`."""
    degree = int(np.clip(MOST_MAIN_TERMS // max(dimension, 1), 2, highest))
    total = 1  # the highest total degree of an interaction
    while total < degree and _interaction_count(dimension, total + 1) <= interactions:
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
