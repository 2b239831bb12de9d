"""Whole solves of models whose optimum is known."""

import copy

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.modeling.model import Model
from tests.workbench import market, outcome

QUICK = {"budget": 400, "seed": 0, "starts": 1}


def calm(price, rng):
    """As `market`, with so little noise that a few draws give the optimum."""
    return 20 - 1.5 * price + 0.02 * rng.standard_normal(np.shape(price))


@pytest.mark.parametrize("money, goods", [(1, 1), (100, 1e6)])
@pytest.mark.parametrize("sense, sign", [(cp.Minimize, 1), (cp.Maximize, -1)])
@pytest.mark.slow
def test_price_and_stock_in_any_units(sense, sign, money, goods):
    price, stock = cp.Variable(bounds=[0, 10 * money]), cp.Variable(bounds=[0, 30 * goods])
    source = als.Simulator(lambda p, rng: goods * market(p / money, rng), vectorized=True)
    demand = als.Uncertain(depends_on=price, source=source)
    cost = 2 * money * stock + als.E(5 * money * cp.pos(demand - stock) - price * demand)
    problem = als.Problem(sense(sign * cost))
    value = problem.solve(budget=8000, seed=0, starts=1)
    assert (price.value / money, stock.value / goods) == pytest.approx((7.67, 9.01), abs=0.5)
    assert value / (money * goods) == pytest.approx(sign * -44.3, abs=2)
    assert value == problem.value == problem.result.value


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_matrix_decisions_and_outcomes(vectorized):
    price, unit_cost = cp.Variable((2, 3), bounds=[0, 12]), np.arange(6).reshape(2, 3)
    source = als.Simulator(lambda p, rng: calm(p, rng).swapaxes(-1, -2), vectorized=vectorized)
    demand = als.Uncertain((3, 2), depends_on=price, source=source)
    als.Problem(cp.Maximize(als.E(cp.trace((price - unit_cost) @ demand)))).solve(**QUICK)
    assert price.value == pytest.approx(20 / 3 + unit_cost / 2, abs=0.1)


@pytest.mark.slow
def test_several_sources_and_expectations():
    first, second, hedge = (cp.Variable(bounds=[0, 12]) for _ in range(3))
    one = als.Uncertain(depends_on=first, source=als.Simulator(calm))
    other = als.Uncertain(depends_on=second, source=als.Simulator(calm))
    unit_cost = als.Uncertain(source=lambda rng: rng.normal(4, 0.05))
    profit = als.E((first - 2) * one) + als.E((second - unit_cost) * other)
    problem = als.Problem(cp.Maximize(profit - als.E(cp.square(hedge - unit_cost))))
    problem.solve(**QUICK)
    assert (first.value, second.value, hedge.value) == pytest.approx((23 / 3, 26 / 3, 4), abs=0.1)
    assert problem.result.draws <= 400


def solved_with_an_echo():
    price, adverts = cp.Variable(bounds=[0, 12]), cp.Variable(2, bounds=[0, 5])

    def world(adverts, price, rng):  # in the order of first mention
        assert (np.shape(adverts), np.shape(price)) == ((2,), ())
        demand = calm(price, rng)
        return {"demand": demand, "reach": adverts * [1, 2], "echo": demand}

    reach = als.Uncertain(2, depends_on=adverts, source=world, name="reach")
    demand = als.Uncertain(depends_on=price, source=world, name="demand")
    echo = als.Uncertain(depends_on=[price], source=world, name="echo")
    cost = cp.sum_squares(reach - 3) + 1e3 * cp.abs(demand - echo) - (price - 2) * demand
    problem = als.Problem(cp.Minimize(als.E(cost)))
    problem.solve(**QUICK)
    return problem, price, adverts


@pytest.mark.slow
def test_uncertains_of_one_source_are_drawn_together():
    problem, price, adverts = solved_with_an_echo()
    low, high = problem.result.interval
    assert (price.value, *adverts.value) == pytest.approx((23 / 3, 3, 1.5), abs=0.1)
    assert low < -48.17 < high
    assert problem.value < -48.17 + 2  # drawn apart, the two would cost 23 more


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="an outcome's prior depends on its place, so two equal ones are fitted a little apart",
)
def test_an_echo_is_fitted_as_its_outcome_is():
    problem, _, _ = solved_with_an_echo()
    assert problem.value == pytest.approx(-48.17, abs=0.2)
    (posterior,) = problem.run._state.last.belief.posteriors
    demand, echo = posterior.fitted[0, :, 2:].T
    assert demand == pytest.approx(echo, abs=1e-9)


def test_an_outcome_that_no_decision_moves():
    stock, demand = cp.Variable(), als.Uncertain(source=lambda rng: rng.uniform(100, 200))
    als.Problem(cp.Minimize(stock + als.E(4 * cp.pos(demand - stock)))).solve(2000, seed=0)
    assert stock.value == pytest.approx(175, abs=4)


