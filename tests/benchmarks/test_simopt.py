"""The comparison on SimOpt's simulators: its models, scores and tables."""

from dataclasses import replace
from importlib.util import find_spec
from itertools import product

import numpy as np
import pytest

from models.benchmarks.simopt import library, tpe
from models.benchmarks.simopt.__main__ import main
from models.benchmarks.simopt.problems import TASKS
from models.benchmarks.simopt.report import Report
from models.benchmarks.simopt.study import Trial
from models.benchmarks.simopt.task import SCORING_SEED, Model, Score
from models.benchmarks.study import save

needs_simopt = pytest.mark.skipif(find_spec("simopt") is None, reason="needs the bench extra")
needs_optuna = pytest.mark.skipif(find_spec("optuna") is None, reason="needs the bench extra")
RESTRICTED = [name for name, task in TASKS.items() if task.restriction]


def keep(folder, method, name, mode, scores):
    runs = {seed: Score(*score)._asdict() for seed, score in enumerate(scores)}
    save(Trial(method, TASKS[name], mode, folder).path, {"runs": runs})


@needs_simopt
@pytest.mark.parametrize("name", TASKS)
def test_the_cvxpy_model_gives_simopts_objective_and_constraints(name):
    count = min(50, TASKS[name].budget // 20)  # the slowest simulators have the least budgets
    task = replace(TASKS[name], replications=count)
    model, score = Model(task, common=False), task.score(task.best)
    model.x.value = np.array(task.best, float)
    X, rng = np.tile(task.best, (count, 1)), np.random.default_rng(SCORING_SEED)
    mean = model.draw(X, rng).mean(0)
    known = task.known_cost(model.x).value if task.known_cost else 0
    assert task.budget == model.original.factors["budget"]
    if task.constraint:
        limit = task.constraint(0 * model.x[0] + mean)
        assert (known, limit.expr.value.max()) == pytest.approx(score)
    else:
        assert (known + mean[0], 0) == pytest.approx(score)


@needs_simopt
def test_equal_generators_give_equal_noise():
    model, X = Model(TASKS["SSCONT-1"], common=True), np.full((2, 2), 600.0)
    first, again = (model.draw(X, np.random.default_rng(0)) for _ in range(2))
    assert (first == again).all()
    assert first[0] != first[1]
    assert model.draws == 4


@needs_simopt
def test_a_draw_outside_the_bounds_is_caught():
    with pytest.raises(AssertionError, match="outside the bounds of CNTNEWS-1"):
        Model(TASKS["CNTNEWS-1"], common=False).check(np.array([[-0.01]]))


@needs_simopt
def test_every_integer_or_mixed_problem_of_simopt_is_stated_as_one():
    from simopt.directory import problem_directory

    expected = {name: each.variable_type.name for name, each in problem_directory.items()}
    stated = {
        name: "DISCRETE" if len(task.integers) == len(task.best) else "MIXED"
        for name, task in TASKS.items()
        if task.integers
    }
    assert stated == {name: kind for name, kind in expected.items() if kind != "CONTINUOUS"}


@needs_simopt
@pytest.mark.parametrize(
    ("name", "x", "fault"),
    [
        ("IRONORE-1", [80.5, 7000.5, 40, 100], "not a whole number"),
        ("TABLEALLOCATION-1", [1, 0, 0, 10], "breaks the constraint"),
    ],
)
def test_a_draw_that_simopt_does_not_allow_is_caught(name, x, fault):
    with pytest.raises(AssertionError, match=fault):
        Model(TASKS[name], common=False).check(np.array([x], float))


@needs_simopt
@pytest.mark.parametrize("name", RESTRICTED)
def test_a_restriction_and_its_repair_agree_with_simopt(name):
    task, model = TASKS[name], Model(TASKS[name], common=False)
    constraint, rng = task.restriction.constraint(model.x), np.random.default_rng(0)
    seen = set()
    for x in rng.integers(0, 2 * np.array(task.best) + 2, (100, len(task.best))).astype(float):
        model.x.value = x
        allowed = model.original.check_deterministic_constraints(x)
        assert constraint.value() == allowed
        assert (model.check(task.restriction.repair(x)) == x).all() == allowed
        seen.add(allowed)
    assert seen == {True, False}


@needs_simopt
@needs_optuna
def test_optuna_keeps_to_the_budget_and_to_a_random_constraint(monkeypatch):
    replicate, rows = library.replicate, []

    def counted(problem, X, rng):
        rows.extend(X)
        return replicate(problem, X, rng)

    monkeypatch.setattr(library, "replicate", counted)
    task = replace(TASKS["CONTAM-1"], budget=2000)
    assert tuple(tpe.solve(task, seed=0, common=False)) == task.best
    assert len(rows) == 2000


@needs_simopt
@needs_optuna
def test_optuna_maximises_a_profit():
    task = replace(TASKS["RMITD-1"], replications=2000)
    x = tpe.solve(task, seed=0, common=True)
    assert task.score(tuple(x)).value > task.score(task.start).value


@needs_simopt
@needs_optuna
@pytest.mark.parametrize("method", ["auto", *TASKS["EXAMPLE-2"].solvers])
@pytest.mark.slow
def test_each_method_improves_on_the_start_in_whole_numbers(method, tmp_path):
    task = TASKS["EXAMPLE-2"]
    run = Trial(method, task, "independent", tmp_path).attempt(seed=0)
    assert "error" not in run
    assert all(value.is_integer() for value in run["decision"])
    assert run["value"] < task.score(task.start).value


@needs_simopt
@pytest.mark.slow
def test_the_best_known_decision_of_contam_1_is_the_best_of_all():
    task = replace(TASKS["CONTAM-1"], replications=500)
    scores = {x: task.score(x) for x in product((0, 1), repeat=5)}
    feasible = {x: score.value for x, score in scores.items() if score.excess <= 0}
    assert feasible == {task.best: 4, task.start: 5}


@needs_simopt
def test_fcsa_leaves_its_start():
    assert library.solve("fcsa", "CONTAM-2", seed=0, budget=1000, common=True).sum() < 5


def test_a_missed_constraint_scores_like_a_needless_margin():
    task = TASKS["FACSIZE-1"]
    saving = task.shadow_price * 0.01
    missed, spared = Score(577 - saving, 0.01), Score(577 + saving, -0.01)
    assert task.gap(missed, 900, 577) == pytest.approx(task.gap(spared, 900, 577))


def test_ignoring_the_constraints_scores_badly():
    assert TASKS["CONTAM-2"].gap(Score(0, 0.8), 5, 2.89) > 0.7


def test_the_lead_is_over_the_best_solver_in_either_mode(tmp_path):
    save(tmp_path / "ends/DYNAMNEWS-1.json", {"start": 70, "best": 170})
    keep(tmp_path, "auto", "DYNAMNEWS-1", "common", [(168, 0), (169, 0), (120, 0)])
    keep(tmp_path, "spsa", "DYNAMNEWS-1", "common", [(150, 0)] * 3)
    keep(tmp_path, "spsa", "DYNAMNEWS-1", "independent", [(162, 0)] * 3)
    tables = Report(tmp_path, 3).tables([TASKS["DYNAMNEWS-1"]], "common")
    assert "| **0.02** | – | – | – | 0.08 | – | – | – | 4 | 0.5 | 168 | 170 |" in tables


def test_a_constrained_problem_shows_its_cost_and_how_often_it_holds(tmp_path):
    save(tmp_path / "ends/FACSIZE-1.json", {"start": 900, "best": 577})
    keep(tmp_path, "auto", "FACSIZE-1", "common", [(570, 0.01), (590, -0.01), (600, -0.02)])
    tables = Report(tmp_path, 3).tables([TASKS["FACSIZE-1"]], "common")
    assert "(costs 590, holds in 2 of 3)" in tables


def test_integer_problems_have_a_table_of_their_own(tmp_path):
    save(tmp_path / "ends/EXAMPLE-2.json", {"start": 30, "best": 0})
    for method, value in (("auto", 3), ("optuna", 6), ("dasso", 9)):
        keep(tmp_path, method, "EXAMPLE-2", "independent", [(value, 0)])
    tasks = [TASKS[name] for name in ("SAN-1", "HOTEL-1", "EXAMPLE-2")]
    tables = Report(tmp_path, 1).tables(tasks, "independent")
    assert "| Auto | Random search | Optuna | DASSO | Lead |" in tables
    assert "| EXAMPLE-2 | 1,000 | **0.1** | – | 0.2 | 0.3 | 2 |" in tables


@needs_simopt
@pytest.mark.slow
def test_the_quick_command_runs_every_solver_and_redoes_only_those_named(tmp_path, capsys):
    command = ["--quick", "--modes", "common", "--output", str(tmp_path)]
    main(command)
    first = capsys.readouterr()
    assert first.err == ""
    assert "| – |" not in first.out
    for method in ("spsa", "adam"):
        (path,) = (tmp_path / "quick" / method).iterdir()
        save(path, {"runs": {"0": {"value": -1000, "excess": 0}}})
    main([*command, "--methods", "spsa", "--redo"])
    texts = {path.parent.name: path.read_text() for path in tmp_path.glob("quick/*/*-100.json")}
    assert [method for method, text in texts.items() if "-1000" in text] == ["adam"]


def test_an_unknown_problem_lists_the_known_ones(capsys):
    with pytest.raises(SystemExit):
        main(["SAN"])
    assert "no problem 'SAN'. Choose from CNTNEWS-1" in capsys.readouterr().err
