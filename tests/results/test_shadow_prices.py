"""Dual values against closed forms, and against plain cvxpy on the true mean."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import als_cvx as als
from tests.shop import SHORT, Shop, market, sales_log

MARKET = als.Simulator(market, vectorized=True, common_random_numbers=True)


def profit_of(source=MARKET):
    price = cp.Variable(bounds=[0, 10])
    demand = als.Uncertain(depends_on=price, source=source)
    return price, demand, als.E((price - 2) * demand)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", [None, SHORT], ids=["auto", "classic"])
@pytest.mark.slow
def test_a_cap_on_the_price_is_worth_the_profits_slope(sign, method):
    price, _, profit = profit_of()
    cap, idle = price <= 6, price >= 1
    aim = cp.Maximize(profit) if sign > 0 else cp.Minimize(-profit)
    als.Problem(aim, [idle, cap]).solve(200, seed=0, method=method)
    assert cap.dual_value == pytest.approx(5, abs=0.5 if method is None else 2)
    assert idle.dual_value == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("aim", [cp.Maximize, cp.Minimize])
@pytest.mark.slow
def test_constraints_of_every_kind_get_cvxpys_values_and_signs(aim):
    x, top = cp.Variable((2, 2), bounds=[-1, 10]), np.array([[20.0, 14], [17, 9]])
    y = als.Uncertain((2, 2), depends_on=x, source=lambda x, rng: top - 1.5 * x)
    sign = 1 if aim is cp.Maximize else -1

    spare = cp.Variable(bounds=[0, 10])  # it moves no outcome

    def limits():
        caps = np.array([[9, 4], [9, 9]])
        return [spare + x[0, 0] == 8, x <= caps, cp.SOC(cp.Constant(4.5), x[1])]

    mine, plain = limits(), limits()
    truth = cp.sum(cp.multiply(top, x)) - 1.5 * cp.sum_squares(x) + 3 * spare
    cp.Problem(aim(sign * truth), plain).solve(solver=cp.CLARABEL)
    revenue = als.E(cp.sum(cp.multiply(x, y))) + 3 * spare
    als.Problem(aim(sign * revenue), mine).solve(60, seed=0)
    for ours, theirs in zip(mine, plain, strict=True):
        for one, other in zip(ours.dual_variables, theirs.dual_variables, strict=True):
            assert np.shape(one.value) == np.shape(other.value)
            assert one.value == pytest.approx(other.value, abs=0.05)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        (lambda sold: sold >= 11, 10 / 3),  # the price is then 6, and moves 1.5 units a unit
        (lambda sold: sold == 11, -10 / 3),
        (lambda sold: sold == 7, 2),
        (lambda sold: sold >= 5, 0),
    ],
)
@pytest.mark.slow
def test_a_limit_on_average_sales_has_its_price(limit, expected):
    _, demand, profit = profit_of()
    constraint = limit(als.E(demand))
    als.Problem(cp.Maximize(profit), [constraint]).solve(400, seed=0)
    assert constraint.dual_value == pytest.approx(expected, abs=0.5)


@pytest.mark.slow
def test_a_service_level_costs_the_stock_that_it_takes():
    price, demand, _ = profit_of()
    stock = cp.Variable(bounds=[0, 30])
    service = als.Probability(demand <= stock) >= 0.8
    als.Problem(cp.Minimize(2 * stock - als.E(price * demand)), [service]).solve(2000, seed=0)
    assert service.dual_value == pytest.approx(2 * 2 / stats.norm.pdf(stats.norm.ppf(0.8)), rel=0.3)


def test_the_edge_of_the_data_is_not_charged_to_a_constraint():
    price, _, profit = profit_of(als.Data(*sales_log(200, high=5.5)))
    cap = price <= 6
    als.Problem(cp.Maximize(profit), [cap]).solve(seed=0)
    assert price.value < 5.6 and cap.dual_value == pytest.approx(0, abs=1e-4)


def test_an_infeasible_solve_leaves_no_stale_value():
    least = cp.Parameter(value=9.0)
    shop = Shop(constraints=lambda shop: [shop.price >= least]).solve(seed=0, method=SHORT)
    assert shop.problem.constraints[0].dual_value > 0
    least.value = 11
    assert shop.solve(50).problem.constraints[0].dual_value is None


def test_an_equality_that_every_draw_kept_to_has_no_value_to_show():
    shares = cp.Variable(2, nonneg=True)
    reach = als.Uncertain(depends_on=shares, source=lambda shares, rng: np.sqrt(shares) @ [1, 2])
    whole, cap = cp.sum(shares) == 1, shares[1] <= 0.5
    als.Problem(cp.Maximize(als.E(reach)), [whole, cap]).solve(60, seed=0)
    assert whole.dual_value is None
    assert cap.dual_value == pytest.approx(np.sqrt(0.5), abs=0.05)
