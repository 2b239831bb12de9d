"""Deciding again from draws that are already paid for."""

import cvxpy as cp
import pytest

import als_cvx as als
from tests.shop import SHORT, Counted, market, seller

pytestmark = pytest.mark.filterwarnings("error")


def test_no_budget_decides_again_at_each_new_parameter_and_draws_nothing():
    fee = cp.Parameter(value=2.0)
    problem, price = seller(simulator := Counted(), fee)
    problem.solve(80, seed=0)
    for fee.value in (5.0, 0.0):
        problem.solve(0, seed=0)
        assert price.value == pytest.approx((40 / 3 + fee.value) / 2, abs=0.4)
        assert len(problem.run.observations("demand")["demand"]) == len(simulator.prices) == 80
        assert (problem.status, problem.result.draws) == ("converged", 0)


def test_another_model_takes_over_a_runs_draws_and_is_saved_with_them(tmp_path):
    first, _ = seller(als.Simulator(market, common_random_numbers=True))
    first.solve(40, seed=0)
    run = seller(als.Live(), cost=5)[0].start(0)
    run.add(first.run)
    run.save(tmp_path / "again.run")
    problem, price = seller(als.Live(), cost=5)
    run = problem.resume(tmp_path / "again.run")
    assert run.done and run.finish() > 0
    assert price.value == pytest.approx(55 / 6, abs=0.4)
    assert not problem.resume(tmp_path / "again.run", budget=20).done


def test_what_gives_nothing_to_learn_from_is_refused():
    problem, _ = seller(market)
    with pytest.raises(als.OptionError, match="0 draws is too small"):
        problem.solve(0)
    problem.solve(seed=0, method=SHORT)
    first = problem.run
    with pytest.raises(als.OptionError, match="0 draws is too small"):
        problem.solve(0, method=SHORT)
    assert len(problem.run.observations("demand")["demand"]) == first.draws
    with pytest.warns(UserWarning, match="one seed"):
        problem.start(50, seed=0).add(first)
    other = als.Uncertain(source=lambda rng: 1.0, name="visits")
    with pytest.raises(als.SourceError, match="none of this model's outcomes"):
        als.Problem(cp.Minimize(als.E(cp.abs(other - cp.Variable())))).start(50).add(first)


def test_the_draws_outlast_a_plan_that_is_infeasible():
    cap, (free, price) = cp.Parameter(), seller(market)
    problem = als.Problem(free.objective, [price <= cap])
    statuses = []
    for budget, cap.value in [(30, 12), (0, -1), (0, 6)]:
        problem.solve(budget, seed=0)
        statuses.append(problem.status)
    assert statuses[1:] == ["infeasible", "converged"]
    assert price.value == pytest.approx(6, abs=0.3)


def test_earlier_draws_count_towards_seeing_a_tail():
    price = cp.Variable(bounds=[0, 15])
    demand = als.Uncertain(depends_on=price, source=market)
    problem = als.Problem(cp.Maximize(price), [als.Probability(demand >= 8) >= 0.5])
    problem.solve(100, seed=0)
    problem.solve(0, seed=0)
    assert not any("tail" in note for note in problem.result.notes)
