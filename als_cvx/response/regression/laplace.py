"""Bayesian regression of many outcomes on one basis, by Laplace's approximation."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response.noise import Errors, Noise, Variances, likeliest_remainder, remoteness
from als_cvx.response.regression.basis import Basis
from als_cvx.response.regression.coefficients import LEAST_EVIDENCE, Regression
from als_cvx.response.regression.groups import HIGHEST_DEGREE, Elimination, Hierarchy
from als_cvx.response.regression.links import PLAIN, Link
from als_cvx.response.regression.matrices import ALL, Matrix
from als_cvx.response.regression.prior import Prior
from als_cvx.response.sites import Observed

QUIETEST = 1e-8  # the least variance of noise, over that of the outcome
MOST_STEPS = 4
SETTLED = 8.0  # steps go on while the log evidence rises by more than this
NEGLIGIBLE = 5e-3  # a prior variance over an error variance, below which a term is left out
STEP_LENGTHS = np.array([1.0, 0.5, 0.2, 0.05])
CHUNK = 4e6  # numbers in one block of Jacobians
PRIOR_FLOOR = 1e-6  # the least prior variance of an active term, over its error variance
LEAST_VARIATION = 1e-6  # an outcome's least standard deviation, over its link's scale
# Guards against rounding, and against division by zero.
TINY, LEAST_UNUSED, LEAST_LEFT = 1e-12, 1e-9, 1e-16


@dataclass(frozen=True)
class Specification:
    """What to fit. `shape` is proportional to each outcome's standard deviation at each site."""

    observed: Observed
    shape: Array
    centre: Array
    size: int  # the most terms that one outcome may use
    known_noise: Mask  # where `shape` is the standard deviation itself
    may_be_local: Mask | bool = True
    group_degree: int = HIGHEST_DEGREE  # of the terms in which groups may deviate

    def misses(self, mean: Array) -> Array:
        """The observed less the fitted `mean`, by rotated site, in units of the shape."""
        return self.observed.sites.rotated((self.observed.means - mean) / self.shape)

    def least_variance(self, scale: Array) -> Array:
        """Of the noise, for outcomes of this `scale`. Any less is lost in rounding."""
        overall = self.observed.means.var(axis=0) + (LEAST_VARIATION * scale) ** 2
        return np.asarray(QUIETEST * overall / (self.shape**2).mean(axis=0))


def regress(
    spec: Specification,
    basis: Basis,
    design: Matrix,
    link: Link,
    start: Array,
    prior: Prior,
    noise: Noise,
    steps: int,
) -> tuple[Regression, Errors]:
    """Gauss-Newton `steps` from the means `start`, with the prior and noise learned in between.

    More than one step goes on for as long as the evidence rises fast.
    """
    problem = _Problem(spec, basis, design, link)
    level, estimate = link.level(start), None
    evidence = -np.inf
    for done in range(1, MOST_STEPS + 1):
        fit, errors, estimate = problem.step(level, estimate, prior, noise)
        before, evidence = evidence, fit.evidence.clip(LEAST_EVIDENCE).mean()
        if steps == 1 or (done >= steps and evidence - before < SETTLED):
            break
        prior, noise, level = fit.prior, fit.noise, problem.levels(estimate)
    return fit, errors


@dataclass(frozen=True)
class _Linearised:
    """The weighted linear regression that one Gauss-Newton step solves, by site and outcome."""

    gain: Array  # the derivative of the mean by the level, over the noise's shape
    target: Array  # the working response
    variance: Array
    information: Array  # outcomes × terms: a coefficient's precision, were it the only one


@dataclass(frozen=True)
class _Estimate:
    """The common coefficients and, if there are groups, their deviations from those."""

    coefficients: Array
    deviations: Array

    def towards(self, other: "_Estimate", lengths: Array) -> "_Estimate":
        """`lengths` has each outcome's share of the way."""
        return _Estimate(
            self.coefficients + lengths[:, None] * (other.coefficients - self.coefficients),
            self.deviations + lengths[:, None, None] * (other.deviations - self.deviations),
        )