@pytest.mark.slow
def test_a_product_inside_a_convex_atom():
    price = cp.Variable(bounds=[0, 6])
    revenue = price * als.Uncertain(depends_on=price, source=calm)
    als.Problem(cp.Minimize(als.E(cp.abs(revenue - 34)))).solve(**QUICK)
    assert price.value == pytest.approx(2, abs=0.02)


@pytest.mark.oldest
@pytest.mark.slow
def test_a_product_inside_a_recourse():
    price, paid = cp.Variable(bounds=[0, 12]), cp.Variable(nonneg=True)
    demand = als.Uncertain(depends_on=price, source=calm, nonneg=True)
    takings = als.Recourse(cp.Maximize(paid), [paid <= price * demand], over=paid)
    problem = als.Problem(cp.Maximize(als.E(takings - 2 * demand)))
    assert problem.solve(**QUICK) == pytest.approx(48.17, abs=0.2)
    assert price.value == pytest.approx(23 / 3, abs=0.1)


@pytest.mark.parametrize("atom, price", [(cp.log, 1 / 4), (cp.sqrt, 0.9693 / 4)])
@pytest.mark.slow
def test_the_log_or_root_of_a_positive_outcome(atom, price):
    effort = cp.Variable(bounds=[0.01, 20])
    harvest = als.Uncertain(depends_on=effort, source=lambda e, rng: e * rng.gamma(4, 1 / 4))
    problem = als.Problem(cp.Maximize(als.E(atom(harvest)) - price * effort))
    problem.solve(budget=4000, seed=0, starts=1)
    assert effort.value == pytest.approx(4, abs=0.75)
    assert np.isfinite(problem.result.interval).all()


@pytest.mark.slow
def test_parameters_change_between_solves():
    unit_cost, cap, floor = (cp.Parameter(value=value) for value in (2.0, 12.0, 0.0))
    price = cp.Variable(bounds=[0, cap])
    demand = als.Uncertain(depends_on=price, source=calm)
    problem = als.Problem(cp.Maximize(als.E((price - unit_cost) * demand)), [price >= floor])
    for parameter, value, best in [
        (unit_cost, 4, 26 / 3),
        (floor, 10, 10),
        (floor, 0, 26 / 3),
        (cap, 5, 5),
    ]:
        parameter.value = value
        profit = problem.solve(**QUICK)
        assert price.value == pytest.approx(best, abs=0.1)
        assert profit == pytest.approx((best - 4) * (20 - 1.5 * best), abs=0.1)


@pytest.mark.slow
def test_parameters_that_hide_in_atoms_and_recourse_bounds():
    exponent, width, cap = (cp.Parameter(pos=True, value=2.0) for _ in range(3))
    x, y = cp.Variable(bounds=[3, 3]), cp.Variable(bounds=[0, cap])
    u = als.Uncertain(depends_on=x, source=lambda x, rng: x, nonneg=True)
    capped = als.Recourse(cp.Maximize(y), [y <= u], over=y)
    problem = als.Problem(cp.Minimize(als.E(cp.power(u, exponent) + cp.huber(u, width) - capped)))
    for values, expected in [((2, 2, 2), 9 + 8 - 2), ((3, 1, 1), 27 + 5 - 1)]:
        exponent.value, width.value, cap.value = values
        assert problem.solve(budget=30, seed=0) == pytest.approx(expected, abs=1e-4)
        assert problem.result.history[-1]["value"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_cost_without_a_floor_is_unbounded():
    x = cp.Variable()
    u = als.Uncertain(depends_on=x, source=lambda x, rng: x + rng.normal())
    problem = als.Problem(cp.Minimize(als.E(u)))
    assert (problem.solve(budget=1000, seed=0), problem.status) == (-np.inf, "unbounded")


@pytest.mark.parametrize(
    "limits, status",
    [(lambda y, u: [y <= u], "unbounded"), (lambda y, u: [y >= 1, y <= 0, y >= u], "infeasible")],
)
@pytest.mark.slow
def test_a_recourse_without_an_optimum(limits, status):
    price, y = cp.Variable(bounds=[0, 10]), cp.Variable()
    recourse = als.Recourse(
        cp.Minimize(y), limits(y, als.Uncertain(depends_on=price, source=calm)), over=y
    )
    problem = als.Problem(cp.Minimize(als.E(recourse)))
    problem.solve(**QUICK)
    assert problem.status == status


def test_decisions_are_laid_out_in_the_order_they_were_made():
    first, second = cp.Variable(name="first"), cp.Variable(name="second")
    model = Model(cp.Minimize(second + als.E(outcome((), first))), [])
    assert model.decisions.names() == ["first", "second"]


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
@pytest.mark.slow
def test_a_copied_objective_still_solves(clone):
    price = cp.Variable(bounds=[0, 12])
    profit = als.E((price - 2) * als.Uncertain(depends_on=price, source=calm))
    assert als.Problem(cp.Maximize(clone(profit))).solve(**QUICK) == pytest.approx(48.17, abs=0.2)
