"""A search that stops early, or a solver in doubt, proves nothing."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.subproblem.branching import Nodes
from als_cvx.subproblem.projection import Effort
from als_cvx.subproblem.solvers import Solver
from als_cvx.task.interface import NoStep
from tests.workbench import compiled_model, outcome, scenarios


class Parcels:
    """Some of them must weigh exactly what those of `start` do."""

    def __init__(self, count=24, digits=5, seed=0):
        rng = np.random.default_rng(seed)
        self.weights = rng.integers(10 ** (digits - 1), 10**digits, count)
        self.start, self.costs = rng.integers(0, 2, count).astype(float), rng.normal(size=count)
        self.x = cp.Variable(count, boolean=True)
        self.limit = self.weights @ self.x == self.weights @ self.start

    def fits(self, x):
        return (x @ self.weights == self.start @ self.weights).all()

    def cost(self, x, rng):
        assert self.fits(x)
        return self.costs @ x + 0.1 * rng.normal()

    def problem(self, *limits):
        cost = als.E(als.Uncertain(depends_on=self.x, source=self.cost))
        return als.Problem(cp.Minimize(cost), [self.limit, *limits])


@pytest.fixture
def few_nodes(monkeypatch):
    """Every search gives up as it would on a larger model, but sooner."""
    for name in ("HASTY", "USUAL", "PATIENT"):
        monkeypatch.setattr(f"als_cvx.subproblem.feasible.{name}", Effort(1, 2))
    monkeypatch.setattr("als_cvx.subproblem.projection.HASTY", Effort(1, 2))
    monkeypatch.setattr("als_cvx.subproblem.discrete_choice.HIGHS_NODES", 1)
    monkeypatch.setattr("als_cvx.subproblem.discrete_choice.NODES", Nodes(2, 2))


@pytest.mark.slow
def test_a_hard_equality_with_a_feasible_start_gets_an_answer_and_a_note():
    parcels = Parcels()
    parcels.x.value, problem = parcels.start, parcels.problem()
    problem.solve(30, seed=0)
    assert problem.status == "budget_spent" and parcels.fits(parcels.x.value)
    assert parcels.costs @ parcels.x.value <= parcels.costs @ parcels.start
    assert any("stopped at its limit" in note for note in problem.result.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("few_nodes")
def test_a_run_that_fell_back_on_its_start_resumes_without_it(tmp_path):
    parcels = Parcels()
    parcels.x.value, problem = parcels.start, parcels.problem(cp.norm(parcels.x) <= 5)
    value = problem.solve(30, seed=0, checkpoint=tmp_path / "run")
    answer, parcels.x.value = parcels.x.value, None
    assert problem.resume(tmp_path / "run").solve() == pytest.approx(value)
    assert (parcels.x.value == answer).all() and parcels.fits(answer)


@pytest.mark.slow
@pytest.mark.usefixtures("few_nodes")
def test_a_random_constraint_that_a_short_search_misses_is_not_infeasible():
    parcels = Parcels()  # by brute force, 32 choices fit, and the cheapest costs -1.28
    parcels.x.value = parcels.start
    costs = als.Uncertain(24, source=lambda rng: rng.normal(parcels.costs, 0.01))
    limits = [parcels.limit, als.E(costs @ parcels.x) <= -1.2]
    problem = als.Problem(cp.Minimize(cp.sum(parcels.x)), limits)
    problem.solve(30, seed=0)
    notes = " ".join(problem.result.notes)
    assert problem.status != "infeasible"
    assert "stopped at its limit" in notes and "more likely missed" in notes


@pytest.mark.usefixtures("few_nodes")
@pytest.mark.parametrize("curved", [False, True])
def test_with_no_start_a_search_that_gives_up_is_an_error(curved):
    parcels = Parcels()
    problem = parcels.problem(cp.norm(parcels.x, 2 if curved else 1) <= 24)
    with pytest.raises(als.SolveError, match="neither found any, nor proved"):
        problem.solve(30)


@pytest.mark.oldest
@pytest.mark.usefixtures("few_nodes")
@pytest.mark.parametrize("curved", [False, True])
def test_a_step_that_is_cut_short_is_no_worse_than_staying(curved):
    parcels = Parcels()
    parcels.x.value = start = parcels.start
    limits = [parcels.limit, cp.norm(parcels.x, 2 if curved else 1) <= 24]
    model = compiled_model(als.E(outcome((), parcels.x)), limits)
    step = model.subproblem.step(start, scenarios([0, 0], parcels.costs), 1e-3)
    assert parcels.fits(step.decision) and parcels.costs @ (step.decision - start) <= 0
    assert model.feasible.cut_short


@pytest.mark.slow
def test_with_no_start_a_longer_search_finds_one():
    parcels = Parcels()
    feasible = compiled_model(als.E(outcome((), parcels.x)), [parcels.limit]).feasible
    assert parcels.fits(feasible.project(feasible.centre()[None]))


@pytest.mark.parametrize("seed", range(3))
def test_a_miss_within_the_solvers_tolerance_is_not_allowed(seed):
    x = cp.Variable(3, boolean=True)
    limit = np.array([10**8, 10**8 + 1, 10**8 + 2]) @ x == 10**8 + seed
    x.value = only = np.eye(3)[seed]
    model = compiled_model(als.E(outcome((), x)), [limit])
    assert (model.feasible.project(np.eye(3)) == only).all()
    assert (model.subproblem.step(only, scenarios([0, 0], only), 1e-3).decision == only).all()


@pytest.mark.parametrize("size", [10**6, 10**7, 10**8])
def test_the_error_in_a_measured_bound_cuts_off_no_whole_number(size):
    x = cp.Variable(2, integer=True, bounds=[0, 10 * size])
    limits = [x[0] + x[1] >= 2 * size + 1, x[0] + 2 * x[1] <= 3 * size + 1, x[0] <= x[1] + 1]
    feasible = compiled_model(als.E(outcome((), x)), limits).feasible
    assert not feasible.empty
    assert feasible.project(np.zeros((1, 2))).tolist() == [[size + 1, size]]


def test_an_inaccurate_certificate_gets_a_second_opinion(monkeypatch):
    status = Solver._status

    def doubting(self, problem, **options):
        clarabel = self.name == cp.CLARABEL
        return cp.INFEASIBLE_INACCURATE if clarabel else status(self, problem, **options)

    monkeypatch.setattr(Solver, "_status", doubting)
    x = cp.Variable(2, nonneg=True)
    model = compiled_model(als.E(outcome((), x)), [cp.sum(x) <= 1])
    assert not model.feasible.empty
    step = model.subproblem.step(np.zeros(2), scenarios([0, 0], [-1, -2]), 1e-3)
    assert step.decision == pytest.approx([0, 1], abs=1e-2)


def needing(x, lowest, highest):
    """A cost that is defined only where `x` lies between these."""
    later = cp.Variable()
    limits = [later == x, later >= lowest, later <= highest]
    return als.E(als.Recourse(cp.Minimize(later + outcome()), limits, over=later))


def test_a_second_solver_looks_beyond_the_trust_region(monkeypatch):
    x, status = cp.Variable(bounds=[0, 9]), Solver._status
    model = compiled_model(needing(x, 5, 9))

    def failing(self, problem, **options):
        return "failed" if self.name == cp.CLARABEL else status(self, problem, **options)

    monkeypatch.setattr(Solver, "_status", failing)
    step = model.subproblem.step(np.zeros(1), scenarios([0, 1], [0]), 1e-3, np.array([[0], [1]]))
    assert step.decision == pytest.approx([5], abs=1e-2)


def test_one_choice_that_a_recourse_forbids_does_not_speak_for_all():
    x, box = cp.Variable(integer=True, bounds=[0, 9]), np.array([[0.0], [1.0]])
    arguments = np.zeros(1), scenarios([0, 1], [0]), 1e-3, box
    assert compiled_model(needing(x, 4.3, 9)).subproblem.step(*arguments).decision == [5]
    with pytest.raises(NoStep, match="infeasible"):
        compiled_model(needing(x, 4.3, 4.8)).subproblem.step(*arguments)
