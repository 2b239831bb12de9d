"""The posteriors of all sources together, as functions of the whole decision."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from als_cvx.arrays import Array, Mask, evenly
from als_cvx.response.chances import Chances
from als_cvx.response.checks import squared_bias
from als_cvx.response.forms.polynomial.groups import Groups
from als_cvx.response.gaps import patterns
from als_cvx.response.likelihoods.counts import whole
from als_cvx.response.likeness import stand_apart
from als_cvx.response.posterior import Posterior
from als_cvx.response.sites import Sites
from als_cvx.response.surface import Surface
from als_cvx.response.thinning import thin
from als_cvx.task.capacity import MOST_FITTED, most_rows, most_sites
from als_cvx.task.dataset import Dataset, Draws
from als_cvx.task.interface import Space
from als_cvx.task.local_model import LocalModel

REACH = 2.0  # the fit spans this many radii on each side of the decision
SITES_PER_SLOPE = 6  # or as far as it takes to hold this many distinct points
LONG_LOG, PILOT_ROWS = 8000, 4000  # a longer log's fit starts from one on this many of its rows
FEWEST_ALONE = 20  # rows of one context that a sample of a log must keep, to fit those alone
LEAST_MEAN = 0.05  # of a positive outcome, in spreads
MOST_LOG_FACTOR = 20  # on its noise, against overflow
ROUNDING = 1e-6  # relative: keeps a draw that lies exactly at the reach
TINY = 1e-300  # keeps a divisor, or the argument of a log, above zero


def has_enough(dataset: Dataset) -> bool:
    return bool(patterns(dataset.draws.outcomes).sum(axis=1).min() >= dataset.dimension + 2)


def learn(
    dataset: Dataset, space: Space, decision: Array, radius: Array, earlier: Posterior | None = None
) -> Posterior:
    """The posterior around `decision`. `radius` has an entry for each of the dataset's inputs.

    Draws that the method placed count if they lie within reach. All other draws always count.
    """
    draws, at = dataset.draws, dataset.locate(decision)
    box = np.array([at, at])
    if dataset.oracle == "adaptive":
        # A decision with equal bounds has no range, to measure a reach by.
        unit = np.where((radius > 0) & (space.lower < space.upper)[dataset.inputs], radius, np.inf)
        steered = slice(len(dataset.inputs))  # no draw is out of reach for its context
        offsets = (np.abs(draws.points - at)[:, steered] / unit).max(axis=1, initial=0)
        # Too few draws are in reach just after the region has narrowed, until new ones come.
        reach = REACH
        for seen in patterns(draws.outcomes):
            firsts = np.unique(draws.points[seen, steered], axis=0, return_index=True)[1]
            nearest = np.sort(offsets[seen][firsts])[: SITES_PER_SLOPE * (len(at) + 2)]
            reach = max(reach, nearest.max(initial=0))
        box[0, steered] = np.maximum(at[steered] - reach * radius, space.lower[dataset.inputs])
        box[1, steered] = np.minimum(at[steered] + reach * radius, space.upper[dataset.inputs])
        draws = draws[offsets <= reach * (1 + ROUNDING)]
    if len(draws) > (most := most_fitted(draws)):
        draws = draws[evenly(len(draws), most)]
    box[0] = np.minimum(box[0], draws.points.min(axis=0))
    box[1] = np.maximum(box[1], draws.points.max(axis=0))
    box[1, box[1] == box[0]] += 1  # the polynomials need a box of some width
    if earlier is None and dataset.oracle == "fixed" and len(draws) > LONG_LOG:
        earlier = _fitted(dataset, draws[evenly(len(draws), PILOT_ROWS)], box, at, None)
    return _fitted(dataset, draws, box, at, earlier)


def most_fitted(draws: Draws) -> int:
    """How many of `draws` one fit takes. Those at the same point need far less memory."""
    coordinates, outcomes = draws.points.shape[1], draws.outcomes.shape[1]
    rows = min(most_rows(coordinates + outcomes), MOST_FITTED)
    sites = most_sites(coordinates, outcomes)
    if sites < min(rows, len(draws)) and sites < len(Sites(draws.points, draws.noise)):
        return sites
    return rows


def _fitted(
    dataset: Dataset, draws: Draws, box: Array, at: Array, earlier: Posterior | None
) -> Posterior:
    """Across the groups, unless the rows of the very context stand apart from the others."""
    signs, robust = dataset.point_signs(), dataset.oracle == "fixed"

    def fit(some: Draws, start: Posterior | None, groups: Groups | None) -> Posterior:
        return Posterior(
            some.points, some.outcomes, some.noise, box, at, start, signs, groups, robust
        )

    if dataset.group is None or draws.groups is None or not np.ptp(draws.groups):
        return fit(draws, earlier, None)
    own = np.zeros(len(draws), bool) if dataset.alike is None else dataset.alike[draws.rows]
    can_be_alone = own.sum() >= FEWEST_ALONE
    if can_be_alone and earlier is not None and earlier.sites.groups is None:
        return fit(draws[own], earlier, None)
    pooled = fit(draws, earlier, Groups(draws.groups, dataset.group))
    if can_be_alone and stand_apart(pooled, own, len(dataset.inputs)):
        return fit(draws[own], None, None)
    return pooled


@dataclass(frozen=True)
class Scenarios:
    """Standardised noise, with a row a scenario and a column an outcome."""

    noise: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)


@dataclass(frozen=True)
class Response:
    """One surface for each source.

    The `positive` outcomes stand in an atom such as log, where one negative scenario would leave
    the domain. Their noise is a factor, and its log is what the scenarios hold.
    """

    datasets: Sequence[Dataset]
    surfaces: Sequence[Surface]
    positive: Mask
    chances: Chances = field(default_factory=Chances)

    def moments(self, decisions: Array) -> Array:
        """The mean and the spread, as 2 × decisions × outcomes."""
        pairs = zip(self.datasets, self.surfaces, strict=True)
        return np.concatenate(
            [surface(dataset.locate(decisions)) for dataset, surface in pairs], axis=2
        )

    def carry(self, moments: Array, scenarios: Scenarios) -> Array:
        """The outcomes that have these `moments`, as decisions × scenarios × outcomes."""
        mean, spread = moments[:, :, None]
        outcomes = mean + spread * scenarios.noise
        if self.positive.any():
            mean, variation = _relative(mean[..., self.positive], spread[..., self.positive])
            factors = np.exp(
                np.minimum(variation * scenarios.noise[:, self.positive], MOST_LOG_FACTOR)
            )
            outcomes[..., self.positive] = (
                mean * factors / (scenarios.weights @ factors + TINY)[:, None]
            )
        return outcomes

    def outcomes(self, decisions: Array, scenarios: Scenarios) -> Array:
        return self.carry(self.moments(decisions), scenarios)

    def local_model(self, decision: Array, scenarios: Scenarios) -> LocalModel:
        pairs = zip(self.datasets, self.surfaces, strict=True)
        tangents = [
            (dataset, *surface.tangent(dataset.locate(decision))) for dataset, surface in pairs
        ]
        moments = np.hstack([values for _, values, _ in tangents])[:, None]
        slopes = np.hstack([dataset.widen(slopes) for dataset, _, slopes in tangents])
        outcomes = self.carry(moments, scenarios)[0]
        mean, spread = moments
        raised = _relative(mean, spread)[0]
        noise = np.where(self.positive, (outcomes - raised) / spread, scenarios.noise)
        return LocalModel(outcomes, scenarios.weights, noise, slopes[0], slopes[1])


class Belief:
    """One posterior for each source. The `restricted` outcomes have a domain to keep to."""

    def __init__(
        self, datasets: Sequence[Dataset], posteriors: Sequence[Posterior], restricted: Mask
    ) -> None:
        datasets = [copy(dataset) for dataset in datasets]  # later draws may add coordinates
        self.datasets, self.posteriors = datasets, posteriors
        ends = np.cumsum([0, *(len(dataset.moves) for dataset in datasets)])
        self.columns = [slice(*pair) for pair in pairwise(ends)]
        self.rows = max(len(posterior.residuals) for posterior in posteriors)
        never_negative = np.concatenate([(one.outcomes >= 0).all(axis=0) for one in posteriors])
        surfaces = [one.surface for one in posteriors]
        self.response = Response(datasets, surfaces, restricted & never_negative)
        self.noises = [
            _noise(posterior, self.response.positive[columns])
            for posterior, columns in zip(posteriors, self.columns, strict=True)
        ]

    def by_source(self) -> Iterator[tuple[Dataset, Posterior, slice]]:
        """Each source's dataset and posterior, and its columns among all the outcomes."""
        return zip(self.datasets, self.posteriors, self.columns, strict=True)

    @cached_property
    def has_counts(self) -> bool:
        """Whether some outcome that the decision moves is a count."""
        return any(whole(one.outcomes).any() for one in self.posteriors if one.points.size)

    @cached_property
    def extent(self) -> Array:
        """The least and the largest value that each outcome has had."""
        ends = [(one.outcomes.min(axis=0), one.outcomes.max(axis=0)) for one in self.posteriors]
        return np.hstack(ends)

    def roughness(self, decisions: Array) -> Array:
        """The standard deviation of what the polynomials leave out, as decisions × outcomes."""
        pairs = zip(self.datasets, self.posteriors, strict=True)
        remainders = np.hstack([one.remainder(dataset.locate(decisions)) for dataset, one in pairs])
        return np.sqrt(remainders) * self.response.moments(decisions)[1]

    def bias(self, decisions: Array) -> Array:
        """The size of any error in the mean that the nearest draws show, in the same layout."""
        pairs = zip(self.datasets, self.posteriors, strict=True)
        squares = [squared_bias(one, dataset.locate(decisions)) for dataset, one in pairs]
        return np.sqrt(np.hstack(squares)) * self.response.moments(decisions)[1]

    def sample(self, rng: np.random.Generator) -> Response:
        surfaces = [one.sample(rng) for one in self.posteriors]
        return replace(self.response, surfaces=surfaces, chances=self.response.chances.sample(rng))

    def scenarios(self, count: int, rng: np.random.Generator) -> Scenarios:
        """At most `count` that stand for all draws. Independent sources meet in random order."""
        count = count if len(self.datasets) > 1 else min(count, self.rows)
        parts, weights = [], np.ones(count)
        for posterior, noise in zip(self.posteriors, self.noises, strict=True):
            rows, own = thin(posterior.residuals.noise, posterior.residuals.weights, count, rng)
            order = rng.permutation(np.arange(count) % len(rows))
            weights *= own[order] / np.bincount(order)[order]
            weights /= weights.sum()
            parts.append(noise[rows[order]])
        noise = np.hstack(parts)
        moving = np.concatenate([dataset.moves.any(axis=1) for dataset in self.datasets])
        noise -= np.where(moving & ~self.response.positive, weights @ noise, 0)
        return Scenarios(noise, weights)

    def resampled(self, scenarios: Scenarios, rng: np.random.Generator) -> Scenarios:
        """A Bayesian bootstrap of the noise's shape. The posterior varies its mean and size."""
        rows = min(posterior.residuals.effective_count for posterior in self.posteriors)
        share = max(rows / len(scenarios), 1)  # draws that each scenario stands for
        weights = scenarios.weights * rng.gamma(share, size=len(scenarios))
        weights /= weights.sum()
        noise, plain = scenarios.noise, ~self.response.positive
        middle = scenarios.weights @ noise
        centred = noise - weights @ noise
        factor = (scenarios.weights @ np.abs(noise - middle)) / (weights @ np.abs(centred) + TINY)
        return Scenarios(np.where(plain, middle + factor * centred, noise), weights)


