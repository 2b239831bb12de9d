"""Random effects: each group of draws, such as a shop or a batch, strays from the common curve.

A group has its own deviation in the constant and in each coordinate's lowest powers. Those are
normal, with a variance for each term that is learned from all the groups. So groups share what
the draws show them to have in common. The result of a fit is the curve of one `wanted` group.
"""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response.regression.matrices import Matrix
from als_cvx.response.regression.prior import equivalent_variance
from als_cvx.response.regression.terms import Terms
from als_cvx.response.sites import Groups

HIGHEST_DEGREE = 3  # of a term that deviates
MOST_POWERS = 12  # that deviate, unless the slopes alone are more
MOST_SLOPES = 30  # with more coordinates, only the constant deviates
DECADES = np.arange(-5, 1.5, 0.5)
VARIANCES = np.r_[0, 10.0**DECADES]  # on the link's scale
# The prior, by degree: the chance that the groups are alike, and else the usual variance's decade.
ALIKE = np.array([0.3, 0.4, 0.7, 0.85])
USUAL_DECADE = np.array([-1.0, -2.0, -2.5, -3.0])
DECADE_SD = 1.3
FIRST_VARIANCE = np.array([1.0, 1e-2, 1e-3, 1e-4])  # large, so that a first fit sees differences
LEAST_VARIANCE = 1e-10  # keeps each group's own estimate defined
TINY = 1e-12  # guards a division


@dataclass(frozen=True)
class Deviations:
    """Of each group's coefficients from the wanted group's, as outcomes × groups × `terms`.

    The last group stands for any that has not been seen.
    """

    terms: Indices
    values: Array

    def levels(self, design: Matrix, groups: Indices) -> Array:
        """What they add to the linear predictor, as points × outcomes."""
        columns = design.columns(np.tile(self.terms, (len(self.values), 1)))
        return _levels(columns, self.values[:, np.minimum(groups, self.values.shape[1] - 1)])


class Hierarchy:
    """The terms that deviate, up to a `degree`, at the sites of one regression."""

    def __init__(
        self, groups: Groups, terms: Terms, degree: int, design: Matrix, outcomes: int
    ) -> None:
        self.groups = groups
        self.terms, self.degrees = _deviating_terms(terms, degree)
        self.columns = design.columns(np.tile(self.terms, (outcomes, 1)))
        self.columns = self.columns * ~_marks_single_sites(self.columns, groups.of)[..., None]
        sizes = np.r_[np.bincount(groups.of), 0]  # and then an empty group
        order, firsts = np.argsort(groups.of, kind="stable"), sizes.cumsum() - sizes
        self.count = len(sizes)
        # Groups of one size are handled at once. Each pair has their numbers, and rows of sites.
        self.by_size: list[tuple[Indices, Indices]] = []
        for size in np.unique(sizes):
            some = np.flatnonzero(sizes == size)
            self.by_size.append((some, order[firsts[some, None] + np.arange(size)]))

    def first_variances(self) -> Array:
        return np.tile(FIRST_VARIANCE[self.degrees], (len(self.columns), 1))

    def levels(self, deviations: Array) -> Array:
        return _levels(self.columns, deviations[:, self.groups.of])