@dataclass(frozen=True)
class _Solution:
    """The normal posterior of the `active` terms, in units of the prior's standard deviations."""

    active: Indices
    prior_sd: Array
    mean: Array
    covariance: Array
    unused: Array  # sites × outcomes: one less the leverage
    elimination: Elimination | None

    @property
    def unscaled_covariance(self) -> Array:
        return self.prior_sd[:, :, None] * self.covariance * self.prior_sd[:, None]


class _Problem:
    """A `level` is the linear predictor. A site's `miss` is its observed less its fitted mean."""

    def __init__(self, spec: Specification, basis: Basis, design: Matrix, link: Link) -> None:
        self.spec, self.basis, self.design, self.link = spec, basis, design, link
        self.sites = spec.observed.sites
        self.scatter = spec.observed.scatter(spec.shape)
        self.hierarchy = None
        if self.sites.groups is not None:
            self.hierarchy = Hierarchy(
                self.sites.groups, basis.terms, spec.group_degree, design, len(link.kind)
            )

    def levels(self, estimate: _Estimate) -> Array:
        levels = self.design.levels(estimate.coefficients)
        if self.hierarchy is not None:
            levels += self.hierarchy.levels(estimate.deviations)
        return levels

    def step(
        self, level: Array, previous: _Estimate | None, prior: Prior, noise: Noise
    ) -> tuple[Regression, Errors, _Estimate]:
        """Fits the means, as linear around `level`, and then updates the prior and the noise."""
        spec, sites, link = self.spec, self.sites, self.link
        relevance = _relevance(prior, self.basis)
        remote = remoteness(self.basis, sites.points, spec.centre, relevance)
        variances = Variances(sites, noise, remote)

        linear = self._linearise(level, variances.total)
        active, prior_sd = self._select_terms(prior, linear.information)
        solution = self._solve(linear, active, prior_sd, prior.between)
        estimate = _mean_of(solution, len(self.basis.terms))
        if previous is not None and (link.kind != PLAIN).any():
            estimate = self._line_search(previous, estimate, solution, variances.total)
        mean = link.mean(self.levels(estimate))
        misses = self.spec.misses(mean)

        prior = prior.updated(*self._flat_prior_estimates(linear, solution, misses))
        coefficients, covariance = estimate.coefficients, solution.unscaled_covariance
        deviations = None
        if (elimination := solution.elimination) is not None:
            between = elimination.learned_variances(estimate.deviations, covariance)
            prior = replace(prior, between=between)
            coefficients, covariance, deviations = elimination.of_wanted(
                coefficients, active, covariance, estimate.deviations
            )

        shown = variances.noise_share * solution.unused  # of a site's noise, in its residual
        noise = self._updated_noise(noise, variances, misses, solution.unused)
        fit = Regression(
            basis=self.basis,
            link=link,
            prior=prior,
            noise=noise,
            coefficients=coefficients,
            active=active,
            covariance=covariance,
            relevance=relevance,
            evidence=self._log_evidence(estimate, solution, prior, misses, variances),
            deviations=deviations,
        )
        return (
            fit,
            Errors.of(spec.shape, sites, mean, variances.noise_share * misses, shown),
            estimate,
        )

    def _linearise(self, level: Array, variance: Array) -> _Linearised:
        mean = self.link.mean(level)
        gain = self.link.gain(mean) / self.spec.shape
        target = self.spec.misses(mean) + self.sites.rotated(gain * level)
        return _Linearised(gain, target, variance, self._information(gain, variance))

    def _information(self, gain: Array, variance: Array) -> Array:
        """The precision that each coefficient would have, were it the only one."""
        firsts, seconds = self.sites.firsts, self.sites.seconds
        precision = 1 / variance
        cross = (precision[firsts] - precision[seconds]) * gain[firsts] * gain[seconds]
        precision[firsts] = precision[seconds] = (precision[firsts] + precision[seconds]) / 2
        information = self.design.product_sums(ALL, ALL, gain**2 * precision)
        information += self.design.product_sums(firsts, seconds, cross)
        return np.maximum(information.T, 0)

    def _select_terms(self, prior: Prior, information: Array) -> tuple[Indices, Array]:
        """Each outcome's terms that the draws can say most about, and their prior deviations."""
        signal_to_noise = prior.variances * information
        most = self.spec.size
        if self.hierarchy is not None:  # one group may need a term that the common curve does not
            signal_to_noise[:, self.hierarchy.terms] = np.inf
            most = max(most, len(self.hierarchy.terms))
        needed = (signal_to_noise > NEGLIGIBLE).sum(axis=1).max()
        size = int(np.clip(needed, 1, most))
        active = np.sort(np.argsort(-signal_to_noise, axis=1)[:, :size], axis=1)
        # A floor far below what the draws could see keeps every term's own estimate defined.
        floor = PRIOR_FLOOR / (information + 1)
        return active, np.sqrt(_of(active, prior.variances + floor))

    def _solve(
        self, linear: _Linearised, active: Indices, prior_sd: Array, between: Array | None
    ) -> _Solution:
        """Solves the normal equations, for a block of outcomes at a time to bound the memory."""
        count, size = active.shape
        mean, covariance = np.empty((count, size)), np.empty((count, size, size))
        leverage, noise_sd = np.empty_like(linear.variance), np.sqrt(linear.variance)
        target = linear.target / noise_sd
        chunk = max(int(CHUNK // (size * len(self.sites))), 1)
        if self.hierarchy is not None:
            chunk = count
        diagonal, elimination = np.arange(size), None
        for first in range(0, count, chunk):
            part = slice(first, first + chunk)
            by_row, by_column = prior_sd[part, :, None], prior_sd[part, None]
            jacobian = self.design.columns(active, part)
            jacobian *= linear.gain.T[part, None]
            jacobian = self.sites.rotated(jacobian.T).T
            jacobian /= noise_sd.T[part, None]
            if self.hierarchy is not None:
                between = self.hierarchy.first_variances() if between is None else between
                weights = (linear.gain / noise_sd).T
                elimination = Elimination(self.hierarchy, between, jacobian, target.T, weights)
                jacobian = elimination.jacobian
            precision = jacobian @ jacobian.swapaxes(1, 2)
            if elimination is not None:
                precision += elimination.penalty
            precision *= by_row * by_column
            precision[:, diagonal, diagonal] *= 1 + TINY
            precision[:, diagonal, diagonal] += 1  # the prior's
            covariance[part] = np.linalg.inv(precision)
            right_side = by_row * (jacobian @ target.T[part, :, None])
            mean[part] = np.linalg.solve(precision, right_side)[..., 0]
            unscaled = by_row * covariance[part] * by_column
            leverage[:, part] = np.einsum("ipn,ipn->ni", unscaled @ jacobian, jacobian)
        if elimination is not None:
            leverage += elimination.leverage.T
        unused = np.clip(1 - leverage, LEAST_UNUSED, 1)
        return _Solution(active, prior_sd, mean, covariance, unused, elimination)

    def _line_search(
        self, old: _Estimate, new: _Estimate, solution: _Solution, variance: Array
    ) -> _Estimate:
        """The best estimate from `old` to `new`. On a curved link a full step can overshoot."""
        step = _Estimate(new.coefficients - old.coefficients, new.deviations - old.deviations)
        level, change = self.levels(old), self.levels(step)
        losses = []
        for length in STEP_LENGTHS:
            misses = self.spec.misses(self.link.mean(level + length * change))
            penalty = _prior_penalty(old.towards(new, np.array([length])), solution)
            losses.append((misses**2 / variance).sum(axis=0) + penalty)
        return old.towards(new, STEP_LENGTHS[np.argmin(losses, axis=0)])

    def _flat_prior_estimates(
        self, linear: _Linearised, solution: _Solution, misses: Array
    ) -> tuple[Array, Array]:
        """Each coefficient's estimate and error variance, were its own prior flat."""
        # For a term that was left out, regress the misses on that term alone.
        errors = 1 / (linear.information * solution.unused.mean(axis=0)[:, None] + TINY)
        score = self.design.sums(linear.gain * self.sites.rotated(misses / linear.variance))
        estimates = errors * score.T
        # For an active term, divide its prior out of its posterior.
        active, prior_sd = solution.active, solution.prior_sd
        left = np.diagonal(solution.covariance, axis1=1, axis2=2)  # of the prior's variance
        learned = np.maximum(1 - left, TINY)
        active_errors = prior_sd**2 * np.maximum(left, LEAST_LEFT) / learned
        np.put_along_axis(estimates, active, prior_sd * solution.mean / learned, axis=1)
        np.put_along_axis(errors, active, active_errors, axis=1)
        return estimates, errors

    def _log_evidence(
        self,
        estimate: _Estimate,
        solution: _Solution,
        prior: Prior,
        misses: Array,
        variances: Variances,
    ) -> Array:
        """Each outcome's log marginal likelihood, up to a constant."""
        deviance = variances.deviance(misses, self.scatter)
        occam = _prior_penalty(estimate, solution) - np.linalg.slogdet(solution.covariance)[1]
        if solution.elimination is not None:
            occam += solution.elimination.log_determinant
        evidence = np.minimum(prior.log_odds, 0) - (deviance + occam) / 2
        return np.nan_to_num(evidence, nan=-np.inf, neginf=-np.inf)

    def _updated_noise(
        self, old: Noise, variances: Variances, misses: Array, unused: Array
    ) -> Noise:
        """The noise's variances, and then the likeliest remainder."""
        spec, sites = self.spec, self.sites
        least = spec.least_variance(self.link.scale)
        new = variances.updated(old, misses, self.scatter, unused, least, spec.known_noise)

        # Replicates show the pure error, which is below the old estimate if that held lack of fit.
        singles = slice(sites.seconds.start)
        repeats = (sites.counts - 1).clip(0)[singles].sum(axis=0)
        pure = ((self.scatter / variances.per_draw)[singles].sum(axis=0) + 1) / (repeats + 1)
        pure = np.where(spec.known_noise | (old.remainder > 0), 1, np.minimum(pure, 1))
        remainder = likeliest_remainder(old.remainder, variances, misses, unused, pure, repeats)
        remainder = np.where(spec.may_be_local, remainder, 0)
        single = np.where((remainder > 0) & (pure < 1), pure * old.single, new.single)
        return Noise(single, np.minimum(new.difference, single), remainder)


def _mean_of(solution: _Solution, terms: int) -> _Estimate:
    active = solution.prior_sd * solution.mean
    coefficients = np.zeros((len(active), terms))
    np.put_along_axis(coefficients, solution.active, active, axis=1)
    if solution.elimination is None:
        return _Estimate(coefficients, np.zeros((len(active), 0, 0)))
    return _Estimate(coefficients, solution.elimination.deviations(active))


def _prior_penalty(estimate: _Estimate, solution: _Solution) -> Array:
    """Twice each outcome's negative log prior density, up to a constant."""
    penalty = ((_of(solution.active, estimate.coefficients) / solution.prior_sd) ** 2).sum(axis=1)
    if solution.elimination is not None:
        penalty += solution.elimination.prior_penalty(estimate.deviations)
    return penalty


def _of(active: Indices, values: Array) -> Array:
    return np.take_along_axis(values, active, axis=1)


def _relevance(prior: Prior, basis: Basis) -> Array:
    """Each coordinate's share of each outcome's variation, with high degrees counting more."""
    terms = prior.terms
    shape = (len(prior.variances), terms.dimension, terms.degree)
    main = prior.variances[:, terms.main].reshape(shape)
    degrees = np.arange(1, terms.degree + 1)
    size = np.sqrt(main @ degrees**2) + TINY
    shares = size / size.sum(axis=1, keepdims=True)
    return shares if basis.support is None else basis.support.widen(shares)
