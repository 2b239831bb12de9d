"""What a mean and a spread leave out: a change in the noise's shape, and that counts are whole."""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.merit import Correction, Merit
from als_cvx.response.belief import Belief, Scenarios, constant_belief
from als_cvx.response.chances import Chances
from als_cvx.response.posterior import Posterior
from als_cvx.response.residuals import MANY_OUTCOMES
from als_cvx.response.trend import trend
from als_cvx.task.interface import Cost
from als_cvx.task.local_model import LocalModel

LEAST_ROWS = 200  # fewer cannot show a change of shape
ROWS_PER_CONTROL = 20
MOST_NUMBERS = 5e7  # in all the evaluations for whole counts, which keeps them to seconds


def shape_correction(
    belief: Belief, merit: Merit, decision: Array, nudges: Array | None, rng: np.random.Generator
) -> Correction | None:
    """The trend in cost that mean and spread do not explain.

    If only those moved, what a draw costs once carried to `decision` would not depend on where
    it was taken. Given `nudges` for differences, counts are kept whole: that is dearer, and exact.
    """
    cost, total = merit.cost, None
    for source, (dataset, posterior, columns) in enumerate(belief.by_source()):
        if not len(dataset.inputs) or len(posterior.residuals) < LEAST_ROWS:
            continue
        draws = belief.response.local_model(decision, _every_draw(belief, source, merit.scenarios))
        costs = cost.contributions(decision, draws.outcomes, draws.weights)
        slope = np.zeros((costs.shape[1], len(decision)))
        evaluations = len(decision) + posterior.whole.sum()
        affordable = max(draws.outcomes.size, costs.size) * evaluations <= MOST_NUMBERS
        if nudges is not None and affordable:
            found = posterior.carried(dataset.locate(decision), draws.weights, rng)
            counts = {columns.start + column: values for column, values in found.items()}
            if counts:
                costs = cost.contributions(decision, draws.fixed(counts).outcomes, draws.weights)
                slopes = _slope_of_counts(cost, decision, draws, counts, costs, nudges)
                slope[:, dataset.inputs] = _finite(slopes.T).T[:, dataset.inputs]
        level, slopes = trend(
            posterior, _unexplained(posterior, _finite(costs)), dataset.locate(decision)
        )
        slope[:, dataset.inputs] += slopes[:, : len(dataset.inputs)]
        total = Correction(decision, level, slope) + total
    return total


def whole_belief(belief: Belief, decision: Array, rng: np.random.Generator) -> Belief:
    """The outcomes at `decision` alone, with every count a whole number.

    Carrying counts from one decision to another smears them, and with them the kinks on which a
    stock or a capacity should come to rest.
    """
    regressed = Chances(belief.response.chances.regressed)  # whole counts need no correction
    return constant_belief(belief, whole_outcomes(belief, decision, rng)).with_chances(regressed)


def whole_outcomes(belief: Belief, decision: Array, rng: np.random.Generator) -> list[Array]:
    """Each source's draws, carried to `decision`, with every count a whole number."""
    others, outcomes = belief.scenarios(1, rng), []
    for source, (dataset, posterior, columns) in enumerate(belief.by_source()):
        local = belief.response.local_model(decision, _every_draw(belief, source, others))
        own = replace(local, outcomes=local.outcomes[:, columns])
        values = own.rounded(posterior.whole).outcomes
        found = posterior.carried(dataset.locate(decision), np.ones(len(values)), rng)
        for column, counts in found.items():
            values[:, column] = counts
        outcomes.append(values)
    return outcomes


def _every_draw(belief: Belief, source: int, others: Scenarios) -> Scenarios:
    """All of one source's draws, beside the scenarios of the others, repeated to match."""
    own = belief.noises[source]
    noise = others.noise[np.arange(len(own)) % len(others)]
    noise[:, belief.columns[source]] = own
    return Scenarios(noise, belief.posteriors[source].residuals.weights)


def _unexplained(posterior: Posterior, costs: Array) -> Array:
    """`costs` less what the noise and its size explain, which the posterior already models."""
    noise = posterior.residuals.noise
    if noise.shape[1] > max(MANY_OUTCOMES, len(noise) / 2):  # the controls would leave little
        return np.zeros_like(costs)
    controls = np.hstack([noise, np.abs(noise)])
    if ROWS_PER_CONTROL * controls.shape[1] > len(noise):
        controls = noise
    controls = controls - controls.mean(axis=0)
    costs = costs - costs.mean(axis=0)
    return costs - controls @ np.linalg.lstsq(controls.T @ controls, controls.T @ costs)[0]


def _slope_of_counts(
    cost: Cost,
    decision: Array,
    draws: LocalModel,
    counts: dict[int, Array],
    costs: Array,
    nudges: Array,
) -> Array:
    """What whole `counts`, which have these `costs`, add to the slope of the smeared `draws`.

    A count's mean falls by losing arrivals one at a time, each as likely as any other. So the
    cost's slope in that mean is what one arrival adds, on average over all arrivals.
    """
    exact, weights = draws.fixed(counts), draws.weights
    mean_gap = weights @ (exact.outcomes - draws.outcomes)  # the two should have the same means
    smeared = replace(draws, outcomes=draws.outcomes + mean_gap)
    with np.errstate(invalid="ignore"):
        slope = _slopes(cost, decision, exact, nudges) - _slopes(cost, decision, smeared, nudges)
        for column, values in counts.items():
            fewer = exact.outcomes.copy()
            fewer[values > 0, column] -= 1
            added = (weights * values) @ (costs - cost.contributions(decision, fewer, weights))
            if arrivals := weights @ values:
                slope += np.outer(added / arrivals, draws.mean_slope[column])
    return slope


def _slopes(cost: Cost, decision: Array, local: LocalModel, nudges: Array) -> Array:
    """The slope of each statistic along each coordinate, over the scenarios of `local`."""
    here, slopes = cost.contributions(decision, local.outcomes, local.weights), []
    for size, step in zip(nudges, np.diag(nudges), strict=True):
        rise = cost.contributions(decision + step, local.after(step), local.weights) - here
        slopes.append(local.weights @ (rise / (size or 1)))
    return np.transpose(slopes)


def _finite(values: Array) -> Array:
    """Zero for a statistic, a column, that some scenario puts outside its domain."""
    return np.where(np.isfinite(values).all(axis=0), values, 0)
