"""Saved runs: exact continuation, kills, damage, other models and other releases."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.runs import monitor
from tests.shop import BEST_PRICE, SHORT, Counted, Shop, market, sales_log, seller, world

HERE = Path(__file__).parent
KILLED = """
import os, signal, sys
from tests.shop import Counted, Shop

path, moment = sys.argv[1:]
simulator, replace = Counted(), os.replace
def die_at(when):
    if when == moment and len(simulator.prices) >= 90:
        print(len(simulator.prices), flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
os.replace = lambda *paths: die_at("saving") or replace(*paths)
Shop(lambda price, rng: die_at("drawing") or simulator(price, rng)).solve(
    200, seed=0, checkpoint=path
)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "prices.run"


@pytest.fixture(scope="module")
def unbroken():
    return Shop().solve(200, seed=0).answer


def saved(problem, path, batches=2, **options):
    run = problem.start(**{"seed": 0, "method": SHORT} | options)
    for _ in range(batches):
        run.tell(run.ask())
    run.save(path)
    return run


def header(path):
    with np.load(path, allow_pickle=False) as archive:
        return json.loads(dict(archive)["header"].tobytes())


def rewrite(path, change):
    new = header(path)
    change(new)
    with np.load(path) as archive:
        arrays = dict(archive) | {"header": np.frombuffer(json.dumps(new).encode(), np.uint8)}
    with open(path, "wb") as file:
        np.savez(file, **arrays)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["drawing", "saving"])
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
        seen.append(sum(counts[0] for _, _, counts in header(path)["batches"]))
        return market(price, rng)

    Shop(spy).solve(seed=0, method=replace(SHORT, iterations=1), checkpoint=path)
    assert seen == list(range(len(seen)))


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
def test_a_live_run_resumed_at_every_turn_equals_one_that_never_was(path):
    def play(reopen):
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


