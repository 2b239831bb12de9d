"""`depends_on` takes slices, and every way in and out of a source keeps to them."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als

pytestmark = pytest.mark.usefixtures("without_report")
TOP = np.array([8.0, 10, 12])  # demand is TOP - price, so the best prices are half of these


def market(price, rng):
    return TOP - price + rng.normal(0, 0.01, 3)


def shop(source, key=slice(1, 4)):
    price = cp.Variable(5, bounds=[1, 9], name="price")
    demand = als.Uncertain(3, depends_on=price[key], source=source, name="demand")
    others = cp.square(price[0] - 2) + cp.square(price[4] - 3)
    return als.Problem(cp.Maximize(als.E(price[key] @ demand) - others)), price


def history(rows=30):
    rng = np.random.default_rng(0)
    price = rng.uniform(1, 9, (rows, 5))
    return price, np.array([market(row[1:4], rng) for row in price])


def assert_solved(price):
    np.testing.assert_allclose(price.value, [2, 4, 5, 6, 3], atol=0.05)


@pytest.mark.parametrize(
    ("pick", "name"),
    [
        (lambda x: x[:, 1], "x[:, 1]"),
        (lambda x: x[1][-1], "x[1, 2]"),
        (lambda x: x[:2, 1:], "x[:2, 1:]"),
        (lambda x: x[::-2, 0], "x[[3, 1], 0]"),
        (lambda x: x[[2, 0]], "x[[2, 0], :]"),
        (lambda x: x[[0, 1, 0], [1, 2, 1]], "x[[0, 1, 0], [1, 2, 1]]"),
        (lambda x: x[np.eye(4, 3, dtype=bool)], "x[[0, 1, 2], [0, 1, 2]]"),
    ],
)
def test_the_source_is_given_the_slice_in_its_shape(pick, name):
    given, low = [], np.arange(12.0).reshape(4, 3)
    x = cp.Variable((4, 3), bounds=[low, low + 0.5], name="x")
    source = lambda part, rng: given.append(part) or rng.normal()  # noqa: E731
    outcome = als.Uncertain(depends_on=pick(x), source=source, name="outcome")
    problem = als.Problem(cp.Minimize(als.E(outcome) + cp.sum(x)))
    problem.solve(budget=9, seed=0)
    assert all(np.array_equal(np.floor(part + 1e-6), pick(low)) for part in given)
    np.testing.assert_array_equal(problem.run.observations(outcome)[name], given)


@pytest.mark.parametrize("shared", [True, False])
def test_two_outcomes_on_overlapping_slices(shared):
    price, fee = cp.Variable(3, bounds=[0, 9], name="price"), cp.Variable(bounds=[0, 1])

    def first(left, fee, rng):
        return left @ [1, 2] + fee + rng.normal(0, 0.01)

    def second(right, rng):
        return right @ [3, 4] + rng.normal(0, 0.01)

    def both(left, fee, right, rng):
        return {"a": first(left, fee, rng), "b": second(right, rng)}

    a = als.Uncertain(depends_on=[price[:2], fee], source=both if shared else first, name="a")
    b = als.Uncertain(depends_on=price[1:], source=both if shared else second, name="b")
    problem = als.Problem(cp.Maximize(als.E(a + b) - cp.sum_squares(price) / 2 - fee**2))
    problem.solve(budget=30, seed=0)
    np.testing.assert_allclose([*price.value, fee.value], [1, 5, 4, 0.5], atol=0.05)


@pytest.mark.parametrize(
    "columns",
    [
        lambda price: price[:, 1:4],
        lambda price: {"price": price},
        lambda price: {"price": price[:, 1:4]},
        lambda price: {"price[1:4]": price[:, 1:4]},
        lambda price: {f"price[{j}]": price[:, j] for j in (3, 1, 2)},
    ],
)
@pytest.mark.slow
def test_a_log_holds_the_slice_or_the_named_variable(columns):
    prices, demands = history()
    problem, price = shop(als.Data(columns(prices), demands))
    problem.solve(seed=0)
    assert_solved(price)


def test_a_stream_and_a_vectorized_simulator_use_the_slice():
    def many(price, rng):
        return TOP - price + rng.normal(0, 0.01, price.shape)

    def stream(n, rng):
        price = rng.uniform(1, 9, (n, 3))
        return price, many(price, rng)

    for source in (als.Stream(stream), als.Simulator(many, vectorized=True)):
        problem, price = shop(source)
        problem.solve(budget=24, seed=0)
        assert_solved(price)


def test_a_live_run_is_told_of_slices_and_is_saved(tmp_path):
    prices, demands = history()
    problem, price = shop(als.Live())
    run = problem.start(budget=20, seed=0)
    run.add({price: prices[:10]}, {"demand": demands[:10]})
    run.add({price[1:4]: prices[10:20, 1:4]}, {"demand": demands[10:20]})
    batch = run.ask(3)
    np.testing.assert_array_equal(batch[price[1:4]], batch[price][:, 1:4])
    run.tell(batch, {"demand": demands[20:23]}, decisions={"price[1:4]": prices[20:23, 1:4]})
    with pytest.raises(als.SourceError, match=r"needs values for price\[1:4\]"):
        run.add({price[:3]: prices[:, :3]}, {"demand": demands})
    run.add(als.Data(prices[23:, 1:4], demands[23:]))
    run.save(tmp_path / "run")

    problem, price = shop(als.Live())
    run = problem.resume(tmp_path / "run")
    seen = run.observations("demand")["price[1:4]"]
    np.testing.assert_array_equal(np.sort(seen, axis=0), np.sort(prices[:, 1:4], axis=0))
    run.finish()
    assert_solved(price)


def test_a_saved_run_is_refused_by_a_model_with_another_slice(tmp_path):
    def model(key):
        x = cp.Variable(3, bounds=[0, 1])
        outcome = als.Uncertain(depends_on=x[key], source=als.Live())
        return als.Problem(cp.Minimize(als.E(outcome) + cp.sum(x)))

    for saved, other in ((0, 1), (slice(None), 0), (0, slice(None))):
        path = tmp_path / f"{saved == 0} {other == 1}"
        model(saved).start(budget=20, seed=0).save(path)
        with pytest.raises(Exception, match="its Uncertains or their kinds of source differ"):
            model(other).resume(path)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_keeps_its_slices(copied):
    problem, price = copied(shop(market))
    problem.solve(budget=24, seed=0)
    assert_solved(price)


@pytest.mark.parametrize("given", [lambda x: 2 * x, cp.sum, lambda x: (x + 1)[0], lambda x: 3.0])
def test_other_expressions_are_refused_with_a_way_to_write_them(given):
    with pytest.raises(als.ModelError, match=r"slices.*equality constraint"):
        als.Uncertain(depends_on=given(cp.Variable(3)), source=market)
