"""Saved runs go on exactly: after kills, errors and extensions, and with the same options."""

import math
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import pytest

import als_cvx as als
from als_cvx.runs import monitor
from als_cvx.storage import frames, method_codec
from tests.shop import SHORT, Counted, Shop, market, sales_log, world
from tests.storage.saved import draws_in, rewrite, saved

HERE = Path(__file__).parent
KILLED = """
import os, signal, sys
from als_cvx.storage import disk
from tests.shop import Counted, Shop

path, moment = sys.argv[1:]
simulator, sync = Counted(), disk.sync
def die_at(when):
    if when == moment and len(simulator.prices) >= 90:
        print(len(simulator.prices), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
disk.sync = lambda file: die_at("saving") or sync(file)
Shop(lambda price, rng: die_at("drawing") or simulator(price, rng)).solve(
    200, seed=0, checkpoint=path
)
"""


@pytest.fixture(scope="module")
def unbroken():
    return Shop().solve(200, seed=0).answer


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["drawing", "saving"])
@pytest.mark.slow
def test_a_killed_solve_ends_exactly_as_an_unbroken_one(moment, path, unbroken):
    command = [sys.executable, "-c", KILLED, str(path), moment]
    child = subprocess.run(command, cwd=HERE.parents[1], capture_output=True, text=True)
    assert child.returncode == -signal.SIGKILL, child.stderr
    run = Shop().problem.resume(path)
    kept = run.draws
    assert 0 < kept <= int(child.stdout) <= kept + len(run.ask())
    shop = Shop(simulator := Counted()).solve(200, seed=0, checkpoint=path)
    assert shop.answer == unbroken and kept + len(simulator.prices) == shop.result.draws
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), RuntimeError()], ids=["ctrl-c", "error"])
@pytest.mark.slow
def test_a_checkpoint_keeps_the_draws_of_an_unfinished_batch(fault, path, unbroken):
    simulator = Counted({101: fault})
    try:
        Shop(simulator).solve(200, seed=0, checkpoint=path)
    except als.SourceError:
        assert isinstance(fault, RuntimeError)
    assert Shop().problem.resume(path).draws == 101
    assert Shop(simulator).solve(checkpoint=path).answer == unbroken
    assert len(simulator.prices) == unbroken[3]


def test_a_slow_batch_is_saved_as_it_goes(path, monkeypatch):
    monkeypatch.setattr(monitor, "SAVE_INTERVAL", -1)
    seen = []

    def spy(price, rng):
        seen.append(draws_in(path))
        return market(price, rng)

    Shop(spy).solve(seed=0, method=replace(SHORT, iterations=1), checkpoint=path)
    assert seen == list(range(len(seen)))


@pytest.mark.slow
def test_a_finished_checkpoint_gives_its_answer_and_a_larger_budget_extends_it(path, unbroken):
    assert Shop().solve(200, seed=0, checkpoint=path).answer == unbroken
    simulator = Counted()
    assert Shop(simulator).solve(checkpoint=path).answer == unbroken
    assert not simulator.prices and os.listdir(path.parent) == [path.name]
    longer = Shop(simulator).solve(400, checkpoint=path)
    assert 350 < unbroken[3] + len(simulator.prices) == longer.result.draws <= 400
    assert longer.result.history[: len(unbroken[-1])] == unbroken[-1]
    assert Shop().solve(400, checkpoint=path).answer == longer.answer


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_live_run_resumed_at_every_turn_equals_one_that_never_was(path):
    def play(reopen):
        path.unlink(missing_ok=True)
        shop, week = Shop(als.Live()), 0
        run = shop.problem.start(50, seed=0)
        while not run.done:
            if week % 2:  # saved before it is asked, or after
                run.save(path)
            batch, week = run.ask(9), week + 1
            if week % 2:
                run.save(path)
            if reopen:
                shop = Shop(als.Live())
                run = shop.problem.resume(path)
            run.tell(batch, {"demand": world(batch, week)})
            if week == 2:
                run.add(*({k: v} for k, v in zip(["price", "demand"], sales_log(20), strict=True)))
        run.finish()
        return shop.answer

    assert play(reopen=True) == play(reopen=False)


def test_a_stream_is_saved_with_its_own_decisions(path):
    def stream():
        return Shop(als.Stream(lambda n, rng: sales_log(n, rng)))

    saved(stream().problem, path)
    assert stream().solve(checkpoint=path).answer == stream().solve(seed=0, method=SHORT).answer


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "seed=0"),
        ({"budget": 50}, "larger one"),
        ({"method": replace(SHORT, alpha=5)}, "another method"),
    ],
)
def test_other_options_are_refused(options, message, path):
    saved(Shop().problem, path, 0)
    with pytest.raises(als.ALSError, match=message):
        Shop().solve(checkpoint=path, **options)


def test_a_method_with_a_function_must_be_passed_again(path):
    method = replace(SHORT, alpha=lambda t: 4.0)
    draws = saved(Shop().problem, path, method=method).draws
    with pytest.raises(als.ALSError, match="Pass the same method="):
        Shop().problem.resume(path)
    assert Shop().problem.resume(path, method=method).draws == draws


def test_a_setting_newer_than_the_file_takes_its_default(path):
    draws = saved(Shop().problem, path).draws
    rewrite(path, lambda new: new["method"].pop("noise"))
    assert Shop().problem.resume(path, method=SHORT).draws == draws


def test_a_run_that_cannot_be_retraced_says_so(path, monkeypatch):
    draws = saved(Shop().problem, path, method=als.Auto()).draws
    monkeypatch.setattr(als.Auto, "search", lambda self, setting: SHORT.search(setting))
    with pytest.warns(UserWarning, match="goes on from its saved decision"):
        assert Shop().problem.resume(path).draws == draws


@pytest.mark.filterwarnings("error")
def test_nested_solver_options_reach_the_solver_after_resuming(path, monkeypatch):
    options = {"highs_options": {"time_limit": 77.0, "presolve": "off"}, "verbose": False}
    price = cp.Variable(bounds=[4, 10])
    demand = als.Uncertain(depends_on=price, source=market)
    problem = als.Problem(cp.Minimize(price + als.E(demand)))
    saved(problem, path, solver=cp.HIGHS, solver_options=options)
    passed, solve = [], cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda p, **k: passed.append(k) or solve(p, **k))
    problem.resume(path).save(path)
    assert problem.resume(path)._journal.options.solver.options == options
    assert any(k.get("highs_options") == options["highs_options"] for k in passed)


def test_any_plain_options_are_kept_as_they_were():
    options = {"kind": "opaque", 3: [{"__array__": None}], (1, 2): {"deep": {"limit": math.inf}}}
    written = frames.encode(method_codec.encode(options))
    assert method_codec.decode(frames.decode(written)) == options


def test_a_solver_option_that_a_file_could_not_keep_is_named(path, recwarn):
    saved(Shop().problem, path, 0, solver_options={"max_iter": 99})
    rewrite(path, lambda head: head["solver_options"].update(env=method_codec.encode([object()])))
    with pytest.warns(UserWarning, match="could not keep the solver's option 'env'"):
        assert Shop().problem.resume(path)._journal.options.solver.options == {"max_iter": 99}
    Shop().solve(checkpoint=path, solver_options={}, callback=lambda entry: True)
    assert not [warning for warning in recwarn if "could not keep" in str(warning.message)]
