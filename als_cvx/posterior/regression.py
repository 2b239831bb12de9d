"""Bayesian regression of many outcomes on one basis, by Laplace's approximation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.posterior.basis import Basis
from als_cvx.posterior.links import PLAIN, Link
from als_cvx.posterior.noise import Noise, Variances, likeliest_remainder, remoteness
from als_cvx.posterior.prior import Prior
from als_cvx.posterior.sites import Observed

QUIETEST = 1e-8  # the least variance of noise, over that of the outcome
TIGHTEST_PAIR = 1e-5  # the least variance of a replayed difference, over that of the noise
MOST_STEPS, SETTLED = 4, 8.0  # steps go on while the log evidence rises by more than this
NEGLIGIBLE = 5e-3  # a prior variance over an error variance, below which a term is left out
STEP_LENGTHS = np.array([1.0, 0.5, 0.2, 0.05])
CHUNK = 4e6  # numbers in one block of Jacobians


@dataclass(frozen=True)
class Specification:
    """What to fit. `shape` is proportional to each outcome's standard deviation at each site."""

    observed: Observed
    shape: Array
    centre: Array
    size: int  # the most terms that one outcome may use
    known_noise: Mask  # where `shape` is the standard deviation itself
    may_be_local: Mask | bool = True


@dataclass(frozen=True)
class Fit:
    """Each outcome's posterior over its `active` terms. The others are as good as zero."""

    basis: Basis
    link: Link
    prior: Prior
    noise: Noise
    coefficients: Array  # outcomes × terms
    active: Indices
    covariance: Array  # outcomes × active × active
    relevance: Array  # outcomes × coordinates: the weights of the squared distance
    mean: Array  # sites × outcomes
    residuals: Array  # the share of each site's miss that is noise
    leverage: Array  # the share of each site's noise that the fit took up
    freedom: Array
    evidence: Array

    @property
    def strength(self) -> Array:
        """For each outcome, the squared t statistic of all terms but the constant together."""
        varying = np.take_along_axis(self.coefficients, self.active, axis=1)[:, 1:]
        covariance = self.covariance[:, 1:, 1:]
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) + 1e-300
        correlation = covariance / scale[:, None] / scale[:, :, None] + 1e-9 * np.eye(
            scale.shape[1]
        )
        t = varying / scale
        return (t * np.linalg.solve(correlation, t[..., None])[..., 0]).sum(axis=1)

    @cached_property
    def root(self) -> Array:
        """The symmetric square root of the covariance."""
        values, vectors = np.linalg.eigh(self.covariance)
        return (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)

    def sample(self, normals: Array) -> Array:
        """Coefficients from the posterior, given standard `normals` of the same shape."""
        own = np.take_along_axis(normals, self.active, axis=1)
        change = np.zeros_like(self.coefficients)
        np.put_along_axis(change, self.active, (self.root @ own[..., None])[..., 0], axis=1)
        return self.coefficients + change

    def remainder(self, points: Array, centre: Array) -> Array:
        """Its variance at `points`, in units of the squared shape."""
        return self.noise.remainder * remoteness(self.basis, points, centre, self.relevance)


def regress(
    spec: Specification,
    basis: Basis,
    design: Array,
    link: Link,
    start: Array,
    prior: Prior,
    noise: Noise,
    steps: int,
) -> Fit:
    """Gauss-Newton `steps` from the means `start`, with the prior and noise learned in between.

    More than one step goes on for as long as the evidence rises fast.
    """
    problem = _Regression(spec, basis, design, link)
    level, coefficients = link.level(start), None
    evidence = -np.inf
    for done in range(1, MOST_STEPS + 1):
        fit = problem.step(level, coefficients, prior, noise)
        before, evidence = evidence, fit.evidence.clip(-1e100).mean()
        if done >= steps and (steps == 1 or evidence - before < SETTLED):
            break
        prior, noise, coefficients = fit.prior, fit.noise, fit.coefficients
        level = design @ coefficients.T
    return fit


