"""A product with a kink, or a variable of a Recourse, steps as its formula written out does."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from tests.workbench import compiled_model, optimum, outcome, scenarios

AT = np.array([4.0, 6.0, 9.0, 7.0])  # two prices, then two stocks
SLOPE = np.array([[-1.5, 0.3, 0, 0], [0.2, -1.0, 0, 0]])
MIX = np.array([[1.0, 0.5], [0.2, 2.0], [0.7, 0.0]])
ALPHA = 3.0


def shop():
    price, stock = cp.Variable(2, bounds=[2, 10]), cp.Variable(2, bounds=[0, 30])
    return price, stock, outcome(2, price, nonneg=True)


def demands(count=5):
    return scenarios(np.random.default_rng(0).uniform(4, 14, (count, 2)), SLOPE)


def column(vector):
    return cp.reshape(vector, (2, 1), order="C")


# Each is a factor of price and demand, and how that multiplies sales to give a concave revenue.
REVENUES = {
    "inner product": (lambda p, d: p, lambda a, g: a @ g),
    "reversed": (lambda p, d: p, lambda a, g: g @ a),
    "entry by entry": (lambda p, d: p - 2, lambda a, g: cp.sum(cp.multiply(g, a))),
    "scalar": (lambda p, d: p[0], lambda a, g: cp.sum(a * g)),
    "negative": (lambda p, d: 1 - p, lambda a, g: -(a @ g)),
    "uncertain": (lambda p, d: cp.multiply(p, d) / 9, lambda a, g: a @ g),
    "matrix": (lambda p, d: MIX @ cp.diag(p), lambda a, g: np.array([1, 0.3, 2]) @ (a @ g)),
    "outer product": (lambda p, d: column(p).T, lambda a, g: MIX[0] @ (column(g) @ a) @ MIX[1]),
}


def fresh_revenues(factor, times, x, local):
    """a(x₀) g(x) + g(x₀) ∇a (x − x₀) in each scenario, with ∇a from differences."""

    def value(step, row):
        return factor(cp.Constant(AT[:2] + step[:2]), cp.Constant(local.after(step)[row])).value

    revenues = []
    for row, demand in enumerate(local.outcomes):
        sales_now = cp.Constant(np.minimum(demand, AT[2:]))
        changes = [(value(step, row) - value(-step, row)) / 2e-4 for step in 1e-4 * np.eye(4)]
        slope = np.array([times(cp.Constant(change), sales_now).value for change in changes])
        sales = cp.minimum(demand + SLOPE @ (x - AT), x[2:])
        revenues.append(times(cp.Constant(value(np.zeros(4), row)), sales) + slope @ (x - AT))
    return cp.hstack(revenues)


def best_step(cost, x, constraints=()):
    box = [x[:2] >= 2, x[:2] <= 10, x[2:] >= 0, x[2:] <= 30]
    optimum(cost + ALPHA * cp.sum_squares(x - AT) / 2, [*box, *constraints])
    return x.value


@pytest.mark.parametrize("case", REVENUES)
def test_only_the_factor_is_linearised(case):
    (factor, times), (price, stock, demand), local = REVENUES[case], shop(), demands()
    revenue = times(factor(price, demand), cp.minimum(demand, stock))
    step = compiled_model(cp.sum(stock) - als.E(revenue)).subproblem.step(AT, local, ALPHA)
    x = cp.Variable(4)
    cost = cp.sum(x[2:]) - local.weights @ fresh_revenues(factor, times, x, local)
    assert step.decision == pytest.approx(best_step(cost, x), abs=1e-3)
    assert step.value == pytest.approx(cost.value, rel=1e-4)


SAME_REVENUES = {
    "outside E": lambda p, d, sales: p @ als.E(sales),
    "division": lambda p, d, sales: als.E(cp.sum(sales / cp.inv_pos(p))),
    "nested": lambda p, d, sales: als.E(cp.sqrt(p) @ cp.multiply(sales, cp.sqrt(p))),
    "in two statistics": lambda p, d, sales: als.E(r := p @ sales) / 2 - als.E(-r) / 2,
}


@pytest.mark.parametrize("case", SAME_REVENUES)
def test_other_ways_to_write_revenue_take_the_same_step(case):
    (price, stock, demand), local = shop(), demands()
    revenue = SAME_REVENUES[case](price, demand, cp.minimum(demand, stock))
    step = compiled_model(cp.sum(stock) - revenue).subproblem.step(AT, local, ALPHA)
    x = cp.Variable(4)
    cost = cp.sum(x[2:]) - local.weights @ fresh_revenues(*REVENUES["inner product"], x, local)
    assert step.decision == pytest.approx(best_step(cost, x), abs=1e-3)


def test_a_factor_outside_the_mean_multiplies_the_corrected_mean():
    (price, stock, demand), local = shop(), demands()
    extra = np.array([1.0, -2.0])
    space = compiled_model(cp.sum(stock) - price @ als.E(cp.minimum(demand, stock)))
    step = space.subproblem.step(AT, replace(local, level_correction=extra), ALPHA)
    x = cp.Variable(4)
    revenue = local.weights @ fresh_revenues(*REVENUES["inner product"], x, local) + extra @ x[:2]
    assert step.decision == pytest.approx(best_step(cp.sum(x[2:]) - revenue, x), abs=1e-3)


def test_a_kinked_product_in_a_constraint_on_the_tail():
    (price, stock, demand), local = shop(), demands()
    floor = als.CVaR(-(price @ cp.minimum(demand, stock)), 0.6) <= -60
    step = compiled_model(5 * cp.sum(stock), [floor]).subproblem.step(AT, local, ALPHA)
    x = cp.Variable(4)
    worst = cp.sum_smallest(fresh_revenues(*REVENUES["inner product"], x, local), 2) / 2
    assert step.decision == pytest.approx(best_step(5 * cp.sum(x[2:]), x, [worst >= 60]), abs=1e-3)
    assert worst.value == pytest.approx(60)


def sales_from_one_stock(price, demand, stock, sold):
    return cp.Maximize(price @ sold), [sold <= demand, cp.sum(sold) <= stock[0]]


def uncertain_yield(price, demand, stock, sold):
    return cp.Maximize(demand @ sold / 3 - cp.sum(sold)), [demand @ sold <= 5 * stock[0], sold <= 4]


def price_in_an_equality(price, demand, stock, sold):
    return cp.Maximize(demand @ sold), [price @ sold == stock[0]]


def nested_and_curved(price, demand, stock, sold):
    revenue = price @ cp.minimum(cp.multiply(demand, sold), 20) + price[0] * cp.sqrt(sold[1])
    return cp.Maximize(revenue), [cp.sum(sold) <= stock[0] / 3]


SECOND_STAGES = [sales_from_one_stock, uncertain_yield, price_in_an_equality, nested_and_curved]


def extensive_form(stage, decision, outcomes):
    """Each scenario's optimum, from one plain cvxpy problem for them all."""
    price, stock = cp.Constant(decision[:2]), cp.Constant(decision[2:])
    stages = [stage(price, cp.Constant(d), stock, cp.Variable(2, nonneg=True)) for d in outcomes]
    optimum(-sum(goal.expr for goal, _ in stages), [c for _, limits in stages for c in limits])
    return np.array([goal.expr.value for goal, _ in stages])


