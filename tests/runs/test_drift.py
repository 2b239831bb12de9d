"""Live runs whose level moves from week to week, and runs that begin with stale data."""

import numpy as np
import pytest

import als_cvx as als
from tests.shop import seller

START, SHOPS, NOISE = 7.5, 8, 10


def season(level, seed, budget=120, **options):
    """A run on the demand `level(week) - 15 * price`. Returns its result, price and last week."""
    problem, price = seller(als.Live(), bounds=[4, 10])
    price.value = START
    run, rng = problem.start(budget=budget, seed=seed, **options), np.random.default_rng(seed)
    week = 0
    while not run.done:
        batch, week = run.ask(SHOPS), week + 1
        run.tell(batch, {"demand": rng.normal(level(week) - 15 * batch["price"], NOISE)})
    run.finish()
    return problem.result, price.value, week


def profit(price, level):
    return (price - 2) * (level - 15 * price)


def falling(week):
    return 200 - 2 * week


def is_near(estimate, truth):
    """Within twice the half width of its interval."""
    low, high = estimate.interval
    return abs(estimate.value - truth) < high - low


def has_note(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_a_falling_level_is_decided_and_reported_for_the_present(seed, request):
    result, price, week = season(falling, seed)
    level = falling(week)
    assert price == pytest.approx(level / 30 + 1, abs=0.45)  # the first week's best is 1.1 higher
    assert is_near(result, profit(price, level))
    assert is_near(result.improvement, profit(price, level) - profit(START, level))
    if seed == 1:
        reason = "the widest of ten runs, whose median is 22, is just over the limit"
        request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
    assert np.ptp(result.improvement.interval) < 40  # the fall alone costs about 180
    assert has_note(result, "has drifted")


def test_classic_does_not_compare_draws_from_different_times():
    method = als.Classic(alpha=40, scenarios=8, samples=8, estimator=als.LocalLinear(2.0))
    result, price, week = season(falling, 0, budget=160, method=method)
    level = falling(week)
    assert is_near(result.improvement, profit(price, level) - profit(START, level))
    assert np.ptp(result.improvement.interval) < 60
    assert has_note(result, "cannot be compared")


def test_the_report_allows_for_a_level_that_jumps_between_weeks():
    levels = np.random.default_rng(5).normal(200, 25, 100)
    result, price, _ = season(levels.__getitem__, 0)
    low, high = result.ranges["price"]
    assert low < 200 / 30 + 1 < high
    assert is_near(result, profit(price, 200))
    assert has_note(result, "from batch to batch")


@pytest.mark.slow
def test_a_steady_level_gets_no_note():
    result, price, _ = season(lambda week: 200, 0)
    assert price == pytest.approx(200 / 30 + 1, abs=0.4)
    assert not has_note(result, "batch")


def after_a_log(factor, rows, budget, seed):
    """Earlier `rows` had `factor` times today's demand, for which the best price is 7.67."""
    problem, price = seller(als.Live(), bounds=[3, 13])
    run, rng = problem.start(budget=budget, seed=seed), np.random.default_rng(seed)
    if rows:
        old = rng.uniform(4, 11, rows)
        run.add({"price": old}, {"demand": rng.normal(factor * (20 - 1.5 * old))})
    while not run.done:
        batch = run.ask()
        run.tell(batch, {"demand": rng.normal(20 - 1.5 * batch["price"])})
    run.finish()
    return problem.result, price.value


@pytest.mark.parametrize("budget", [100, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_stale_log_yields_to_fresh_draws_and_gets_a_note(budget):
    result, price = after_a_log(1.25, 300, budget, seed=0)
    assert price == pytest.approx(23 / 3, abs=4 / np.sqrt(budget))
    assert is_near(result, (price - 2) * (20 - 1.5 * price))
    assert has_note(result, "earlier data differs")


@pytest.mark.slow
def test_a_log_that_agrees_narrows_the_range_and_gets_no_note():
    def results(rows):
        return [after_a_log(1, rows, 12, seed)[0] for seed in range(4)]

    def width(results):
        return np.median([np.ptp(result.ranges["price"]) for result in results])

    helped = results(300)
    assert width(helped) < 0.8 * width(results(0))
    assert sum(has_note(result, "earlier data") for result in helped) <= 1


def test_a_dated_log_is_added_without_its_dates():
    run, prices = seller(als.Live())[0].start(budget=20, seed=0), np.linspace(4, 9, 30)
    days = np.datetime64("2024-01-01") + np.arange(30)
    with pytest.warns(UserWarning, match="dates in 'day' are not used"):
        run.add(als.Data(prices, 20 - 1.5 * prices, context={"day": days}))
    assert run.observations("demand")["price"].tolist() == prices.tolist()
