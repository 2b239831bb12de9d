"""Problem.solve and Problem.evaluate: options, faults of a simulator, and seeds."""

import random
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from tests.shop import SHORT, Counted, Shop, market, sales_log, true_cost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budgit": 100}, "no option 'budgit'. Did you mean 'budget'"),
        ({"max_iter": 5}, "go in solver_options"),
        ({"budget": -1}, "budget must be a whole number"),
        ({"budget": 10.5}, "budget must be a whole number"),
        ({"budget": "100"}, "budget must be a whole number"),
        ({"budget": cp.SCS}, "Write solver='SCS'"),
        ({"budget": 1}, "A budget of 1 draw is too small"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"starts": 0}, "starts must be a whole number of at least 1"),
        ({"method": "auto"}, r"als_cvx.Auto\(\)"),
        ({"method": als.Auto}, r"als_cvx.Auto\(\)"),
        ({"solver_options": 3}, "a dict"),
        ({"time_limit": -1}, "time_limit must be a positive number"),
        ({"callback": 3}, "callback must be a function"),
        ({"callback": lambda: None}, "callback must take one argument"),
        ({"executor": 4}, "Executor"),
        ({"checkpoint": True}, "under a path"),
        ({"checkpoint": "no/such/folder/a.run"}, "could not be saved to no/such"),
        ({"context": {"season": 1}}, "needs a Data source with context"),
    ],
)
def test_a_bad_option_is_named_before_any_draw(options, message):
    simulator = Counted()
    with pytest.raises(als.ALSError, match=message):
        Shop(simulator).solve(**options)
    assert not simulator.prices


@pytest.mark.parametrize("options", [{}, {"method": SHORT}, {"starts": 3}])
def test_a_budget_too_small_names_the_least_that_would_do(options):
    simulator = Counted()
    with pytest.raises(als.ALSError, match="too small") as caught:
        Shop(simulator).solve(1, **options)
    least = int(re.search(r"would do is (\d+)", str(caught.value))[1])
    with pytest.raises(als.ALSError, match="too small"):
        Shop(simulator).solve(least - 1, **options)
    assert not simulator.prices
    result = Shop(simulator).solve(least, seed=0, **options).result
    assert result.history and np.isfinite(result.interval).all()
    assert result.draws == len(simulator.prices) <= least


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: np.stack([x, x], axis=-1), "gave shape"),
        (lambda x: x * np.nan, "gave nan"),
        (lambda x: x + np.inf, "gave inf"),
        (lambda x: None, "gave None"),
        (lambda x: "many", "gave 'many'"),
    ],
)
def test_a_bad_outcome_names_the_uncertain_and_the_decision(spoil, message, vectorized):
    source = als.Simulator(lambda price, rng: spoil(market(price, rng)), vectorized=vectorized)
    with pytest.raises(als.SourceError, match=rf"demand {message}.* at price = \d"):
        Shop(source).solve(100)


def test_a_simulator_that_raises_keeps_its_cause_and_names_the_decision():
    cause, seen = ZeroDivisionError("no customers"), []

    def broken(price, rng):
        seen.append(price)
        raise cause

    with pytest.raises(als.SourceError, match="no customers") as caught:
        Shop(broken).solve(100)
    assert caught.value.__cause__ is cause
    assert f"price = {seen[-1]:.6g}" in str(caught.value)


def test_a_forgotten_depends_on_is_named():
    price = cp.Variable(bounds=[0, 10])
    with pytest.raises(als.ModelError, match="depends_on="):
        als.Uncertain(price, source=market)
    with pytest.raises(als.SourceError, match="depends_on="):
        als.Problem(cp.Maximize(als.E(price * als.Uncertain(source=market)))).solve(100)


def test_one_function_for_two_markets_is_told_how_to_draw_them_apart():
    prices = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 10])
    revenue = sum(price * als.Uncertain(depends_on=price, source=market) for price in prices)
    with pytest.raises(als.SourceError, match=re.escape("a Simulator(fn) of its own")):
        als.Problem(cp.Maximize(als.E(revenue))).solve(100)


def test_a_problem_prints_as_cvxpys_does():
    shop = Shop(constraints=lambda s: [s.price <= 9, als.E(s.demand) <= s.stock])
    assert str(shop.problem) == str(cp.Problem(shop.problem.objective, shop.problem.constraints))


def test_a_simulator_without_rng_is_told_how_it_is_called():
    with pytest.raises(als.SourceError, match=re.escape("fn(price, rng)")):
        Shop(lambda price: price).solve(100)


