"""`Classic` as Algorithm 1: what it draws, the step that it takes, and what it returns."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import als_cvx as als


def market(price, rng):
    return 20 - 1.5 * price + 2 * rng.standard_normal(np.shape(price))


def shop(simulate=market, start=3.0):
    """The best price is 23 / 3. Also gives the batches of prices that get drawn at."""
    price, batches = cp.Variable(bounds=[0, 10], name="price", value=start), []

    def source(prices, rng):
        batches.append(prices.copy())
        return simulate(prices, rng)

    demand = als.Uncertain(depends_on=price, source=als.Simulator(source, vectorized=True))
    return als.Problem(cp.Maximize(als.E((price - 2) * demand))), price, batches


def classic(**changes):
    settings = {"alpha": als.Power(4, 0.5), "scenarios": 4, "samples": 12, "iterations": 10}
    return als.Classic(**settings | {"estimator": als.LocalLinear(1.5)} | changes)


def path_of(problem, start=3.0):
    return np.array([start, *(entry["price"] for entry in problem.result.history)])


def test_each_step_minimises_the_papers_surrogate_of_that_iterations_draws():
    x = cp.Variable(2, bounds=[-5, 5], name="x", value=[1.0, -1.0])
    outcome = als.Uncertain(2, depends_on=x, source=als.Live())
    problem = als.Problem(cp.Minimize(als.E(cp.norm1(outcome - 2 * x)) + cp.sum(x) / 2))
    run, rng, z = (
        problem.start(budget=50, seed=0, method=classic(iterations=3)),
        np.random.default_rng(0),
        x.value,
    )
    expected = []
    for t in range(3):
        batch = run.ask()
        X = batch[x]
        Y = np.sin(X[:, ::-1]) + rng.standard_normal(X.shape)
        run.tell(batch, {outcome: Y})
        np.testing.assert_allclose(X[:4], np.tile(z, (4, 1)), atol=1e-4)  # W, and then S
        offsets = X[4:16] - X[0]
        root = np.sqrt(1 - np.abs(offsets / 1.5).max(axis=1, keepdims=True) ** 2)
        jacobian = np.linalg.lstsq(root * np.c_[np.ones(12), offsets], root * Y[4:16])[0][1:].T
        y = cp.Variable(2, bounds=[-5, 5])
        cost = sum(cp.norm1(eta + jacobian @ (y - X[0]) - 2 * y) for eta in Y[:4]) / 4
        proximal = 4 * (t + 1) ** 0.5 / 2 * cp.sum_squares(y - X[0])
        cp.Problem(cp.Minimize(cost + cp.sum(y) / 2 + proximal)).solve(solver=cp.CLARABEL)
        expected.append(z := y.value)
    run.finish()
    np.testing.assert_allclose(
        [entry["x"] for entry in problem.result.history], expected, atol=1e-4
    )


def test_growing_counts_are_drawn_and_the_design_closes_in_at_the_papers_rate():
    problem, _, batches = shop(start=5.0)
    method = classic(
        scenarios=als.Power(1, 0.5), samples=als.Power(200, 2), iterations=4, alpha=1e6
    )
    problem.solve(budget=6009, seed=0, method=method)
    spent = [entry["draws"] for entry in problem.result.history]
    assert np.diff([0, *spent]).tolist() == [201, 802, 1802, 3202]
    for t, batch in enumerate(np.split(np.concatenate(batches), spent)[:4]):
        reach = np.abs(batch - batch[0])
        assert reach.max() == pytest.approx(1.5 * (t + 1) ** (-2 / 6), rel=0.04)
        assert reach.mean() == pytest.approx(reach.max() / 2, rel=0.15)  # uniform


def test_draws_beside_a_bound_fill_the_feasible_side():
    problem, _, batches = shop(start=10.0)
    problem.solve(budget=206, seed=0, method=classic(samples=200, iterations=1))
    assert np.quantile(batches[0][4:], [0, 0.5, 1]) == pytest.approx([8.5, 9.25, 10], abs=0.2)
    assert batches[0].max() <= 10


@pytest.mark.parametrize("iterations", [None, 10**12])
def test_the_budget_ends_a_run_that_iterations_do_not(iterations):
    problem, _, batches = shop()
    problem.solve(budget=200, seed=0, method=classic(iterations=iterations))
    assert 200 - 16 < sum(map(len, batches)) == problem.result.draws <= 200


def test_the_output_rules_choose_from_one_path():
    ends, paths = {}, []
    for output in ("last", "average", "sampled"):
        problem, price, _ = shop()
        problem.solve(seed=0, method=classic(output=output))
        ends[output] = float(price.value)
        paths.append(path_of(problem))
    np.testing.assert_array_equal(paths, [paths[0]] * 3)
    assert ends["last"] == pytest.approx(paths[0][-1])
    assert ends["average"] == pytest.approx(paths[0][6:].mean())
    assert np.abs(paths[0][:-1] - ends["sampled"]).min() < 1e-9


@pytest.mark.parametrize(
    ("settings", "pick"),
    [
        ({"alpha": lambda t: 5 if t == 2 else 1e9}, 2),
        ({"alpha": 50, "tau": 1, "rho": lambda t: 2 if t < 4 else 9, "iterations": 5}, 4),
    ],
)
@pytest.mark.slow
def test_a_solve_samples_the_one_iterate_that_has_any_probability(settings, pick):
    for seed in range(3):
        problem, price, _ = shop()
        problem.solve(seed=seed, method=classic(output="sampled", **settings))
        assert price.value == pytest.approx(path_of(problem)[pick], abs=1e-12)


def test_a_schedule_that_leaves_theorem_2_late_is_refused_before_any_draw():
    problem, _, batches = shop()
    method = classic(alpha=10, output="sampled", tau=1, rho=als.Power(2, 0.5), iterations=None)
    with pytest.raises(als.ALSError, match="at iteration 20"):
        problem.solve(budget=1000, method=method)
    assert not batches


class Plane:
    """An estimator such as a user would write."""

    def fit(self, decisions, outcomes):
        fit = np.linalg.lstsq(np.c_[np.ones(len(decisions)), decisions], outcomes)[0]
        return lambda at: (fit[0] + at @ fit[1:], np.tile(fit[1:].T, (len(at), 1, 1)))


@pytest.mark.parametrize("noise", ["constant", "varying"])
@pytest.mark.parametrize(
    "estimator",
    [
        als.LocalLinear(),
        als.LocalPolynomial(2),
        als.Spline(),
        als.Neighbors(),
        als.Regressor(LinearRegression()),
        Plane(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_every_estimator_finds_the_price(estimator, noise):
    problem, price, _ = shop(lambda p, rng: 20 - 1.5 * p + 0.3 * rng.standard_normal(len(p)))
    problem.solve(seed=0, method=classic(estimator=estimator, noise=noise, samples=30))
    assert price.value == pytest.approx(23 / 3, abs=0.5)


@pytest.mark.parametrize(
    ("fitted", "message"),
    [
        (None, "must return a function"),
        (lambda at: at, r"values of shape \(1, 1\) and Jacobians of shape \(1, 1, 1\)"),
        (lambda at: (at, at), "gave shapes"),
        (lambda at: (at * np.nan, at[..., None]), "NaN"),
    ],
)
def test_an_estimator_that_breaks_the_protocol_is_told_how(fitted, message):
    broken = type("Broken", (), {"fit": lambda *_: fitted})()
    with pytest.raises(als.ALSError, match=message):
        shop()[0].solve(method=classic(estimator=broken))


def test_an_iteration_whose_outcomes_are_all_missing_takes_no_step():
    price = cp.Variable(bounds=[0, 10], name="price", value=3.0)
    demand = als.Uncertain(depends_on=price, source=als.Live())
    problem = als.Problem(cp.Maximize(als.E((price - 2) * demand)))
    run, lost = problem.start(seed=0, method=classic(iterations=3)), 1
    while not run.done:
        batch = run.ask()
        seen = 20 - 1.5 * batch[price]
        seen[: 4 * lost], lost = np.nan, 0  # the first batch's scenarios
        run.tell(batch, {demand: seen})
    run.finish()
    first = 3 + (23 - 3 * 3) / (4 * 2**0.5)
    assert path_of(problem) == pytest.approx(
        [3, first, first + (23 - 3 * first) / (4 * 3**0.5)], abs=1e-4
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 0}, "alpha must be a positive number"),
        ({"scenarios": "4"}, "scenarios must be"),
        ({"samples": lambda t: None}, "samples at iteration 0"),
        ({"samples": 1}, "Use at least 2"),
        ({"samples": lambda t: 5 - t}, "samples is 1 at iteration 4"),
        ({"iterations": 2.5}, "iterations must be a whole number"),
        ({"noise": "varing"}, "Did you mean 'varying'"),
        ({"output": "mean"}, "'last', 'average', 'sampled'"),
        ({"estimator": als.LocalLinear}, r"such as LocalLinear\(\)"),
        ({"estimator": LinearRegression()}, r"Regressor\(LinearRegression\(\)\)"),
        ({"estimator": als.LocalLinear([1, 2])}, "bandwidth has 2 entries"),
    ],
)
def test_bad_settings_are_named_before_any_draw(settings, message):
    problem, _, batches = shop()
    with pytest.raises(als.ALSError, match=message):
        problem.solve(method=classic(**settings))
    assert not batches


@pytest.mark.parametrize("settings", [{"alpha": 20}, {"alpha": 40, "tau": 3, "rho": 20}])
def test_stationarity_is_near_the_gradient_of_the_moreau_envelope(settings):
    problem, price, _ = shop(lambda p, rng: 20 - 1.5 * p)
    problem.solve(seed=0, method=classic(iterations=3, **settings))
    exact = abs(3 * price.value - 23) * 20 / (20 + 3)  # the cost is 1.5 p² - 23 p + 40
    # The linearised cost lacks the curvature of 3, which is worth a factor of (20 + 3) / 20.
    assert 0.99 * exact < problem.result.stationarity < 1.16 * exact


@pytest.mark.parametrize("slope", [1.5, 0.5], ids=["inside", "at a bound"])
def test_stationarity_vanishes_at_the_optimum(slope):
    problem, *_ = shop(lambda p, rng: 20 - slope * p)
    problem.solve(seed=0, method=classic(alpha=3))
    assert problem.result.stationarity < 1e-3
