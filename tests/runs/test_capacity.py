"""A run that cannot end within the memory is refused before any draw."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.task import capacity
from tests.workbench import compiled_model, market, never, outcome, scenarios


def wide(decisions, outcomes, source=None):
    x = cp.Variable(decisions, bounds=[0, 1])
    y = als.Uncertain(outcomes, depends_on=x, source=source or als.Simulator(never))
    return als.Problem(cp.Minimize(als.E(cp.sum(y))))


@pytest.mark.parametrize(
    ("decisions", "outcomes", "most"), [(1, 4999, 6000), (1499, 1, 20_000), (500, 500, 50_000)]
)
def test_a_budget_is_taken_up_to_the_limit(decisions, outcomes, most):
    problem = wide(decisions, outcomes)
    with pytest.raises(als.ModelError, match=rf"hold {most + 1:,} draws.* is {most:,}\."):
        problem.solve(most + 1)
    assert repr(problem.start(most)) == f"Run(0 of {most:,} draws)"


@pytest.mark.parametrize(("size", "draws"), [(200, "50,000"), (500, "50,000"), (300, "75,000")])
def test_the_default_budget_keeps_to_the_limit(size, draws):
    assert repr(wide(size, size).start()) == f"Run(0 of {draws} draws)"


def test_a_live_run_has_the_same_limit():
    with pytest.raises(als.ModelError, match="is 50,000"):
        wide(1, 999, als.Live()).start(50_001)


def test_classic_is_judged_by_the_draws_that_it_will_take():
    problem = wide(1, 999)
    with pytest.raises(als.ModelError, match=r"would hold .* is 50,000"):
        problem.solve(method=als.Classic(alpha=1, scenarios=10, iterations=3000))
    with pytest.raises(als.ModelError, match="One step takes 60,012 draws"):
        problem.solve(method=als.Classic(alpha=1, scenarios=10, samples=60_000))
    with pytest.warns(UserWarning, match="Past 50,000"):  # a time limit may stop it long before
        problem.start(10**9, method=als.Classic(alpha=1, scenarios=10))
    problem.start(100_000, method=als.Classic(alpha=1, scenarios=10, iterations=5))


def test_a_resumed_run_cannot_grow_past_the_limit(tmp_path):
    problem = wide(10, 10)
    problem.start(100).save(tmp_path / "run")
    with pytest.raises(als.ModelError, match="is 2,500,000"):
        problem.resume(tmp_path / "run", budget=2_500_001)


def test_a_saved_run_past_the_limit_still_opens(monkeypatch, tmp_path):
    problem = wide(1, 1, als.Simulator(market))
    run = problem.start(100, seed=0)
    run.tell(run.ask())
    run.save(tmp_path / "run")
    monkeypatch.setattr(capacity, "MOST_NUMBERS", 100)
    with pytest.warns(UserWarning, match="Past 50,"):
        assert problem.resume(tmp_path / "run").draws == run.draws > 0


def test_a_step_with_too_many_slopes_is_refused_and_the_advice_works():
    x = cp.Variable(1000, bounds=[0, 1])
    y = outcome(1000, x)
    with pytest.raises(als.ModelError, match=r"10,001,000 slopes.* is 6,000,000.*x @ y"):
        als.Problem(cp.Minimize(als.E(cp.sum(cp.multiply(x, y))))).solve()
    assert als.Problem(cp.Minimize(als.E(x @ y))).start().draws == 0


def test_the_slopes_that_are_counted_are_those_that_are_compiled():
    x = cp.Variable(3, bounds=[1, 2])
    y = outcome(3, x)
    cost = cp.sum(als.E(cp.multiply(x, y))) - als.E(x @ cp.minimum(y, 5))
    subproblem = compiled_model(cost).subproblem
    subproblem.compile(np.ones(3), scenarios(np.ones((7, 3)), -np.eye(3)))
    matrices = [p for p, _ in subproblem.program._parameters if p.ndim == 2]
    assert subproblem.slopes(7) == sum(matrix.size for matrix in matrices)
