"""A linearised outcome may leave the cost's domain without blocking or bending the step."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.subproblem.solvers import Solver
from models import facility
from tests.workbench import compiled_model, optimum, outcome, scenarios


def serving(demand, capacity, money=1.0):
    served = cp.Variable(demand.shape, nonneg=True)
    loss = money * (0.5 * cp.sum(demand - served) - cp.sum(served))
    limits = [cp.sum(served, axis=0) <= capacity, served <= demand]
    return als.Recourse(cp.Minimize(loss), limits, over=served)


def closed_form(demand, capacity):
    """The value of `serving`, which extends it to negative demand."""
    return 0.5 * cp.sum(demand) - 1.5 * cp.sum(cp.minimum(cp.sum(demand, axis=0), capacity))


@pytest.mark.parametrize("money, goods", [(1, 1), (100, 1e6), (1e-4, 1e-3)])
@pytest.mark.parametrize("seed", range(3))
def test_negative_demand_neither_blocks_nor_bends_the_step(seed, money, goods):
    rng, places = np.random.default_rng(seed), cp.Variable(3)
    capacity, alpha = np.array([9.0, 30.0]), 2.0
    means = np.array([[6, 0], [5, 1e-3], [0, 4], [1e-9, 3]]).ravel()
    outcomes, slope = means * rng.uniform(0.7, 1.3, (3, 8)), rng.normal(size=(8, 3))
    slope[means < 1] *= 0.02
    demand = outcome((4, 2), places, nonneg=True)
    space = compiled_model(als.E(serving(demand, goods * capacity, money)))
    local = scenarios(goods * outcomes, goods * slope)
    step = space.subproblem.step(np.zeros(3), local, alpha * money * goods)

    moved = [cp.reshape(here + slope @ places, (4, 2), order="C") for here in outcomes]
    optimum(sum(closed_form(d, capacity) for d in moved) / 3 + alpha / 2 * cp.sum_squares(places))
    assert min(d.value.min() for d in moved) < -1e-3  # as written, the LP has no solution there
    assert np.linalg.norm(step.decision - places.value) < 0.1 * np.linalg.norm(places.value)


def test_inside_the_domain_the_slack_changes_nothing():
    x, served = cp.Variable(), cp.Variable(nonneg=True)
    demand = outcome((), x, nonneg=True)
    sales = als.Recourse(cp.Maximize(7 * served), [served <= demand, served <= 5], over=served)
    step = compiled_model(cp.Maximize(als.E(sales))).subproblem.step(
        np.zeros(1), scenarios([2, 6], [1]), 7.0
    )
    assert step.decision == pytest.approx([0.5], abs=1e-4)
    assert step.value == pytest.approx(7 * (2.5 + 5) / 2, abs=1e-3)


@pytest.mark.parametrize("goods", [1, 1e6, 1e-4])
@pytest.mark.parametrize(
    "cost",
    [
        lambda u, size: -cp.log(u),
        lambda u, size: -cp.sqrt(u) / np.sqrt(size),
        lambda u, size: size * cp.inv_pos(u),
        lambda u, size: -cp.entr(u) / size - np.log(size) * u / size,
        lambda u, size: cp.power(u, 1.5) / size**1.5,
        lambda u, size: -cp.geo_mean(cp.hstack([u, size])) / size,
        lambda u, size: -cp.log(8 * size - u),
    ],
    ids=["log", "sqrt", "inv_pos", "entr", "power", "geo_mean", "log of the rest"],
)
def test_atoms_with_a_domain(cost, goods):
    x, inside = cp.Variable(), np.array([1.0, 2.0, 4.0])
    space = compiled_model(0.1 * x + als.E(cost(outcome((), x), goods)))
    step = space.subproblem.step(np.zeros(1), scenarios(goods * inside, [goods]), 2.0)
    optimum(0.1 * x + sum(cost(here + x, 1) for here in inside) / 3 + cp.square(x))
    assert step.decision[0] == pytest.approx(x.value, abs=2e-3)

    # Scenarios far outside the domain do not hold back a step that takes them further out.
    local = scenarios(goods * np.r_[np.tile(inside, 10), -0.5, 8.5], [0.01 * goods])
    pushed = compiled_model(2 * x + als.E(cost(outcome((), x), goods)))
    assert pushed.subproblem.step(np.zeros(1), local, 2.0).decision == pytest.approx([-1], abs=0.1)


def test_the_log_of_an_outcome_that_comes_near_zero_keeps_its_slope():
    x, shares = cp.Variable(), -np.log((np.arange(100) + 0.5) / 100)  # an exponential's quantiles
    local = scenarios(4 * shares, [1], np.ones((1, 1)), shares[:, None] - 1)
    step = compiled_model(-als.E(cp.log(outcome((), x)))).subproblem.step(
        np.array([4.0]), local, 100.0
    )
    assert 100 * (step.decision - 4) == pytest.approx([1 / 4], rel=0.03)


def test_a_balance_written_as_an_equality_gets_slack_both_ways():
    x, sold, lost = cp.Variable(), cp.Variable(bounds=[0, 5]), cp.Variable(nonneg=True)
    balance = [sold + lost == outcome((), x)]
    loss = als.Recourse(cp.Minimize(3 * lost - sold), balance, over=[sold, lost])
    local = scenarios([0.01, *[3] * 4, *[9] * 15], [1])
    step = compiled_model(als.E(loss)).subproblem.step(np.zeros(1), local, 2.0)
    # The slope is (15 * 3 - 4) / 20, less a little for the scenario that goes negative.
    assert step.decision == pytest.approx([-1], abs=0.15)


def test_a_recourse_that_can_be_infeasible_constrains_the_decision():
    capacity, made = cp.Variable(bounds=[0, 100]), cp.Variable(nonneg=True)
    limits = [made <= capacity, made >= outcome()]
    space = compiled_model(3 * capacity + als.E(als.Recourse(cp.Minimize(made), limits, over=made)))
    step = space.subproblem.step(np.array([50.0]), scenarios([4, 9, 6], [0]), 1e-3)
    assert step.decision == pytest.approx([9], abs=1e-2)


@pytest.mark.slow
def test_the_literal_facility_model_does_as_well_as_its_closed_form():
    town = facility.Town()
    literal, places = facility.build(town)
    source = als.Simulator(town.demand, vectorized=True)
    demand = als.Uncertain((10, 5), depends_on=places, source=source)
    closed = als.Problem(cp.Minimize(als.E(closed_form(demand, town.capacity))))
    estimator = als.LocalLinear(1.0)
    method = als.Classic(alpha=10, scenarios=5, samples=30, iterations=50, estimator=estimator)

    def true_cost(at):
        asked = town.demand(np.tile(at, (2000, 1, 1)), np.random.default_rng(1)).sum(axis=1)
        return (0.5 * asked - 1.5 * np.minimum(asked, town.capacity)).sum(axis=1).mean()

    start, gains = np.random.default_rng(1).uniform(0, facility.SIDE, places.shape), []
    for problem in (closed, literal):
        places.value = start
        problem.solve(seed=0, method=method)
        gains.append(true_cost(start) - true_cost(places.value))
    assert gains[1] > 0.9 * gains[0] > 10
    low, high = literal.result.interval
    assert abs(literal.value - true_cost(places.value)) < high - low  # no penalty is in it


def test_a_spread_slope_that_the_method_does_not_use_leaves_the_penalty_alone():
    rng, places = np.random.default_rng(0), cp.Variable(2)
    space = compiled_model(als.E(serving(outcome((3, 2), places), np.array([50.0, 50.0]))))
    space.subproblem.configure(Solver(), varying=False)
    outcomes, slope = rng.exponential(size=(8, 6)) ** 2, rng.normal(size=(6, 2))
    plain = space.subproblem.step(np.zeros(2), scenarios(outcomes, slope), 1.0)
    sloped = scenarios(outcomes, slope, rng.normal(size=(6, 2)), rng.normal(size=(8, 6)))
    assert space.subproblem.step(np.zeros(2), sloped, 1.0).decision == pytest.approx(
        plain.decision, abs=1e-6
    )
