"""The design matrix of a basis at some points: one for all outcomes, or one for each."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Indices, Mask, blocks
from als_cvx.response.regression.support import Support
from als_cvx.response.regression.terms import Terms

ALL = slice(None)
MOST_KEPT = 2e7  # numbers; larger matrices are made anew, block by block, each time


class SharedMatrix:
    """`powers` gives the `count` points in blocks, each as coordinates × degrees × points."""

    def __init__(self, terms: Terms, powers: Iterable[Array], count: int) -> None:
        self._columns, first = np.empty((len(terms), count)), 0
        for some in powers:
            self._columns[:, first : first + some.shape[-1]] = _columns(terms, some)
            first += some.shape[-1]

    def levels(self, coefficients: Array) -> Array:
        """The polynomials, as points × outcomes."""
        return self._columns.T @ coefficients.T

    def columns(self, active: Indices, outcomes: slice | Mask = ALL) -> Array:
        """The `active` terms of these outcomes, as outcomes × active × points."""
        return self._columns[active[outcomes]]

    def sums(self, weights: Array) -> Array:
        """Each term summed under `weights`, which are points × outcomes, as terms × outcomes."""
        return self._columns @ weights

    def product_sums(self, first: slice, second: slice, weights: Array) -> Array:
        """Likewise, of each term at the `first` points times itself at the `second`."""
        parts = (self._columns[part] for part in blocks(*self._columns.shape))
        return np.vstack([(some[:, first] * some[:, second]) @ weights for some in parts])


class OwnMatrices:
    """The same operations, where each outcome has terms in the coordinates of its `support`."""

    def __init__(self, terms: Terms, powers: Array, support: Support) -> None:
        self._terms, self._support = terms, support
        self._count = powers.shape[-1]
        unused = np.zeros((1, *powers.shape[1:]))  # every term with such a place is zero
        unused[0, 0] = 1
        self._powers = np.concatenate([powers, unused])

    def levels(self, coefficients: Array) -> Array:
        size = np.count_nonzero(coefficients, axis=1).max()
        active = np.argsort(coefficients == 0, axis=1, kind="stable")[:, :size]
        nonzero = np.take_along_axis(coefficients, active, axis=1)[:, None]
        parts = [(nonzero[part] @ self.columns(active, part))[:, 0] for part in self._parts(size)]
        return np.vstack(parts).T

    def columns(self, active: Indices, outcomes: slice | Mask = ALL) -> Array:
        own, chosen = self._support.coordinates[outcomes], active[outcomes]
        places, degrees = (table[chosen] for table in self._terms.factors)
        coordinates = own[np.arange(len(own))[:, None, None], places]
        columns = self._powers[coordinates[..., 0], degrees[..., 0]]
        for factor in range(1, degrees.shape[-1]):
            has = degrees[..., factor] > 0
            columns[has] *= self._powers[coordinates[has, factor], degrees[has, factor]]
        return columns

    def sums(self, weights: Array) -> Array:
        parts = [columns @ weights.T[part, :, None] for part, columns in self._blocks()]
        return np.concatenate(parts)[..., 0].T

    def product_sums(self, first: slice, second: slice, weights: Array) -> Array:
        parts = [
            (columns[..., first] * columns[..., second]) @ weights.T[part, :, None]
            for part, columns in self._blocks()
        ]
        return np.concatenate(parts)[..., 0].T

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """All terms, for a few outcomes at a time."""
        fits = len(self._support.coordinates) * len(self._terms) * self._count <= MOST_KEPT
        return iter(self._kept) if fits else self._new_blocks()

    @cached_property
    def _kept(self) -> list[tuple[slice, Array]]:
        return list(self._new_blocks())

    def _new_blocks(self) -> Iterator[tuple[slice, Array]]:
        for part in self._parts(len(self._terms)):
            powers = self._powers[self._support.coordinates[part]]
            yield part, _columns(self._terms, powers)

    def _parts(self, terms: int) -> list[slice]:
        return blocks(len(self._support.coordinates), terms * self._count)


Matrix = SharedMatrix | OwnMatrices


def _columns(terms: Terms, powers: Array) -> Array:
    """Terms × points, from coordinates × degrees × points, both behind any leading axis."""
    leading, count = powers.shape[:-3], powers.shape[-1]
    columns = np.ones((*leading, len(terms), count))
    main = (*leading, terms.dimension * terms.degree, count)
    columns[..., terms.main, :] = powers[..., 1:, :].reshape(main)
    for coordinates, degrees in zip(terms.coordinates.T, terms.degrees.T, strict=True):
        if degrees.any():
            columns[..., terms.interactions, :] *= powers[..., coordinates, degrees, :]
    return columns
