"""The posterior over one source's response, given its draws within a box."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.posterior.basis import Basis, terms_for
from als_cvx.posterior.links import PLAIN, Link, links_for
from als_cvx.posterior.noise import Noise
from als_cvx.posterior.prior import Prior, pooled_chances
from als_cvx.posterior.regression import Fit, Specification, regress
from als_cvx.posterior.residuals import Residuals
from als_cvx.posterior.sites import Sites
from als_cvx.posterior.spread import Spread
from als_cvx.posterior.surface import Surface

Form = tuple[int, int]  # a link, and a basis: on the plain or the log scale of the decision

LINK_CHANCES, BASIS_CHANCES = (0.5, 0.38, 0.12), (0.7, 0.3)
MISMATCH = 1.5  # log odds against a curved link, where the spread does not follow the mean
CLEAR = 9.0  # a squared t statistic that chance rarely reaches
HOPELESS = 5e-3  # a form with a smaller chance is set aside,
REST = 3  # and is tried again only after this many fits
COLD_PASSES, WARM_PASSES, STEPS = 3, 2, 2  # each pass fits the mean, and then the spread
EXTRA_PASSES, UNSETTLED = 1, 0.3  # follow while more than this share of outcomes change form
SPREAD_DEGREE = 3
LEAST_ROOM = 0.1  # of a draw's noise that is taken to show in its residual
ZERO_OFFSET = 0.03  # of the far end, at most
MANY_OUTCOMES = 8
REPEATED = 0.3  # of the draws: that many repeats tell misfit from noise, whatever its spread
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

    surface: Surface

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
        self._varies, self._knows_spread = np.ptp(outcomes, axis=0) > 0, earlier is not None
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
        last_spread = None if earlier is None else earlier.surface.spread
        fewest = COLD_PASSES if earlier is None else WARM_PASSES
        self.choice, chosen = np.zeros(count, np.intp), np.zeros((count, 2))
        for done in range(1, fewest + EXTRA_PASSES + 1):
            self._fit_forms(designs, mean, shape, noise, spread)
            # A poor start may hold a form back, so a first fit waits for as long as it can afford.
            if earlier is not None or done >= (2 if count > MANY_OUTCOMES else fewest + 1):
                self._rest_hopeless()
            mean, noise = self._chosen("mean"), self._noise()
            errors, room = self._errors()
            previous, chosen = chosen, np.array(self.forms)[self.choice]
            settled = (previous != chosen).any(axis=1).mean() <= UNSETTLED
            if done == fewest + EXTRA_PASSES or (done >= fewest and settled):
                break
            spread = spread.refitted(
                sites, mean, np.abs(errors), room, centre, self._size // 2, last_spread
            )
            self._knows_spread = done > 1 or earlier is not None
            before, shape, last_spread = shape, spread(sites.points, mean), spread
            noise = noise.scaled(np.exp(2 * np.log(before / shape).mean(axis=0)))
        self.surface = self._surface(self.choice, [fit.coefficients for fit in self.fits], spread)
        noise_of_draws = errors / spread(sites.points, mean)[sites.of]
        self.residuals = Residuals.as_drawn(noise_of_draws)
        if dimension:
            weights = room.mean(axis=1) / (1 + spread.faintness(mean).sum(axis=1))
            largest = np.abs(errors).max(axis=0) / self.surface(centre[None])[1, 0]
            self.residuals = Residuals.carried(
                noise_of_draws, largest, weights[sites.of], self.distances
            )

    @cached_property
    def distances(self) -> Array:
        """Each draw's squared distance from the centre, in units of the box."""
        basis = self._bases[0]
        offsets = basis.to_unit(self.sites.points) - basis.to_unit(self.centre[None])
        return (offsets**2).sum(axis=1)[self.sites.of]

    @property
    def is_local(self) -> Mask:
        """The outcomes that no polynomial fits over the whole box."""
        return self._noise().remainder > 0

    @property
    def freedom(self) -> Array:
        """The degrees of freedom that are left to show each outcome's noise."""
        return self._chosen("freedom")

    @property
    def responds(self) -> bool:
        """Whether the draws show clearly that some mean or spread moves at all."""
        strengths = np.choose(self.choice, [fit.strength for fit in self.fits])
        spread = self.surface.spread.fit
        return bool((strengths > CLEAR).any() or (spread and (spread.strength > CLEAR).any()))

    def remainder(self, points: Array) -> Array:
        """The variance of what the polynomial leaves out at `points`, over the squared spread."""
        return np.choose(self.choice, [fit.remainder(points, self.centre) for fit in self.fits])

    def at_sites(self) -> Array:
        """The mean at each site, its remainder included, and at most that mean's error."""
        means = self._observed.means - self._chosen("residuals")
        spreads = self.surface.spread(self.sites.points, means)
        return np.array([means, spreads * np.sqrt(self._noise().single / self.sites.counts)])

    def speaks_for(self, point: Array, remainder: float) -> bool:
        """Whether `point` is in the box, with a remainder of at most this share of the noise."""
        inside = ((point >= self.box[0]) & (point <= self.box[1])).all()
        return bool(
            inside and (self.remainder(point[None]) <= remainder * self._noise().single).all()
        )

    def sample(self, rng: np.random.Generator) -> Surface:
        """A response that the draws leave plausible. The outcomes' errors go together."""
        choice = (self.chances.cumsum(axis=0) > rng.random()).argmax(axis=0)
        # The noise's own size is in doubt too, which gives Student's tails.
        freedom = max(float(np.median(self.freedom)), 2.0)
        normals = self.residuals.normals(len(self._bases[0].terms), rng)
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
        surface, count = self.surface, len(self.choice)
        mean, spread = surface(points)
        size = max(self.fits[index].active.shape[1] for index in set(self.choice))
        features, covariance = np.zeros((count, len(points), size)), np.zeros((count, size, size))
        for index in set(self.choice):
            fit, own = self.fits[index], self.choice == index
            used = fit.active.shape[1]
            features[own, :, :used] = fit.basis(points).T[fit.active[own]].swapaxes(1, 2)
            covariance[own, :used, :used] = fit.covariance[own]
        gain = surface.link.gain(mean)
        remainder = self.remainder(points)
        latents = [Latent(features, covariance, gain, gain / spread, self._noise(), remainder)]
        if (bend := surface.spread.fit) is not None:
            features = bend.basis(points).T[bend.active].swapaxes(1, 2)
            ones = np.ones_like(mean) * ~surface.spread.binary
            remainder = bend.remainder(points, self.centre)
            latents.append(Latent(features, bend.covariance, ones, ones, bend.noise, remainder))
        return latents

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
        self, designs: list[Array], mean: Array, shape: Array, noise: Noise, spread: Spread
    ) -> None:
        """Fits each form under one shape of noise, so that their evidence can be compared."""
        repeats = 1 - len(self.sites) / len(self.points)
        # Until the spread is known, a remainder would take the blame for noise that is larger.
        may_be_local = self._varies & (self._knows_spread or repeats >= REPEATED)
        spec = Specification(
            self._observed, shape, self.centre, self._size, spread.binary, may_be_local
        )
        plain = self._links[PLAIN][0]
        possible = [f for f in product(range(3), range(len(designs))) if self._links[f[0]][1].any()]
        self.forms = [form for form in possible if form not in self._resting]
        if not np.any([self._links[form[0]][1] for form in self.forms], axis=0).all():
            self.forms = possible
        if not self._priors:  # the first pass serves only to find the spread
            self.forms = [form for form in self.forms if form[1] == 0]
        self.fits: list[Fit] = []
        evidence, belief = [], []
        for form in self.forms:
            (link, suits), basis = self._links[form[0]], self._bases[form[1]]
            prior = self._priors.get(form) or Prior.initial(basis.terms, len(suits), False)
            link = Link.chosen([plain, link], suits.astype(np.intp))
            fit = regress(spec, basis, designs[form[1]], link, mean, prior, noise, STEPS)
            self.fits.append(fit)
            # Noise that is added tends to come with effects that are added.
            mismatch = (spread.tie == 0) & (form[0] != PLAIN) & (spread.fit is not None)
            evidence.append(
                np.where(suits, fit.evidence.clip(-1e100) - MISMATCH * mismatch, -np.inf)
            )
            belief.append(LINK_CHANCES[form[0]] * BASIS_CHANCES[form[1]])
        self.chances = pooled_chances(np.array(evidence), np.array(belief) / np.sum(belief))
        self.choice = self.chances.argmax(axis=0)
        self._priors |= {form: fit.prior for form, fit in zip(self.forms, self.fits, strict=True)}

    def _rest_hopeless(self) -> None:
        hopeless = min(HOPELESS * np.sqrt(len(self.choice)), 0.05)
        for form, chances in zip(self.forms, self.chances, strict=True):
            if chances.mean() < hopeless:
                self._resting[form] = REST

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


def _bases(points: Array, box: Array) -> list[Basis]:
    """The plain basis, and one on the log scale if some coordinate keeps its sign."""
    two_valued = ((points == box[0]) | (points == box[1])).all(axis=0)
    near, far = np.sort(np.abs(box), axis=0)
    logged = (box[0] * box[1] >= 0) & (far > WIDE_RATIO * near) & ~two_valued
    plain = Basis(terms_for(points.shape[1]), box, two_valued, np.zeros_like(logged), 0 * near)
    if not logged.any():
        return [plain]
    # The log of a range that starts at zero needs an offset: the scale of the smallest draws.
    sizes = np.where(points == 0, far, np.abs(points))
    offset = np.where(near > 0, 0, np.minimum(np.quantile(sizes, 0.1, axis=0), ZERO_OFFSET * far))
    return [plain, replace(plain, logged=logged, offset=offset)]
