"""A problem can be copied and pickled at any time, and its copy keeps the draws."""

import copy
import pickle
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.compiled import CompiledModel
from als_cvx.runs.state import State
from tests.shop import SHORT, Shop, market, sales_log, seller, world

COPIERS = pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)
pytestmark = pytest.mark.filterwarnings("error")


@COPIERS
@pytest.mark.slow
def test_a_solved_problem_is_copied_with_its_result_and_solves_alike(copied):
    shop = Shop(constraints=lambda shop: [shop.stock <= 8]).solve(60, seed=0)
    twin = copied(shop)
    assert twin.answer == shop.answer and twin.price is not shop.price
    assert twin.problem.constraints[0].dual_value == shop.problem.constraints[0].dual_value
    assert twin.problem.run.draws == 60 and twin.answer == shop.answer
    before = shop.decision
    again = twin.solve(seed=1, method=SHORT).answer
    assert shop.decision == before and again == shop.solve(seed=1, method=SHORT).answer


@COPIERS
def test_an_unfinished_run_goes_on_in_the_copy_at_the_parameters_it_began_with(copied):
    price, stock = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 30])
    fee, demand = cp.Parameter(value=2.0), als.Uncertain(depends_on=price, source=market)
    cost = fee * stock + als.E(5 * cp.pos(demand - stock) - price * demand)
    problem = als.Problem(cp.Minimize(cost))
    problem.solve(seed=0, method=SHORT, callback=lambda entry: entry["iteration"] == 2)
    fee.value = 4.0
    twin, twin_fee = copied((problem, fee))
    assert twin.run.solve() == problem.run.solve()
    assert twin_fee.value == 4


@COPIERS
@pytest.mark.slow
def test_a_problem_with_context_or_a_recourse_is_copied(copied):
    log = als.Data(*sales_log(60), context={"day": np.arange(60) % 7})
    problem, price = seller(log)
    problem.solve(seed=0, context={"day": 2})
    assert copied(problem).result.interval == problem.result.interval

    sold, demand = cp.Variable(nonneg=True), als.Uncertain(depends_on=price, source=market)
    loss = als.Recourse(cp.Minimize(sold), [sold >= demand - 5], over=sold)
    problem = als.Problem(cp.Minimize(als.E(loss) + price))
    problem.solve(seed=0, method=SHORT)
    assert copied(problem).solve(seed=1, method=SHORT) == problem.solve(seed=1, method=SHORT)


@pytest.mark.slow
def test_another_process_solves_a_pickled_problem_alike():
    shop = Shop().solve(seed=0, method=SHORT)
    program = (
        "import pickle, sys; from tests.shop import SHORT; "
        "print(pickle.load(sys.stdin.buffer).solve(seed=1, method=SHORT))"
    )
    child = subprocess.run(
        [sys.executable, "-c", program],
        input=pickle.dumps(shop.problem),
        capture_output=True,
        cwd=Path(__file__).parents[1],
    )
    assert float(child.stdout) == pytest.approx(shop.problem.solve(seed=1, method=SHORT))


def go_on(run, shop, weeks):
    """Returns the prices asked. The keys are those of `shop`, whether or not it is the run's."""
    asked = []
    for week in weeks:
        batch = run.ask(5)
        asked += batch[shop.price].tolist()
        run.tell(batch, {shop.demand: world(batch, week)})
    return asked


@COPIERS
@pytest.mark.slow
def test_a_copied_run_goes_on_as_the_original_does_and_leaves_it_alone(copied):
    shop = Shop(als.Live())
    run = shop.problem.start(30, seed=0)
    go_on(run, shop, range(2))
    batch = run.ask(5)
    twin, twin_batch = copied(copied((run, batch)))
    twin.tell(twin_batch, {"demand": world(twin_batch, 2)})
    asked, value = go_on(twin, shop, range(3, 5)), twin.finish()
    assert twin.draws > run.draws and shop.result is None and shop.price.value is None
    run.tell(batch, {"demand": world(batch, 2)})
    assert go_on(run, shop, range(3, 5)) == asked and run.finish() == value


@COPIERS
def test_a_run_that_is_copied_with_its_problem_sets_that_copy(copied):
    shop = Shop()
    shop.run = shop.problem.start(seed=0, method=SHORT)
    run, twin = copied((shop.run, shop))
    assert run is twin.run is twin.problem.run
    assert run.solve() == twin.problem.value and shop.price.value is None
    shop.run.solve()
    assert twin.answer == shop.answer


def test_a_shallow_copy_has_a_result_of_its_own():
    problem = Shop().solve(seed=0, method=SHORT).problem
    result, twin = problem.result, copy.copy(problem)
    assert twin.result is result
    twin.start(seed=1, method=SHORT)
    assert twin.result is None and problem.result is result


@contextmanager
def no_work():
    """Fails the test at any compiling, replay or step."""
    with pytest.MonkeyPatch.context() as patch:
        for kind, name in [(CompiledModel, "__init__"), (State, "__init__"), (State, "advance")]:
            patch.setattr(kind, name, lambda *_: pytest.fail("A query did some work."))
        yield


def looked_at(run):
    with no_work():
        assert not hasattr(run, "darws")
        return run.draws, repr(run), run.observations("demand")["demand"].tolist()


@COPIERS
def test_queries_do_not_replay_a_copied_run(copied):
    run = Shop().problem.start(seed=0, method=SHORT)
    run.tell(run.ask())
    assert looked_at(copied(run)) == looked_at(run)
    run.ask()
    with no_work():
        assert not copied(run).done
    run.solve()
    with no_work():
        assert copied(copied(run)).done


def test_queries_do_not_replay_a_stale_run():
    run = Shop().problem.start(seed=0, method=SHORT)
    run.tell(run.ask())
    batch, before = run.ask(), looked_at(run)
    run.finish()  # an early one leaves the state to be replayed
    assert looked_at(run) == before
    with no_work():
        assert not run.done
    run.tell(batch)
    assert run.solve() == Shop().problem.solve(seed=0, method=SHORT)


def test_a_copy_knows_that_its_last_batch_ended_it():
    run = Shop().problem.start(1000, seed=0, method=SHORT)
    while not run.done:
        run.tell(run.ask())
        twin = copy.deepcopy(run)
    assert twin.done and twin.draws < 1000


@pytest.mark.parametrize("command", ["ask", "tell", "add", "save", "solve", "finish"])
def test_each_command_wakes_a_copy_even_after_a_try_that_failed(command, monkeypatch, tmp_path):
    run = Shop().problem.start(seed=0, method=SHORT)
    run.tell(run.ask())
    arguments = {"tell": [run.ask()], "add": [als.Data(*sales_log(9))], "save": [tmp_path / "a"]}
    twin = copy.deepcopy(run)

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(State, "advance", interrupted)
        getattr(twin, command)(*arguments.get(command, []))
    for one in (run, twin):
        getattr(one, command)(*arguments.get(command, []))
    assert twin.solve() == run.solve()
