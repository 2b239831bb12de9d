"""Linear terms that give a subproblem the slope which its scenarios do not show.

A tilt has a row for each statistic and a column for each coordinate of the decision.
"""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.counts import carried_counts
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.learner import Learner
from als_cvx.methods.learners import Learners
from als_cvx.methods.setting import Cost

MOST_NUMBERS = 5e7  # in all the evaluations that refine one tilt, which keeps them to seconds


def nudge_within(box: Array, rng: np.random.Generator) -> Array:
    """Steps for one-sided differences. Random signs keep them off any one side of a kink."""
    return 1e-4 * rng.choice([-1, 1], box.shape[1]) * (box[1] - box[0])


def missed_slope(
    cost: Cost, decision: Array, used: LocalModel, better: LocalModel, nudge: Array
) -> Array:
    """The tilt under which the scenarios `used` come to rest where the `better` ones would."""
    with np.errstate(invalid="ignore"):
        tilt = _slopes(cost, decision, better, nudge) - _slopes(cost, decision, used, nudge)
    return _finite(tilt, axis=1)


def shape_tilt(
    learners: Learners, decision: Array, local: LocalModel, box: Array, final: bool
) -> Array | None:
    """The slope that is due to a change in the noise's shape.

    If only mean and spread moved, what a draw costs once carried to `decision` would not depend
    on where it was taken. Counts and skewed outcomes leave a trend, and this is it. For the
    `final` steps, which stay within `box`, counts are kept whole: that is dearer, and exact.
    """
    cost, rng, tilts = learners.setting.cost, learners.setting.rng, []
    for learner, columns in zip(learners, learners.columns, strict=True):
        inputs, surface = learner.feed.inputs, learner.surface
        if not len(inputs):
            continue
        draws = _every_draw(learner, columns, decision, local).raised_to(cost.floor)
        costs = cost.contributions(decision, draws.outcomes, draws.weights)
        tilt = np.zeros((costs.shape[1], len(decision)))
        numbers = max(draws.outcomes.size, costs.size) * (len(decision) + learner.counts.sum())
        refined = final and cost.cheap and numbers <= MOST_NUMBERS
        if refined and (found := carried_counts(surface, learner.feed.locate(decision), rng)):
            counts = {columns.start + column: values for column, values in found.items()}
            costs = cost.contributions(decision, draws.fixed(counts).outcomes, draws.weights)
            nudge = nudge_within(box, rng)
            with np.errstate(invalid="ignore"):
                slopes = _slope_of_counts(cost, decision, draws, counts, costs, nudge)
            tilt[:, inputs] = _finite(slopes, axis=1)[:, inputs]
        tilt[:, inputs] += surface.trend(_finite(costs, axis=0), learner.at)[1][:, : len(inputs)]
        tilts.append(tilt)
    return np.sum(tilts, axis=0) if tilts else None


def _slope_of_counts(
    cost: Cost,
    decision: Array,
    draws: LocalModel,
    counts: dict[int, Array],
    costs: Array,
    nudge: Array,
) -> Array:
    """What whole `counts`, which have these `costs`, add to the slope of the smeared `draws`.

    A count's mean falls by losing arrivals one at a time, each as likely as any other. So the
    cost's slope in that mean is what one arrival adds, on average over all arrivals.
    """
    whole, weights = draws.fixed(counts), draws.weights
    chance = weights @ (whole.outcomes - draws.outcomes)  # the two should have the same means
    smeared = replace(draws, outcomes=draws.outcomes + chance)
    tilt = _slopes(cost, decision, whole, nudge) - _slopes(cost, decision, smeared, nudge)
    for column, values in counts.items():
        fewer = whole.outcomes.copy()
        fewer[:, column] -= values > 0
        added = (weights * values) @ (costs - cost.contributions(decision, fewer, weights))
        if arrivals := weights @ values:
            tilt += np.outer(added / arrivals, draws.mean_slope[column])
    return tilt


def _every_draw(learner: Learner, columns: slice, decision: Array, local: LocalModel) -> LocalModel:
    """All of one source's draws, beside the scenarios of the others, repeated to match."""
    weights = learner.surface.weights
    own = learner.local_model(decision, (np.arange(len(weights)), weights))
    rows = np.arange(len(weights)) % len(local.weights)
    outcomes, noise = local.outcomes[rows], local.noise[rows]
    outcomes[:, columns], noise[:, columns] = own.outcomes, own.noise
    return replace(local, outcomes=outcomes, noise=noise, weights=weights)


def _slopes(cost: Cost, decision: Array, local: LocalModel, nudge: Array) -> Array:
    """The slope of each statistic along each coordinate, over the scenarios of `local`."""
    here, slopes = cost.contributions(decision, local.outcomes, local.weights), []
    for size, step in zip(nudge, np.diag(nudge), strict=True):
        rise = cost.contributions(decision + step, local.after(step), local.weights) - here
        slopes.append(local.weights @ (rise / (size or 1)))
    return np.transpose(slopes)


def _finite(values: Array, axis: int) -> Array:
    """Zero, all along `axis`, for a statistic that some scenario puts outside its domain.

    This comes after any subtraction, as one side of a difference is no correction.
    """
    return np.where(np.isfinite(values).all(axis, keepdims=True), values, 0)
