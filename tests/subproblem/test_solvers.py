"""Choosing a solver, compiling once, and what happens when a solve fails."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions import utilities
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import als_cvx as als
from als_cvx.subproblem import lean_cones
from als_cvx.subproblem.solvers import FAILED, REUSING, SOLVED, Solver
from models import pricing
from tests.workbench import compiled_model, market, outcome, scenarios


def classic(**changes):
    settings = {"alpha": 20, "scenarios": 4, "samples": 10, "iterations": 25}
    return als.Classic(estimator=als.LocalLinear(1.5), **settings | changes)


@pytest.fixture
def compiled(monkeypatch):
    """The problems with Parameters that cvxpy compiles."""
    problems, apply = [], SolvingChain.apply

    def counting(chain, problem, *rest):
        if problem.parameters():
            problems.append(problem)
        return apply(chain, problem, *rest)

    monkeypatch.setattr(SolvingChain, "apply", counting)
    return problems


@pytest.fixture
def solves(monkeypatch):
    """The solver's name and the status, for each solve."""
    calls, solve = [], Solver.solve

    def recording(solver, *arguments):
        calls.append((solver.name, solve(solver, *arguments)))
        return calls[-1][1]

    monkeypatch.setattr(Solver, "solve", recording)
    return calls


@pytest.mark.parametrize("method", [classic(), classic(noise="varying"), als.Auto()])
@pytest.mark.slow
def test_one_solve_compiles_once(compiled, method):
    problem, *_ = pricing.build()
    problem.solve(budget=400, seed=0, method=method)
    assert len(problem.result.history) > 5
    assert len(compiled) == 1
    assert compiled[0].is_dpp()


def test_a_growing_scenario_count_compiles_when_it_doubles(compiled):
    problem, *_ = pricing.build()
    problem.solve(seed=0, method=classic(scenarios=als.Power(1, 1), iterations=32))
    assert len(compiled) == 6


@pytest.mark.parametrize("solver", [cp.SCS, cp.OSQP, cp.HIGHS])
@pytest.mark.slow
def test_solvers_agree_on_pricing(solver, solves, capfd):
    answers = []
    for name in (cp.CLARABEL, solver):
        problem, price, stock = pricing.build()
        solves.clear()
        problem.solve(seed=0, method=classic(), solver=name)
        answers.append([*price.value, *stock.value, problem.value])
        assert solves.count((name, SOLVED)) >= 25
    assert answers[1] == pytest.approx(answers[0], abs=0.01)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "solver, fault",
    [
        ("MOSEKK", "not installed"),
        (cp.OSQP, "second-order cones"),
        (cp.HIGHS, "second-order cones"),
        (cp.SCIPY, "quadratic term"),
    ],
)
def test_an_unfit_solver_is_refused_with_those_that_fit(solver, fault):
    x = cp.Variable(2)
    problem = als.Problem(cp.Minimize(als.E(cp.norm(outcome(2, x)))))
    with pytest.raises(als.SolveError, match=f"{solver}.*{fault}.*CLARABEL.*SCS") as caught:
        problem.solve(solver=solver)
    assert "OSQP" not in str(caught.value).partition("Set solver=")[2]


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS, cp.OSQP, cp.HIGHS])
def test_an_unknown_solver_option_is_refused(solver):
    problem = als.Problem(cp.Minimize(als.E(outcome((), cp.Variable()))))
    with pytest.raises(als.ModelError, match="max_itr"):
        problem.solve(solver=solver, solver_options={"max_itr": 5})


def slope_step(space):
    return space.subproblem.step(np.zeros(1), scenarios([1, 2], [1]), 0.5).decision[0]


def test_a_failed_step_is_shortened_first(monkeypatch):
    space, calls, solve = compiled_model(als.E(outcome((), cp.Variable()))), [], Solver.solve

    def failing_once(solver, *arguments):
        calls.append(solver.name)
        return FAILED if len(calls) == 1 else solve(solver, *arguments)

    monkeypatch.setattr(Solver, "solve", failing_once)
    assert slope_step(space) == pytest.approx(-0.2, abs=1e-6)
    assert calls == [cp.CLARABEL, cp.CLARABEL]
    assert slope_step(space) == pytest.approx(-2, abs=1e-6)


@pytest.mark.parametrize(
    "solver, options, rescuer",
    [(cp.CLARABEL, {"max_iter": 0}, cp.SCS), (cp.OSQP, {"max_iter": 1}, cp.CLARABEL)],
)
def test_another_solver_steps_in_for_one_that_keeps_failing(
    solver, options, rescuer, solves, compiled
):
    space = compiled_model(als.E(outcome((), cp.Variable())), solver=solver, **options)
    assert [slope_step(space), slope_step(space)] == pytest.approx([-2, -2], abs=1e-3)
    assert solves == 2 * (3 * [(solver, FAILED)] + [(rescuer, SOLVED)])
    assert len(compiled) == 2


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS, cp.OSQP, cp.HIGHS])
@pytest.mark.oldest
def test_new_values_reach_a_reused_solver(solver):
    x, slope, target, weight = (
        cp.Variable(2),
        cp.Parameter((2, 2)),
        cp.Parameter(2),
        cp.Parameter(nonneg=True),
    )
    problem = cp.Problem(cp.Minimize(weight * cp.sum_squares(x) + target[0]), [slope @ x == target])
    for seed in range(3):
        rng = np.random.default_rng(seed)
        slope.value, target.value, weight.value = (
            np.eye(2) + rng.random((2, 2)),
            rng.random(2),
            seed + 1,
        )
        assert Solver(solver).solve(problem, REUSING) == SOLVED
        assert x.value == pytest.approx(np.linalg.solve(slope.value, target.value), abs=1e-4)


