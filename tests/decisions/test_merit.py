"""Many decisions appraised at once, against one at a time and against closed forms."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.decisions.merit import Merit
from als_cvx.response.belief import Scenarios
from als_cvx.response.chances import Chances
from tests.workbench import compiled_model, outcome


def test_decisions_appraised_together_get_the_values_that_each_has_alone():
    x, rng = cp.Variable(2), np.random.default_rng(0)
    y = outcome(2, x)
    cost = als.E(cp.sum(cp.abs(y - als.E(y)))) + als.CVaR(x @ y, 0.8) + cp.norm(x)
    limits = [als.E(y) <= x, als.Probability(y <= x + 1) >= 0.7]
    space = compiled_model(cost, limits)
    decisions, outcomes = rng.normal(size=(4, 2)), rng.normal(size=(4, 30, 2))
    weights = rng.dirichlet(np.ones(30))
    together = space.cost.appraise(decisions, outcomes, weights)
    for row, (decision, own) in enumerate(zip(decisions, outcomes, strict=True)):
        alone = space.evaluator.sample(decision, own, weights)
        assert together.costs[row] == pytest.approx(alone.objective())
        assert together.excess[row, :2] == pytest.approx(weights @ own - decision)
        assert together.excess[row, 2] == pytest.approx(alone.value(limits[1].expr).item())


@pytest.mark.parametrize("sense", [1, -1])
def test_cuts_give_a_linear_recourse_its_exact_value(sense):
    stock, sold, rng = cp.Variable(2), cp.Variable(2), np.random.default_rng(0)
    demand = outcome(2)
    aim = cp.Minimize(-sold @ [1, 3]) if sense > 0 else cp.Maximize(sold @ [1, 3])
    value = als.E(als.Recourse(aim, [sold <= stock, sold <= demand], over=sold))
    space = compiled_model(type(aim)(value))
    stocks, demands = rng.uniform(5, 15, (20, 2)), rng.uniform(5, 15, (20, 50, 2))
    exact = -(np.minimum(stocks[:, None], demands) @ [1, 3]).mean(axis=1)
    assert space.cost.appraise(stocks, demands, np.full(50, 0.02)).costs == pytest.approx(
        exact, rel=1e-4
    )


def scenarios(*outcomes):
    return Scenarios(np.array(outcomes)[:, None], np.full(len(outcomes), 1 / len(outcomes)))


@pytest.mark.parametrize(
    ("few", "many", "slopes"),
    [
        ((1.0, 2.0), (1.0, 4.0), [-1 / 8, 2]),
        ((1.0, 2.0), (-1.0, 6.0), [0, 2]),
        ((-1.0, 4.0), (1.0, 4.0), [0, 2]),
    ],
)
def test_the_missed_slope_is_zero_only_where_a_scenario_leaves_the_domain(few, many, slopes):
    x = cp.Variable()
    y = outcome((), x)
    space = compiled_model(-als.E(cp.log(y)) + als.E(cp.square(y)))
    one_for_one = SimpleNamespace(
        moments=lambda decisions: np.array([decisions, np.ones_like(decisions)]),
        carry=lambda moments, scenarios: moments[0, :, None] + scenarios.noise,
        chances=Chances(),
    )
    merit = Merit(space.cost, one_for_one, scenarios(*many), np.zeros(0), np.zeros(0))
    corrected = merit.on(scenarios(*few), np.zeros(1), np.array([1e-6]))
    assert corrected.correction.slope[:, 0] == pytest.approx(slopes, abs=1e-5)
