"""Whole solves of models with a kinked product, or with coefficients in a Recourse."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import als_cvx as als
from als_cvx.subproblem.program import Program
from tests.workbench import optimum

pytestmark = pytest.mark.filterwarnings("error")

SPREAD, UNIT_COST = 8.0, 3.0
PRICES, STOCKS = np.meshgrid(np.linspace(4, 12, 81), np.linspace(0, 100, 201))
NOISE = stats.norm.ppf((np.arange(200) + 0.5) / 200)


def mean_demand(price):
    return 120 - 7 * price


def market(price, rng):
    return np.maximum(rng.normal(mean_demand(price), SPREAD), 0)


def true_profit(price, stock, cost=UNIT_COST):
    z = (stock - mean_demand(price)) / SPREAD
    leftover = SPREAD * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    return price * (stock - leftover) - cost * stock


def best_profit(cost=UNIT_COST, prices=PRICES[0]):
    """At each price, the best stock is the critical fractile of demand."""
    stocks = mean_demand(prices) + SPREAD * stats.norm.ppf(1 - cost / prices)
    return np.nanmax(true_profit(prices, stocks, cost))


def true_profits(price, stock):
    """At evenly spaced quantiles of demand, from the lowest up."""
    price, stock = np.asarray(price)[..., None], np.asarray(stock)[..., None]
    return price * np.minimum(mean_demand(price) + SPREAD * NOISE, stock) - UNIT_COST * stock


def kinked(price, demand, stock):
    return cp.sum(cp.multiply(price, cp.minimum(demand, stock)))


def in_two_stages(price, demand, stock):
    sold = cp.Variable(price.shape, nonneg=True)
    revenue = cp.Maximize(cp.sum(cp.multiply(price, sold)))
    return als.Recourse(revenue, [sold <= demand, sold <= stock], over=sold)


either_form = pytest.mark.parametrize("revenue", [kinked, in_two_stages])
SECOND_IS_SLOW = [kinked, pytest.param(in_two_stages, marks=pytest.mark.slow)]


def newsvendor(revenue, shape=(), cost=UNIT_COST, source=market, **stock_attributes):
    price = cp.Variable(shape, bounds=[4, 12], name="price")
    stock = cp.Variable(shape, bounds=[0, 100], name="stock", **stock_attributes)
    demand = als.Uncertain(shape, depends_on=price, source=source, nonneg=True, name="demand")
    return price, stock, revenue(price, demand, stock) - cp.sum(cp.multiply(cost, stock))


@pytest.mark.parametrize("revenue", SECOND_IS_SLOW)
def test_auto_solves_the_pricing_newsvendor(revenue):
    price, stock, profit = newsvendor(revenue)
    problem = als.Problem(cp.Maximize(als.E(profit)))
    problem.solve(100, seed=0)
    assert true_profit(price.value, stock.value) > 0.985 * best_profit()
    assert problem.value == pytest.approx(best_profit(), rel=0.08)


@pytest.mark.parametrize("revenue", SECOND_IS_SLOW)
@pytest.mark.slow
def test_classic_solves_it_on_one_compiled_problem(revenue, monkeypatch):
    compiled, compile_program = [], Program.__init__
    monkeypatch.setattr(
        Program, "__init__", lambda *args: compiled.append(args) or compile_program(*args)
    )
    price, stock, profit = newsvendor(revenue)
    price.value, stock.value = 7, 75
    assert true_profit(PRICES[0], 75).max() < 0.9 * best_profit()  # so that both must move
    method = als.Classic(
        alpha=12, scenarios=20, samples=100, iterations=100, estimator=als.LocalLinear(2.0)
    )
    als.Problem(cp.Maximize(als.E(profit))).solve(seed=0, method=method)
    assert true_profit(price.value, stock.value) > 0.97 * best_profit()
    assert len(compiled) == 1


@pytest.mark.slow
@either_form
def test_two_goods_with_costs_in_a_parameter(revenue):
    cost = cp.Parameter(2)
    price, stock, profit = newsvendor(revenue, (2,), cost)
    problem = als.Problem(cp.Maximize(als.E(profit)))
    for budget, cost.value in ((200, np.array([1.0, 3])), (0, np.array([3.5, 2]))):
        problem.solve(budget, seed=0)
        best = np.array([best_profit(one) for one in cost.value])
        assert (true_profit(price.value, stock.value, cost.value) > 0.985 * best).all()


@pytest.mark.slow
@either_form
def test_a_menu_of_prices_and_a_whole_stock(revenue):
    price, stock = cp.Variable(), cp.Variable(integer=True, bounds=[0, 100])
    demand, menu = als.Uncertain(depends_on=price, source=market), np.array([5, 7.5, 10, 13])
    profit = als.E(revenue(price, demand, stock)) - UNIT_COST * stock
    als.Problem(cp.Maximize(profit), [cp.FiniteSet(price, menu)]).solve(80, seed=0)
    assert (price.value, stock.value % 1) == (10, 0)
    assert true_profit(10, stock.value) > 0.985 * best_profit(prices=menu)


@pytest.mark.slow
@either_form
def test_the_worst_fifth_of_profits(revenue):
    price, stock, profit = newsvendor(revenue)
    als.Problem(cp.Minimize(als.CVaR(-profit, 0.8))).solve(300, seed=0)
    best = true_profits(PRICES, STOCKS)[..., :40].mean(axis=-1).max()
    assert true_profits(price.value, stock.value)[:40].mean() > 0.97 * best


FLOORS = {
    "mean": (lambda profit: als.E(profit) >= 250, lambda profits: profits.mean(axis=-1)),
    "tail": (
        lambda profit: als.CVaR(-profit, 0.8) <= -250,
        lambda profits: profits[..., :40].mean(axis=-1),
    ),
    "chance": (
        lambda profit: als.Probability(profit >= 250) >= 0.8,
        lambda profits: profits[..., 40],
    ),
}


@pytest.mark.slow
@either_form
@pytest.mark.parametrize("case", FLOORS)
def test_the_lowest_price_that_keeps_a_floor_on_profit(revenue, case, request):
    (floor, measure), (price, stock, profit) = FLOORS[case], newsvendor(revenue)
    als.Problem(cp.Minimize(price), [floor(profit)]).solve(300, seed=0)
    lowest = PRICES[measure(true_profits(PRICES, STOCKS)) >= 250].min()
    assert measure(true_profits(price.value, stock.value)) > 0.98 * 250
    if (revenue, case) == (kinked, "tail"):
        reason = "in some runs, the margin for doubt in this tail costs more than that"
        request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
    assert price.value == pytest.approx(lowest, abs=0.3)


def mill_day(rng):
    return {"spot": rng.uniform(2, 9), "share": rng.uniform(0.5, 1, 2)}


def mill(contract, spot, share, processed, bought):
    """Two lines turn ore into 20 tonnes of metal, and ore beyond the contract is bought."""
    cost = spot * bought + np.array([0.5, 1.5]) @ processed
    limits = [share @ processed >= 20, cp.sum(processed) <= contract + bought, processed <= 25]
    return cp.Minimize(cost), limits


def extensive_mill(contract, days):
    stages = [
        mill(contract, *day.values(), cp.Variable(2, nonneg=True), cp.Variable(nonneg=True))
        for day in days
    ]
    cost = 3 * contract + sum(goal.expr for goal, _ in stages) / len(days)
    return optimum(cost, [limit for _, limits in stages for limit in limits])


@pytest.mark.slow
def test_a_spot_price_and_random_yields_match_the_extensive_form():
    rng = np.random.default_rng(0)
    days = [mill_day(rng) for _ in range(40)]
    log = als.Data(None, {name: np.array([day[name] for day in days]) for name in days[0]})
    spot, share = als.Uncertain(source=log, name="spot"), als.Uncertain(2, source=log, name="share")
    contract = cp.Variable(bounds=[0, 60])
    later = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    running = als.Recourse(*mill(contract, spot, share, *later), over=later)
    als.Problem(cp.Minimize(3 * contract + als.E(running))).solve(seed=0)
    best = extensive_mill(cp.Variable(), days)
    assert extensive_mill(cp.Constant(contract.value), days) == pytest.approx(best, rel=1e-3)


@either_form
def test_a_saved_run_resumes_in_the_same_model_and_in_no_other(revenue, tmp_path):
    def shop(revenue):
        _, _, profit = newsvendor(revenue, source=als.Live())
        return als.Problem(cp.Maximize(als.E(profit)))

    run, rng = shop(revenue).start(40, seed=0), np.random.default_rng(0)
    batch = run.ask()
    run.tell(batch, {"demand": market(batch["price"], rng)})
    run.save(tmp_path / "shop.run")
    resumed = shop(revenue).resume(tmp_path / "shop.run")
    assert resumed.ask()["price"] == pytest.approx(run.ask()["price"])
    with pytest.raises(als.ModelError):
        shop(lambda price, *rest: revenue(price - 1, *rest)).resume(tmp_path / "shop.run")