def test_when_every_solver_fails_the_variables_hold_the_last_good_decision(monkeypatch):
    problem, price, stock = pricing.build()
    entries = []

    def fail(*arguments, **options):
        raise cp.SolverError

    def break_solvers(entry):
        entries.append(entry)
        if len(entries) == 3:
            monkeypatch.setattr(cp.Problem, "solve", fail)

    with pytest.raises(als.SolveError, match=r"price = .*CLARABEL, SCS.*shorter"):
        problem.solve(seed=0, method=classic(), callback=break_solvers)
    assert price.value == pytest.approx(entries[-1]["price"])
    assert stock.value == pytest.approx(entries[-1]["stock"])


def test_a_local_model_that_is_not_finite_is_a_clear_error():
    space = compiled_model(als.E(outcome((), cp.Variable(name="x"))))
    with pytest.raises(als.SolveError, match="not finite at x = 0"):
        space.subproblem.step(np.zeros(1), scenarios([1, 2], [np.nan]), 1.0)


@pytest.fixture
def conic_step(monkeypatch):
    """Takes a step on a model with three kinds of cone. Gives it, and the solver's name."""

    def step(solver, large):
        monkeypatch.setattr(lean_cones, "LARGE", large)
        rng, x = np.random.default_rng(0), cp.Variable(3)
        u, local = outcome(3, x), scenarios(rng.random((4, 3)), rng.normal(size=(3, 3)))
        cost = als.E(cp.norm(u - x) + cp.log_sum_exp(u) + cp.power(cp.abs(u[0]), 1.5, approx=False))
        subproblem = compiled_model(cost, [cp.sum(x) == 1], solver).subproblem
        decision = subproblem.step(np.ones(3) / 3, local, 1.0).decision
        (problem,) = subproblem.program.problems.values()
        return decision, problem.solver_stats.solver_name

    lean_cones._checked_lean_solver.cache_clear()
    yield step
    lean_cones._checked_lean_solver.cache_clear()


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
@pytest.mark.oldest
def test_the_lean_way_to_compile_cones_gives_the_same_step(solver, conic_step):
    usual, usual_name = conic_step(solver, large=np.inf)
    lean, lean_name = conic_step(solver, large=0)
    assert [usual_name, lean_name] == [solver, f"LEAN_{solver}"]
    assert lean == pytest.approx(usual, abs=1e-7)


@pytest.mark.parametrize("change", ["removed", "other arguments", "other meaning"])
def test_cvxpy_compiles_the_cones_when_its_internals_differ(change, conic_step, monkeypatch):
    usual, _ = conic_step(cp.CLARABEL, large=np.inf)
    real = utilities.ReducedMat
    if change == "removed":
        monkeypatch.delattr(utilities, "ReducedMat")
    elif change == "other arguments":
        monkeypatch.setattr(utilities, "ReducedMat", lambda tensor: None)
    else:
        monkeypatch.setattr(utilities, "ReducedMat", lambda tensor, size: real(-tensor, size))
    decision, name = conic_step(cp.CLARABEL, large=0)
    assert name == cp.CLARABEL
    assert decision == pytest.approx(usual, abs=1e-7)


def test_earlier_solves_leave_no_trace_in_a_reused_clarabel():
    def last_solution(earlier_options):
        x, rows = cp.Variable(3), cp.Parameter((5, 3))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 9) + cp.norm(x)), [rows @ x <= 1])
        for seed, options in reversed(list(enumerate([REUSING, *earlier_options]))):
            rows.value = np.random.default_rng(seed).lognormal(0, 2, (5, 3))
            assert Solver().solve(problem, options) == SOLVED
        return x.value.tolist()

    assert last_solution([REUSING]) == last_solution([None]) == last_solution([])


def test_solver_options_do_not_outlast_their_solve():
    space = compiled_model(
        als.E(outcome((), cp.Variable())), tol_gap_abs=9.0, tol_gap_rel=9.0, tol_feas=9.0
    )
    local, box = scenarios([1, 2], [1]), np.array([[-1.0], [1.0]])
    rough = space.subproblem.step(np.zeros(1), local, 0.5, box).decision
    space.subproblem.configure(Solver(), space.subproblem.varying)
    exact = space.subproblem.step(np.zeros(1), local, 0.5, box).decision
    assert rough != pytest.approx([-1], abs=1e-3)
    assert exact == pytest.approx([-1], abs=1e-6)


def test_a_reused_clarabel_steps_as_a_new_one_does():
    rng, x = np.random.default_rng(0), cp.Variable(3, bounds=[-1, 1])
    cost = als.E(cp.norm(outcome(3, x))) + cp.quad_form(x, np.eye(3) + 0.5)
    reused = compiled_model(cost)
    for _ in range(5):
        slope = rng.normal(size=(3, 3)) * rng.integers(2, size=(3, 3))  # zeros come and go
        local, alpha = scenarios(rng.normal(size=(12, 3)), slope), rng.uniform(0.1, 9, 3)
        steps = [
            space.subproblem.step(np.zeros(3), local, alpha)
            for space in (reused, compiled_model(cost))
        ]
        assert steps[0].decision == pytest.approx(steps[1].decision, abs=1e-4)


@pytest.mark.slow
def test_a_solver_that_runs_out_of_iterations_is_replaced_and_named():
    price = cp.Variable(bounds=[0, 10])
    demand = als.Uncertain(depends_on=price, source=market)
    problem = als.Problem(cp.Maximize(als.E((price - 2) * demand)))
    problem.solve(60, seed=0, solver=cp.SCS, solver_options={"max_iters": 3})
    assert price.value == pytest.approx(23 / 3, abs=0.6)
    (note,) = problem.result.notes
    assert "SCS failed or ran out of iterations" in note
