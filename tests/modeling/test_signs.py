"""`Uncertain(signs=)`, from what the user writes to the answer and the report."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import als_cvx as als
from models.benchmarks.banded import HIGH, LOW, UNIT_COST, Market, trial

SLOW_KINDS = [
    pytest.param(kind, marks=pytest.mark.slow) for kind in ("simulator", "stream", "live")
]
quiet = pytest.mark.usefixtures("without_report")


def unused(*arguments):
    raise AssertionError("no draw is needed")


def ring(market, source):
    price = cp.Variable(market.goods, bounds=[LOW, HIGH], name="price")
    demand = als.Uncertain(
        market.goods, depends_on=price, source=source, signs=market.signs, name="demand"
    )
    return als.Problem(cp.Maximize(als.E((price - UNIT_COST) @ demand))), price


def shop(signs):
    """The best price is 5."""
    price = cp.Variable(bounds=[1, 9], name="price")
    source = lambda price, rng: 10 - price + rng.normal(0, 0.3)  # noqa: E731
    demand = als.Uncertain(depends_on=price, source=source, signs=signs, name="demand")
    return als.Problem(cp.Maximize(als.E(price * demand))), price


def contradiction(problem):
    return "".join(note for note in problem.result.notes if "contradict" in note)


@pytest.mark.parametrize(
    ("signs", "words"),
    [
        (2, "hold 2. Use 1 for rises"),
        ([[1, 0, np.inf], [0, 0, 0]], "hold inf"),
        ("falls", "are 'falls'"),
        ("1", "are '1'"),
        ([[1, 0, 0], [1]], "Use 1 for rises"),
        ({"x": 1}, "Use 1 for rises"),
        (cp.Parameter((2, 3)), "Use 1 for rises"),
        (np.ones((2, 3), bool), "True and False"),
        (np.ones((3, 2)), r"have shape \(3, 2\).*shape \(2, 3\)"),
        ([1, -1, 0], r"have shape \(3,\)"),
    ],
)
def test_bad_signs_are_refused_with_the_remedy(signs, words):
    with pytest.raises(als.ModelError, match=f"The signs of y .*{words}"):
        als.Uncertain(2, depends_on=cp.Variable(3), source=unused, signs=signs, name="y")


def test_signs_need_decisions():
    with pytest.raises(als.ModelError, match="no depends_on"):
        als.Uncertain(source=unused, signs=1)


@pytest.mark.parametrize("spell", [list, np.array, sp.csr_array, np.ravel])
def test_a_row_of_signs_has_several_spellings(spell):
    y = als.Uncertain(depends_on=cp.Variable(3), source=unused, signs=spell([[1, 0, -1]]))
    np.testing.assert_array_equal(y.signs, [[1, 0, -1]])


@quiet
@pytest.mark.slow
def test_rows_and_columns_are_in_row_major_order_and_follow_depends_on():
    x, z = cp.Variable((2, 2), bounds=[0, 1]), cp.Variable(3, bounds=[0, 1])
    target = np.array([[0.2, 0.4], [0.6, 0.8]])
    source = lambda z, x, rng: x + np.array([[0, -z[0]], [0, 0]])  # noqa: E731
    signs = np.hstack([[[0, 0], [-1, 0], [0, 0], [0, 0]], np.eye(4)])
    y = als.Uncertain((2, 2), depends_on=[z[::-2], x], source=source, signs=signs)
    cost = als.E(cp.sum_squares(y - target)) + cp.sum_squares(z - [0, 0.1, 0.3])
    als.Problem(cp.Minimize(cost)).solve(budget=20, seed=0)
    np.testing.assert_allclose(x.value, [[0.2, 0.7], [0.6, 0.8]], atol=0.01)


@quiet
@pytest.mark.parametrize("kind", ["log", *SLOW_KINDS])
@pytest.mark.slow
def test_thirty_prices_are_set_from_fewer_draws_than_prices(kind):
    rng, budget = np.random.default_rng(0), 24
    market = Market(30, rng)
    tried = rng.uniform(LOW, HIGH, (budget, market.goods))
    sold = market.demand(tried, rng)

    def stream(n, rng):
        prices = rng.uniform(LOW, HIGH, (n, market.goods))
        return prices, market.demand(prices, rng)

    sources = {
        "simulator": market.demand,
        "stream": als.Stream(stream),
        "log": als.Data(tried, sold),
        "live": als.Live(),
    }
    problem, price = ring(market, sources[kind])
    if kind == "live":
        run = problem.start(budget=budget, seed=0)
        while not run.done:
            batch = run.ask()
            run.tell(batch, {"demand": market.demand(batch[price], rng)})
        run.finish()
    else:
        problem.solve(budget=None if kind == "log" else budget, seed=0)
    assert market.gap(price.value) < 0.01  # the middle of the range loses 3%


@pytest.mark.slow
def test_two_hundred_prices_need_no_more_draws_than_five():
    few = np.mean([trial(5, 60, seed)[0] for seed in range(4)])
    many, regression, *_ = trial(200, 60, 0)
    assert many < 2 * few and many < 1.5 * regression


@quiet
def test_each_outcome_of_a_shared_source_has_its_own_signs():
    price, effort = cp.Variable(2, bounds=[1, 9]), cp.Variable(bounds=[0, 4])

    def day(price, effort, rng):
        noise = rng.normal(0, 0.02, 3)
        return {"sold": np.array([8, 12]) - price + noise[:2], "tips": 3 * effort + noise[2]}

    sold = als.Uncertain(2, depends_on=price, source=day, signs=-np.eye(2), name="sold")
    tips = als.Uncertain(depends_on=effort, source=day, name="tips")
    als.Problem(cp.Maximize(als.E(price @ sold + tips) - effort**2)).solve(budget=24, seed=0)
    np.testing.assert_allclose([*price.value, effort.value], [4, 6, 1.5], atol=0.1)


@pytest.mark.slow
def test_signs_hold_for_decisions_that_an_equality_ties_together():
    """Each reach rises with its own spend, and so falls with the other's."""
    spend = cp.Variable(2, bounds=[0.1, 4.9])
    source = lambda spend, rng: np.sqrt(spend) * [1, 2] + rng.normal(0, 0.01, 2)  # noqa: E731
    reach = als.Uncertain(2, depends_on=spend, source=source, signs=np.eye(2))
    problem = als.Problem(cp.Maximize(als.E(cp.sum(reach))), [cp.sum(spend) == 5])
    problem.solve(budget=40, seed=0)
    np.testing.assert_allclose(spend.value, [1, 4], atol=0.15)
    assert not contradiction(problem)


