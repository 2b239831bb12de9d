"""The three oracles, with constant and with varying spread, under both methods."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import als_cvx as als
from models import pricing
from models.benchmarks.cases.standard import Pricing, Spread

ORACLES = ("adaptive", "static", "fixed")


def source_of(oracle, simulate, high, rows, seed=0):
    """Where the solver does not choose the decisions, they are uniform from 0 to `high`."""

    def observe(count, rng):
        decisions = rng.uniform(0, high, (count, *np.shape(high)))
        return decisions, simulate(decisions, rng)

    if oracle == "adaptive":
        return als.Simulator(simulate, vectorized=True)
    return (
        als.Stream(observe)
        if oracle == "static"
        else als.Data(*observe(rows, np.random.default_rng(seed)))
    )


def solve(problem, oracle, budget, method, seed=0):
    problem.solve(None if oracle == "fixed" else budget, seed=seed, method=method)


@pytest.mark.parametrize("oracle", ORACLES)
@pytest.mark.parametrize("noise", ["constant", "varying"])
@pytest.mark.parametrize("name", ["Classic", "Auto"])
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_price_and_stock_are_found(name, noise, oracle):
    def spread(price):
        return 0.1 * np.exp(0.35 * price) if noise == "varying" else 1 + 0 * price

    def market(price, rng):
        return 20 - 1.5 * price + spread(price) * rng.standard_normal(len(price))

    price, stock = cp.Variable(bounds=[0, 10], value=3.0), cp.Variable(bounds=[0, 30], value=12.0)
    demand = als.Uncertain(depends_on=price, source=source_of(oracle, market, 10, 1500))
    cost = 2 * stock + als.E(20 * cp.pos(demand - stock) - price * demand)
    method = als.Auto()
    if name == "Classic":
        settings = {"scenarios": 40, "samples": 100, "iterations": 40, "output": "average"}
        method = als.Classic(
            alpha=als.Power(2, 0.7), estimator=als.LocalLinear(3), noise=noise, **settings
        )
    solve(als.Problem(cp.Minimize(cost)), oracle, 6000, method)

    # The newsvendor's closed form. With a varying spread the price is 7.14, not 7.67.
    prices, safety = np.linspace(0, 10, 1001), stats.norm.ppf(0.9)
    best = prices[
        np.argmin((2 - prices) * (20 - 1.5 * prices) + 20 * stats.norm.pdf(safety) * spread(prices))
    ]
    assert price.value == pytest.approx(best, abs=0.3)
    covered = stats.norm.cdf(stock.value, 20 - 1.5 * price.value, spread(price.value))
    assert covered == pytest.approx(0.9, abs=0.08)


@pytest.mark.parametrize("oracle", ORACLES)
@pytest.mark.parametrize(
    "noise", ["constant", "varying", None], ids=["constant", "varying", "Auto"]
)
@pytest.mark.slow
def test_outcomes_with_no_noise_or_always_zero_are_ordinary(oracle, noise):
    def market(price, rng):
        return np.column_stack([20 - 1.5 * price, 0 * price])

    price = cp.Variable(bounds=[0, 10], value=3.0)
    seen = als.Uncertain(2, depends_on=price, source=source_of(oracle, market, 10, 50), nonneg=True)
    problem = als.Problem(cp.Maximize(als.E((price - 2) * seen[0] - cp.square(seen[1]))))
    method = noise and als.Classic(alpha=4, scenarios=2, iterations=10, noise=noise)
    solve(problem, oracle, 200, method)
    assert price.value == pytest.approx(23 / 3, abs=0.02)


@pytest.mark.parametrize("oracle", ORACLES)
@pytest.mark.parametrize("noise", ["varying", None], ids=["Classic", "Auto"])
@pytest.mark.slow
def test_correlation_between_outcomes_shapes_the_decision(oracle, noise):
    """The best hedge of one outcome by the other is their correlation, and 0 if that is lost."""

    def returns(x, rng):
        return x[:, None] + rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], len(x))

    x, hedge = cp.Variable(bounds=[0, 2], value=1.0), cp.Variable(bounds=[-1, 2], value=0.0)
    outcome = als.Uncertain(2, depends_on=x, source=source_of(oracle, returns, 2, 600))
    cost = als.E(cp.square(outcome[0] - x - hedge * (outcome[1] - x))) + cp.square(x - 1)
    method = noise and als.Classic(
        alpha=als.Power(2, 1),
        scenarios=20,
        samples=60,
        iterations=15,
        noise=noise,
        estimator=als.LocalLinear(2),
    )
    solve(als.Problem(cp.Minimize(cost)), oracle, 1500, method)
    assert hedge.value == pytest.approx(0.8, abs=0.2)


@pytest.mark.parametrize("oracle", ["static", "fixed"])
def test_an_iterate_far_from_most_of_the_data_takes_no_wild_step(oracle):
    def observe(count, rng):
        prices = np.where(rng.random(count) < 0.5, 1, 9) + 0.01 * rng.standard_normal(count)
        return prices, 20 - 1.5 * prices + rng.standard_normal(count)

    source = (
        als.Stream(observe)
        if oracle == "static"
        else als.Data(*observe(200, np.random.default_rng(0)))
    )
    price = cp.Variable(bounds=[0, 10], name="price", value=2.0)
    problem = als.Problem(
        cp.Maximize(als.E((price - 2) * als.Uncertain(depends_on=price, source=source)))
    )
    method = als.Classic(
        alpha=10, scenarios=8, samples=100, iterations=20, estimator=als.LocalLinear(0.001)
    )
    problem.solve(seed=0, method=method)
    path = [2.0, *(entry["price"] for entry in problem.result.history)]
    assert np.abs(np.diff(path)).max() < 2  # the true slope's first step is 1.7
    assert price.value == pytest.approx(23 / 3, abs=0.4)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_only_a_varying_spread_finds_the_optimum_where_the_mean_never_moves():
    case, excess = Spread(), {}
    for noise in ("varying", "constant"):
        method = als.Classic(
            alpha=als.Power(1, 0.8),
            scenarios=20,
            samples=100,
            noise=noise,
            estimator=als.LocalLinear(1.5),
            output="average",
        )
        ends = [case.solve(seed, method=method) for seed in range(3)]
        excess[noise] = np.median([case.true(x) - case.best for x in ends])
    assert excess["varying"] < 0.1  # of an optimum of 6.52; no effort at all costs 3.05 more
    assert excess["constant"] > 2


def median_pricing_gap(oracle, method, seeds):
    case, gaps = Pricing(), []
    for seed in range(seeds):
        problem, price, stock = pricing.build(
            source_of(oracle, pricing.market, [10, 10], 600, seed)
        )
        start = case.start(seed)
        price.value, stock.value = start[:2], start[2:]
        solve(problem, oracle, 2000, method, seed)
        gaps.append(case.gap(np.r_[price.value, stock.value], start))
    return np.median(gaps)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_the_papers_settings_solve_pricing():
    method = als.Classic(
        alpha=als.Power(3, 0.7), scenarios=1, samples=10, estimator=als.LocalLinear(1.5)
    )
    assert median_pricing_gap("adaptive", method, seeds=7) <= 0.01


@pytest.mark.parametrize(("oracle", "seeds"), [("fixed", 10), ("static", 3)])
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_auto_solves_pricing_from_a_log_and_from_a_stream(oracle, seeds):
    assert median_pricing_gap(oracle, als.Auto(), seeds) <= 0.01
