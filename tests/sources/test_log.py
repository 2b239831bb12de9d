"""Deciding from a log, and only where it speaks."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import als_cvx as als
from tests.shop import BEST_PRICE, BEST_STOCK, Shop, market, sales_log, seller

CHEESE = Path(__file__).parents[3] / "shared" / "data" / "cheese.csv"


def test_an_optimum_inside_the_data_is_found_and_needs_no_note():
    shop = Shop(als.Data(*sales_log(2000))).solve(seed=0)
    assert shop.decision == pytest.approx((BEST_PRICE, BEST_STOCK), abs=0.35)
    assert (shop.problem.status, shop.result.draws, shop.result.notes) == ("converged", 0, [])


@pytest.mark.parametrize("method", [als.Auto(), als.Classic(alpha=4, scenarios=20, iterations=30)])
@pytest.mark.parametrize(("low", "high", "edge"), [(3, 6, "upper"), (9, 12, "lower")])
def test_the_decision_stops_at_the_edge_of_the_data_and_says_so(low, high, edge, method):
    prices, sales = sales_log(400, low=low, high=high)
    problem, price = seller(als.Data(prices, sales))
    price.value = 0.5
    problem.solve(seed=0, method=method)
    assert price.value == pytest.approx(prices[abs(prices - 7.7).argmin()], abs=0.01)
    assert all(prices.min() <= entry["price"] <= prices.max() for entry in problem.result.history)
    assert f"price stopped at the {edge} edge of the data" in str(problem.result)


def test_a_bound_of_the_model_is_not_blamed_on_the_data():
    shop = Shop(als.Data(*sales_log(300)), highest=6).solve(seed=0)
    assert shop.price.value == pytest.approx(6, abs=1e-3) and "edge" not in str(shop.result)


def test_a_gap_in_the_data_is_called_thin():
    prices, sales = sales_log(600, low=3, high=12)
    kept = abs(prices - BEST_PRICE) > 2
    problem, _ = seller(als.Data(prices[kept], sales[kept]))
    problem.solve(seed=0)
    assert "The data is thin here: 0 of" in str(problem.result)


@pytest.mark.parametrize("levels", [[5, 10], [5, 6.5, 8, 9.5], [4.99, 5.99, 6.99, 7.99, 9.99]])
def test_a_few_distinct_prices_are_enough(levels):
    rng = np.random.default_rng(0)
    prices = rng.choice(levels, 600)
    problem, price = seller(als.Data(prices, market(prices, rng)))
    problem.solve(seed=0)
    assert price.value == pytest.approx(BEST_PRICE, abs=0.4)


def test_a_price_that_never_varied_may_be_fixed():
    sales = market(np.full(2000, 7.0), np.random.default_rng(0))
    shop = Shop(als.Data(np.full(2000, 7.0), sales), constraints=lambda s: [s.price == 7])
    assert shop.solve(seed=0).stock.value == pytest.approx(np.quantile(sales, 0.6), abs=0.1)


@pytest.mark.parametrize(
    "tried",
    [lambda a, b: abs(a - b) < 0.5, lambda a, b: (a > 7) | (b < 7)],
    ids=["moved together", "a corner never tried"],
)
@pytest.mark.slow
def test_combinations_that_were_never_tried_are_not_chosen(tried):
    rng = np.random.default_rng(0)
    logged = rng.uniform(4, 10, (3000, 2))
    logged = logged[tried(*logged.T)]
    prices = cp.Variable(2, bounds=[0, 15], name="prices")
    sales = [12, 30] - 1.5 * logged + rng.standard_normal(logged.shape)  # best at (4, 10)
    demand = als.Uncertain(2, depends_on=prices, source=als.Data(logged, sales))
    problem = als.Problem(cp.Maximize(als.E(prices @ demand)))
    problem.solve(seed=0)
    assert np.diff(prices.value) == pytest.approx(np.diff(logged).max(), abs=0.15)
    assert "combinations" in str(problem.result)


@pytest.mark.slow
def test_a_stream_says_when_it_stopped_at_its_edge():
    problem, price = seller(als.Stream(lambda n, rng: sales_log(n, rng, 3, 6)))
    problem.solve(400, seed=0)
    assert 5.8 < price.value <= 6 and "upper edge of the data" in str(problem.result)


def test_a_stream_says_when_the_decision_lies_outside_it():
    problem, price = seller(als.Stream(lambda n, rng: sales_log(n, rng, 3, 6)))
    price.value = 12
    problem.solve(seed=0, method=als.Classic(alpha=1e3, scenarios=10, iterations=2))
    assert "lies outside the data" in str(problem.result)


def test_a_stream_says_when_its_price_never_varied():
    problem, _ = seller(als.Stream(lambda n, rng: sales_log(n, rng, 5, 5)))
    problem.solve(60, seed=0)
    assert "price never varied" in str(problem.result)


@pytest.mark.skipif(not CHEESE.exists(), reason="the cheese data is not part of the project")
def test_real_cheese_prices():
    log = pd.read_csv(CHEESE)
    chosen = {}
    for retailer in ["CHICAGO - DOMINICK", *log.RETAILER.unique()[::11]]:
        weeks = log[log.RETAILER.eq(retailer)]
        problem, price = seller(als.Data(weeks.PRICE, weeks.VOLUME), 1.4, nonneg=True)
        problem.solve(seed=0)
        assert weeks.PRICE.min() <= price.value <= weeks.PRICE.max()
        chosen[retailer] = price.value
    assert chosen["CHICAGO - DOMINICK"] == pytest.approx(2.1, abs=0.25)
