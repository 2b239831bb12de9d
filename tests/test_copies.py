"""A problem can be copied and pickled at any time, and its copy keeps the draws."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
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
