"""Fits the mean and the spread in turn: the spread weighs the draws, and the mean gives errors."""

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.response.forms.base import Targets
from als_cvx.response.likelihoods import likelihood_for
from als_cvx.response.likelihoods.base import Fitted, Working
from als_cvx.response.mixture import Contest, Mixture
from als_cvx.response.noise import Noise
from als_cvx.response.regression.basis import bases_for
from als_cvx.response.regression.links import links_for
from als_cvx.response.sites import Groups, Sites
from als_cvx.response.spread import DEGREE, Spread

LEAST_ROOM = 0.1  # the least share of a draw's noise that is taken to show in its residual

# A pass fits the mean, and then the spread.
COLD_PASSES, WARM_PASSES = 3, 2  # without an earlier fit, and with one
EXTRA_PASSES = 1  # at most, while the forms are unsettled
REWORKING_PASSES = 2  # more in a cold fit, whose first pass has no working targets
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


class Fitting:
    """Ends with a `mixture` of the forms, a `spread`, and the likelihoods' `working` values.

    The arguments are those of `Posterior`. The counts of the `sites` leave out what is missing.
    """

    mixture: Mixture
    spread: Spread

    def __init__(
        self,
        sites: Sites,
        outcomes: Array,
        box: Array,
        centre: Array,
        earlier: "Fitting | None",
        signs: Array | None,
        logged: bool,
    ) -> None:
        self.sites, self.outcomes, self.centre = sites, outcomes, centre
        self.observed = sites.observe(outcomes)
        self.likelihoods = [likelihood_for(column, logged) for column in outcomes.T]
        self.reworked = [j for j, one in enumerate(self.likelihoods) if one.reworks and centre.size]
        self.working: dict[int, Working] = {}
        self.bases = bases_for(sites.points, box, signs)
        self.contest: Contest = Contest(None if earlier is None else earlier.contest)
        self._fit(box, signs, earlier)
        self.signed = self.mixture.signed(signs)

    def predict(self, points: Array, groups: Groups | None) -> Array:
        """The mean and the spread, with each point in its own group if `groups` are given."""
        if groups is None:
            mean = self.signed.curve()(points)
        else:
            mean = self.signed.chosen(lambda fit: fit.in_groups(points, groups))
        return np.array([mean, self.spread(points, mean, groups)])

    def stand_ins(self, field: str) -> Array:
        """The outcomes, with that field of `Working` in place of those that have one."""
        values = self.outcomes.copy() if self.working else self.outcomes
        for j, working in self.working.items():
            if (own := getattr(working, field)) is not None:
                values[:, j] = own
        return values

    def errors(self, values: Array) -> tuple[Array, Array]:
        """Each draw's error, and the `room`: the share of a site's noise that a residual shows."""
        sites, errors = self.sites, self.mixture.errors
        room = np.maximum(1 - errors.leverage / sites.counts, LEAST_ROOM)
        if not self.centre.size:  # the draws are the distribution, and must stay as they are
            room = np.ones_like(room)
        residuals = values + (errors.residuals - self.observed.means)[sites.of]
        return residuals / np.sqrt(room)[sites.of], room

    def _fit(self, box: Array, signs: Array | None, earlier: "Fitting | None") -> None:
        sites, warm, count = self.sites, earlier is not None, self.outcomes.shape[1]
        size = _most_terms(count, self.bases[0].terms.dimension)
        fewest = WARM_PASSES if warm else COLD_PASSES + REWORKING_PASSES * bool(self.reworked)
        binary = np.array([one.binary for one in self.likelihoods])
        bases = [(basis, basis(sites.points)) for basis in self.bases]
        links = links_for(self.outcomes, binary)
        self.spread = Spread.constant(self.outcomes, self.bases[0].up_to(DEGREE), binary)
        mean, shape, noise = self._first_guess() if earlier is None else self._guess_from(earlier)
        last_spread, previous = None if earlier is None else earlier.spread, None
        for done in range(1, fewest + EXTRA_PASSES + 1):
            targets = Targets(
                self.observed,
                shape,
                self.centre,
                size,
                binary,
                self._may_be_local(knows_spread=warm or done > SPREAD_PASSES),
                box=box,
                signs=signs,
                start=mean,
                noise=noise,
                additive=(self.spread.power == 0) & (done > 1),
                bases=bases if warm or done > 1 else bases[:1],  # that pass only finds the spread
                links=links,
            )
            self.mixture = mixture = self.contest.compare(targets)
            # A poor start can hold a good form back, so a cold fit drops forms as late as it can.
            if warm or done > fewest or (count > MANY_OUTCOMES and done > 1):
                self.contest.rest_hopeless(mixture)
            settled = previous is not None and mixture.share_changed(previous) <= UNSETTLED
            if done == fewest + EXTRA_PASSES or (done >= fewest and settled):
                return

            mean, (errors, room) = mixture.errors.mean, self.errors(self.stand_ins("targets"))
            self.spread = self.spread.refitted(
                sites, mean, np.abs(errors), room, self.centre, size // 2, last_spread, self.bases
            )
            # The noise is in units of the shape, so a new shape needs it rescaled.
            old_shape, shape = shape, self.spread(sites.points, mean, sites.groups)
            noise = mixture.noise.scaled(np.exp(2 * np.log(old_shape / shape).mean(axis=0)))
            previous, last_spread = mixture, self.spread
            self._rework(mean, self.spread, room, self.working)

    def _rework(self, mean: Array, spread: Spread, room: Array, last: dict[int, Working]) -> None:
        """Renews the working values, given each site's `mean`.

        It does not go by a group's fitted spread, which any outlier in that group has inflated.
        """
        if not self.reworked:
            return
        of, groups = self.sites.of, self.sites.groups
        common = spread(self.sites.points, mean, None if groups is None else groups.unseen())
        points, in_group = self.sites.points[of], None if groups is None else groups.of[of]
        for j in self.reworked:
            own = self.outcomes[:, j], mean[of, j], common[of, j], spread.power[j], room[of, j]
            self.working[j] = self.likelihoods[j].working(
                Fitted(points, *own, in_group), last.get(j)
            )
        self.observed = self.sites.observe(self.stand_ins("targets"))

    def _first_guess(self) -> tuple[Array, Array, Noise]:
        """A first mean and shape of the noise at each site, and a first size of the noise."""
        counts, average = self.sites.counts, self.outcomes.mean(axis=0)
        mean = (counts * self.observed.means + AVERAGE_WEIGHT * average) / (counts + AVERAGE_WEIGHT)
        shape = self.spread(self.sites.points, np.broadcast_to(average, mean.shape))
        variance = NOISE_SHARE * self.outcomes.var(axis=0) / shape[0] ** 2 + LEAST_VARIANCE
        return mean, shape, Noise.independent(variance)

    def _guess_from(self, earlier: "Fitting") -> tuple[Array, Array, Noise]:
        """The same from an earlier fit, which is moved towards any site that contradicts it."""
        sites, spread, noise = self.sites, earlier.spread, earlier.mixture.noise
        mean, shape = earlier.predict(sites.points, sites.groups)
        self._rework(mean, spread, np.ones_like(mean), earlier.working)
        observed = self.observed.means
        larger_mean = np.maximum(np.abs(mean), np.abs(observed)) * np.sign(observed)
        larger_shape = np.maximum(spread(sites.points, larger_mean, sites.groups), shape)
        slack = SLACK * larger_shape * np.sqrt(noise.single / sites.counts)
        mean = np.clip(mean, observed - slack, observed + slack)
        return mean, spread(sites.points, mean, sites.groups), noise

    def _may_be_local(self, knows_spread: bool) -> Mask:
        """The outcomes that may have a remainder.

        Until the spread is known, a region of larger noise would be mistaken for lack of fit.
        """
        replicates = 1 - len(self.sites) / len(self.outcomes)
        return (np.ptp(self.outcomes, axis=0) > 0) & (knows_spread or replicates >= REPEATED)


def _most_terms(outcomes: int, dimension: int) -> int:
    """For each outcome: fewer when there are many, as each has its own system to solve."""
    usual = SOLE_OUTCOME_TERMS / outcomes**TERMS_DECAY
    in_many_dimensions = min(TERMS_PER_COORDINATE * dimension, MOST_TERMS / np.sqrt(outcomes))
    return int(max(usual, in_many_dimensions))
