"""The posterior over one source's response, given its draws within a box."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response import gaps
from als_cvx.response.forms.polynomial.basis import bases_for
from als_cvx.response.forms.polynomial.fit import Fit
from als_cvx.response.forms.polynomial.groups import Groups
from als_cvx.response.forms.polynomial.monotone import MonotoneFit
from als_cvx.response.forms.polynomial.regression import Specification
from als_cvx.response.forms.polynomial.variants import Candidates, Comparison
from als_cvx.response.likelihoods.heavy_tails import Screened, group_sizes
from als_cvx.response.noise import Noise
from als_cvx.response.residuals import Residuals
from als_cvx.response.sites import Sites
from als_cvx.response.spread import Spread
from als_cvx.response.surface import Surface

CLEAR = 9.0  # a squared t statistic that chance rarely reaches
SPREAD_DEGREE = 3
LEAST_ROOM = 0.1  # the least share of a draw's noise that is taken to show in its residual
LEAST_FREEDOM = 2.0  # of the t distribution that samples come from
UNLIKELY = 0.02  # the chance of a form, below which only its samples are kept to the signs

# A pass fits the mean, and then the spread.
COLD_PASSES, WARM_PASSES = 3, 2  # without an earlier posterior, and with one
EXTRA_PASSES = 1  # at most, while the forms are unsettled
ROBUST_PASSES = 2  # more in a cold fit, whose first pass the outliers still pull
UNSETTLED = 0.3  # means that more than this share of the outcomes changed form
SPREAD_PASSES = 2  # after this many cold passes, the spread counts as known
REPEATED = 0.3  # with this share of replicates, lack of fit shows even under an unknown spread
MANY_OUTCOMES = 8  # with more, a cold fit is too slow to keep every form to the end

# The first guess.
AVERAGE_WEIGHT = 0.3  # in draws: how hard a site's mean is pulled to the overall average
NOISE_SHARE = 0.2  # of an outcome's variance
LEAST_VARIANCE = 1e-30
SLACK = 3  # standard errors by which the guess may differ from a site's observed mean

# The most terms for each outcome.
SOLE_OUTCOME_TERMS = 96
TERMS_DECAY = 0.17  # the power of the number of outcomes by which that falls
TERMS_PER_COORDINATE = 3
MOST_TERMS = 500  # over the root of the number of outcomes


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
        The draws. Neighbours with equal seeds share their noise. An outcome is NaN where it
        is missing, and the attribute `outcomes` then holds a plausible value.
    box
        The region that the polynomials span. It holds the points.
    centre
        Where the fit must be right, if it cannot be right everywhere.
    earlier
        A posterior on some of the same draws, to start from.
    signs
        Of the mean's slopes, as outcomes × coordinates: 1, -1, 0 for no effect at all, or NaN.
    groups
        Of the draws, such as their shops. The posterior is then that of the wanted one.
    robust
        Whether to limit the pull of outlying draws.
    """

    def __init__(
        self,
        points: Array,
        outcomes: Array,
        seeds: Indices,
        box: Array,
        centre: Array,
        earlier: "Posterior | None" = None,
        signs: Array | None = None,
        groups: Groups | None = None,
        robust: bool = False,
    ) -> None:
        self.seen, outcomes = ~np.isnan(outcomes), gaps.with_stand_ins(outcomes)
        self.points, self.outcomes, self.box, self.centre = points, outcomes, box, centre
        self.seeds, is_whole = seeds, self.seen.all()
        pairing = seeds if is_whole else np.arange(len(seeds))
        self.sites = Sites(points, pairing, groups if points.shape[1] else None)
        self._observed = (self.sites if is_whole else self.sites.counting(self.seen)).observe(
            outcomes
        )
        self._robust = robust and points.shape[1] > 0
        self.screened: Screened = Screened.as_drawn(outcomes)
        self.signs = signs
        self._bases = bases_for(self.sites.points, box, signs)
        self._candidates: Candidates = Candidates(
            self._bases, outcomes, None if earlier is None else earlier._candidates
        )
        comparison, spread = self._fit_mean_and_spread(earlier)
        self._comparison: Comparison = comparison
        self._monotone: list[MonotoneFit] = []
        if signs is not None and (np.abs(signs) == 1).any():
            pairs = zip(comparison.fits, comparison.chances, strict=True)
            self._monotone = [MonotoneFit(fit, signs, chance > UNLIKELY) for fit, chance in pairs]
        self.surface: Surface = self._best_surface(spread)
        self.residuals = self._standardised_errors()
        if not is_whole:
            self._fill_gaps()

    def without_signs(self) -> "Posterior":
        """The same fit, with its slopes free to rise or fall. The zeros stay."""
        free = copy(self)
        free._monotone = []
        free.surface = free._best_surface(self.surface.spread)
        return free

    @cached_property
    def distances(self) -> Array:
        """Each draw's squared distance from the centre, in units of the box."""
        basis = self._bases[0]
        offsets = basis.to_unit(self.sites.points) - basis.to_unit(self.centre[None])
        return (offsets**2).sum(axis=1)[self.sites.of]

    @property
    def fitted(self) -> Array:
        """The mean and the spread of each draw in its own group, as 2 × draws × outcomes."""
        return self._predict(self.sites.points, self.sites.groups)[:, self.sites.of]

    @property
    def expected(self) -> Array:
        """As `fitted`. But if a new group is wanted, a group's deviation counts as noise."""
        if self._wants_new_group:
            return self.surface(self.sites.points)[:, self.sites.of]
        return self.fitted

    @property
    def is_local(self) -> Mask:
        """The outcomes that no polynomial fits over the whole box."""
        return self._comparison.noise.remainder > 0

    @property
    def freedom(self) -> Array:
        """The degrees of freedom that are left to show each outcome's noise."""
        return self._comparison.chosen("freedom")

    @property
    def responds(self) -> bool:
        """Whether the draws show clearly that some mean or spread moves at all."""
        if (self._comparison.chosen("strength") > CLEAR).any():
            return True
        spread = self.surface.spread.fit
        return spread is not None and bool((spread.strength > CLEAR).any())

    def remainder(self, points: Array) -> Array:
        """The variance of what the polynomial leaves out at `points`, over the squared spread."""
        by_form = [fit.remainder(points, self.centre) for fit in self._comparison.fits]
        return np.choose(self._comparison.choice, by_form)

    def at_sites(self) -> Array:
        """The mean at each site, its remainder included, and a bound on its standard error."""
        means = self._observed.means - self._comparison.chosen("residuals")
        if self.sites.groups is not None:
            own = self._predict(self.sites.points, self.sites.groups)[0]
            means += self.surface(self.sites.points)[0] - own
        spreads = self.surface.spread(self.sites.points, means)
        errors = spreads * np.sqrt(self._comparison.noise.single / self._observed.sites.counts)
        return np.array([means, errors])

    def speaks_for(self, point: Array, remainder: float) -> bool:
        """Whether `point` is in the box, with a remainder of at most this share of the noise."""
        inside = ((point >= self.box[0]) & (point <= self.box[1])).all()
        if not inside:
            return False
        allowed = remainder * self._comparison.noise.single
        return bool((self.remainder(point[None]) <= allowed).all())

    def sample(self, rng: np.random.Generator) -> Surface:
        """A response from the posterior. The outcomes' errors are correlated as their noise is."""
        comparison = self._comparison
        choice = (comparison.chances.cumsum(axis=0) > rng.random()).argmax(axis=0)
        # The noise's own size is in doubt too, which gives Student's tails.
        freedom = max(float(np.median(self.freedom)), LEAST_FREEDOM)
        normals = self.residuals.normals(len(self._bases[0].terms), rng)
        normals *= np.sqrt(freedom / rng.chisquare(freedom))
        coefficients = [
            self._sample(index, normals, choice == index) if index in choice else fit.coefficients
            for index, fit in enumerate(comparison.fits)
        ]
        surface = comparison.surface(choice, coefficients, self.surface.spread.sample(rng))
        if not self._robust:
            return surface
        shift = self.screened.level_error * self.residuals.normals(1, rng)[:, 0]
        return replace(surface, shift=shift)

    def latents(self, points: Array) -> list[Latent]:
        """For the mean, and then for the log spread, at `points`."""
        latents = [self.mean_latent(points)]
        spread = self.surface.spread
        if (fit := spread.fit) is not None:
            features = fit.basis(points).columns(fit.active).swapaxes(1, 2)
            # A binary outcome's spread follows from its mean, so it has nothing to learn.
            gain = np.tile(np.where(spread.binary, 0.0, 1.0), (len(points), 1))
            remainder = fit.remainder(points, self.centre)
            latents.append(Latent(features, fit.covariance, gain, gain, fit.noise, remainder))
        return latents

    def mean_latent(self, points: Array) -> Latent:
        """Each outcome's terms come from its own form, padded with zeros to the longest."""
        fits, choice = self._fits, self._comparison.choice
        size = max(fits[index].active.shape[1] for index in set(choice))
        features = np.zeros((len(choice), len(points), size))
        covariance = np.zeros((len(choice), size, size))
        for index in set(choice):
            fit, own = fits[index], choice == index
            used = fit.active.shape[1]
            features[own, :, :used] = fit.basis(points).columns(fit.active, own).swapaxes(1, 2)
            covariance[own, :used, :used] = fit.covariance[own]
        mean, spread = self.surface(points)
        gain = self.surface.link.gain(mean)
        noise = self._comparison.noise
        return Latent(features, covariance, gain, gain / spread, noise, self.remainder(points))

    @property
    def _fits(self) -> list[Fit]:
        """One for each form, kept to any signs. Those of the comparison show the noise."""
        return [one.fit for one in self._monotone] or self._comparison.fits

    @property
    def _wants_new_group(self) -> bool:
        return self.sites.groups is not None and not self.sites.groups.knows_wanted

    def _predict(self, points: Array, groups: Groups | None) -> Array:
        """As `surface`, with each point in its own group."""
        if groups is None:
            return self.surface(points)
        by_form = [fit.offsets(points, groups) for fit in self._comparison.fits]
        level = self.surface.level(points) + np.choose(self._comparison.choice, by_form)
        mean = self.surface.link.mean(level)
        return np.array([mean, self.surface.spread(points, mean, groups)])

    def _best_surface(self, spread: Spread) -> Surface:
        coefficients = [fit.coefficients for fit in self._fits]
        return self._comparison.surface(self._comparison.choice, coefficients, spread)

    def _sample(self, form: int, normals: Array, wanted: Mask) -> Array:
        if self._monotone:
            return self._monotone[form].sample(normals, wanted)
        return self._comparison.fits[form].sample(normals)

    def _fit_mean_and_spread(self, earlier: "Posterior | None") -> tuple[Comparison, Spread]:
        """Fits each in turn, since the spread weighs the draws and the mean gives their errors."""
        sites, warm = self._observed.sites, earlier is not None
        count, dimension = self.outcomes.shape[1], self._bases[0].terms.dimension
        size = _most_terms(count, dimension)
        fewest = WARM_PASSES if warm else COLD_PASSES
        if self._robust and not warm:
            fewest += ROBUST_PASSES
        designs = [basis(sites.points) for basis in self._bases]
        spread = Spread.constant(self.outcomes, self._bases[0].up_to(SPREAD_DEGREE))
        if earlier is None:
            mean, shape, noise = self._guess_from_draws(spread)
            last_spread = None
        else:
            if self._robust:
                self.screened = earlier.screened
                mean = earlier._predict(sites.points, sites.groups)[0]
                self._screen(mean, earlier.surface.spread, np.ones_like(mean))
            mean, shape, noise = self._guess_from_earlier(earlier)
            last_spread = earlier.surface.spread

        previous = None
        for done in range(1, fewest + EXTRA_PASSES + 1):
            local = self._may_be_local(knows_spread=warm or done > SPREAD_PASSES)
            spec = Specification(self._observed, shape, self.centre, size, spread.binary, local)
            comparison = self._candidates.compare(spec, designs, mean, noise, spread)
            # A poor start can hold a good form back, so a cold fit drops forms as late as it can.
            if warm or done > fewest or (count > MANY_OUTCOMES and done > 1):
                self._candidates.rest_hopeless(comparison)
            settled = previous is not None and comparison.share_changed(previous) <= UNSETTLED
            if done == fewest + EXTRA_PASSES or (done >= fewest and settled):
                break

            mean = comparison.chosen("mean")
            errors, room = self._errors(comparison, self.screened.working)
            spread = spread.refitted(
                sites,
                mean,
                np.abs(errors),
                room,
                self.centre,
                size // 2,
                last_spread,
                self._bases,
            )
            # The noise is in units of the shape, so a new shape needs it rescaled.
            old_shape, shape = shape, spread(sites.points, mean, sites.groups)
            noise = comparison.noise.scaled(np.exp(2 * np.log(old_shape / shape).mean(axis=0)))
            previous, last_spread = comparison, spread
            if self._robust:
                self._screen(mean, spread, room)
        return comparison, spread

    def _screen(self, mean: Array, spread: Spread, room: Array) -> None:
        """Renews the working outcomes, given each site's `mean`.

        It does not go by a group's fitted spread, which any freak in that group has inflated.
        """
        of, groups = self.sites.of, self.sites.groups
        common = None if groups is None else groups.unseen()
        fitted = np.array([mean, spread(self.sites.points, mean, common)])[:, of]
        if groups is not None:
            noise = (self.outcomes - fitted[0]) / (fitted[1] * np.sqrt(room[of]))
            fitted[1] *= group_sizes(noise, groups.of[of])
        self.screened = self.screened.renewed(
            self.points, self.outcomes, fitted, spread.tie, room[of]
        )
        self._observed = self.sites.observe(self.screened.working)

    def _guess_from_draws(self, spread: Spread) -> tuple[Array, Array, Noise]:
        """A first mean and shape of the noise at each site, and a first size of the noise."""
        counts, average = self._observed.sites.counts, self.outcomes.mean(axis=0)
        mean = (counts * self._observed.means + AVERAGE_WEIGHT * average) / (
            counts + AVERAGE_WEIGHT
        )
        shape = spread(self.sites.points, np.broadcast_to(average, mean.shape))
        variance = NOISE_SHARE * self.outcomes.var(axis=0) / shape[0] ** 2 + LEAST_VARIANCE
        return mean, shape, Noise.independent(variance)

    def _guess_from_earlier(self, earlier: "Posterior") -> tuple[Array, Array, Noise]:
        """The same from an earlier fit, which is moved towards any site that contradicts it."""
        sites, observed = self._observed.sites, self._observed.means
        spread, noise = earlier.surface.spread, earlier._comparison.noise
        mean, shape = earlier._predict(sites.points, sites.groups)
        larger_mean = np.maximum(np.abs(mean), np.abs(observed)) * np.sign(observed)
        larger_shape = np.maximum(spread(sites.points, larger_mean, sites.groups), shape)
        slack = SLACK * larger_shape * np.sqrt(noise.single / sites.counts)
        mean = np.clip(mean, observed - slack, observed + slack)
        return mean, spread(sites.points, mean, sites.groups), noise

    def _may_be_local(self, knows_spread: bool) -> Mask:
        """The outcomes that may have a remainder.

        Until the spread is known, a region of larger noise would be mistaken for lack of fit.
        """
        varies = np.ptp(self.outcomes, axis=0) > 0
        replicates = 1 - len(self.sites) / len(self.points)
        return varies & (knows_spread or replicates >= REPEATED)

    def _errors(self, comparison: Comparison, outcomes: Array) -> tuple[Array, Array]:
        """Each draw's error, and the `room`: the share of its variance that a residual shows."""
        sites = self._observed.sites
        room = np.maximum(1 - comparison.chosen("leverage") / sites.counts, LEAST_ROOM)
        if not self.points.shape[1]:  # the draws are the distribution, and must stay as they are
            room = np.ones_like(room)
        residuals = outcomes + (comparison.chosen("residuals") - self._observed.means)[sites.of]
        return residuals / np.sqrt(room)[sites.of], room

    def _standardised_errors(self) -> Residuals:
        sites, spread = self.sites, self.surface.spread
        mean = self._comparison.chosen("mean")
        errors, room = self._errors(self._comparison, self.screened.limited)
        sizes = spread(sites.points, mean, sites.groups)[sites.of]
        if self._wants_new_group:
            common, sizes = self.expected
            errors = errors + mean[sites.of] - common
        noise = gaps.borrowed(errors / sizes, self.seen)
        if not self.points.shape[1]:
            return Residuals.as_drawn(noise)
        weights = room.mean(axis=1) / (1 + spread.faintness(mean).sum(axis=1))
        _, central_spread = self.surface(self.centre[None])[:, 0]
        largest = np.abs(errors).max(axis=0, where=self.seen, initial=0) / central_spread
        return Residuals.carried(noise, largest, weights[sites.of], self.distances)

    def _fill_gaps(self) -> None:
        """Puts what the fit expects in place of the stand-ins, which fit no particular point."""
        mean, spread = self.expected
        self.outcomes = gaps.completed(
            self.outcomes, self.seen, mean + spread * self.residuals.noise
        )
        self.screened = Screened.as_drawn(self.outcomes)
        self.residuals = replace(self.residuals, seen=self.seen)


def _most_terms(outcomes: int, dimension: int) -> int:
    """For each outcome: fewer when there are many, as each has its own system to solve."""
    usual = SOLE_OUTCOME_TERMS / outcomes**TERMS_DECAY
    in_many_dimensions = min(TERMS_PER_COORDINATE * dimension, MOST_TERMS / np.sqrt(outcomes))
    return int(max(usual, in_many_dimensions))