def constant_belief(belief: Belief, outcomes: Sequence[Array]) -> Belief:
    """With each source giving its `outcomes` whatever the decision."""
    pairs = [constant_source(*pair) for pair in zip(belief.datasets, outcomes, strict=True)]
    datasets, posteriors = zip(*pairs, strict=True)
    return Belief(datasets, posteriors, belief.response.positive)


def constant_source(dataset: Dataset, outcomes: Array) -> tuple[Dataset, Posterior]:
    """A stand-in for `dataset` that gives `outcomes` whatever the decision."""
    none, points = np.zeros(0, np.intp), np.zeros((len(outcomes), 0))
    posterior = Posterior(points, outcomes, np.arange(len(points)), np.zeros((2, 0)), np.zeros(0))
    return Dataset(dataset.oracle, none, none, np.zeros_like(dataset.moves)), posterior


def _relative(mean: Array, spread: Array) -> tuple[Array, Array]:
    """A mean that is kept above zero, and the spread over it."""
    mean = np.maximum(mean, LEAST_MEAN * spread)
    return mean, spread / mean


def _noise(posterior: Posterior, positive: Mask) -> Array:
    if not positive.any():
        return posterior.residuals.noise
    mean, variation = _relative(*posterior.expected)
    factors = np.clip(posterior.outcomes / mean, TINY, 1 + variation * posterior.residuals.limit)
    return np.where(positive, np.log(factors) / variation, posterior.residuals.noise)
