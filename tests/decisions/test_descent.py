"""The one minimiser, on responses that are known exactly."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.decisions.minimise import minimise
from als_cvx.decisions.optima import followed
from tests.decisions.bench import believed, bounded, descent_and_merit, task_of
from tests.workbench import outcome

PRICES = np.linspace(0, 10, 60)


def shop(start, constraints=lambda demand: [], unit=1.0, **attributes):
    """Demand is 20 - 1.5 price, so the best price is 23 / 3, and the best stock 8.5."""
    price, stock = bounded(0, 10 * unit, **attributes), bounded(0, 30)
    demand = outcome((), price)
    cost = 2 * stock + als.E(5 * cp.pos(demand - stock) - price / unit * demand)
    task = task_of(cost, start, constraints(demand))
    return descent_and_merit(task, believed(task, unit * PRICES, 20 - 1.5 * PRICES))


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("start", [(1, 25), (9.9, 0)])
def test_it_follows_a_kink_to_the_optimum_in_any_units(start, unit):
    descent, merit = shop((start[0] * unit, start[1]), unit=unit)
    step, _ = minimise(descent, merit, descent.task.start, 20)
    assert step.decision / [unit, 1] == pytest.approx([23 / 3, 8.5], abs=0.02)


def test_it_goes_down_a_narrow_valley():
    """The revenue bends forty times less one way than the other."""
    prices, slopes = bounded(0, 12, 2), np.array([[2, -1.9], [-1.9, 2]])
    task = task_of(-als.E(prices @ outcome(2, prices)), [1, 2])
    tried = np.random.default_rng(0).uniform(0, 12, (60, 2))
    descent, merit = descent_and_merit(task, believed(task, tried, 1.2 - tried @ slopes))
    assert minimise(descent, merit, task.start, 10)[0].decision == pytest.approx([6, 6], abs=0.05)


def test_what_is_held_stays_and_the_rest_suits_it():
    descent, merit = shop((4, 0))
    step, _ = minimise(descent, merit, descent.task.start, 10, held=np.array([True, False]))
    assert step.decision[0] == 4 and step.decision[1] == pytest.approx(14, abs=1e-3)


def test_it_keeps_to_its_box():
    descent, merit = shop((4, 14))
    descent.box[1, 0] = 6
    step, _ = minimise(descent, merit, descent.task.start, 10)
    assert step.decision == pytest.approx([6, 11], abs=1e-3)


def test_a_random_constraint_is_met_at_its_multiplier():
    """The cost is (2 - price) demand, whose slope in demand is 10 / 3 at a demand of 11."""
    descent, merit = shop((3, 20), lambda demand: [als.E(demand) >= 11])
    step, priced = minimise(descent, merit, descent.task.start, 20)
    assert not step.missed and step.decision == pytest.approx([6, 11], abs=1e-3)
    assert step.multipliers == pytest.approx([10 / 3], rel=0.01)
    assert priced.prices[0] > step.multipliers[0]


def test_a_whole_number_is_the_best_one():
    descent, merit = shop((2, 20), integer=True)
    step, _ = minimise(descent, merit, descent.task.start, 10)
    assert step.decision == pytest.approx([8, 8], abs=1e-3)


def test_a_rough_descent_gains_and_leaves_the_weights_as_they_were():
    descent, merit = shop((6, 11))
    descent.tune(merit, descent.task.start)
    alpha, start = descent.alpha.copy(), np.array([5.0, 12.5])
    step, _ = minimise(descent, merit, start, 3, rough=True)
    assert (descent.alpha == alpha).all()
    assert step.decision[0] == pytest.approx(23 / 3, abs=0.4)


def test_a_stock_follows_each_price():
    descent, merit = shop((6, 11))
    descent.tune(merit, descent.task.start)
    points = followed(descent, merit, np.array([[2.0, 11], [9, 11]]))
    assert points == pytest.approx(np.array([[2, 17], [9, 6.5]]), abs=1e-2)
