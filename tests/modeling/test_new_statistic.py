"""A new risk measure is one class, and an incomplete one is refused."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.modeling.atoms import Statistic
from als_cvx.modeling.convex_forms import ConvexForm
from als_cvx.modeling.cost import ModelCost
from tests.workbench import compiled_model, optimum, outcome, scenarios

NEEDED = ("on_samples", "contributions", "convex_form")


class Entropic(Statistic):
    """log E exp(expr). It does not scale with the costs, so its form needs their unit."""

    def on_samples(self, values, weights):
        return np.log(weights @ np.exp(values))

    def contributions(self, values, weights):
        risk = self.on_samples(values, weights)
        return risk + np.expm1(values - risk)

    def convex_form(self, costs, weights, unit):
        risk, bounds = cp.Variable(self.size), cp.Variable(costs.shape)
        excess = (costs - cp.vstack([risk] * costs.shape[0])) @ np.diag(unit)
        return ConvexForm(risk, [cp.exp(excess) <= bounds, weights @ bounds <= 1])


def some_scenarios(rng, count):
    weights = rng.dirichlet(np.full(count, 5))
    return scenarios(rng.normal(6, 2, (count, 2)), rng.normal(0, 0.3, (2, 2)), weights=weights)


def test_a_new_statistic_has_its_own_value():
    x = cp.Variable(2)
    space = compiled_model(cp.sum(Entropic(cp.abs(outcome(2, x) - x))))
    at, local = np.array([4.0, 7.0]), some_scenarios(np.random.default_rng(0), 7)
    outcomes, weights, cost = local.outcomes, local.weights, ModelCost(space.evaluator)
    risks = cp.log_sum_exp(np.abs(outcomes - at) + np.log(weights)[:, None], axis=0).value

    assert space.evaluator.sample(at, outcomes, weights).objective() == pytest.approx(risks.sum())
    assert cost.appraise(at[None], outcomes[None], weights).costs == pytest.approx([risks.sum()])
    assert weights @ cost.contributions(at, outcomes, weights) == pytest.approx(risks)


def test_a_new_statistic_steps_as_a_fresh_problem_does():
    rng, x, at = np.random.default_rng(1), cp.Variable(2), np.array([4.0, 7.0])
    space = compiled_model(cp.sum(Entropic(cp.abs(outcome(2, x) - x))))
    for count in (7, 5):  # the second step reuses the first one's problem
        local = some_scenarios(rng, count)
        step = space.subproblem.step(at, local, 0.5)

        costs = cp.vstack([cp.abs(u + local.mean_slope @ (x - at) - x) for u in local.outcomes])
        risk = sum(cp.log_sum_exp(costs[:, j] + np.log(local.weights)) for j in range(2))
        optimum(risk + 0.5 * cp.sum_squares(x - at) / 2)
        assert step.decision == pytest.approx(x.value, abs=1e-3)
        assert step.value == pytest.approx(risk.value, abs=1e-3)
        at = step.decision


@pytest.mark.parametrize("missing", NEEDED)
def test_an_incomplete_statistic_is_refused_where_it_is_written(missing):
    methods = {name: getattr(Entropic, name) for name in NEEDED if name != missing}
    incomplete = type("Incomplete", (Statistic,), methods)
    with pytest.raises(TypeError, match=f"Incomplete.*{missing}"):
        incomplete(outcome((), cp.Variable()))


def test_a_new_statistic_of_a_concave_cost_is_refused():
    with pytest.raises(als.ModelError, match=r"Entropic.* is not convex"):
        compiled_model(Entropic(-cp.abs(outcome((), cp.Variable()))))
