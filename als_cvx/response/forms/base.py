"""What a form is given, and what it gives back. It fits all of one source's outcomes at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.response.noise import Errors, Noise, Variances
from als_cvx.response.regression.basis import Basis
from als_cvx.response.regression.coefficients import symmetric_root
from als_cvx.response.regression.laplace import Specification
from als_cvx.response.regression.links import Link
from als_cvx.response.regression.matrices import Matrix
from als_cvx.response.sites import Groups

Curve = Callable[[Array], Array]  # from points to their means, as points × outcomes


@dataclass(frozen=True, kw_only=True)
class Targets(Specification):
    """The likelihoods' working targets, averaged by site, and the weights that the spread gives."""

    box: Array  # the least and the largest value of each coordinate that will be asked about
    signs: Array | None  # declared, as outcomes × coordinates
    start: Array  # the means of the last pass, by site
    noise: Noise  # likewise, in units of the squared shape
    additive: Mask  # the outcomes whose spread is known not to follow their mean
    # Made once, for all forms that want them:
    bases: list[tuple[Basis, Matrix]]  # each with its design matrix
    links: list[tuple[Link, Mask]]  # each with the outcomes that it suits

    @property
    def points(self) -> Array:
        """Sites × coordinates: the decisions that move the outcomes, and then any context."""
        return self.observed.sites.points


class Fit(ABC):
    """A posterior over the means, normal in some coefficients."""

    evidence: Array  # for each outcome: `-deviance / 2`, integrated over the prior on the log scale
    errors: Errors
    noise: Noise
    warm: Any = None  # what its form's next fit is given to start from

    @abstractmethod
    def curve(self) -> Curve:
        """The best guess."""

    @abstractmethod
    def sample(self, normals: Array, wanted: Mask) -> Curve:
        """A curve for the `wanted` outcomes, from `normals`: outcomes × at least `size`."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients for each outcome."""

    @abstractmethod
    def linearised(self, points: Array, wanted: Mask) -> tuple[Array, Array]:
        """The mean's derivatives, as `wanted` × points × terms, and the terms' covariance."""

    def signed(self, signs: Array, wanted: Mask) -> "Fit":
        """The fit with the `wanted` outcomes, and all samples, kept to declared rises and falls."""
        return self

    def in_groups(self, points: Array, groups: Groups) -> Array:
        """The mean with each point in its own group. `curve` is for the wanted group."""
        return self.curve()(points)

    def remainder(self, points: Array, centre: Array) -> Array:
        """The variance of its lack of fit at `points`, in units of the squared shape."""
        return np.zeros((len(points), len(self.evidence)))

    def lengths(self, point: Array) -> Array:
        """For each coordinate, a length within which the slope may change, if the box is longer."""
        return np.full(len(point), np.inf)

    def strength(self) -> Array:
        """For each outcome, a squared t statistic against its not responding at all."""
        return np.full(len(self.evidence), np.inf)


class Form(ABC):
    chance: float  # its prior weight; those of the polynomials add up to one
    structured = False  # whether it keeps to declared signs and tells groups apart, or sits out

    @abstractmethod
    def fit(self, targets: Targets, warm: Any) -> Fit | None:
        """None if it does not apply. `warm` is that of its last fit, or None."""


class LinearFit(Fit):
    """The exact posterior of a form that is linear in its coefficients.

    `features` takes points to points × terms. Each outcome's mean is its average plus those times
    coefficients, whose prior is normal around zero with `prior_sd` in the outcome's own deviations.
    """

    def __init__(self, targets: Targets, features: Curve, prior_sd: Array | float) -> None:
        sites, means = targets.observed.sites, targets.observed.means
        self._features = lambda points: features(points) * prior_sd
        self._average, self._scale = means.mean(axis=0), targets.links[0][0].scale
        noise = Noise(targets.noise.single, targets.noise.difference, 0 * targets.noise.single)
        variances = Variances(sites, noise, np.zeros_like(means))
        design = self._features(targets.points)[..., None] * (self._scale / targets.shape)[:, None]
        design = (sites.rotated(design) / np.sqrt(variances.total)[:, None]).transpose(2, 0, 1)
        offsets = (targets.misses(self._average) / np.sqrt(variances.total)).T
        self._covariance = np.asarray(np.linalg.inv(design.mT @ design + np.eye(design.shape[2])))
        self._mode = np.einsum("ots,ons,on->ot", self._covariance, design, offsets, optimize=True)

        mean, scatter = self.curve()(targets.points), targets.observed.scatter(targets.shape)
        misses, unused = targets.misses(mean), 1 - ((design @ self._covariance) * design).sum(2).T
        occam = (self._mode**2).sum(axis=1) - np.linalg.slogdet(self._covariance)[1]
        self.evidence = -(variances.deviance(misses, scatter) + occam) / 2
        self.evidence[targets.known_noise] = -np.inf  # a chance must stay between zero and one
        self.errors = Errors.of(targets.shape, sites, mean, misses, unused)
        least = targets.least_variance(self._scale)
        self.noise = variances.updated(noise, misses, scatter, unused, least, targets.known_noise)

    @property
    def size(self) -> int:
        return self._mode.shape[1]

    def curve(self) -> Curve:
        return self._curve(self._mode)

    def sample(self, normals: Array, wanted: Mask) -> Curve:
        changes = symmetric_root(self._covariance) @ normals[:, : self.size, None]
        return self._curve(self._mode + changes[..., 0])

    def linearised(self, points: Array, wanted: Mask) -> tuple[Array, Array]:
        return self._scale[wanted, None, None] * self._features(points), self._covariance[wanted]

    def _curve(self, coefficients: Array) -> Curve:
        return lambda points: (
            self._average + self._scale * (self._features(points) @ coefficients.T)
        )
