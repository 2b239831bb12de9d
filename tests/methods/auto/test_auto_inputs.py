"""Auto on responses that are hard in one way each, against their exact optima."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special, stats

import als_cvx as als
from models.benchmarks.cases import CASES, Model


def simulator(function):
    return als.Simulator(function, vectorized=True)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_sixty_offers_to_buy_or_not_find_a_good_price():
    def profit(price):
        return (price - 20) * special.expit(3 - 0.08 * price)

    price, losses = cp.Variable(bounds=[20, 120]), []
    source = simulator(lambda p, rng: 1.0 * (rng.random(p.shape) < special.expit(3 - 0.08 * p)))
    problem = als.Problem(
        cp.Maximize(als.E((price - 20) * als.Uncertain(depends_on=price, source=source)))
    )
    for seed in range(20):
        price.value = None
        problem.solve(60, seed=seed)
        losses.append(1 - profit(price.value) / profit(np.linspace(20, 120, 1001)).max())
    assert np.median(losses) <= 0.05
    assert np.sum(np.array(losses) > 0.3) <= 1


@pytest.mark.xfail(strict=True, reason="no polynomial fits where most counts are zero")
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_dozen_goods_whose_shares_fall_sharply():
    """A good's log odds fall by six across a tenth of its price's range."""
    worth, unit_cost = np.linspace(4, 7, 12), np.linspace(4, 7, 12) - np.resize([2, 2.5, 3], 12)

    def shares(prices):
        appeal = 6 * (worth - prices)
        return special.softmax(np.insert(appeal, 0, 0, axis=-1), axis=-1)

    def profit(prices):
        return 200 * shares(prices)[1:] @ (prices - unit_cost)

    # Under a logit choice, the best prices all have the same margin.
    best = -optimize.minimize_scalar(lambda m: -profit(unit_cost + m), bounds=(0, 5)).fun
    prices = cp.Variable(12, bounds=[0, 10])
    source = simulator(lambda prices, rng: rng.multinomial(200, shares(prices))[:, 1:])
    sold = als.Uncertain(12, depends_on=prices, source=source, nonneg=True)
    problem = als.Problem(cp.Maximize(als.E((prices - unit_cost) @ sold)))
    prices.value = start = np.full(12, 5.0)
    problem.solve(3000, seed=0)
    assert best - profit(prices.value) <= 0.05 * (best - profit(start))


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_the_log_of_an_outcome_that_comes_close_to_zero():
    effort = cp.Variable(bounds=[0.1, 10])
    source = simulator(lambda effort, rng: effort * rng.standard_exponential(effort.shape))
    harvest = als.Uncertain(depends_on=effort, source=source, nonneg=True)
    problem, errors = als.Problem(cp.Maximize(als.E(cp.log(harvest)) - effort / 4)), []
    for seed in range(5):
        effort.value = None
        problem.solve(2000, seed=seed)
        errors.append(abs(effort.value - 4))
    assert np.median(errors) <= 0.3


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_replayed_noise_goes_further_on_channels():
    case = CASES["channels"]()
    alone, replayed = (
        np.mean([np.log(case.gap(case.solve(s, common=common), case.start(s))) for s in range(4)])
        for common in (False, True)
    )
    assert replayed < alone - np.log(4)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_limit_on_risk_holds_in_most_runs_and_wastes_little():
    """Trading an asset lowers its return, and the limit binds."""
    means, spreads = np.linspace(0.03, 0.15, 5), np.linspace(0.02, 0.3, 5)
    tail = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05

    def returns(weights, rng):
        return rng.normal(means - 0.04 * weights, spreads)

    weights, risks = cp.Variable(5, nonneg=True), []
    gain = weights @ als.Uncertain(5, depends_on=weights, source=simulator(returns))
    limits = [cp.sum(weights) == 1, als.CVaR(-gain, 0.95) <= 0.08]
    problem = als.Problem(cp.Maximize(als.E(gain)), limits)
    for seed in range(12):
        weights.value = None
        problem.solve(2000, seed=seed)
        held = weights.value
        risks.append(tail * np.linalg.norm(spreads * held) - held @ (means - 0.04 * held))
    assert np.mean(np.array(risks) <= 0.08) >= 0.5
    assert np.median(risks) >= 0.07


@pytest.mark.slow
def test_an_outcome_that_stays_below_a_ceiling_is_valued_inside_its_domain():
    """Load never reaches 1, though noise from a light load would carry a heavy one past it."""
    rate = cp.Variable(bounds=[0, 6])
    source = simulator(lambda rate, rng: special.expit(rate - 2 + rng.logistic(size=rate.shape)))
    load = als.Uncertain(depends_on=rate, source=source)
    problem = als.Problem(cp.Maximize(als.E(cp.sqrt(1 - load)) + 0.3 * rate))
    for seed in range(4):
        rate.value = None
        problem.solve(80, seed=seed)
        loads = source.fn(np.full(100_000, rate.value), np.random.default_rng(0))
        truth = np.sqrt(1 - loads).mean() + 0.3 * rate.value
        assert problem.value == pytest.approx(truth, abs=0.2)


@pytest.mark.slow
def test_a_steep_spread_is_valued_without_bias():
    case = CASES["spread"]()
    model = Model(case)
    errors = [case.true(model.solve(seed)) - model.problem.value for seed in range(4)]
    assert abs(np.mean(errors)) <= 0.08  # the standard error of this mean is about 0.02


@pytest.mark.slow
def test_draws_stay_where_an_unbounded_decision_could_repay_its_own_cost():
    """Thirty sparse counts hardly show a response, but no care beyond 18 can be worth its cost."""
    care, farthest = cp.Variable(nonneg=True, name="care"), []
    source = simulator(lambda care, rng: rng.poisson(1.5 * np.exp(-care / 4)))
    faults = als.Uncertain(depends_on=care, source=source)
    problem = als.Problem(cp.Minimize(care + 12 * als.E(faults)))
    for seed in range(6):
        care.value = 5.0
        problem.solve(30, seed=seed)
        farthest.append(problem.run.observations(faults)["care"].max())
    assert np.median(farthest) <= 100


@pytest.mark.slow
def test_a_spread_that_falls_as_a_power_of_an_unbounded_decision():
    readings, gaps = cp.Variable(), []
    source = simulator(lambda readings, rng: rng.normal(0, 10 / np.sqrt(readings)))
    error = als.Uncertain(depends_on=readings, source=source)
    problem = als.Problem(cp.Minimize(readings + als.E(cp.square(error))), [readings >= 0.5])
    for seed in range(5):
        readings.value = 2.0
        problem.solve(60, seed=seed)
        gaps.append(readings.value + 100 / readings.value - 20)
    assert np.median(gaps) <= 1
