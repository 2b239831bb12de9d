"""The quantities that new draws should pin down, and how they depend on the outcomes.

There is a contrast for the incumbent's Lagrangian, one for each rival's Lagrangian less the
incumbent's, and one for the incumbent's random constraints, weighted by their multipliers.
"""

import numpy as np

from als_cvx.arrays import Array, blocks
from als_cvx.decisions.merit import Merit

LEVEL_WEIGHT = 0.02  # of the incumbent's own value, where each difference has weight one
SPREAD_STEP = 0.05  # the step of the finite differences, in spreads
MEAN_STEP = 1e-6  # of the mean, added to its step in case there is no spread


def contrast_gradients(merit: Merit, multipliers: Array, plausible: Array) -> Array:
    """The contrasts' derivatives by each outcome's mean and log spread, at each decision.

    As 2 × contrasts × decisions × outcomes. The incumbent is the first of the `plausible`.
    """
    contrasts = _contrasts(*_slopes(merit, multipliers, plausible))
    return np.array(np.split(contrasts, 2, axis=2))


def chance_gradient(merit: Merit, multipliers: Array, plausible: Array, place: int) -> Array:
    """The same by the regressed chance of the event at `place`, as contrasts × decisions × 1."""
    outcomes = merit.response.outcomes(plausible, merit.scenarios)
    chances = merit.response.chances(plausible)
    steps = SPREAD_STEP * chances[place] * (1 - chances[place])
    before, after = (
        merit.cost.appraise(plausible, outcomes, merit.scenarios.weights, None, given)
        for given in (chances, chances | {place: chances[place] + steps})
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        rises = [after.costs - before.costs, (after.excess - before.excess) @ multipliers]
        slopes = np.array(rises) / steps
    return _contrasts(*np.where(np.isfinite(slopes), slopes, 0)[..., None])


def sensitivity(merit: Merit, multipliers: Array, decision: Array) -> Array:
    """The Lagrangian's derivative by each outcome's mean."""
    return np.split(_slopes(merit, multipliers, decision[None]).sum(axis=0)[0], 2)[0]


def _contrasts(of_cost: Array, of_constraints: Array) -> Array:
    count = len(of_cost)
    coefficients = np.eye(count)
    coefficients[:, 0] = -1
    coefficients[0, 0] = LEVEL_WEIGHT
    lagrangians = coefficients[:, :, None] * (of_cost + of_constraints)
    constraints = np.zeros_like(lagrangians[:1])
    constraints[0, 0] = count * of_constraints[0]  # weighs as much as all the others together
    return np.concatenate([lagrangians, constraints])


def _slopes(merit: Merit, multipliers: Array, decisions: Array) -> Array:
    """Forward differences of the cost, and of the constraints weighted by their multipliers.

    Each has a row a decision, and a column for each outcome's mean and then for each log spread.
    """
    moments = merit.response.moments(decisions)
    mean, spread = moments
    count, outcomes = mean.shape
    mean_steps = SPREAD_STEP * spread + MEAN_STEP * np.abs(mean)
    steps = np.hstack([mean_steps, np.full_like(mean_steps, SPREAD_STEP)])

    variants = 1 + 2 * outcomes  # nothing moved, then each mean, then each spread
    values = np.empty((2, count, variants))
    for part in blocks(variants, count * (2 * outcomes + decisions.shape[1])):
        kinds, columns = np.divmod(np.arange(variants)[part] - 1, outcomes)
        moved = np.tile(moments[:, :, None], (1, 1, len(kinds), 1))
        means, spreads = np.flatnonzero(kinds == 0), np.flatnonzero(kinds == 1)
        moved[0, :, means, columns[means]] += mean_steps.T[columns[means]]
        moved[1, :, spreads, columns[spreads]] *= 1 + SPREAD_STEP

        repeated = np.repeat(decisions, len(kinds), axis=0)
        appraisal = merit.appraise(repeated, moved.reshape(2, -1, outcomes))
        found = np.array([appraisal.costs, appraisal.excess @ multipliers])
        values[..., part] = found.reshape(2, count, -1)
    with np.errstate(invalid="ignore"):
        slopes = (values[..., 1:] - values[..., :1]) / steps
    return np.where(np.isfinite(slopes), slopes, 0)
