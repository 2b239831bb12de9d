"""The result of one regression: a normal posterior over each outcome's coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.response.noise import Noise, remoteness
from als_cvx.response.regression.basis import Basis
from als_cvx.response.regression.groups import Deviations
from als_cvx.response.regression.links import Link
from als_cvx.response.regression.prior import Prior
from als_cvx.response.sites import Groups

LEAST_EVIDENCE = -1e100  # stands in for minus infinity where log evidences are subtracted
LEAST_SCALE = 1e-300  # guards a division
JITTER = 1e-9  # keeps a correlation matrix invertible


@dataclass(frozen=True)
class Regression:
    """Each outcome's posterior over its `active` terms. The others are as good as zero."""

    basis: Basis
    link: Link
    prior: Prior
    noise: Noise
    coefficients: Array  # outcomes × terms
    active: Indices
    covariance: Array  # outcomes × active × active
    relevance: Array  # outcomes × coordinates: the weights of the squared distance
    evidence: Array  # the log marginal likelihood
    deviations: Deviations | None  # of other groups, from the one that the coefficients are for

    @property
    def strength(self) -> Array:
        """For each outcome, the squared t statistic of all terms but the constant together."""
        varying = np.take_along_axis(self.coefficients, self.active, axis=1)[:, 1:]
        covariance = self.covariance[:, 1:, 1:]
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) + LEAST_SCALE
        correlation = covariance / scale[:, None] / scale[:, :, None]
        correlation = correlation + JITTER * np.eye(scale.shape[1])
        t = varying / scale
        return (t * np.linalg.solve(correlation, t[..., None])[..., 0]).sum(axis=1)

    @cached_property
    def root(self) -> Array:
        return symmetric_root(self.covariance)

    def sample(self, normals: Array) -> Array:
        """Coefficients from the posterior, given standard `normals` of the same shape."""
        own = np.take_along_axis(normals, self.active, axis=1)
        change = np.zeros_like(self.coefficients)
        np.put_along_axis(change, self.active, (self.root @ own[..., None])[..., 0], axis=1)
        return self.coefficients + change

    def remainder(self, points: Array, centre: Array) -> Array:
        """The remainder's variance at `points`, in units of the squared shape."""
        return self.noise.remainder * remoteness(self.basis, points, centre, self.relevance)

    def offsets(self, points: Array, groups: Groups | None) -> Array:
        """What each point's own group adds to the level of the wanted one, by outcome."""
        if groups is None or self.deviations is None:
            return np.zeros((len(points), len(self.coefficients)))
        return self.deviations.levels(self.basis(points), groups.of)


def symmetric_root(covariances: Array) -> Array:
    """Of each of a stack of matrices, which rounding may have left a little short of definite."""
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray((vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2))