def test_a_simulator_may_write_to_its_argument():
    def careless(price, rng):
        outcome = market(price, rng)
        price[:] = -1
        return outcome

    answers = [
        Shop(als.Simulator(fn, vectorized=True)).solve(seed=0, method=SHORT).answer
        for fn in (careless, market)
    ]
    assert answers[0] == answers[1]


@pytest.mark.parametrize(
    "constraints", [lambda s: [s.price >= 11], lambda s: [s.price + s.stock >= 41]]
)
def test_an_empty_feasible_set_spends_nothing(constraints, tmp_path):
    simulator = Counted()
    for _ in range(2):  # the second time, from the file
        shop = Shop(simulator, constraints=constraints).solve(100, checkpoint=tmp_path / "a.run")
        assert (shop.problem.status, shop.problem.value) == ("infeasible", np.inf)
        assert shop.price.value is None and shop.result.draws == 0 and not simulator.prices
        assert "No decision meets" in str(shop.result)


@pytest.mark.slow
def test_a_seed_fixes_the_answer_and_global_state_is_untouched(capsys):
    before = np.random.get_state(), random.getstate()  # noqa: NPY002
    first, again, other = (Shop().solve(100, seed=seed).answer for seed in (0, 0, 1))
    unseeded = [Shop().solve(method=SHORT).decision for _ in range(2)]
    assert first == again and first[0] != other[0] and unseeded[0] != unseeded[1]
    np.testing.assert_equal((np.random.get_state(), random.getstate()), before)  # noqa: NPY002
    assert capsys.readouterr() == ("", "")


def test_the_budget_covers_every_source():
    first, second = Counted(), Counted()
    price = cp.Variable(bounds=[0, 10])
    here, there = (als.Uncertain(depends_on=price, source=s) for s in (first, second))
    problem = als.Problem(cp.Maximize(als.E((price - 2) * (here + there))))
    problem.solve(101, seed=0)
    assert 90 < problem.result.draws == len(first.prices) + len(second.prices) <= 101
    assert not set(first.outcomes) & set(second.outcomes)


@pytest.mark.parametrize(
    "source",
    [
        als.Simulator(market, vectorized=True),
        als.Stream(lambda n, rng: sales_log(n, rng)),
        als.Data(*sales_log(4000)),
    ],
    ids=["simulator", "stream", "data"],
)
def test_evaluate_estimates_the_true_cost(source):
    shop = Shop(source)
    shop.price.value, shop.stock.value = 6.0, 12.0
    estimate = shop.problem.evaluate(4000, seed=0)
    low, high = estimate.interval
    assert 0.2 < high - low < 1.5
    assert abs(estimate.value - true_cost(6, 12)) < high - low
    assert shop.decision == (6, 12) and shop.result is None


def test_evaluate_refuses_what_it_cannot_draw():
    shop = Shop(simulator := Counted(), constraints=lambda s: [s.price <= 5])
    with pytest.raises(als.ModelError, match="has no value"):
        shop.problem.evaluate(10)
    shop.price.value, shop.stock.value = 6.0, 12.0
    with pytest.raises(als.ModelError, match="breaks a constraint"):
        shop.problem.evaluate(10)
    assert not simulator.prices


def test_evaluate_never_reuses_the_noise_of_a_solve_with_its_seed():
    shop = Shop(simulator := Counted()).solve(seed=0, method=SHORT)
    shop.problem.evaluate(50, seed=0)
    noise = np.round(np.add(simulator.outcomes, 1.5 * np.array(simulator.prices)), 9)
    assert len(set(noise)) == len(noise)


def _modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_importing_loads_no_heavy_package():
    heavy = {"sklearn", "matplotlib", "pandas", "polars", "openpyxl", "distributed", "models"}
    assert not heavy & _modules_after("import als_cvx")


def test_tables_statistics_and_methods_never_import_cvxpy():
    root = Path(als.__file__).parent
    folders = ("tables", "posterior", "methods")
    files = [file for folder in folders for file in (root / folder).rglob("[a-z]*.py")]
    names = [".".join(file.relative_to(root.parent).with_suffix("").parts) for file in files]
    # A bare package stands in for als_cvx, whose own __init__ imports everything.
    bare = "sys.modules['als_cvx'] = bare = type(sys)('als_cvx')"
    loaded = _modules_after(f"{bare}; bare.__path__ = [{str(root)!r}]; import {', '.join(names)}")
    assert "als_cvx.methods.auto" in loaded and "cvxpy" not in loaded
    assert not [file for file in files if re.search(r"(import|from) cvxpy", file.read_text("utf8"))]
