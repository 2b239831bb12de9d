"""The answer lies where draws work, whether a simulator skips the others or the user does."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.decisions.attempts import Attempts
from tests.shop import market, seller


def too_dear(price):
    return price > 6.5


def in_band(price):
    return (price > 7) & (price < 8.2)


def simulated(fails, budget, seed, **options):
    def simulator(price, rng):
        return np.nan if fails(price) else market(price, rng)

    problem, price = seller(als.Simulator(simulator, on_failure="skip"), bounds=[4, 12])
    price.value = options.pop("start", None)
    problem.solve(budget, seed=seed, **options)
    return problem, price


def told(fails, budget, seed, **options):
    problem, price = seller(als.Live(), bounds=[4, 12])
    run, rng = problem.start(budget=budget, seed=seed, **options), np.random.default_rng(seed)
    while not run.done:
        batch = run.ask()
        run.tell(batch, {"demand": [None if fails(p) else market(p, rng) for p in batch[price]]})
    run.finish()
    return problem, price


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("solved", "aim", "seed"),
    [
        (told, "final", 0),
        slow(told, "final", 1),
        slow(told, "total", 2),
        slow(simulated, "final", 3),
    ],
)
def test_rows_that_cannot_be_run_mark_an_edge(solved, aim, seed):
    problem, price = solved(too_dear, 80, seed, method=als.Auto(aim=aim))
    notes = str(problem.result.notes)
    assert 6.2 < price.value <= 6.5
    assert len(problem.run.observations("demand")["demand"]) > 50
    assert "Failing depends on the decision: it happened at price from 6." in notes
    # The start is at 8, where nothing can be had.
    assert problem.result.improvement is None and "start" not in notes


@pytest.mark.parametrize(
    ("solved", "aim", "budget"),
    [
        (simulated, "final", 100),
        slow(simulated, "final", 40),
        slow(simulated, "final", 300),
        slow(told, "final", 100),
        slow(told, "total", 100),
    ],
)
def test_the_answer_leaves_a_band_in_which_every_draw_fails(solved, aim, budget):
    problem, price = solved(in_band, budget, 0, method=als.Auto(aim=aim))
    assert 6.5 < price.value < 8.7 and not in_band(price.value)
    assert len(problem.run.observations("demand")["demand"]) > 0.7 * budget
    assert budget < 100 or "Failing depends on the decision" in problem.result.notes[0]


def test_so_does_that_of_classic():
    method = als.Classic(alpha=4, scenarios=8, samples=10)
    price = simulated(in_band, 200, 0, method=method, start=5.0)[1]
    assert 6.5 < price.value < 8.7 and not in_band(price.value)


@pytest.mark.slow
@pytest.mark.parametrize("solved", [simulated, told])
def test_planning_again_remembers_where_draws_failed(solved):
    problem, price = solved(too_dear, 80, 0)
    earlier, price.value = problem.run, None
    run = problem.start(budget=0)
    run.add(earlier)
    run.finish()
    assert 6.2 < price.value <= 6.5 and "Failing depends" in str(problem.result.notes)


@cache
def on_a_slanted_edge(seed):
    def simulator(x, rng):
        return np.nan if x.sum() > 10 else -((x - 6.5) ** 2).sum() + 0.3 * rng.standard_normal()

    x = cp.Variable(2, bounds=[0, 10])
    outcome = als.Uncertain(depends_on=x, source=als.Simulator(simulator, on_failure="skip"))
    x.value = np.array([2.0, 2.0])
    als.Problem(cp.Maximize(als.E(outcome))).solve(200, seed=seed)
    return x.value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_answer_keeps_to_a_slanted_edge(seed):
    assert on_a_slanted_edge(seed).sum() <= 10


STALLS = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="one run in eight stalls further along the edge"
)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=STALLS), 2])
def test_the_answer_is_near_the_best_of_a_slanted_edge(seed):
    assert ((on_a_slanted_edge(seed) - 6.5) ** 2).sum() < 4.5 + 1.5


@pytest.mark.slow
def test_rows_that_are_lost_at_random_leave_the_answer_alone():
    rng, prices, alarms = np.random.default_rng(0), [], 0
    for seed in range(8):
        problem, price = told(lambda price: rng.random() < 0.2, 120, seed)
        prices.append(float(price.value))
        alarms += "Failing depends" in problem.result.notes[0]
    assert np.abs(np.array(prices) - 23 / 3).mean() < 0.25 and alarms <= 1


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_lost_week_is_no_failing_region(seed):
    problem = seller(als.Live(), bounds=[4, 12])[0]
    run = problem.start(budget=160, seed=seed, method=als.Auto(aim="total"))
    rng = np.random.default_rng(seed)
    for week in range(8):
        batch, is_lost = run.ask(20), week == 5
        run.tell(batch, {"demand": [None if is_lost else market(p, rng) for p in batch["price"]]})
    run.finish()
    assert problem.result.notes[0].startswith("20 of 160 draws of demand failed")
    assert "Failing depends" not in problem.result.notes[0]


@pytest.mark.slow
def test_a_shop_keeps_to_where_its_own_rows_have_worked():
    problem, price = seller(als.Live(), bounds=[4, 12])
    run, rng = problem.start(budget=160, seed=0, context={"shop": "B"}), np.random.default_rng(0)
    shops = np.array(list("ABCDEFGH"))
    while not run.done:
        batch = run.ask(context={"shop": shops})
        fails = (shops == "B") & too_dear(batch[price])
        run.tell(batch, {"demand": np.where(fails, np.nan, rng.normal(20 - 1.5 * batch[price]))})
    run.finish()
    assert 5.5 < price.value <= 6.5
    run.finish(context={"shop": "C"})
    assert price.value == pytest.approx(23 / 3, abs=0.7)


def test_the_test_of_dependence_keeps_its_level_and_sees_a_band():
    rng, alarms, seen = np.random.default_rng(0), 0, 0
    for _ in range(200):
        points = rng.random((100, 2)).round(2)
        for fails, is_real in ((rng.random(100) < 0.1, 0), (np.abs(points[:, 1] - 0.5) < 0.04, 1)):
            chance, column = Attempts(np.arange(2), points[fails], points[~fails]).dependence
            alarms += not is_real and chance < 0.05
            seen += is_real and chance < 0.01 and column == 1
    assert alarms <= 16 and seen >= 185