class Elimination:
    """Integrates the deviations out of one weighted regression, a group at a time.

    The common coefficients then solve the normal equations of `jacobian`, with `penalty` added to
    their precision. In the subscripts, o is an outcome, g a group, p an active term and r a term
    that deviates. Deviations are in units of their prior's `sd`.
    """

    def __init__(
        self, hierarchy: Hierarchy, variances: Array, jacobian: Array, target: Array, weights: Array
    ) -> None:
        self.hierarchy, self.sd = hierarchy, np.sqrt(variances + LEAST_VARIANCE)
        own = hierarchy.columns * weights[:, None] * self.sd[..., None]
        size = len(hierarchy.terms)
        rows = np.concatenate([own, jacobian, target[:, None]], axis=1)
        blocks = [rows[..., sites].swapaxes(1, 2) for _, sites in hierarchy.by_size]
        sums = np.empty((len(rows), hierarchy.count, size, rows.shape[1]))
        for (groups, _), block in zip(hierarchy.by_size, blocks, strict=True):
            sums[:, groups] = block[:, :, :size] @ block.mT
        precision = sums[..., :size] + np.eye(size)
        self.log_determinant = np.linalg.slogdet(precision)[1].sum(axis=1)
        self.covariance = np.linalg.inv(precision)
        # Given the common coefficients c, the deviations have mean `alone - taken @ c`.
        # With little noise, a product with the inverse would lose every digit of what is left.
        solved = np.linalg.solve(precision, sums[..., size:])
        self.taken, self.alone = solved[..., :-1], solved[..., -1]

        self.jacobian, self.leverage = np.empty_like(jacobian), np.empty_like(target)
        for (groups, sites), block in zip(hierarchy.by_size, blocks, strict=True):
            own, common = block[:, :, :size], block[:, :, size:-1]
            self.jacobian[..., sites] = (common - self.taken[:, groups].mT @ own).swapaxes(1, 2)
            self.leverage[:, sites] = (own * (self.covariance[:, groups] @ own)).sum(axis=2)
        flat = self.taken.reshape(len(own), -1, jacobian.shape[1])
        self.penalty = flat.swapaxes(1, 2) @ flat

    def deviations(self, common: Array) -> Array:
        """Their posterior mean on the link's scale, as outcomes × groups × terms."""
        return self.sd[:, None] * (self.alone - np.einsum("ogrp,op->ogr", self.taken, common))

    def prior_penalty(self, deviations: Array) -> Array:
        return np.asarray(((deviations / self.sd[:, None]) ** 2).sum(axis=(1, 2)))

    def learned_variances(self, deviations: Array, common_covariance: Array) -> Array:
        """Each term's variance between the groups, by its posterior over `VARIANCES`."""
        through_common = ((self.taken @ common_covariance[:, None]) * self.taken).sum(axis=3)
        left = np.einsum("ogrr->ogr", self.covariance) + through_common  # of the prior's variance
        learned = np.maximum(1 - left, TINY)
        # Each group's estimate and its error variance, with its own prior divided out.
        estimates, errors = deviations / learned, self.sd[:, None] ** 2 * left / learned
        total = VARIANCES + errors[..., None]
        deviance = (np.log(total) + estimates[..., None] ** 2 / total).sum(axis=1)
        deviance -= deviance.min(axis=-1, keepdims=True)
        chances = np.exp(-deviance / 2) * _prior_chances(self.hierarchy.degrees)
        usual_error = len(np.unique(self.hierarchy.groups.of)) / (1 / errors).sum(axis=1)
        return equivalent_variance(chances, VARIANCES, usual_error)

    def of_wanted(
        self, coefficients: Array, active: Indices, covariance: Array, deviations: Array
    ) -> tuple[Array, Array, Deviations]:
        """The wanted group's coefficients and their covariance, from the common ones.

        A new group gets the common curve, since its deviation will be part of its noise.
        """
        groups, terms = self.hierarchy.groups, self.hierarchy.terms
        if not groups.knows_wanted:
            return coefficients, covariance, Deviations(terms, deviations)
        coefficients = coefficients.copy()
        coefficients[:, terms] += deviations[:, groups.wanted]
        placed = np.where(active[..., None] == terms, self.sd[:, None], 0)
        carried = np.eye(active.shape[1]) - placed @ self.taken[:, groups.wanted]
        covariance = carried @ covariance @ carried.swapaxes(1, 2)
        covariance += placed @ self.covariance[:, groups.wanted] @ placed.swapaxes(1, 2)
        from_wanted = deviations - deviations[:, groups.wanted, None]
        return coefficients, covariance, Deviations(terms, from_wanted)


def _levels(columns: Array, deviations: Array) -> Array:
    return np.asarray(np.einsum("orn,onr->no", columns, deviations))


def _marks_single_sites(columns: Array, groups: Indices) -> Mask:
    """The indicators that mark one site of a typical group, as a shop's does in a weekly batch.

    A group's deviation along one is just that site's noise, and would hide a noisy shop.
    """
    high, low = (columns == end(axis=2, keepdims=True) for end in (columns.max, columns.min))
    marks = (high | low).all(axis=2) & ~high.all(axis=2)
    for place in map(tuple, np.argwhere(marks)):
        counts = np.bincount(groups[high[place]])
        marks[place] = np.median(counts[counts > 0]) <= 1
    return np.asarray(marks)


def _deviating_terms(terms: Terms, degree: int) -> tuple[Indices, Indices]:
    """Their positions and their degrees."""
    highest = min(max(MOST_POWERS // max(terms.dimension, 1), 1), degree)
    powers = np.arange(min(highest, terms.degree) if terms.dimension <= MOST_SLOPES else 0)
    positions = (terms.linear[:, None] + powers).ravel()
    return np.r_[0, positions], np.r_[0, np.tile(powers + 1, terms.dimension)]


def _prior_chances(degrees: Indices) -> Array:
    """Of each of `VARIANCES`, for terms of these `degrees`."""
    bell = np.exp(-(((DECADES - USUAL_DECADE[degrees, None]) / DECADE_SD) ** 2) / 2)
    alike = ALIKE[degrees, None]
    return np.hstack([alike, (1 - alike) * bell / bell.sum(axis=1, keepdims=True)])
