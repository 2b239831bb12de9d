"""What decisions may plausibly cost. Every margin, interval, range and band comes from here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.decisions.merit import Merit, joined
from als_cvx.response.belief import Belief, Scenarios
from als_cvx.response.surface import Surface
from als_cvx.task.interface import Appraisal

ONE_DEVIATION = 0.6827  # the share of a normal distribution that lies within it
WILD = 3.0  # standard deviations: a larger error counts as only this


@dataclass(frozen=True)
class World:
    """One plausible world."""

    surfaces: list[Surface]
    misfit: Array  # each outcome's lack of fit, in its standard deviations
    seed: int  # of the bootstrap of the noise's shape, and of any regressed chances


def draw_samples(belief: Belief, count: int, rng: np.random.Generator) -> list[World]:
    outcomes, posteriors = len(belief.response.positive), belief.posteriors
    return [
        World([one.sample(rng) for one in posteriors], rng.standard_normal(outcomes), int(seed))
        for seed in rng.integers(2**63, size=count)
    ]


def cost_samples(
    belief: Belief,
    merit: Merit,
    samples: Sequence[World],
    decisions: Array,
    others: Sequence[Scenarios] = (),
    with_bias: bool = True,
) -> Appraisal:
    """`merit` at the `decisions` under each of the `samples`, which make the leading axis.

    Where its scenarios are only some of the draws, `others` like them take turns with them.
    `with_bias` is as in `Posterior.misfit`.
    """
    misfit, parts = belief.misfit(decisions, with_bias), []
    for sample, sampled in zip(samples, _under(belief, merit, samples, others), strict=True):
        moments = sampled.response.moments(decisions)
        moments[0] += sample.misfit * misfit
        parts.append(sampled.appraise(decisions, moments))
    return joined(parts, np.stack)


def sampled_merits(
    belief: Belief, merit: Merit, samples: Sequence[World], anchor: Array
) -> list[Merit]:
    """The same as functions to minimise. Lack of fit has no slope, so it is that at `anchor`."""
    misfit = belief.misfit(anchor[None])[0]
    return [
        replace(sampled, response=replace(sampled.response, offset=sample.misfit * misfit))
        for sample, sampled in zip(samples, _under(belief, merit, samples, ()), strict=True)
    ]


def deviation(plausible: Array, believed: Array) -> Array:
    """A standard deviation from the samples' mean error, winsorised so that no wild one decides.

    It varies less from seed to seed than a quantile, whose noise would sway a close choice.
    """
    with np.errstate(invalid="ignore"):
        errors = np.abs(plausible - believed)
    most, known = WILD * quantile_deviation(plausible, believed, ONE_DEVIATION), np.isfinite(errors)
    mean = np.fmin(errors, most).sum(axis=0, where=known) / known.sum(axis=0).clip(1)
    return np.where(np.isfinite(most), np.sqrt(np.pi / 2) * mean, np.inf)


def quantile_deviation(plausible: Array, believed: Array, share: float) -> Array:
    """The standard deviation of a normal that holds the same `share` of the samples' errors.

    Samples that are undefined are left out, and with fewer than two others it is infinite.
    """
    with np.errstate(invalid="ignore"):
        errors = np.sort(np.abs(plausible - believed), axis=0)  # those that are not finite go last
        count = np.isfinite(errors).sum(axis=0, keepdims=True)
        place = np.minimum(share * (count + 1), count).clip(1) - 1  # right for one more sample
        low, high = (
            np.take_along_axis(errors, f(place).astype(int), 0) for f in (np.floor, np.ceil)
        )
        quantile = np.where(count > 1, low + place % 1 * (high - low), np.inf)[0]
    return np.asarray(quantile / special.ndtri((1 + share) / 2))


def _under(
    belief: Belief, merit: Merit, samples: Sequence[World], others: Sequence[Scenarios]
) -> Iterator[Merit]:
    sets = [merit.scenarios, *others]
    for turn, sample in enumerate(samples):
        rng = np.random.default_rng(sample.seed)
        scenarios = belief.resampled(sets[turn % len(sets)], rng)
        chances = merit.response.chances.sample(rng)
        response = replace(merit.response, surfaces=sample.surfaces, chances=chances)
        yield replace(merit, response=response, scenarios=scenarios)
