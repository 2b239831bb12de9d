"""Where to draw when every draw counts: away from the leader only where that repays its cost."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.discrete_search import LOOSE
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.rivals import gain
from als_cvx.errors import SolveError
from als_cvx.methods.auto.candidates import candidate_sites
from als_cvx.methods.auto.design import picked_count
from als_cvx.methods.auto.optimal_design import Predictor, predictors_for
from als_cvx.methods.auto.round import Round
from als_cvx.response.belief import TINY, Response
from als_cvx.task.interface import NoStep

CANDIDATES = 240
FITTED_CANDIDATES = 40  # where each needs a solve, for the decisions that move no outcome


def worthwhile(
    now: Round,
    merit: Merit,
    samples: Sequence[Response],
    plausible: Array,
    box: Array,
    rows: int,
    later: int,
) -> Array:
    """The `rows` decisions whose information is worth the most, net of what they cost.

    `plausible` holds the leader, and then the rival that is best under each of the `samples`.
    A draw costs what it is expected to lose against the leader. It is worth the regret that it
    spares each of the `later` draws. Near a smooth optimum, the gain of a rival is in proportion
    to the variance of its contrast with the leader, so the regret falls as those variances do.
    """
    task, leader, multipliers = now.task, plausible[0], now.step.multipliers
    candidates = np.unique(candidate_sites(task, plausible, box, CANDIDATES), axis=0)
    # One that would fail earns nothing, whatever the fit expects there.
    candidates = candidates[[now.region.failures.trusts(one) for one in candidates]]
    if not task.moving.all():
        candidates = task.rng.permutation(candidates)[:FITTED_CANDIDATES]
    candidates = np.vstack([leader, as_trials(now.descent, merit, leader, candidates)])

    sites = picked_count(task, rows)
    replicates = rows / sites
    predictors = predictors_for(
        now.belief, merit, multipliers, plausible, candidates, replicates, paired=False
    )
    stakes = later * _regrets(merit, multipliers, samples, plausible) / len(samples)
    losses = replicates * _losses(merit, samples, candidates)
    picks = _pick(predictors, stakes, losses, now.region.failures.success(candidates), sites)
    return candidates[np.resize(picks, rows)]


def as_trials(descent: Descent, merit: Merit, leader: Array, points: Array) -> Array:
    """Those of `points` that keep the random constraints as well as the leader does.

    The decisions that move no outcome teach nothing, so each point gets the best ones for it.
    Any trial misses a random equality, which is left to its price in the merit.
    """
    if not len(points):
        return points
    if not descent.task.moving.all():
        points = np.array([_fitted(descent, merit, point) for point in points])
    allowed = merit.shortfall(merit.appraise(leader[None]))
    kept = (merit.shortfall(merit.appraise(points)) <= allowed) | merit.cost.equalities
    return points[kept.all(axis=1)]


def _fitted(descent: Descent, merit: Merit, point: Array) -> Array:
    """`point`, with the decisions that move no outcome at their best for the others."""
    held = descent.holding(descent.task.moving, point)
    # A constraint that ties the two kinds together may have pushed the point out of the box.
    held.box = np.array([np.minimum(held.box[0], point), np.maximum(held.box[1], point)])
    held.alpha = LOOSE * held.alpha
    try:
        return held.step(merit, point, relaxed=False).decision
    except (NoStep, SolveError):  # with so much held, rounding alone can leave no room
        return point


def _losses(merit: Merit, samples: Sequence[Response], candidates: Array) -> Array:
    """What each candidate is expected to lose against the first.

    The best guess overlooks what may go wrong far from the draws, and a few samples may favour
    a candidate by luck. So it is charged the larger of their two losses.
    """
    responses = [merit.response, *samples]
    values = np.array([replace(merit, response=one)(candidates) for one in responses])
    with np.errstate(invalid="ignore"):
        losses = values - values[:, :1]
        expected = np.maximum(losses[0], losses[1:].mean(axis=0))
    expected[0] = 0
    return np.where(np.isfinite(expected), expected, np.inf)


def _regrets(
    merit: Merit, multipliers: Array, samples: Sequence[Response], plausible: Array
) -> Array:
    """By how much each rival's Lagrangian beats the leader's, under its own sample."""
    gains = []
    for sample, rival in zip(samples, plausible[1:], strict=True):
        both = replace(merit, response=sample).appraise(np.array([plausible[0], rival]))
        gains.append(gain(*both.lagrangian(multipliers)))
    return np.array(gains)


def _pick(
    predictors: list[Predictor], stakes: Array, losses: Array, success: Array, sites: int
) -> Indices:
    """One site after another, each the candidate of most net worth. The first is the leader.

    A draw teaches something only with its chance of `success`.
    """
    rivals = slice(1, 1 + len(stakes))  # among the contrasts
    variances = np.sum([one.contrast_variances[rivals] for one in predictors], axis=0).clip(0)
    for predictor in predictors:  # what draws at the leader will show is not worth paying for
        predictor.add(np.zeros(sites, np.intp))
    picks = np.zeros(sites, np.intp)
    for place in range(sites):
        falls = np.sum([one.reductions()[rivals] for one in predictors], axis=0)
        shares = np.clip(falls, 0, variances[:, None]) / (variances[:, None] + TINY)
        picks[place] = (success * (stakes @ shares) - losses).argmax()
        for predictor in predictors:
            predictor.add(picks[place : place + 1])
    return picks
