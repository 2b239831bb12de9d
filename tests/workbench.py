"""Tools for testing the modelling layer and the subproblem without any method."""

import cvxpy as cp
import numpy as np

import als_cvx as als
from als_cvx.compiled import CompiledModel
from als_cvx.modeling.model import Model
from als_cvx.subproblem.solvers import Solver
from als_cvx.task.local_model import LocalModel


def never(*decisions, rng=None):
    raise AssertionError("A draw was made.")


def outcome(shape=(), depends_on=None, **options):
    """An Uncertain with a source of its own, which fails the test if it is called."""
    return als.Uncertain(shape, source=als.Simulator(never), depends_on=depends_on, **options)


def compiled_model(objective, constraints=(), solver=cp.CLARABEL, **solver_options):
    """A bare expression is minimised."""
    if isinstance(objective, cp.Expression):
        objective = cp.Minimize(objective)
    space = CompiledModel(Model(objective, constraints))
    space.subproblem.configure(Solver(solver, solver_options), varying=True)
    return space


def scenarios(outcomes, slope, spread_slope=None, noise=None, weights=None):
    """A local model, with equal weights and a constant spread unless they are given."""
    outcomes = np.array(outcomes, dtype=float).reshape(len(outcomes), -1)
    slope = np.array(slope, dtype=float).reshape(outcomes.shape[1], -1)
    return LocalModel(
        outcomes,
        np.full(len(outcomes), 1 / len(outcomes)) if weights is None else weights,
        np.zeros_like(outcomes) if noise is None else noise,
        slope,
        np.zeros_like(slope) if spread_slope is None else spread_slope,
    )


def optimum(cost, constraints=()):
    """The least value of a freshly written cvxpy problem."""
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    assert problem.status.startswith(cp.OPTIMAL)
    return problem.value


def market(price, rng):
    """Demand whose mean is 20 - 1.5 price, so that (price - 2) demand peaks at 23 / 3."""
    return 20 - 1.5 * price + 2 * rng.standard_normal(np.shape(price))
