"""The cached subproblem takes the same step as a cvxpy problem that is written afresh."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import als_cvx as als
from tests.workbench import compiled_model, optimum, outcome, scenarios

SIZE = 3
# Convex costs of a decision x, an outcome u, and their entrywise product xu.
COSTS = {
    "affine": lambda x, u, xu: cp.sum(u - xu),
    "shortage": lambda x, u, xu: cp.sum(cp.pos(u - x)) - xu[0],
    "squares": lambda x, u, xu: cp.sum_squares(u - x),
    "norm": lambda x, u, xu: cp.norm(xu - 1),
    "cubic norm": lambda x, u, xu: cp.pnorm(u + x, 3),
    "power cone": lambda x, u, xu: cp.sum(cp.power(cp.abs(u - x), 1.7, approx=False)),
    "huber": lambda x, u, xu: cp.sum(cp.huber(xu - u, 0.5)),
    "logistic": lambda x, u, xu: cp.logistic(cp.sum(xu)),
    "softmax": lambda x, u, xu: cp.log_sum_exp(u - 2 * x),
    "largest": lambda x, u, xu: cp.sum_largest(u[::-1] + x, 2),
    "eigenvalue": lambda x, u, xu: cp.lambda_max(cp.diag(u) + x[0] * (1 - np.eye(SIZE))),
    "matrix": lambda x, u, xu: cp.norm1(cp.vstack([u, xu]) @ np.arange(6).reshape(3, 2) / 5),
}
CERTAIN_COSTS = {
    "none": lambda x: 0,
    "linear": lambda x: 3 + np.array([1.0, -0.5, 0.2]) @ x,
    "quadratic": lambda x: cp.quad_form(x - 1, np.eye(SIZE) + 0.5),
    "exponential": lambda x: cp.sum(cp.exp(x)),
    "kinked": lambda x: cp.norm1(x - 0.2),
}
SETS = {
    "free": lambda x: [],
    "box": lambda x: [x >= 0, x <= 0.6],
    "simplex": lambda x: [x >= 0, cp.sum(x) == 1],
    "ball": lambda x: [cp.norm(x) <= 1],
    "pinned": lambda x: [x[0] == 1 / 3, x[1] + x[2] <= 1],
}


def names(table):
    return st.sampled_from(sorted(table))


def random_scenarios(rng, count):
    return scenarios(
        rng.normal(1, 1, (count, SIZE)),
        rng.normal(size=(SIZE, SIZE)),
        spread_slope=rng.normal(0, 0.3, (SIZE, SIZE)),
        noise=rng.normal(size=(count, SIZE)),
        weights=rng.dirichlet(np.full(count, 5)),
    )


def fresh_statistic(cost, beta, x, at, local):
    """The paper's equation 9, with the product rule written out."""
    costs = []
    for here, noise in zip(local.outcomes, local.noise, strict=True):
        change = (local.mean_slope + noise[:, None] * local.spread_slope) @ (x - at)
        costs.append(cost(x, here + change, cp.multiply(here, x) + cp.multiply(at, change)))
    if beta is None:
        return local.weights @ cp.hstack(costs)
    edge = cp.Variable()
    return edge + local.weights @ cp.pos(cp.hstack(costs) - edge) / (1 - beta)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    terms=st.lists(st.tuples(names(COSTS), st.sampled_from([None, 0.6])), min_size=1, max_size=2),
    certain=names(CERTAIN_COSTS),
    region=names(SETS),
    maximise=st.booleans(),
    seed=st.integers(0, 2**32),
)
@pytest.mark.slow
def test_random_models_step_as_a_fresh_problem_does(terms, certain, region, maximise, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(SIZE)
    u = outcome(SIZE, x)
    bodies = [(COSTS[name](x, u, cp.multiply(x, u)), beta) for name, beta in terms]
    cost = CERTAIN_COSTS[certain](x) + sum(
        als.E(body) if beta is None else als.CVaR(body, beta) for body, beta in bodies
    )
    space = compiled_model(cp.Maximize(-cost) if maximise else cp.Minimize(cost), SETS[region](x))
    at = np.full(SIZE, 1 / 3)
    for count in (4, 3):  # the second step reuses the first one's problem, with room to spare
        local, alpha = random_scenarios(rng, count), rng.uniform(1, 10, SIZE)
        step = space.subproblem.step(at, local, alpha)

        model = CERTAIN_COSTS[certain](x) + sum(
            fresh_statistic(COSTS[name], beta, x, at, local) for name, beta in terms
        )
        optimum(model + alpha @ cp.square(x - at) / 2, SETS[region](x))
        assert step.decision == pytest.approx(x.value, abs=1e-3)
        assert step.value == pytest.approx((-1) ** maximise * model.value, rel=1e-3, abs=1e-3)
        at = step.decision


@pytest.mark.parametrize("money, goods", [(100, 1e6), (1e-6, 1), (1e4, 1e-5), (1e9, 1e3)])
@pytest.mark.parametrize("penalty", ["linear", "square", "norm", "huber", "recourse", "cvar"])
def test_a_step_is_the_same_in_any_units(penalty, money, goods):
    def step(money, goods):
        price, stock = cp.Variable(bounds=[0, 10 * money]), cp.Variable(bounds=[0, 30 * goods])
        demand, rushed = outcome((), price), cp.Variable(nonneg=True)
        gap, rush = demand - stock, cp.Minimize(5 * money * rushed)
        mismatch = {
            "linear": als.E(5 * money * cp.pos(gap)),
            "square": als.E(money / goods * cp.square(gap)),
            "norm": als.E(money * cp.norm(cp.hstack([gap, 2 * gap - goods]))),
            "huber": als.E(money / goods * cp.huber(gap, 2 * goods)),
            "recourse": als.E(als.Recourse(rush, [rushed >= gap], over=rushed)),
            "cvar": als.CVaR(5 * money * cp.pos(gap), 0.5),
        }[penalty]
        space = compiled_model(2 * money * stock + mismatch - als.E(price * demand))
        local = scenarios(goods * np.array([10, 11.5, 13, 15]), [-1.5 * goods / money, 0])
        units = np.array([money, goods])
        taken = space.subproblem.step(
            np.array([5.0, 9.0]) * units, local, 2 * money * goods / units**2
        )
        return *(taken.decision / units), taken.value / (money * goods)

    assert step(money, goods) == pytest.approx(step(1, 1), rel=2e-4)


def test_matrices_keep_their_entries_in_place():
    rng, x = np.random.default_rng(0), cp.Variable((2, 3))
    u, prices = outcome((3, 2), x), rng.uniform(1, 2, (3, 2))
    local = scenarios(rng.normal(size=(2, 6)), rng.normal(size=(6, 6)))
    at = rng.normal(size=(2, 3))

    def cost(u, product):
        return (
            cp.sum(cp.multiply(prices, cp.abs(u - x.T))) + cp.vec(u, order="F")[1] + product[0, 1]
        )

    step = compiled_model(als.E(cost(u, x @ u))).subproblem.step(at.ravel(), local, 3.0)

    change = cp.reshape(local.mean_slope @ cp.vec(x - at, order="C"), (3, 2), order="C")
    costs = [
        cost(here + change, x @ here + at @ change) for here in local.outcomes.reshape(2, 3, 2)
    ]
    optimum(sum(costs) / 2 + 1.5 * cp.sum_squares(x - at))
    assert step.decision == pytest.approx(x.value.ravel(), abs=1e-4)


@pytest.mark.parametrize(
    "product, slope",
    [
        (lambda x, u: x * u * u, 3 * 3 + 2 * 2 * 3 * 0.5),
        (lambda x, u: cp.prod(cp.hstack([x, u, x])), 2 * 2 * 3 + 4 * 0.5),
        (lambda x, u: u / x, 0.5 / 2 - 3 / 4),
        (lambda x, u: x / u, 1 / 3 - 2 * 0.5 / 9),
        (lambda x, u: cp.exp(-x) * u, np.exp(-2) * (0.5 - 3)),
        (lambda x, u: cp.square(x) * cp.log(u), 4 * np.log(3) + 4 * 0.5 / 3),
        (lambda x, u: cp.sqrt(x) * (u - 1), 1 / np.sqrt(2) + np.sqrt(2) * 0.5),
        (lambda x, u: x * als.E(u), 3 + 2 * 0.5),
        (lambda x, u: als.E(u) * als.E(u * x), 0.5 * 6 + 3 * 4),
    ],
)
def test_a_product_of_smooth_factors_is_linearised_as_a_whole(product, slope):
    x = cp.Variable()
    space = compiled_model(als.E(product(x, outcome((), x))))
    step = space.subproblem.step(np.array([2.0]), scenarios([3], [0.5]), 20.0)
    assert step.decision == pytest.approx([2 - slope / 20], abs=1e-5)


def test_an_expectation_can_stand_inside_another():
    x = cp.Variable()
    u = outcome((), x)
    variance = als.E(cp.square(u - als.E(u)))
    noise = np.array([[-1.0], [1.0]])
    local = scenarios([3, 7], [1], spread_slope=np.array([[1.0]]), noise=noise)
    step = compiled_model(variance + als.E(u)).subproblem.step(np.zeros(1), local, 3.0)
    assert step.decision == pytest.approx([-1], abs=1e-4)  # of (2 + x)² + 5 + x + 1.5 x²
    assert step.value == pytest.approx(5, abs=1e-4)


def test_a_step_stays_in_its_box():
    x = cp.Variable(2, bounds=[0, 10])
    space = compiled_model(als.E(outcome((), x)))
    box = np.array([[4.5, -20], [5.5, 20]])
    step = space.subproblem.step(np.full(2, 5.0), scenarios([1], [[-1, 1]]), 1e-3, box)
    assert step.decision == pytest.approx([5.5, 0], abs=1e-5)


def test_many_scenarios_compile_in_little_memory():
    rng, x = np.random.default_rng(0), cp.Variable()
    outcomes, noise = rng.normal(size=(2, 400, 20))
    local = scenarios(outcomes, np.ones(20), np.ones((20, 1)), noise)
    space = compiled_model(als.E(cp.sum(cp.square(outcome(20, x)))))
    tracemalloc.start()
    try:
        step = space.subproblem.step(np.zeros(1), local, 1.0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6  # with a term in the square of the 8,000 outcomes, it is gigabytes
    slopes = 1 + noise
    best = -2 * (outcomes * slopes).sum() / (2 * (slopes**2).sum() + 400)
    assert step.decision == pytest.approx([best], abs=1e-5)


@pytest.mark.parametrize("ratio", [1e3, 1e8])
@pytest.mark.parametrize("kind", ["kink", "square", "log", "recourse", "product"])
def test_the_entries_of_one_outcome_may_have_different_units(kind, ratio):
    def step(units):
        x, y = cp.Variable(2, bounds=[np.zeros(2), 10 * units]), cp.Variable(2, nonneg=True)
        u = outcome(2, x)
        sales = cp.Maximize(y @ (2 / units))
        cost = {
            "kink": cp.abs(u - x) @ (1 / units),
            "square": cp.square(u - x) @ units**-2,
            "log": -cp.sum(cp.log(u)),
            "recourse": -als.Recourse(sales, [y <= u, y <= x], over=y),
            "product": cp.pos(cp.multiply(x, u) - 9 * units**2) @ units**-2,
        }[kind]
        local = scenarios(np.outer([2, 3, 4.5, 7], units), -0.5 * np.eye(2))
        return (
            compiled_model(als.E(cost)).subproblem.step(2.5 * units, local, 1 / units**2).decision
            / units
        )

    assert step(np.array([1, ratio])) == pytest.approx(step(np.ones(2)), abs=1e-3)
