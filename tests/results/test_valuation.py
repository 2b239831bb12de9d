"""Intervals hold the true cost as often as they say. models/benchmarks/coverage.py has more."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from models.benchmarks import coverage
from tests.shop import Shop, market, sales_log, true_cost


@pytest.mark.slow
def test_a_simulators_interval_covers_the_true_cost():
    shop = Shop(als.Simulator(market, vectorized=True))
    method = als.Classic(
        alpha=1, scenarios=4, samples=4, iterations=1, estimator=als.LocalLinear(2)
    )
    covered = []
    for seed in range(200):  # a step from so few draws is wild, and its own estimate hopeful
        shop.price.value, shop.stock.value = 6.0, 11.0
        low, high = shop.solve(100, seed=seed, method=method).result.interval
        covered.append(low <= true_cost(*shop.decision) <= high)
    assert 0.90 <= np.mean(covered) <= 0.99


@pytest.mark.slow
def test_at_a_kink_the_draws_that_check_the_fit_widen_the_interval():
    """It holds in about three runs of four, and in one of five without those draws."""
    price = cp.Variable(bounds=[0, 10])
    source = als.Simulator(
        lambda price, rng: rng.normal(coverage.kinked(price), 2), vectorized=True
    )
    problem = als.Problem(
        cp.Maximize(als.E(price * als.Uncertain(depends_on=price, source=source)))
    )
    covered = []
    for seed in range(30):
        price.value = None
        problem.solve(150, seed=seed)
        low, high = problem.result.interval
        covered.append(low <= price.value * coverage.kinked(price.value) <= high)
    assert np.mean(covered) > 0.5


@pytest.mark.slow
def test_a_logs_interval_covers_the_true_cost():
    (case,) = (case for case in coverage.CASES if case.name == "log-600")
    runs = (coverage.solved(case, seed) for seed in range(200))
    covered = [result.interval[0] <= truth <= result.interval[1] for result, truth in runs]
    assert 0.90 <= np.mean(covered) <= 0.99


@pytest.mark.slow
def test_a_logs_interval_has_the_width_of_the_fits_error():
    errors = []
    for seed in range(40):
        shop = Shop(als.Data(*sales_log(100, seed)))
        shop.price.value, shop.stock.value = 9.5, 7.0  # near the edge, the slope's error dominates
        estimate = shop.problem.evaluate(seed=seed)
        margin = estimate.interval[1] - estimate.value
        errors.append((estimate.value - true_cost(9.5, 7)) / margin)
    assert np.mean(np.abs(errors) <= 1) >= 0.825
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 0.75  # 1 / 1.96 if it is exact


def test_a_log_and_a_simulator_both_add_their_error():
    def margin(rows, draws):
        price = cp.Variable(bounds=[0, 10], value=7.0)
        demand = als.Uncertain(depends_on=price, source=market)
        cost = als.Uncertain(source=als.Data(None, np.resize([-2.0, 2.0], rows)))
        estimate = als.Problem(cp.Minimize(als.E(demand + cost))).evaluate(draws, seed=0)
        assert estimate.value == pytest.approx(9.5, abs=1)
        return estimate.interval[1] - estimate.value

    exact = 1.96 * 2 * np.sqrt(1 / 100 + 1 / 1500)
    assert [margin(100, 1500), margin(1500, 100)] == pytest.approx([exact, exact], rel=0.4)


def test_the_coverage_study_runs(capsys):
    coverage.main(["--runs", "1", "--cases", "log-60", "--workers", "1"])
    row = capsys.readouterr().out.splitlines()[1]
    name, covered, width, gap, price, price_width, stock = row.split()
    assert name == "log-60" and covered in ("0.0%", "100.0%")
    assert {price, stock} <= {"0.0%", "100.0%"} and float(price_width) > 0
    assert float(width) > 0 and float(gap) >= 0