def two_stages(stage):
    (price, stock, demand), sold = shop(), cp.Variable(2, nonneg=True)
    revenue = als.Recourse(*stage(price, demand, stock, sold), over=sold)
    return compiled_model(cp.sum(stock) - als.E(revenue)), revenue


@pytest.mark.parametrize("stage", SECOND_STAGES)
def test_a_recourse_has_the_value_and_slope_of_the_extensive_form(stage):
    (space, revenue), local = two_stages(stage), demands()

    def cost(step):
        return (AT + step)[2:].sum() - extensive_form(stage, AT + step, local.after(step)).mean()

    values = space.evaluator.sample(AT, local.outcomes).value(revenue)
    assert values == pytest.approx(extensive_form(stage, AT, local.outcomes), rel=1e-5)
    slope = np.array([cost(step) - cost(-step) for step in 1e-2 * np.eye(4)]) / 2e-2
    step = space.subproblem.step(AT, local, alpha=1e3)
    assert 1e3 * (AT - step.decision) == pytest.approx(slope, abs=0.03)


@pytest.mark.parametrize("stage", SECOND_STAGES)
def test_the_quick_estimate_of_a_recourse_is_right_at_every_decision(stage):
    (space, _), rng = two_stages(stage), np.random.default_rng(1)
    for _ in range(2):
        decisions, outcomes = rng.uniform(2, 10, (4, 4)), rng.uniform(0, 14, (4, 3, 2))
        outcomes[0, 0, 0] = 0
        found = space.cost.appraise(decisions, outcomes, np.full(3, 1 / 3)).statistics[:, 0]
        truth = [
            extensive_form(stage, *case).mean() for case in zip(decisions, outcomes, strict=True)
        ]
        assert found == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("money, goods", [(1e-5, 1e6), (1e7, 1e-3)])
@pytest.mark.parametrize("later", [False, True])
def test_a_step_is_the_same_in_any_units_from_a_factor_of_zero(later, money, goods):
    def step(money, goods):
        price = cp.Variable(bounds=[2 * money, 10 * money])
        stock, demand, sold = cp.Variable(bounds=[0, 30 * goods]), outcome((), price), cp.Variable()
        profit = (price - 2 * money) * (sold if later else cp.minimum(demand, stock))
        if later:
            limits = [sold <= demand, sold <= stock, sold >= 0]
            profit = als.Recourse(cp.Maximize(profit), limits, over=sold)
        space, unit = compiled_model(money * stock - als.E(profit)), np.array([money, goods])
        local = scenarios(goods * np.array([6, 9, 14]), [-goods / money, 0])
        at = np.array([2, 10]) * unit
        for _ in range(2):
            at = space.subproblem.step(at, local, 3 * money * goods / unit**2).decision
        return at / unit

    assert step(money, goods) == pytest.approx(step(1, 1), abs=0.02)


def test_a_step_may_take_demand_below_zero_without_raising_the_penalty_for_ever():
    price, sold = cp.Variable(bounds=[0, 20]), cp.Variable(nonneg=True)
    demand = outcome((), price, nonneg=True)
    space = compiled_model(
        -als.E(als.Recourse(cp.Maximize(price * sold), [sold <= demand], over=sold))
    )
    step = space.subproblem.step(np.array([1.0]), scenarios([0.5, 30, 30, 30], [-1]), alpha=4)
    # The three large scenarios gain 30 - 1 a unit. The small one is worth 0.5, and loses more.
    assert step.decision[0] > 5
