"""The simplex method on many programs at once gives what a solver gives on each."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import als_cvx as als
from als_cvx.subproblem.recourse_values import _Program
from als_cvx.subproblem.simplex import minima
from tests.workbench import compiled_model, outcome


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("shape", [(2, 2), (5, 9), (12, 6)])
def test_random_programs(shape, degenerate):
    tableaux = np.random.default_rng(0).normal(0.2, 1, (*shape, 80))
    if degenerate:
        tableaux = tableaux.round()
    truth = []
    for table in np.moveaxis(tableaux, 2, 0):
        solution = linprog(table[0, 1:], -table[1:, 1:], table[1:, 0])
        truth.append(table[0, 0] + solution.fun if solution.success else np.nan)
    assert 0 < np.isnan(truth).sum() < len(truth) - 5
    assert minima(tableaux) == pytest.approx(truth, abs=1e-7, nan_ok=True)


# Each takes a decision, an outcome and a free variable of the second stage.
STAGES = {
    "coefficients alone bound it": lambda x, u, y: (cp.sum(y), [cp.multiply(u, y) <= x]),
    "an outcome in the operand": lambda x, u, y: (x @ (y - u), [cp.abs(y) <= 2]),
    "an equality": lambda x, u, y: (x @ y, [u @ y == 3, y >= 0]),
    "a variable beside its product": lambda x, u, y: (x @ y, [y + cp.multiply(u, y) <= 4]),
    "nested": lambda x, u, y: (x @ cp.multiply(u, y), [y >= -1, cp.sum(y) == 1]),
    "a kink": lambda x, u, y: (x @ cp.minimum(u, y) - cp.norm1(y), []),
    "a matrix": lambda x, u, y: (u @ y, [cp.vstack([x, u]) @ y <= 5, y >= 0]),
    "no constraint is left": lambda x, u, y: (x @ y, [y == u]),
    "a divisor": lambda x, u, y: (cp.sum(y / x), [y <= u]),
}


def appraised(stage, decisions, outcomes):
    x, y = cp.Variable(2, bounds=[0.5, 3]), cp.Variable(2)
    revenue, limits = stage(x, outcome(2), y)
    space = compiled_model(-als.E(als.Recourse(cp.Maximize(revenue), limits, over=y)))
    return -space.cost.appraise(decisions, outcomes[:, None], np.ones(1)).costs


@pytest.mark.parametrize("case", STAGES)
def test_a_linear_recourse_is_estimated_exactly_and_with_no_solver(case, monkeypatch):
    decisions, outcomes = np.random.default_rng(0).uniform(0.5, 3, (2, 8, 2))
    truth = []
    for x, u in zip(decisions, outcomes, strict=True):
        revenue, limits = STAGES[case](cp.Constant(x), cp.Constant(u), cp.Variable(2))
        truth.append(cp.Problem(cp.Maximize(revenue), limits).solve(cp.CLARABEL))
    monkeypatch.delattr(_Program, "_solutions")
    assert appraised(STAGES[case], decisions, outcomes) == pytest.approx(truth, abs=1e-6)


def test_an_outcome_with_no_solution_is_charged_as_the_solver_charges_it(monkeypatch):
    def stage(x, u, y):
        return x @ y, [y >= 0, y <= u]

    decisions, outcomes = np.full((3, 2), 2.0), np.array([[1.0, 2], [1, -0.1], [1, -0.2]])
    pivoted = appraised(stage, decisions, outcomes)
    assert pivoted[0] == pytest.approx(6) and pivoted[2] < pivoted[1] < 0
    monkeypatch.setattr("als_cvx.subproblem.tableaux.MOST_COLUMNS", 0)
    assert pivoted == pytest.approx(appraised(stage, decisions, outcomes), rel=1e-5)