class _Regression:
    def __init__(self, spec: Specification, basis: Basis, design: Array, link: Link) -> None:
        self.spec, self.basis, self.design, self.link = spec, basis, design, link
        self.sites = spec.observed.sites
        self.scatter = spec.observed.scatter(spec.shape)
        self.columns = np.ascontiguousarray(design.T)

    def step(self, level: Array, previous: Array | None, prior: Prior, noise: Noise) -> Fit:
        """Fits the means, as linear around `level`, and then updates the prior and the noise."""
        spec, sites, link = self.spec, self.sites, self.link
        relevance = _relevance(prior)
        variances = Variances(
            sites, noise, remoteness(self.basis, sites.points, spec.centre, relevance)
        )
        variance = variances.total

        mean = link.mean(level)
        gain = link.gain(mean) / spec.shape
        target = self._misses(mean) + sites.rotated(gain * level)
        information = self._information(gain, variance)
        worth = prior.variances * information
        size = int(np.clip((worth > NEGLIGIBLE).sum(axis=1).max(), 1, spec.size))
        active = np.sort(np.argsort(-worth, axis=1)[:, :size], axis=1)
        # A floor far below what the draws could see keeps every term's own estimate defined.
        spread = np.sqrt(_of(active, prior.variances + 1e-6 / (information + 1)))
        weights, inverse, leverage = self._solve(active, spread, gain, target, variance)
        coefficients = np.zeros_like(prior.variances)
        np.put_along_axis(coefficients, active, spread * weights, axis=1)
        if previous is not None and (link.kind != PLAIN).any():
            coefficients = self._line_search(previous, coefficients, active, spread, variance)
        mean = link.mean(self.design @ coefficients.T)
        misses, unused = self._misses(mean), np.clip(1 - leverage, 1e-9, 1)

        # Each coefficient's estimate and error variance, were its own prior flat.
        errors = 1 / (information * unused.mean(axis=0)[:, None] + 1e-12)
        estimates = errors * (self.columns @ (gain * sites.rotated(misses / variance))).T
        left = np.diagonal(inverse, axis1=1, axis2=2)
        learned = np.maximum(1 - left, 1e-12)
        np.put_along_axis(estimates, active, spread * weights / learned, axis=1)
        np.put_along_axis(errors, active, spread**2 * np.maximum(left, 1e-16) / learned, axis=1)
        prior = prior.updated(estimates, errors)

        occam = ((_of(active, coefficients) / spread) ** 2).sum(axis=1)
        occam -= np.linalg.slogdet(inverse)[1]
        evidence = np.minimum(prior.log_odds, 0) - (self._deviance(misses, variances) + occam) / 2
        shown = variances.noise_share * unused
        freedom = sites.counts - 1 + shown
        shown[sites.seconds] = shown[sites.firsts]
        return Fit(
            basis=self.basis,
            link=link,
            prior=prior,
            noise=self._noise(noise, variances, misses, unused, freedom),
            coefficients=coefficients,
            active=active,
            covariance=spread[:, :, None] * inverse * spread[:, None],
            relevance=relevance,
            mean=mean,
            residuals=spec.shape * sites.rotated(variances.noise_share * misses),
            leverage=1 - shown,
            freedom=freedom[: sites.seconds.start].sum(axis=0),
            evidence=np.nan_to_num(evidence, nan=-np.inf, neginf=-np.inf),
        )

    def _deviance(self, misses: Array, variances: Variances) -> Array:
        between = misses**2 / variances.total + np.log(variances.total)
        within = self.scatter / variances.per_draw + (self.sites.counts - 1) * np.log(
            variances.per_draw
        )
        return (between + within).sum(axis=0)

    def _misses(self, mean: Array) -> Array:
        return self.sites.rotated((self.spec.observed.means - mean) / self.spec.shape)

    def _information(self, gain: Array, variance: Array) -> Array:
        """The precision that each coefficient would have, were it the only one."""
        firsts, seconds = self.sites.firsts, self.sites.seconds
        precision = 1 / variance
        cross = (precision[firsts] - precision[seconds]) * gain[firsts] * gain[seconds]
        precision[firsts] = precision[seconds] = (precision[firsts] + precision[seconds]) / 2
        information = self.columns**2 @ (gain**2 * precision)
        information += (self.columns[:, firsts] * self.columns[:, seconds]) @ cross
        return np.maximum(information.T, 0)

    def _solve(
        self, active: Indices, spread: Array, gain: Array, target: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        """The posterior mean and covariance in units of the prior's `spread`, and the leverages."""
        count, size = active.shape
        weights, inverse = np.empty((count, size)), np.empty((count, size, size))
        leverage, root = np.empty_like(variance), np.sqrt(variance)
        chunk = max(int(CHUNK // (size * len(self.sites))), 1)
        diagonal = np.arange(size)
        for part in (slice(i, i + chunk) for i in range(0, count, chunk)):
            jacobian = self.columns[active[part]]
            jacobian *= gain.T[part, None]
            jacobian = self.sites.rotated(jacobian.T).T
            jacobian /= root.T[part, None]
            gram = jacobian @ jacobian.swapaxes(1, 2)
            gram *= spread[part, :, None] * spread[part, None]
            gram[:, diagonal, diagonal] *= 1 + 1e-12
            gram[:, diagonal, diagonal] += 1
            inverse[part] = np.linalg.inv(gram)
            right = spread[part, :, None] * (jacobian @ (target / root).T[part, :, None])
            weights[part] = np.linalg.solve(gram, right)[..., 0]
            covariance = spread[part, :, None] * inverse[part] * spread[part, None]
            leverage[:, part] = np.einsum("ipn,ipn->ni", covariance @ jacobian, jacobian)
        return weights, inverse, leverage

    def _line_search(
        self, old: Array, new: Array, active: Indices, spread: Array, variance: Array
    ) -> Array:
        """On a curved link a full step can overshoot."""
        level, change = self.design @ old.T, self.design @ (new - old).T
        losses = []
        for length in STEP_LENGTHS:
            misses = self._misses(self.link.mean(level + length * change))
            penalty = (_of(active, old + length * (new - old)) / spread) ** 2
            losses.append((misses**2 / variance).sum(axis=0) + penalty.sum(axis=1))
        return old + STEP_LENGTHS[np.argmin(losses, axis=0), None] * (new - old)

    def _noise(
        self, old: Noise, variances: Variances, misses: Array, unused: Array, freedom: Array
    ) -> Noise:
        """MacKay's update, erring on the high side where few degrees of freedom are left."""
        spec, sites = self.spec, self.sites
        singles, within = slice(sites.seconds.start), self.scatter / variances.per_draw
        squares = within + variances.noise_share * misses**2 / variances.total

        def factor(rows: slice) -> Array:
            left = freedom[rows].sum(axis=0)
            return (squares[rows].sum(axis=0) + 0.05) / (np.maximum(left - 1, left / 2) + 0.05)

        overall = spec.observed.means.var(axis=0) + (1e-6 * self.link.scale) ** 2
        least = QUIETEST * overall / (spec.shape**2).mean(axis=0)
        single = np.where(spec.known_noise, 1.0, np.maximum(old.single * factor(singles), least))
        tightest = np.maximum(TIGHTEST_PAIR * single, least)
        difference = np.clip(old.difference * factor(sites.seconds), tightest, single)

        # Repeated draws show the noise alone, which is less than it seemed if there is a remainder.
        repeats = (sites.counts - 1)[singles].sum()
        pure = (within[singles].sum(axis=0) + 1) / (repeats + 1)
        pure = np.where(spec.known_noise | (old.remainder > 0), 1, np.minimum(pure, 1))
        remainder = likeliest_remainder(old.remainder, variances, misses, unused, pure, repeats)
        remainder = np.where(spec.may_be_local, remainder, 0)
        single = np.where((remainder > 0) & (pure < 1), pure * old.single, single)
        return Noise(single, np.minimum(difference, single), remainder)


def _of(active: Indices, values: Array) -> Array:
    return np.take_along_axis(values, active, axis=1)


def _relevance(prior: Prior) -> Array:
    """How much of each outcome's variation, and above all of its curving, each coordinate has."""
    terms = prior.terms
    main = prior.variances[:, terms.main].reshape(
        len(prior.variances), terms.dimension, terms.degree
    )
    size = np.sqrt(main @ np.arange(1, terms.degree + 1) ** 2) + 1e-12
    return size / size.sum(axis=1, keepdims=True)