def test_damage_is_refused_and_left_untouched(path):
    problem = Shop().problem
    saved(problem, path)
    whole = path.read_bytes()
    inside = [whole.index(b'"budget"'), whole.index(b"'shape'"), len(whole) // 3]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in inside]
    for content in [b"", b"price,sales\n1,2\n", whole[:-9], whole[: len(whole) // 2], *flipped]:
        path.write_bytes(content)
        with pytest.raises(als.ALSError, match="damaged, or is not a saved run"):
            problem.solve(checkpoint=path)
        assert path.read_bytes() == content


def test_a_pickle_is_never_loaded(path):
    with open(path, "wb") as file:
        np.savez(file, header=np.array([{"format": 1}], dtype=object))
    with pytest.raises(als.ALSError, match="not a saved run"):
        Shop().problem.resume(path)


def test_a_later_format_asks_for_an_upgrade(path):
    saved(Shop().problem, path, 0)
    assert header(path)["format"] == 1
    rewrite(path, lambda new: new.update(format=2))
    with pytest.raises(als.ALSError, match=r"format 2.*Upgrade"):
        Shop().problem.resume(path)


def test_a_save_that_fails_leaves_the_old_file(path, monkeypatch):
    run = saved(Shop().problem, path)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    run.tell(run.ask())
    with pytest.raises(als.ALSError, match="No space left"):
        run.save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def planner(capacity=12.0, level=0.9, beta=0.8, rows=50, swapped=False, rewritten=False):
    """A model with one of everything that a saved run must recognise."""
    names = ["price", "stock"][:: -1 if swapped else 1]
    made = {name: cp.Variable(bounds=[0, 30], name=name) for name in names}
    price, stock, sold = made["price"], made["stock"], cp.Variable(nonneg=True)
    demand = als.Uncertain(depends_on=price, source=market)
    cost = als.Uncertain(source=als.Data(None, np.linspace(1, 3, rows)))
    served = als.Recourse(cp.Maximize(sold), [sold <= stock, sold <= capacity], over=sold)
    parts = [als.E(cost * stock - served), als.CVaR(-price * demand, beta)]
    objective = cp.Maximize(-parts[1] - parts[0]) if rewritten else cp.Minimize(sum(parts))
    return als.Problem(objective, [als.Probability(demand <= stock) >= level])


@pytest.mark.filterwarnings("ignore:The .* tail")
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (lambda: Shop().problem, lambda: Shop(unit_cost=2.001).problem, "objective"),
        (lambda: Shop().problem, lambda: Shop(highest=11).problem, "bounds"),
        (lambda: Shop().problem, lambda: seller(market)[0], "variables"),
        (lambda: Shop().problem, lambda: Shop(als.Stream(sales_log)).problem, "source"),
        (
            lambda: Shop(constraints=lambda s: [s.stock <= 20]).problem,
            lambda: Shop(constraints=lambda s: [s.stock == 20]).problem,
            "constraints",
        ),
        (planner, lambda: planner(capacity=12.5), "constraints"),
        (planner, lambda: planner(level=0.95), "levels"),
        (planner, lambda: planner(level=0.8, beta=0.9), "objective"),
        (planner, lambda: planner(rows=51), "data"),
        (planner, lambda: planner(swapped=True), "another order"),
    ],
)
def test_another_model_is_refused_and_the_file_left_untouched(first, second, message, path):
    saved(first(), path, 0)
    before = path.read_bytes()
    with pytest.raises(als.ModelError, match=f"different model: .*{message}"):
        second().solve(checkpoint=path)
    assert path.read_bytes() == before


def test_a_changed_parameter_is_another_model(path):
    shop = Shop(unit_cost=(cost := cp.Parameter(value=2.0)))
    saved(shop.problem, path, 0)
    cost.value = 3.0
    with pytest.raises(als.ModelError, match="Parameter"):
        shop.problem.resume(path)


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


# The sample files were written once by the first release, and must never be written again.
# What they must give is stored beside them, and none of it rests on today's Auto.


@pytest.fixture(params=["today", "another search", "a dearer step"])
def release(request, monkeypatch):
    """Auto as it is, and as later releases might have it."""
    if request.param == "another search":
        other = replace(SHORT, iterations=None)
        monkeypatch.setattr(als.Auto, "search", lambda self, setting: other.search(setting))
    if request.param == "a dearer step":
        monkeypatch.setattr(als.Auto, "budgets", lambda self, setting: (10_000, None))


def sample(name, path):
    shutil.copy(HERE / "format1" / f"{name}.run", path)
    return json.loads((HERE / "format1" / "contents.json").read_text())[name]


@pytest.mark.filterwarnings("ignore:This run was saved by another")
def test_a_live_run_of_format_1_opens_whole_and_goes_on(path, release):
    expected, shop = sample("live", path), Shop(als.Live())
    run = shop.problem.resume(path)
    assert run.draws == expected["draws"]
    assert {k: v.tolist() for k, v in run.observations("demand").items()} == expected["observed"]
    assert run.ask()["price"].tolist() == expected["pending"]
    while not run.done:
        run.tell(run.ask(), {"demand": world(run.ask(), run.draws)})
    run.save(path)
    shop.problem.resume(path).finish()
    assert shop.problem.status in ("budget_spent", "converged")
    assert expected["draws"] < shop.result.draws <= 300
    assert shop.price.value == pytest.approx(BEST_PRICE, abs=1)


def test_a_finished_run_of_format_1_keeps_its_answer(path, release):
    expected, shop = sample("finished", path), Shop(simulator := Counted())
    shop.solve(checkpoint=path)
    assert not simulator.prices and shop.result.draws == expected["draws"]
    assert shop.decision == pytest.approx(expected["decision"], abs=1e-4)
    assert shop.problem.value == pytest.approx(expected["value"], abs=1e-3)
    assert len(shop.result.history) == expected["iterations"]


@pytest.mark.filterwarnings("ignore:This run was saved by another", "ignore:The .* tail")
@pytest.mark.parametrize("rewritten", [False, True])
def test_format_1_knows_its_model_however_that_is_written(rewritten, path):
    expected = sample("planner", path)
    run = planner(rewritten=rewritten).resume(path, method=replace(SHORT, alpha=als.Power(4, 0.5)))
    assert run.draws == expected["draws"]
    assert run.ask()["price"].tolist() == expected["pending"]


def test_a_run_that_cannot_be_retraced_says_so(path, monkeypatch):
    draws = saved(Shop().problem, path, method=als.Auto()).draws
    monkeypatch.setattr(als.Auto, "search", lambda self, setting: SHORT.search(setting))
    with pytest.warns(UserWarning, match="goes on from its saved decision"):
        assert Shop().problem.resume(path).draws == draws
