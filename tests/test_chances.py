"""Chances of events on counts and on yes or no, and chances as expressions, by closed forms."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm, poisson

import als_cvx as als
from als_cvx import Probability

ROWS = 4000


def harm(dose):
    return expit((dose - 70) / 12)


def toxicity(dose, rng):
    return 1.0 * (rng.random(np.shape(dose)) < harm(dose))


def rate(speed):
    return 0.05 * np.exp(speed / 2)


def defects(speed, rng):
    return rng.poisson(rate(speed))


def logged(decision, world, shape=(), seed=0):
    """An Uncertain from a log that covers the bounds of `decision` evenly."""
    rng = np.random.default_rng(seed)
    tried = rng.uniform(*decision.bounds, ROWS)
    return als.Uncertain(shape, depends_on=decision, source=als.Data(tried, world(tried, rng)))


def simulated(decision, world):
    return als.Uncertain(depends_on=decision, source=als.Simulator(world, vectorized=True))


def largest(decision, constraint, **options):
    problem = als.Problem(cp.Maximize(decision), [constraint])
    problem.solve(seed=0, **options)
    return problem


@pytest.mark.slow
def test_every_form_of_a_yes_or_no_gives_one_answer(without_report):
    dose = cp.Variable(bounds=[0, 100])
    tox, answers = logged(dose, toxicity), []
    for event in (tox <= 0, tox <= 0.5, tox <= 0.99, 1 - tox >= 1):
        dose.value = None
        largest(dose, Probability(event) >= 0.8)
        answers.append(float(dose.value))
    assert np.ptp(answers) < 1e-3
    assert 1 - harm(answers[0]) == pytest.approx(0.81, abs=0.03)


@pytest.mark.slow
def test_every_form_of_a_limit_on_a_count_gives_one_answer(without_report):
    speed = cp.Variable(bounds=[0, 10])
    count, answers = logged(speed, defects), []
    for event in (count <= 2, count <= 2.9, 2 * count <= 5):
        speed.value = None
        largest(speed, Probability(event) >= 0.9)
        answers.append(float(speed.value))
    assert np.ptp(answers) < 1e-4
    assert poisson.cdf(2, rate(answers[0])) == pytest.approx(0.905, abs=0.025)


@pytest.mark.slow
def test_the_report_and_the_dual_value_of_a_yes_or_no():
    dose = cp.Variable(bounds=[0, 100])
    safe = Probability(simulated(dose, toxicity) <= 0) >= 0.8
    (reported,) = largest(dose, safe, budget=2000).result.constraints
    truth = 1 - harm(dose.value)
    assert truth == pytest.approx(0.81, abs=0.03)
    assert reported.value == pytest.approx(truth, abs=0.03)
    assert 0.02 < np.ptp(reported.interval) < 0.07
    assert safe.dual_value == pytest.approx(12 / (0.8 * 0.2), rel=0.3)


@pytest.mark.parametrize("limit", [0, 2.9])
def test_evaluate_on_a_log_of_counts(limit):
    speed = cp.Variable(bounds=[0, 10])
    chance = Probability(logged(speed, defects) <= limit)
    speed.value = 6.0
    report = als.Problem(cp.Maximize(chance), [chance >= 0.5]).evaluate()
    assert report.value == pytest.approx(report.constraints[0].value)
    assert report.value == pytest.approx(poisson.cdf(limit, rate(6)), abs=0.04)
    assert 0.01 < np.ptp(report.interval) < 0.1


def zero_inflated(x, rng):
    return (rng.random(len(x)) < x / 20) * rng.poisson(500, len(x))


def rounded_and_capped(x, rng):
    return np.clip(np.round(rng.normal(x / 2, 1)), 0, 3)


def count_and_heat(x, rng):
    return np.column_stack([defects(x, rng), rng.normal(x, 2)])


# The world, its shape, the event, and the event's chance.
EVENTS = {
    "zero-inflated": (zero_inflated, (), lambda y: y <= 0, lambda x: 1 - x / 20),
    "rounded and capped": (
        rounded_and_capped,
        (),
        lambda y: y <= 2,
        lambda x: norm.cdf(2.5 - x / 2),
    ),
    "a vector with a continuous entry": (
        count_and_heat,
        2,
        lambda y: y <= np.array([0, 5]),
        lambda x: poisson.cdf(0, rate(x)) * norm.cdf(5, x, 2),
    ),
    "a count plus a continuous outcome": (
        count_and_heat,
        2,
        lambda y: 100 * y[0] + y[1] <= 50,
        lambda x: poisson.cdf(0, rate(x)),
    ),
    "large counts": (
        lambda x, rng: rng.poisson(30 + 4 * x),
        (),
        lambda y: y <= 55,
        lambda x: poisson.cdf(55, 30 + 4 * x),
    ),
}


@pytest.mark.parametrize("name", EVENTS)
@pytest.mark.slow
def test_events_of_other_kinds(name, without_report):
    world, shape, event, chance = EVENTS[name]
    x = cp.Variable(bounds=[0, 10])
    largest(x, Probability(event(logged(x, world, shape))) >= 0.8)
    assert chance(x.value) == pytest.approx(0.81, abs=0.035)


@pytest.mark.slow
def test_an_event_on_the_counts_of_two_sources(without_report):
    first, second = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 10])
    total = logged(first, defects) + logged(second, defects, seed=1)
    largest(first + second, Probability(total <= 2) >= 0.9)
    assert poisson.cdf(2, rate(first.value) + rate(second.value)) == pytest.approx(0.91, abs=0.03)
    assert first.value + second.value == pytest.approx(9.6, abs=0.8)


def test_a_decision_that_moves_the_count_may_stand_in_the_event(without_report):
    dose = cp.Variable(bounds=[0, 100])
    largest(dose, Probability(dose * logged(dose, toxicity) <= 10) >= 0.8)
    assert 1 - harm(dose.value) == pytest.approx(0.81, abs=0.03)


def test_an_event_that_never_fails_does_not_hold_the_decision_back(without_report):
    x = cp.Variable(bounds=[0, 10])
    largest(x, Probability(simulated(x, lambda x, rng: np.zeros(len(x))) <= 0) >= 0.5, budget=100)
    assert x.value == pytest.approx(10)


@pytest.mark.parametrize("integer", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_stock_rests_on_a_whole_number_and_the_price_is_fitted_to_it(integer, without_report):
    def mean(price):
        return 4 * np.exp(-price / 4)

    price, stock = cp.Variable(bounds=[1, 10]), cp.Variable(bounds=[0, 12], integer=integer)
    demand = logged(price, lambda price, rng: rng.poisson(mean(price)))
    profit = cp.Maximize(als.E(price * demand) - stock)
    als.Problem(profit, [Probability(demand <= stock) >= 0.9]).solve(seed=0)
    assert stock.value == pytest.approx(2, abs=1e-5)
    assert poisson.cdf(2, mean(price.value)) == pytest.approx(0.905, abs=0.025)


def test_the_chance_of_a_window_is_maximised():
    def chance(x):
        return norm.cdf(7, x, 0.5 + 0.1 * x) - norm.cdf(5, x, 0.5 + 0.1 * x)

    x = cp.Variable(bounds=[0, 10])
    size = simulated(x, lambda x, rng: rng.normal(x, 0.5 + 0.1 * x))
    value = als.Problem(cp.Maximize(Probability(cp.abs(size - 6) <= 1))).solve(1000, seed=0)
    assert chance(x.value) > chance(np.linspace(0, 10, 1001)).max() - 0.02
    assert value == pytest.approx(chance(x.value), abs=0.06)


def test_a_chance_is_traded_against_a_cost(without_report):
    speed = cp.Variable(bounds=[0, 10])
    cost = 10 * Probability(logged(speed, defects) >= 3) - speed
    als.Problem(cp.Minimize(cost)).solve(seed=0)
    grid = np.linspace(0, 10, 1001)
    costs = 10 * poisson.sf(2, rate(grid)) - grid
    assert np.interp(speed.value, grid, costs) < costs.min() + 0.1


def test_a_stock_is_traded_against_the_chance_of_covering_a_count(without_report):
    stock = cp.Variable(bounds=[0, 30])
    demand = als.Uncertain(source=lambda rng: rng.poisson(3))
    als.Problem(cp.Maximize(Probability(demand <= stock) - 0.075 * stock)).solve(ROWS, seed=0)
    assert poisson.pmf(5, 3) > 0.075 > poisson.pmf(6, 3)
    assert stock.value == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize(
    "limit",
    [lambda tox: Probability(tox >= 1) <= 0.2, lambda tox: 1 - Probability(tox <= 0) <= 0.2],
)
@pytest.mark.slow
def test_a_chance_may_be_limited_from_above(limit, without_report):
    dose = cp.Variable(bounds=[0, 100])
    largest(dose, limit(logged(dose, toxicity)))
    assert harm(dose.value) == pytest.approx(0.19, abs=0.03)


def test_a_chance_is_refused_inside_a_product_or_a_statistic():
    dose = cp.Variable(bounds=[0, 100])
    chance = Probability(simulated(dose, toxicity) <= 0)
    for expr in (dose * chance, als.E(chance)):
        with pytest.raises(als.ModelError, match="let the source return whether"):
            als.Problem(cp.Maximize(expr)).solve(100)


def test_a_level_may_stand_on_the_left_and_a_chance_may_be_copied():
    chance = Probability(simulated(cp.Variable(), toxicity) <= 0)
    assert str(np.float64(0.9) <= chance) == str(chance >= 0.9)
    for copied in (chance.copy(), copy.deepcopy(chance), pickle.loads(pickle.dumps(chance))):
        assert str(copied) == str(chance)


def test_classic_says_what_it_cannot_do():
    dose = cp.Variable(bounds=[0, 100])
    chance = Probability(simulated(dose, toxicity) <= 0)
    classic = als.Classic(alpha=1, scenarios=50, iterations=3)
    with pytest.raises(als.OptionError, match="Classic takes a Probability only as"):
        als.Problem(cp.Maximize(chance)).solve(method=classic)
    notes = largest(dose, chance >= 0.5, method=classic).result.notes
    assert any("Classic treats counts" in note for note in notes)
