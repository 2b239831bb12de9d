"""Where to draw once there is a fit: one site after another, each the best by an acquisition."""

import math

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.methods.auto.acquisition import Acquisition, Question
from als_cvx.methods.auto.predictor import Predictor, predictors_for
from als_cvx.methods.auto.sites import deal_rows
from als_cvx.methods.interface import Request

MOST_UPDATES = 25  # of the covariance in one round; each may add several distinct sites


def design(question: Question, acquisition: Acquisition) -> Request:
    """The variances that it goes by are to first order in the posterior's coefficients."""
    last, points, rows = question.last, acquisition.candidates, question.rows
    replicates = max(rows - acquisition.at_incumbent, 1) / max(acquisition.sites, 1)
    predictors = predictors_for(last, question.plausible, points, replicates, acquisition.paired)
    singles, pairs = pick(predictors, acquisition, last.failures.success(points), replicates)
    return deal_rows(points[pairs], points[singles], points[:1], acquisition.at_incumbent, rows)


def pick(
    predictors: list[Predictor], acquisition: Acquisition, success: Array, replicates: float
) -> tuple[Indices, Indices]:
    """The candidates to draw at alone, and those to draw at in pairs.

    A draw teaches something only with its chance of `success`.
    """
    count, pair_count, sites = len(success), len(success) // 2, acquisition.sites
    singles: list[int] = list(acquisition.given)
    pairs: list[int] = []
    experiments, first = [*singles, *acquisition.assumed], _variances(predictors)
    per_update = 1 if acquisition.repeats else math.ceil(sites / MOST_UPDATES)
    while (left := sites - len(singles) - 2 * len(pairs)) > 0:
        for predictor in predictors:
            predictor.add(np.array(experiments, np.intp))
        reductions = np.sum([one.reductions() for one in predictors], axis=0)
        worth = acquisition.worth(first, _variances(predictors), reductions)
        scores = success * worth[:count] - replicates * acquisition.costs
        if acquisition.paired and left >= 2:
            # A pair takes two sites, and gives both a sum and a difference.
            per_site = worth[count:].reshape(2, pair_count).mean(axis=0)
            scores = np.r_[scores, per_site * success.reshape(pair_count, 2).min(axis=1)]
            scores[count + np.array(pairs, np.intp)] = -np.inf
        if not acquisition.repeats:
            scores[singles] = -np.inf
        experiments = []
        for choice in np.argsort(-scores, kind="stable")[: max(min(per_update, left // 2), 1)]:
            if choice < count:
                singles.append(choice)
                experiments.append(choice)
            else:
                pairs.append(choice - count)
                experiments += [choice, choice + pair_count]
    members = [2 * pair + side for pair in pairs for side in (0, 1)]
    return np.array(singles, np.intp), np.array(members, np.intp)


def _variances(predictors: list[Predictor]) -> Array:
    return np.asarray(np.sum([one.contrast_variances for one in predictors], axis=0).clip(0))
