"""A live batch has the size that was asked for, while the budget lasts."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import als_cvx as als
from tests.shop import BEST_PRICE, seller, world

CLASSIC = als.Classic(alpha=4, scenarios=8, samples=10, estimator=als.LocalLinear(2.0))
SLOW = pytest.mark.slow


def weeks(run, size, most=100):
    sizes = []
    while not run.done and len(sizes) < most:
        batch = run.ask(size)
        sizes.append(len(batch))
        run.tell(batch, {"demand": world(batch, run.draws)})
    return sizes


@pytest.mark.parametrize(
    ("options", "budget", "size"),
    [
        ({}, 160, 20),
        ({"method": CLASSIC}, 160, 20),
        pytest.param({}, 100, 7, marks=SLOW),
        pytest.param({"starts": 3}, 130, 20, marks=SLOW),
        pytest.param({"method": als.Auto(aim="total")}, 150, 20, marks=SLOW),
        pytest.param({"method": CLASSIC}, 170, 50, marks=SLOW),
    ],
)
def test_only_the_last_batch_is_short(options, budget, size):
    problem, price = seller(als.Live(), bounds=[4, 12])
    run = problem.start(budget=budget, seed=0, **options)
    whole, rest = divmod(budget, size)
    assert weeks(run, size) == [size] * whole + [rest] * bool(rest)
    run.finish()
    assert price.value == pytest.approx(BEST_PRICE, abs=1.3)  # which loses 5%, after three steps
    assert (problem.result.draws, problem.status) == (budget, "budget_spent")


def test_one_batch_for_the_whole_budget_gets_a_warning_in_time():
    run = seller(als.Live(), bounds=[4, 12])[0].start(budget=100, seed=0)
    with pytest.warns(UserWarning, match="takes the whole budget"):
        assert len(run.ask(500)) == 100
    assert weeks(run, 50) == [50, 50]


@pytest.mark.parametrize(("budget", "first"), [(None, 18), (200, 50)])
def test_filling_costs_a_method_of_set_length_no_iteration(budget, first):
    problem = seller(als.Live(), bounds=[4, 12])[0]
    run = problem.start(budget=budget, seed=0, method=replace(CLASSIC, iterations=4))
    assert first <= weeks(run, 50)[0] <= first + 10
    run.finish()
    assert len(problem.result.history) == 4 and np.isfinite(problem.result.interval).all()


def test_a_context_for_each_row_sets_the_size():
    run = seller(als.Live())[0].start(budget=50, seed=0, context={"heat": 0.0})
    heats, sizes = np.linspace(-1, 1, 20), []
    while not run.done:
        batch = run.ask(context={"heat": heats})
        sizes.append(len(batch))
        run.tell(batch, {"demand": world(batch, run.draws)})
    assert sizes == [20, 20, 10]
    np.testing.assert_array_equal(run.observations("demand")["heat"], np.resize(heats, 50))


@pytest.mark.parametrize("method", [pytest.param(als.Auto(), marks=SLOW), CLASSIC])
def test_a_run_of_filled_batches_resumes_exactly(method, tmp_path):
    problem = seller(als.Live(), bounds=[4, 12])[0]
    run = problem.start(budget=120, seed=0, method=method)
    weeks(run, 25, most=2)
    run.save(tmp_path / "before asking")
    batch = run.ask(25)
    run.save(tmp_path / "after asking")
    weeks(run, 25)
    value = run.finish()
    for name in ("before asking", "after asking"):
        with warnings.catch_warnings(action="error"):
            resumed = problem.resume(tmp_path / name)
        resumed.tell(batch, {"demand": world(batch, 50)})
        weeks(resumed, 25)
        assert resumed.finish() == value
