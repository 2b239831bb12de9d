"""A large offset in a decision or an outcome changes neither the step nor the answer."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from tests.workbench import compiled_model, outcome, scenarios


def overtime(excess):
    hours = cp.Variable(nonneg=True)
    return als.Recourse(cp.Minimize(3 * hours), [hours >= excess], over=hours)


# Costs of a decision x and an outcome u, each measured from its own offset.
COSTS = {
    "square": lambda x, u: als.E(cp.square(u - 21)),
    "distance": lambda x, u: als.E(cp.abs(u - 2 * x)) + cp.square(x - 3),
    "tail": lambda x, u: als.CVaR(cp.square(u - 21), 0.5) + x,
    "domain": lambda x, u: 2 * x - als.E(9 * cp.sqrt(u - 14.5)),
    "recourse": lambda x, u: als.E(overtime(16 - u)) + x,
}


def step(cost, low, level):
    x = cp.Variable(bounds=[low, low + 10])
    space = compiled_model(cost(x - low, outcome((), x) - level))
    local = scenarios(level + np.array([14.0, 15.0, 15.5, 17.0]), [3.0])
    taken = space.subproblem.step(np.array([low + 5.0]), local, 4.0)
    return taken.decision[0] - low, taken.value


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize(("low", "level"), [(1e6, 0), (0, -5e8), (1e6, 1e7)])
def test_offsets_do_not_change_a_step(name, low, level):
    assert step(COSTS[name], low, level) == pytest.approx(step(COSTS[name], 0, 0), abs=2e-3)


def test_a_recourse_on_large_offsets_is_valued_exactly():
    x = cp.Variable(bounds=[0, 2e8], value=1e8)
    demand = als.Uncertain(source=als.Data(None, 1e8 + np.tile([-1.0, 0.0, 1.0, 2.0], 8)))
    problem = als.Problem(cp.Minimize(als.E(overtime(demand - x))))
    assert problem.evaluate().value == pytest.approx(9 / 4, abs=1e-3)


def test_an_outcome_near_a_million_is_steered_to_its_target():
    setting = cp.Variable(bounds=[0, 10])
    hertz = als.Uncertain(depends_on=setting, source=lambda x, rng: rng.normal(1e6 + 3 * x))
    als.Problem(cp.Minimize(als.E(cp.square(hertz - 1_000_021)))).solve(200, seed=0)
    assert setting.value == pytest.approx(7, abs=0.2)


def test_a_narrow_margin_on_a_price_near_a_million_is_found():
    price = cp.Variable(bounds=[1e6, 1e6 + 10])
    demand = als.Uncertain(depends_on=price, source=lambda p, rng: rng.normal(20 - 1.5 * (p - 1e6)))
    als.Problem(cp.Maximize(als.E(price * demand - 1_000_002 * demand))).solve(300, seed=0)
    assert price.value - 1e6 == pytest.approx(23 / 3, abs=0.5)
