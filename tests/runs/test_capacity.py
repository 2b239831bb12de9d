"""A run that cannot end within the memory is refused before any draw."""

import cvxpy as cp
import pytest

import als_cvx as als
from als_cvx.methods import capacity
from tests.workbench import market, never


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


def test_rows_that_no_fit_takes_get_a_warning_before_a_refusal():
    problem = wide(10, 10)
    with pytest.warns(UserWarning, match="Past 2,500,000"):
        problem.start(5_000_000)
    with pytest.raises(als.ModelError, match="is 2,500,000"):
        problem.start(10_000_000)


def test_a_saved_run_past_the_limit_still_opens(monkeypatch, tmp_path):
    problem = wide(1, 1, als.Simulator(market))
    run = problem.start(100, seed=0)
    run.tell(run.ask())
    run.save(tmp_path / "run")
    monkeypatch.setattr(capacity, "MOST_NUMBERS", 100)
    with pytest.warns(UserWarning, match="Past 50,"):
        assert problem.resume(tmp_path / "run").draws == run.draws > 0