@quiet
@pytest.mark.slow
def test_context_is_still_learned_beside_zeros():
    rng = np.random.default_rng(0)
    tried, heat = rng.uniform(1, 9, (80, 2)), rng.uniform(0, 4, 80)
    sold = 8 + heat[:, None] * [1, -0.5] - tried + rng.normal(0, 0.05, tried.shape)
    price = cp.Variable(2, bounds=[1, 9])
    log = als.Data(tried, sold, context={"heat": heat})
    demand = als.Uncertain(2, depends_on=price, source=log, signs=-np.eye(2))
    als.Problem(cp.Maximize(als.E(price @ demand))).solve(context={"heat": 3}, seed=0)
    np.testing.assert_allclose(price.value, [5.5, 3.25], atol=0.1)


@pytest.mark.parametrize(
    ("signs", "said"), [(1, "that it rises"), (0, "that there is no effect")], ids=["sign", "zero"]
)
@pytest.mark.slow
def test_a_wrong_declaration_is_obeyed_and_noted(signs, said):
    problem, price = shop(signs)
    problem.solve(budget=40, seed=0)
    assert price.value == pytest.approx(9, abs=1e-3)
    assert f"demand falls with price, where the model says {said}" in contradiction(problem)


@quiet
@pytest.mark.parametrize(("signs", "best"), [(-1, 5), (1, 9), (0, 9)])
def test_classic_keeps_its_slopes_to_the_signs(signs, best):
    problem, price = shop(signs)
    method = als.Classic(alpha=4, scenarios=10, samples=30, output="last")
    problem.solve(budget=1200, method=method, seed=0)
    assert price.value == pytest.approx(best, abs=0.5)


@quiet
@pytest.mark.slow
def test_unknown_signs_change_nothing():
    answers = []
    for problem, price in (shop(None), shop(np.nan)):
        problem.solve(budget=20, seed=0)
        answers.append(price.value)
    assert answers[0] == answers[1]


@quiet
def test_a_saved_run_knows_its_signs_and_its_draws_can_serve_others(tmp_path):
    path = tmp_path / "prices.run"
    shop(1)[0].solve(budget=16, seed=0, checkpoint=path)
    for signs in (-1, None):
        with pytest.raises(als.ModelError, match=r"its signs differ.*add\(\)"):
            shop(signs)[0].solve(checkpoint=path)
    problem, price = shop(-1)
    run = problem.start(budget=0, seed=0)
    run.add(shop(1)[0].resume(path))
    run.solve()
    assert price.value == pytest.approx(5, abs=0.5)
