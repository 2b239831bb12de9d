"""Slopes of the cost that a few scenarios do not show. They enter the subproblem as its tilt."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.learner import Learner
from als_cvx.methods.setting import Cost


def sampling_tilt(
    cost: Cost, decision: Array, few: LocalModel, many: LocalModel, nudge: Array
) -> Array:
    """The slope of each statistic over `many` scenarios, less its slope over `few`.

    Evaluating is far cheaper than solving. With this correction a small subproblem comes to
    rest where one with every draw in it would.
    """

    def excess(step: Array) -> Array:
        mine, whole = (
            local.weights @ cost.contributions(decision + step, local.after(step), local.weights)
            for local in (few, many)
        )
        return whole - mine

    with np.errstate(invalid="ignore"):
        rises = np.array([excess(step) - excess(-step) for step in np.diag(nudge)])
    return np.nan_to_num(rises.T / (2 * nudge), posinf=0, neginf=0)


def carried_costs(cost: Cost, decision: Array, local: LocalModel, learner: Learner, at: int) -> Array:
    """What each draw in the learner's window would cost at `decision`.

    Its outcomes start at column `at` of `local`, which supplies those of the other sources.
    """
    surface = learner.surface
    rows = np.arange(len(surface.weights))
    own = learner.local_model(decision, (rows, surface.weights)).outcomes
    outcomes = local.outcomes[rows % len(local.outcomes)]
    outcomes[:, at : at + own.shape[1]] = own
    values = cost.contributions(decision, outcomes, surface.weights)
    return np.where(np.isfinite(values).all(axis=0), values, 0)
