"""The posterior over one source's response, given its draws within a box."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.posterior.basis import Basis, terms_for
from als_cvx.posterior.links import PLAIN, Link, links_for
from als_cvx.posterior.prior import Prior, pooled_chances
from als_cvx.posterior.regression import Fit, Noise, Task, regress
from als_cvx.posterior.sites import Sites
from als_cvx.posterior.spread import Spread
from als_cvx.posterior.surface import Surface

Form = tuple[int, int]  # a link, and a basis: on the plain or the log scale of the decision

LINK_CHANCES, BASIS_CHANCES = (0.5, 0.38, 0.12), (0.7, 0.3)
HOPELESS = 5e-3  # a form with a smaller chance is set aside,
REST = 3  # and is tried again only after this many fits
COLD_PASSES, WARM_PASSES, STEPS = 4, 2, 2
SPREAD_DEGREE = 3
LEAST_ROOM = 0.1  # of a draw's noise that is taken to show in its residual
FARTHEST = 2.0
WIDE_RATIO = 1.5  # of a range's ends, below which its log is as good as itself


@dataclass(frozen=True)
class Latent:
    """The posterior of a linear predictor, as a design of experiments needs it."""

    features: Array  # outcomes × points × terms
    covariance: Array  # outcomes × terms × terms
    gain: Array  # points × outcomes: how the mean, or the log spread, moves with the predictor
    precision: Array  # points × outcomes: that movement over the noise's shape
    noise: Noise
    remainder: Array  # points × outcomes


class Posterior:
    """Each outcome's mean and spread, with the uncertainty of both.

    Parameters
    ----------
    points, outcomes, seeds
        The draws. Neighbours with equal seeds share their noise.
    box
        The region that the polynomials span. It holds the points.
    centre
        Where the fit must be right, if it cannot be right everywhere.
    earlier
        A posterior on some of the same draws, to start from.
    """

    def __init__(
        self,
        points: Array,
        outcomes: Array,
        seeds: Indices,
        box: Array,
        centre: Array,
        earlier: "Posterior | None" = None,
    ) -> None:
        self.points, self.outcomes, self.box, self.centre = points, outcomes, box, centre
        self.sites = sites = Sites(points, seeds)
        self._observed = sites.observe(outcomes)
        self._bases = _bases(sites.points, box)
        self._links = links_for(outcomes)
        count, dimension = outcomes.shape[1], points.shape[1]
        self._size = int(max(96 / count**0.17, min(3 * dimension, 500 / np.sqrt(count))))
        self._priors: dict[Form, Prior] = {} if earlier is None else dict(earlier._priors)
        self._resting: dict[Form, int] = {}
        if earlier is not None:
            self._resting = {form: left - 1 for form, left in earlier._resting.items() if left > 1}

        low_degree = replace(self._bases[0], terms=terms_for(dimension, SPREAD_DEGREE))
        spread = Spread.constant(outcomes, low_degree)
        mean, shape, noise = self._first_guess(spread, earlier)
        designs = [basis(sites.points) for basis in self._bases]
        spread_fit = None if earlier is None else earlier.surface.spread.fit
        for left in range(COLD_PASSES if earlier is None else WARM_PASSES, 0, -1):
            self._fit_forms(designs, mean, shape, noise, spread.binary)
            mean, noise = self._chosen("mean"), self._noise()
            errors, room = self._errors()
            if left > 1:
                spread = spread.refitted(
                    sites, mean, np.abs(errors), room, centre, self._size // 2, spread_fit
                )
                before, shape, spread_fit = shape, spread(sites.points, mean), spread.fit
                noise = noise.scaled(np.exp(2 * np.log(before / shape).mean(axis=0)))
        self.surface = self._surface(self.choice, [fit.coefficients for fit in self.fits], spread)
        self.noise = errors / spread(sites.points, mean)[sites.of]
        self.largest_noise = np.full(count, np.inf)
        weights = (room.mean(axis=1) / (1 + spread.faintness(mean).sum(axis=1)))[sites.of]
        self.weights = weights / weights.sum()
        if dimension:
            # Where the fit is near zero, a small miss is a huge multiple of the spread. Carried to
            # the centre, no error may be far larger than any that was seen.
            self.largest_noise = (
                FARTHEST * np.abs(errors).max(axis=0) / self.surface(centre[None])[1, 0]
            )
            self.largest_noise = np.maximum(
                self.largest_noise, FARTHEST * np.quantile(np.abs(self.noise), 0.99, axis=0)
            )
            self.noise = self.noise.clip(-self.largest_noise, self.largest_noise)
            self.noise -= self.weights @ self.noise

    @property
    def is_local(self) -> Mask:
        """The outcomes that no polynomial fits over the whole box."""
        return self._noise().remainder > 0

    @property
    def freedom(self) -> Array:
        """The degrees of freedom that are left to show each outcome's noise."""
        return self._chosen("freedom")

    def speaks_for(self, point: Array, remainder: float) -> bool:
        """Whether `point` is in the box, with at most this `remainder` over the noise's variance."""
        shares = [
            fit.remainder(point[None], self.centre)[0] / fit.noise.single for fit in self.fits
        ]
        inside = ((point >= self.box[0]) & (point <= self.box[1])).all()
        return bool(inside and (np.choose(self.choice, shares) <= remainder).all())

    def sample(self, rng: np.random.Generator) -> Surface:
        """A response that the draws leave plausible. The outcomes' errors go together."""
        choice = (self.chances.cumsum(axis=0) > rng.random()).argmax(axis=0)
        # The noise's own size is in doubt too, which gives Student's tails.
        freedom = max(float(np.median(self.freedom)), 2.0)
        normals = self._normals(len(self._bases[0].terms), rng)
        normals *= np.sqrt(freedom / rng.chisquare(freedom))
        drawn = [
            fit.sample(normals) if index in choice else fit.coefficients
            for index, fit in enumerate(self.fits)
        ]
        spread = self.surface.spread
        if spread.fit is not None:
            bend = spread.fit.sample(rng.standard_normal(spread.coefficients.shape))
            spread = replace(spread, coefficients=bend * ~spread.binary[:, None])
        return self._surface(choice, drawn, spread)

    def latents(self, points: Array) -> list[Latent]:
        """For the mean, and then for the log spread, at `points`."""
        surface, outcomes = self.surface, np.arange(len(self.choice))
        mean, spread = surface(points)
        width = len(self._bases[0].terms)
        active = np.array(
            [fit.active + width * b for (_, b), fit in zip(self.forms, self.fits, strict=True)]
        )
        features = surface.design(points).T[active[self.choice, outcomes]].swapaxes(1, 2)
        covariance = np.array([self.fits[c].covariance[i] for i, c in enumerate(self.choice)])
        remainders = np.array([fit.remainder(points, self.centre) for fit in self.fits])
        gain = surface.link.gain(mean)
        remainder = remainders[self.choice, :, outcomes].T
        latents = [Latent(features, covariance, gain, gain / spread, self._noise(), remainder)]
        if (fit := surface.spread.fit) is not None:
            features = fit.basis(points).T[fit.active].swapaxes(1, 2)
            ones = np.ones_like(mean) * ~surface.spread.binary
            remainder = fit.remainder(points, self.centre)
            latents.append(Latent(features, fit.covariance, ones, ones, fit.noise, remainder))
        return latents

    def trend(self, values: Array, at: Array) -> tuple[Array, Array]:
        """How far other `values` of the draws lie above their average at `at`, and their slopes.

        The prior is sceptical, so pure noise gives nearly zero for both.
        """
        sites, count = self.sites, values.shape[1]
        basis, ones = self.surface.spread.basis, np.ones(count)
        link = Link(np.full(count, PLAIN), self.weights @ values, values.std(axis=0) + 1e-100, ones)
        shape = np.tile(link.scale, (len(sites), 1))
        task = Task(sites.observe(values), shape, at, self._size // 2, np.zeros(count, bool))
        prior, noise = Prior.initial(basis.terms, count, True), Noise(ones, ones, 0 * ones)
        fit = regress(
            task, basis, basis(sites.points), link, shape * 0 + link.offset, prior, noise, 4
        )
        spread = Spread.constant(values, basis)
        surface = Surface([basis], link, fit.coefficients, spread)
        values, slopes = surface.tangent(at)
        return values[0] - link.offset, slopes[0]

    def _first_guess(
        self, spread: Spread, earlier: "Posterior | None"
    ) -> tuple[Array, Array, Noise]:
        """The mean and the noise's shape at each site, and the noise's size."""
        sites, observed = self.sites, self._observed.means
        if earlier is None:
            average = self.outcomes.mean(axis=0)
            mean = (sites.counts * observed + 0.3 * average) / (sites.counts + 0.3)
            shape = spread(sites.points, np.broadcast_to(average, mean.shape))
            variance = 0.2 * self.outcomes.var(axis=0) / shape[0] ** 2 + 1e-30
            return mean, shape, Noise(variance, variance, 0 * variance)
        noise = earlier._noise()
        mean, shape = earlier.surface(sites.points)
        # A new site may belie the earlier fit, which must then not be the point of departure.
        slack = 3 * earlier.surface.spread(
            sites.points, np.maximum(np.abs(mean), np.abs(observed)) * np.sign(observed)
        )
        slack = np.maximum(slack, 3 * shape) * np.sqrt(noise.single / sites.counts)
        mean = np.clip(mean, observed - slack, observed + slack)
        return mean, earlier.surface.spread(sites.points, mean), noise

    def _fit_forms(
        self, designs: list[Array], mean: Array, shape: Array, noise: Noise, known: Mask
    ) -> None:
        """Fits each form under one shape of noise, so that their evidence can be compared."""
        task = Task(self._observed, shape, self.centre, self._size, known)
        plain = self._links[PLAIN][0]
        possible = [f for f in product(range(3), range(len(designs))) if self._links[f[0]][1].any()]
        self.forms = [form for form in possible if form not in self._resting]
        if not np.any([self._links[form[0]][1] for form in self.forms], axis=0).all():
            self.forms = possible
        self.fits: list[Fit] = []
        evidence, belief = [], []
        for form in self.forms:
            (link, suits), basis = self._links[form[0]], self._bases[form[1]]
            prior = self._priors.get(form) or Prior.initial(basis.terms, len(suits), False)
            link = Link.chosen([plain, link], suits.astype(np.intp))
            fit = regress(task, basis, designs[form[1]], link, mean, prior, noise, STEPS)
            self.fits.append(fit)
            evidence.append(np.where(suits, fit.evidence.clip(-1e100), -np.inf))
            belief.append(LINK_CHANCES[form[0]] * BASIS_CHANCES[form[1]])
        self.chances = pooled_chances(np.array(evidence), np.array(belief) / np.sum(belief))
        self.choice = self.chances.argmax(axis=0)
        hopeless = min(HOPELESS * np.sqrt(len(self.choice)), 0.05)
        for form, fit, chances in zip(self.forms, self.fits, self.chances, strict=True):
            if chances.mean() < hopeless and form in self._priors:
                self._resting[form] = REST
            self._priors[form] = fit.prior

    def _chosen(self, field: str) -> Array:
        """A field of the fits that ends in an axis of outcomes, from each outcome's own fit."""
        return np.choose(self.choice, [getattr(fit, field) for fit in self.fits])

    def _noise(self) -> Noise:
        fields = zip(*(vars(fit.noise).values() for fit in self.fits), strict=True)
        return Noise(*(np.choose(self.choice, field) for field in fields))

    def _errors(self) -> tuple[Array, Array]:
        """Each draw's error, and the share of it that shows in a residual at each site."""
        sites = self.sites
        room = np.maximum(1 - self._chosen("leverage") / sites.counts, LEAST_ROOM)
        if not self.points.shape[1]:  # the draws are the distribution, and must stay as they are
            room = np.ones_like(room)
        residuals = self.outcomes + (self._chosen("residuals") - self._observed.means)[sites.of]
        return residuals / np.sqrt(room)[sites.of], room

    def _surface(self, choice: Indices, coefficients: list[Array], spread: Spread) -> Surface:
        joined = np.zeros((len(choice), len(self._bases), len(self._bases[0].terms)))
        for index, (_, basis) in enumerate(self.forms):
            joined[choice == index, basis] = coefficients[index][choice == index]
        link = Link.chosen([fit.link for fit in self.fits], choice)
        return Surface(self._bases, link, joined.reshape(len(choice), -1), spread)

    @cached_property
    def _correlation_root(self) -> Array:
        scaled = self.noise * np.sqrt(self.weights)[:, None]
        scaled /= np.linalg.norm(scaled, axis=0) + 1e-300
        correlation = scaled.T @ scaled
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(values.clip(0))

    def _normals(self, terms: int, rng: np.random.Generator) -> Array:
        return self._correlation_root @ rng.standard_normal((len(self.choice), terms))


def _bases(points: Array, box: Array) -> list[Basis]:
    """The plain basis, and one on the log scale if some coordinate is positive."""
    two_valued = ((points == box[0]) | (points == box[1])).all(axis=0) & (len(points) > 2)
    logged = (box[0] >= 0) & (box[1] > WIDE_RATIO * box[0]) & ~two_valued
    plain = Basis(terms_for(points.shape[1]), box, np.zeros_like(logged), two_valued)
    return [plain, replace(plain, logged=logged)] if logged.any() else [plain]
