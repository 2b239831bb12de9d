"""A response surface: one Sobol design, a quadratic for each outcome, then the known cost."""

import numpy as np
from sklearn.linear_model import RidgeCV

from models.benchmarks.cases.base import Array
from models.benchmarks.peers import BlackBox
from models.benchmarks.surrogates.design import first_design
from models.benchmarks.surrogates.known_cost import KnownCost, Response, Sample

PENALTIES = np.logspace(-6, 3, 19)
DRAWS_PER_TERM = 1.5  # the least that allows more than the linear terms
DESCENTS = 4


def terms(inputs: Array) -> Array:
    """The linear terms, then the squares, then the products of two inputs."""
    centred = 2 * inputs - 1
    first, second = np.triu_indices(inputs.shape[1], 1)
    return np.hstack([centred, centred**2, centred[:, first] * centred[:, second]])


def fit(inputs: Array, outcomes: Array) -> Response:
    """Ridge regression. Leave-one-out error picks each outcome's penalty and kinds of term.

    That error is erratic for a fit that nearly interpolates, so no such fit is offered.
    """
    columns, size = terms(inputs), inputs.shape[1]
    counts = [size]
    counts += [n for n in (2 * size, columns.shape[1]) if DRAWS_PER_TERM * n <= len(inputs)]
    weights = np.zeros((columns.shape[1], outcomes.shape[1]))
    intercepts = np.zeros(outcomes.shape[1])
    for index, outcome in enumerate(outcomes.T):
        ridges = [RidgeCV(PENALTIES).fit(columns[:, :count], outcome) for count in counts]
        best = max(ridges, key=lambda fitted: fitted.best_score_)
        weights[: len(best.coef_), index] = best.coef_
        intercepts[index] = best.intercept_
    return lambda new: terms(new) @ weights + intercepts


def solve(box: BlackBox) -> Array:
    sample = Sample(box, first_design(box, box.budget))
    return KnownCost(sample, fit(sample.inputs, sample.outcomes)).minimiser(DESCENTS)
