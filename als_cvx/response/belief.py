"""The posteriors of all sources together, as functions of the whole decision."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from als_cvx.arrays import Array, Mask, integral
from als_cvx.response.chances import Chances
from als_cvx.response.posterior import CLEAR, Posterior
from als_cvx.response.surface import Surface
from als_cvx.response.thinning import thin
from als_cvx.task.dataset import Dataset
from als_cvx.task.local_model import LocalModel

COMMON = 0.08  # the share of the likeliest value of a Poisson count with a mean of 25
NARROW = 4.0  # that count's mean absolute deviation
LEAST_MEAN = 0.05  # of a positive outcome, in spreads
MOST_LOG_FACTOR = 20  # on its noise, against overflow
TINY = 1e-300  # keeps a divisor, or the argument of a log, above zero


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
    offset: Array | None = None  # added to the means

    def moments(self, decisions: Array) -> Array:
        """The mean and the spread, as 2 × decisions × outcomes."""
        pairs = zip(self.datasets, self.surfaces, strict=True)
        parts = [surface(dataset.locate(decisions)) for dataset, surface in pairs]
        return self._moved(np.concatenate(parts, axis=2))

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
        moments = self._moved(np.hstack([values for _, values, _ in tangents])[:, None])
        slopes = np.hstack([dataset.widen(slopes) for dataset, _, slopes in tangents])
        outcomes = self.carry(moments, scenarios)[0]
        mean, spread = moments
        raised = _relative(mean, spread)[0]
        noise = np.where(self.positive, (outcomes - raised) / spread, scenarios.noise)
        return LocalModel(outcomes, scenarios.weights, noise, slopes[0], slopes[1])

    def _moved(self, moments: Array) -> Array:
        if self.offset is not None:
            moments[0] += self.offset
        return moments


class Belief:
    """One posterior for each source, learned within `radius`.

    The `restricted` outcomes have a domain to keep to.
    """

    def __init__(
        self,
        datasets: Sequence[Dataset],
        posteriors: Sequence[Posterior],
        restricted: Mask,
        radius: Array,
    ) -> None:
        datasets = [dataset.snapshot() for dataset in datasets]
        self.datasets, self.posteriors, self.radius = datasets, posteriors, radius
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
        return any(one.whole.any() for one in self.posteriors if one.points.size)

    @cached_property
    def extent(self) -> Array:
        """The least and the largest value that each outcome has had."""
        ends = [(one.outcomes.min(axis=0), one.outcomes.max(axis=0)) for one in self.posteriors]
        return np.hstack(ends)

    @cached_property
    def integral(self) -> Mask:
        """The outcomes that have only been whole numbers, of any size."""
        return np.concatenate([integral(one.outcomes) for one in self.posteriors])

    @cached_property
    def coarse(self) -> Mask:
        """Those of them that are far from a continuum at the centre."""
        return np.concatenate([_coarse(one) for one in self.posteriors])

    @property
    def local_share(self) -> float:
        """The share of the outcomes that no form fits over the whole of their box."""
        return float(np.concatenate([one.is_local for one in self.posteriors]).mean())

    def fits(self, datasets: Sequence[Dataset]) -> list[Posterior | None]:
        """Its posteriors, or None for a source whose draws have since gained a coordinate."""
        return [
            posterior if now.has_columns_of(then) else None
            for now, (then, posterior, _) in zip(datasets, self.by_source(), strict=True)
        ]

    def within(self, box: Array) -> Array:
        """The part of `box` that the posteriors span."""
        box = box.copy()
        for dataset, posterior, _ in self.by_source():
            inputs = dataset.inputs
            box[:, inputs] = np.clip(box[:, inputs], *posterior.box[:, : len(inputs)])
        return box

    def misfit(self, decisions: Array, with_bias: bool = True) -> Array:
        """The standard deviation of the lack of fit, as decisions × outcomes."""
        parts = [one.misfit(own.locate(decisions), with_bias) for own, one, _ in self.by_source()]
        return np.asarray(np.hstack(parts) * self.response.moments(decisions)[1])

    def with_chances(self, chances: Chances) -> "Belief":
        belief = copy(self)
        belief.response = replace(self.response, chances=chances)
        return belief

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
    return Belief(datasets, posteriors, belief.response.positive, belief.radius)


def constant_source(dataset: Dataset, outcomes: Array) -> tuple[Dataset, Posterior]:
    """A stand-in for `dataset` that gives `outcomes` whatever the decision."""
    none, points = np.zeros(0, np.intp), np.zeros((len(outcomes), 0))
    posterior = Posterior(points, outcomes, np.arange(len(points)), np.zeros((2, 0)), np.zeros(0))
    return Dataset(dataset.oracle, none, none, np.zeros_like(dataset.moves)), posterior


def _coarse(posterior: Posterior) -> Mask:
    """The whole numbers that are narrow, or have one common value."""
    outcomes, residuals = posterior.outcomes, posterior.residuals
    spread = posterior.surface(posterior.centre[None])[1, 0]
    narrow = spread * (residuals.weights @ np.abs(residuals.noise)) < NARROW
    counts = integral(outcomes)
    for column in np.flatnonzero(counts & ~narrow):
        values = np.unique(outcomes[:, column], return_inverse=True)[1]
        share = np.bincount(values, residuals.weights).max()
        # Among few draws, some value is common by luck.
        counts[column] = share > COMMON + np.sqrt(CLEAR * COMMON / len(outcomes))
    return counts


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
