"""The posterior over one source's response. Nothing in it depends on the forms that it holds."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Indices, Mask, blocks
from als_cvx.response import gaps
from als_cvx.response.fitting import Fitting
from als_cvx.response.noise import Latent
from als_cvx.response.residuals import Residuals
from als_cvx.response.sites import Groups, Sites
from als_cvx.response.surface import Surface

CLEAR = 9.0  # a squared t statistic that chance rarely reaches
LEAST_SIZE = 1e-150  # guards a division
LEAST_FREEDOM = 2.0  # of the t distribution that samples come from
USUAL_TERMS = 100  # of one outcome, for sizing blocks
NEAR_SHARE = 0.2  # of the draws, nearest first, that show the fit's bias at a point
TESTED_SHARES, FEWEST_TESTED = (0, 0.03, 0.1, 0.3), 3  # likewise at the centre, and the least draws


class Posterior:
    """Each outcome's mean and spread, with the uncertainty of both.

    Parameters
    ----------
    points, outcomes, seeds
        The draws. Neighbours with equal seeds share their noise. An outcome is NaN where it
        is missing, and the attribute `outcomes` then holds a plausible value.
    box
        The region that the fit spans. It holds the points.
    centre
        Where the fit must be right, if it cannot be right everywhere.
    earlier
        A posterior on some of the same draws, to start from.
    signs
        Of the mean's slopes, as outcomes × coordinates: 1, -1, 0 for no effect at all, or NaN.
    groups
        Of the draws, such as their shops. The posterior is then that of the wanted one.
    logged
        Whether the draws are the rows of a log.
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
        logged: bool = False,
    ) -> None:
        self.seen, self.outcomes = ~np.isnan(outcomes), gaps.with_stand_ins(outcomes)
        self.points, self.seeds, self.box, self.centre, self.signs = (
            points,
            seeds,
            box,
            centre,
            signs,
        )
        self.groups, is_whole = groups if points.shape[1] else None, self.seen.all()
        self.sites = Sites(points, seeds if is_whole else np.arange(len(seeds)), self.groups)
        counted = self.sites if is_whole else self.sites.counting(self.seen)
        warm = None if earlier is None else earlier.fitting
        self.fitting: Fitting = Fitting(counted, self.outcomes, box, centre, warm, signs, logged)
        self._forms = self.fitting.signed
        self.surface = Surface(self._forms.curve(), self.fitting.spread)
        self.winsorised = self.fitting.stand_ins("winsorised")
        self.residuals = self._standardised_errors()
        if not is_whole:  # what the fit expects replaces the stand-ins, which fit no point
            mean, spread = self.expected
            guesses = mean + spread * self.residuals.noise
            self.outcomes = self.winsorised = gaps.completed(self.outcomes, self.seen, guesses)
            self.residuals = replace(self.residuals, seen=self.seen)

    @cached_property
    def distances(self) -> Array:
        """Each draw's squared distance from the centre, in units of the box."""
        basis = self.fitting.bases[0]
        offsets = basis.to_unit(self.sites.points) - basis.to_unit(self.centre[None])
        return (offsets**2).sum(axis=1)[self.sites.of]

    @property
    def fitted(self) -> Array:
        """The mean and the spread of each draw in its own group, as 2 × draws × outcomes."""
        return self.fitting.predict(self.sites.points, self.sites.groups)[:, self.sites.of]

    @property
    def expected(self) -> Array:
        """As `fitted`. But if a new group is wanted, a group's deviation counts as noise."""
        if self._wants_new_group:
            return self.surface(self.sites.points)[:, self.sites.of]
        return self.fitted

    @property
    def outliers(self) -> Mask:
        """The values that lie far from the rest, as draws × outcomes."""
        found = np.zeros(self.outcomes.shape, bool)
        for j, working in self.fitting.working.items():
            found[:, j] = False if working.outliers is None else working.outliers
        return found

    @cached_property
    def varies(self) -> Mask:
        return np.asarray(np.ptp(self.outcomes, axis=0) > 0)

    @property
    def whole(self) -> Mask:
        """The outcomes that are counts."""
        return np.array([one.whole for one in self.fitting.likelihoods])

    @property
    def is_local(self) -> Mask:
        """The outcomes that no form fits over the whole box."""
        return self._forms.noise.remainder > 0

    @property
    def freedom(self) -> Array:
        """The degrees of freedom that are left to show each outcome's noise."""
        return self._forms.errors.freedom

    @property
    def responds(self) -> bool:
        """Whether the draws show clearly that some mean or spread moves at all."""
        if (self.fitting.mixture.chosen(lambda fit: fit.strength()) > CLEAR).any():
            return True
        spread = self.surface.spread.fit
        return spread is not None and bool((spread.strength > CLEAR).any())

    def lengths(self, point: Array) -> Array:
        """Each coordinate's length scale at `point`, or infinity if only the box gives one."""
        return np.min([fit.lengths(point) for fit, _ in self._forms.used()], axis=0)

    def misfit(self, points: Array, with_bias: bool = True) -> Array:
        """The standard deviation of the lack of fit at `points`, in spreads.

        A local fit has its remainder. A global one supposes that one of its forms is right. At a
        kink none is, and the nearest residuals average further from zero than their noise explains.
        That is its bias.
        """
        if not with_bias or not self.centre.size or self.is_local.all():
            return np.sqrt(self._remainder(points))
        noise_variance = self.residuals.weights @ self.residuals.noise**2
        width, squares = np.ptp(self.box, axis=0), []
        for part in blocks(len(points), self.points.size + self.outcomes.shape[1] * USUAL_TERMS):
            distances = (((self.points - points[part, None]) / width) ** 2).sum(axis=2)
            near = distances <= np.quantile(distances, NEAR_SHARE, axis=1, keepdims=True)
            counts, latent = near.sum(axis=1, keepdims=True), self.mean_latent(points[part])
            of_fit = ((latent.features @ latent.covariance) * latent.features).sum(axis=2).T
            by_chance = np.maximum(noise_variance / counts - of_fit / latent.shape**2, 0)
            bias = np.maximum((near @ self._misses / counts) ** 2 - by_chance, 0)
            squares.append(np.where(self.is_local, latent.remainder, bias))
        return np.sqrt(np.vstack(squares))

    def central_bias(self, weights: Array) -> float:
        """The largest t statistic of the error near the centre, in a weighted sum of outcomes.

        Many far draws can hold a form to a shape that is wrong just where it matters.
        """
        sites, residuals = self.sites, self.residuals
        scale = weights * self.surface(self.centre[None])[1, 0]
        usual = np.sqrt(residuals.weights @ (residuals.noise @ scale) ** 2) + LEAST_SIZE
        near = self.distances <= np.quantile(self.distances, TESTED_SHARES)[:, None]
        # A replayed pair holds the same noise twice, which doubles its share of a sum's variance.
        copies = np.where(sites.of >= sites.firsts.start, 2, 1)
        t = np.abs(near @ (self._misses @ scale)) / (usual * np.sqrt(near @ copies))
        return float(t[near.sum(axis=1) >= FEWEST_TESTED].max(initial=0))

    def speaks_for(self, point: Array, remainder: float) -> bool:
        """Whether `point` is in the box, with a remainder of at most this share of the noise."""
        if not ((point >= self.box[0]) & (point <= self.box[1])).all():
            return False
        return bool((self._remainder(point[None]) <= remainder * self._forms.noise.single).all())

    def sample(self, rng: np.random.Generator) -> Surface:
        """A response from the posterior. The outcomes' errors are correlated as their noise is."""
        freedom = max(float(np.median(self.freedom)), LEAST_FREEDOM)

        def normals(count: int) -> Array:
            """The noise's own size is in doubt too, which gives Student's tails."""
            drawn = self.residuals.normals(count, rng) * np.sqrt(freedom / rng.chisquare(freedom))
            return np.asarray(drawn * self.varies[:, None])  # else rounding would pass for doubt

        surface = Surface(self._forms.sample(rng, normals), self.surface.spread.sample(rng))
        if not (working := self.fitting.working):
            return surface
        errors = np.zeros(self.outcomes.shape[1])
        errors[list(working)] = [one.level_error for one in working.values()]
        return replace(surface, shift=errors * self.residuals.normals(1, rng)[:, 0])

    def latents(self, points: Array) -> list[Latent]:
        """For the mean, and then for any log spread, at `points`."""
        of_spread = self.surface.spread.latent(points, self.centre)
        return [self.mean_latent(points), *([] if of_spread is None else [of_spread])]

    def mean_latent(self, points: Array, signed: bool = True) -> Latent:
        """Unless `signed`, it is as if no rise or fall had been declared. The zeros stay."""
        forms = self._forms if signed else self.fitting.mixture
        spread = self.surface.spread(points, forms.curve()(points))
        return Latent(*forms.linearised(points), spread, forms.noise, self._remainder(points))

    def carried(self, at: Array, weights: Array, rng: np.random.Generator) -> dict[int, Array]:
        """By column, each draw's value at the point `at`, for the counts that can be carried."""
        if not (self.centre.size and self.whole.any()):
            return {}
        means, wanted, found = self.expected[0], self.surface(at[None])[0, 0], {}
        for j in np.flatnonzero(self.whole).tolist():
            likelihood = self.fitting.likelihoods[j]
            found[j] = likelihood.carried(self.outcomes[:, j], means[:, j], wanted[j], weights, rng)
        return {j: values for j, values in found.items() if values is not None}

    @cached_property
    def _misses(self) -> Array:
        """Of each draw, in spreads."""
        mean, spread = self.fitted
        return np.asarray((self.winsorised - mean) / spread)

    @property
    def _wants_new_group(self) -> bool:
        return self.groups is not None and not self.groups.knows_wanted

    def _remainder(self, points: Array) -> Array:
        return self._forms.chosen(lambda fit: fit.remainder(points, self.centre))

    def _standardised_errors(self) -> Residuals:
        sites, spread, mean = self.sites, self.surface.spread, self._forms.errors.mean
        errors, room = self.fitting.errors(self.winsorised)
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
