"""Logs as shops keep them: freak weeks, skewed sales, and many shops with few rows each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import als_cvx as als
from als_cvx.methods.auto import method
from als_cvx.response.posterior import Posterior
from tests.shop import seller

TUNA = Path(__file__).parents[3] / "shared" / "data" / "tuna.csv"
BEST_PRICE, COST = 0.75, 0.6  # under an elasticity of 5


def mean_sales(price):
    return 1000 * price**-5.0


def weeks(count, seed, noise=0.25):
    rng = np.random.default_rng(seed)
    prices = rng.uniform(0.62, 0.98, count)
    return prices, mean_sales(prices) * rng.lognormal(-(noise**2) / 2, noise, count)


def fit(prices, sales):
    box, seeds = np.array([[prices.min()], [prices.max()]]), np.arange(len(prices))
    return Posterior(prices[:, None], sales[:, None], seeds, box, np.array([0.8]), logged=True)


def mean_at(posterior, *prices):
    return posterior.surface(np.array(prices)[:, None])[0, :, 0]


@pytest.mark.filterwarnings("ignore:Kept what looks like a total")
@pytest.mark.parametrize("freak_price", [0.63, 0.8, 0.97])
@pytest.mark.slow
def test_one_freak_week_is_named_and_moves_neither_price_nor_profit(freak_price):
    prices, sales = weeks(60, seed=0)
    prices[17], sales[17] = freak_price, 21 * mean_sales(freak_price)
    labelled = pd.DataFrame({"price": prices, "units": sales}, index=np.arange(60) + 100)
    problem, price = seller(als.Data(labelled.price, labelled.units), COST, nonneg=True)
    problem.solve(seed=0)
    assert price.value == pytest.approx(BEST_PRICE, abs=0.04)
    assert problem.value == pytest.approx(0.15 * mean_sales(BEST_PRICE), rel=0.15)
    assert "far from the rest: row 117 (" in str(problem.result)


def test_the_mean_of_skewed_sales_is_not_biased():
    """Their median is 73% of their mean."""
    means = [mean_at(fit(*weeks(300, seed, noise=0.8)), 0.8) for seed in range(6)]
    assert np.mean(means) == pytest.approx(mean_sales(0.8), rel=0.08)


def test_spikes_that_recur_count_in_the_mean():
    prices, sales = weeks(1000, seed=0)
    sales[::50] *= 16
    assert mean_at(fit(prices, sales), 0.8) == pytest.approx(1.3 * mean_sales(0.8), rel=0.08)


def test_large_values_whose_chance_the_decision_moves_are_the_response():
    rng = np.random.default_rng(0)
    prices = rng.uniform(0.6, 1, 3000)
    losses = rng.normal(10, 1, 3000) + 100 * (rng.random(3000) < 0.5 * (prices - 0.6))
    assert mean_at(fit(prices, losses), 0.65, 0.95) == pytest.approx([12.5, 27.5], rel=0.2)


def test_plain_noise_is_left_alone():
    rng = np.random.default_rng(0)
    prices = rng.uniform(0.6, 1, 200)
    posterior = fit(prices, sales := 20 - 10 * prices + rng.standard_normal(200))
    assert posterior.fitting.stand_ins("targets")[:, 0] == pytest.approx(sales)
    assert not posterior.outliers.any()


def chain(shops, rows, elasticities, seed=0):
    rng = np.random.default_rng(seed)
    shop = np.r_[np.arange(shops), rng.integers(shops, size=rows - shops)]
    prices = rng.uniform(2, 5, rows)
    mean = (
        1e4 * rng.lognormal(0, 0.7, shops)[shop] * prices ** -np.resize(elasticities, shops)[shop]
    )
    sales = mean * rng.lognormal(0, 0.15, rows)
    return als.Data(prices, sales, context={"shop": [f"s{i}" for i in shop]})


@pytest.mark.slow
def test_many_shops_with_two_rows_each_are_priced_together():
    problem, price = seller(chain(69, 120, [3]), 2, nonneg=True)
    with pytest.warns(UserWarning, match="largely borrowed"):
        problem.solve(seed=0, context="s5")
    assert price.value == pytest.approx(3, abs=0.3)


@pytest.mark.slow
def test_shops_that_differ_get_their_own_prices():
    problem, price = seller(chain(12, 600, [2, 4]), 2, nonneg=True)
    for shop, best in [("s0", 4), ("s1", 8 / 3)]:
        problem.solve(seed=0, context=shop)
        assert price.value == pytest.approx(best, rel=0.12)


def test_a_column_that_only_names_the_rows_is_refused():
    prices, sales = weeks(60, seed=0)
    with pytest.raises(als.SourceError, match="60 categories in 60 rows"):
        als.Data(prices, sales, context={"receipt": [f"r{i}" for i in range(60)]})


def test_the_higher_of_two_peaks_is_found_from_the_lower():
    rng = np.random.default_rng(0)
    prices = rng.uniform(1, 9, 400)
    profits = 10 + 3 * np.exp(-((prices - 2.5) ** 2)) + 2 * np.exp(-((prices - 7) ** 2))
    sales = profits / prices * rng.lognormal(0, 0.02, 400)
    problem, price = seller(als.Data(prices, sales), 0, nonneg=True)
    price.value = 7
    problem.solve(seed=0)
    assert price.value == pytest.approx(2.5, abs=0.3)


def test_running_out_of_rounds_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(method, "DATA_ROUNDS", 1)
    problem, price = seller(als.Data(*weeks(300, seed=0)), COST, nonneg=True)
    price.value = 0.97
    problem.solve(seed=0)
    assert problem.status == "budget_spent" and "still moving" in str(problem.result)


@pytest.mark.skipif(not TUNA.exists(), reason="the tuna data is not part of the project")
def test_real_tuna_gets_the_promotion_price_from_any_start():
    log = pd.read_csv(TUNA)
    problem, price = seller(als.Data(log.price2, log.units2), log.cost2.median(), nonneg=True)
    price.value = 0.916  # a lower peak of the profit
    problem.solve(seed=0)
    assert price.value == pytest.approx(0.72, abs=0.06)


@pytest.mark.slow
def test_a_long_log_finds_a_rare_shop_that_its_pilot_fit_hardly_sees():
    rng = np.random.default_rng(0)
    prices, shops = rng.uniform(4, 12, 12_000), rng.choice(list("ABCDEFGH"), 12_000)
    shops[1::300] = "Z"
    sales = rng.normal(np.where(shops == "Z", 26, 20) - 1.5 * prices)
    problem, price = seller(als.Data(prices, sales, context={"shop": shops}))
    problem.solve(seed=0, context={"shop": "Z"})
    assert price.value == pytest.approx(29 / 3, abs=0.3)
