"""Constraints on expectations, CVaR and chance constraints, against closed forms."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import norm, poisson

import als_cvx as als
from tests.workbench import compiled_model, market, optimum, outcome, scenarios

RUN = {"budget": 10_000, "seed": 0, "starts": 1}


class Shop:
    """Demand is 20 - 1.5 price + 2 N(0, 1), with money and goods in the given units."""

    def __init__(self, most_stock=50, money=1, goods=1):
        self.units = np.array([money, goods])
        self.price = cp.Variable(bounds=[0, 10 * money], name="price")
        self.stock = cp.Variable(bounds=[0, most_stock * goods], name="stock")
        source = als.Simulator(lambda p, rng: goods * market(p / money, rng), vectorized=True)
        self.demand = als.Uncertain(depends_on=self.price, source=source, name="demand")
        self.shortfall = self.demand - self.stock
        self.cost = cp.Minimize(2 * money * self.stock - als.E(self.price * self.demand))

    def rushed(self):
        """The positive part of the shortfall, as a Recourse."""
        rush = cp.Variable(nonneg=True)
        return als.Recourse(cp.Minimize(rush), [rush >= self.shortfall], over=rush)

    def solve(self, *constraints, **options):
        problem = als.Problem(self.cost, constraints)
        problem.solve(**RUN | options)
        return problem.result

    @property
    def decision(self):
        return np.array([self.price.value, self.stock.value]) / self.units

    @property
    def margin(self):
        """The stock beyond the mean demand, in standard deviations."""
        return (self.decision @ [1.5, 1] - 20) / 2

    @property
    def true_shortage(self):
        return 2 * (norm.pdf(self.margin) - self.margin * norm.sf(self.margin))


# Each limit, the optimal stock and cost, and the true value of what is limited.
LIMITS = {
    "mean": (
        lambda shop: als.E(cp.pos(shop.shortfall)) <= 0.1,
        (11.011, -43.14),
        lambda shop: shop.true_shortage,
    ),
    "CVaR": (
        lambda shop: als.CVaR(shop.shortfall, 0.95) <= 0,
        (12.625, -39.92),
        lambda shop: 2 * (norm.pdf(norm.ppf(0.95)) / 0.05 - shop.margin),
    ),
    "chance": (
        lambda shop: als.Probability(shop.demand <= shop.stock) >= 0.95,
        (11.790, -41.59),
        lambda shop: norm.cdf(shop.margin),
    ),
}


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.slow
def test_known_answers_under_a_constraint(name):
    limit, (stock, cost), truth = LIMITS[name]
    runs, covered = [], 0
    for seed in range(10):
        shop = Shop()
        result = shop.solve(limit(shop), seed=seed, starts=None)
        assert result.status in ("budget_spent", "converged")
        runs.append([*shop.decision, result.value, truth(shop)])
        (reported,) = result.constraints
        covered += reported.interval[0] <= truth(shop) <= reported.interval[1]
    medians, achieved = np.median(runs, axis=0), np.array(runs)[:, 3]
    assert medians[:2] == pytest.approx([7.667, stock], abs=0.25)
    assert medians[2] == pytest.approx(cost, abs=0.75)
    assert covered >= 7
    assert name != "chance" or ((achieved >= 0.935) & (achieved <= 0.97)).sum() >= 9


@pytest.mark.slow
def test_known_answer_with_cvar_as_the_objective():
    runs = []
    for seed in range(10):
        shop = Shop()
        problem = als.Problem(cp.Minimize(als.CVaR(-(shop.price - 2) * shop.demand, 0.9)))
        runs.append([problem.solve(10_000, seed=seed), shop.price.value])
    cost, price = np.median(runs, axis=0)
    assert price == pytest.approx(6.497, abs=0.25)
    assert cost == pytest.approx(-30.33, abs=0.75)


@pytest.mark.slow
def test_cvar_mixed_with_the_mean():
    shop = Shop()
    profit = (shop.price - 2) * shop.demand
    als.Problem(cp.Maximize(als.E(profit) - als.CVaR(-profit, 0.9))).solve(**RUN)
    assert shop.price.value == pytest.approx((7.667 + 6.497) / 2, abs=0.2)


@pytest.mark.parametrize(
    "limit",
    [
        lambda shop: als.E(shop.rushed()) <= 1e5,
        lambda shop: als.E(cp.minimum(shop.demand, shop.stock)) >= als.E(shop.demand) - 1e5,
    ],
    ids=["through a Recourse", "concave from below"],
)
@pytest.mark.slow
def test_other_ways_to_limit_the_mean_in_cents_and_millions(limit):
    shop = Shop(money=100, goods=1e6)
    (reported,) = shop.solve(limit(shop)).constraints
    assert shop.decision[0] == pytest.approx(7.667, abs=0.3)
    assert shop.true_shortage == pytest.approx(0.1, abs=0.03)
    # All 10,000 draws at the answer itself would give a width of 16,000.
    assert 1e4 < np.ptp(reported.interval) < 4e4


@pytest.mark.slow
def test_a_mean_can_be_set_to_a_target():
    shop = Shop()
    shop.solve(als.E(shop.demand) == 11, budget=2000)
    assert shop.price.value == pytest.approx(6, abs=0.15)


@pytest.mark.slow
def test_each_entry_of_a_vector_constraint_is_met_and_reported():
    price = cp.Variable(2, bounds=[0, 10])
    demand = als.Uncertain(2, depends_on=price, source=als.Simulator(market, vectorized=True))
    problem = als.Problem(
        cp.Maximize(als.E((price - 2) @ demand)), [als.E(demand) >= np.array([11, 5])]
    )
    problem.solve(**RUN)
    assert price.value == pytest.approx([6, 7.667], abs=0.2)
    assert [c.value for c in problem.result.constraints] == pytest.approx([11, 8.5], abs=0.4)


@pytest.mark.parametrize("correlation", [0, 1])
@pytest.mark.slow
def test_a_vector_chance_holds_for_all_entries_together(correlation):
    sizes = np.array([1, 1e3, 1e-2])

    def world(rng):
        return sizes * (10 + rng.standard_normal(1 if correlation else 3))

    stock, demand = cp.Variable(3, nonneg=True), als.Uncertain(3, source=world)
    service = als.Probability(demand <= stock) >= 0.9
    als.Problem(cp.Minimize(stock @ (1 / sizes)), [service]).solve(**RUN)
    margin = norm.ppf(0.9 if correlation else 0.9 ** (1 / 3))
    assert stock.value / sizes - 10 == pytest.approx(np.full(3, margin), abs=0.15)


@pytest.mark.parametrize("level, slack", [(0.3, 0.03), (0.99, 0.005)])
@pytest.mark.slow
def test_other_levels_are_met_without_needless_slack(level, slack):
    shop = Shop(money=100, goods=1e6)
    shop.solve(als.Probability(shop.demand <= shop.stock) >= level)
    assert norm.cdf(shop.margin) == pytest.approx(level, abs=slack)


@pytest.mark.slow
def test_a_chance_on_counts_is_not_missed_by_a_rounding_error():
    stock, demand = cp.Variable(nonneg=True), als.Uncertain(source=lambda rng: rng.poisson(6))
    als.Problem(cp.Minimize(stock), [als.Probability(demand <= stock) >= 0.94]).solve(**RUN)
    assert poisson.ppf(0.94, 6) == 10 <= stock.value < 10.1


@pytest.mark.slow
def test_a_chance_through_a_recourse():
    shop = Shop()
    (reported,) = shop.solve(als.Probability(shop.rushed() <= 1) >= 0.8, budget=3000).constraints
    assert norm.cdf(shop.margin + 0.5) == pytest.approx(0.8, abs=0.04)
    assert reported.value == pytest.approx(0.8, abs=0.08)


@pytest.mark.slow
def test_a_chance_from_a_log():
    rng, shop = np.random.default_rng(0), Shop()
    prices = rng.uniform(4, 10, 5000)
    demand = als.Uncertain(depends_on=shop.price, source=als.Data(prices, market(prices, rng)))
    cost = cp.Minimize(2 * shop.stock - als.E(shop.price * demand))
    als.Problem(cost, [als.Probability(demand <= shop.stock) >= 0.95]).solve(seed=0)
    assert norm.cdf(shop.margin) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    "name, missed_by", [("mean", 2 * norm.pdf(0) - 0.1), ("CVaR", 4.125), ("chance", 0.45)]
)
@pytest.mark.slow
def test_a_constraint_that_cannot_be_met_says_by_how_much(name, missed_by):
    shop = Shop(most_stock=5)
    result = shop.solve(LIMITS[name][0](shop), budget=4000)
    assert (result.status, result.value) == ("infeasible", np.inf)
    assert shop.decision == pytest.approx([10, 5], abs=0.01)  # the closest decision
    assert result.constraints[0].missed_by == pytest.approx(missed_by, rel=0.25)
    assert f"missed by {result.constraints[0].missed_by:.3g}" in str(result)


def test_noisy_iterations_do_not_make_a_tight_model_infeasible():
    shop = Shop(most_stock=8)  # four scenarios often show no way to meet the constraint
    method = als.Classic(alpha=20, scenarios=4, samples=10, iterations=80)
    result = shop.solve(als.E(cp.pos(shop.shortfall)) <= 0.1, budget=None, method=method)
    assert result.status == "budget_spent"
    assert len(result.history) == 80


@pytest.mark.slow
def test_the_report_names_each_constraint_with_its_interval():
    shop = Shop()
    result = shop.solve(*(limit(shop) for limit, _, _ in LIMITS.values()), budget=2000)
    lines = [line for line in str(result).splitlines() if line.startswith("constraint")]
    assert len(lines) == 3
    assert all("95% interval" in line for line in lines)
    assert any("Probability(demand <= stock)" in line and ">= 0.95" in line for line in lines)


@pytest.mark.parametrize("name", ["CVaR", "chance"])
def test_a_budget_too_small_for_the_tail_is_warned_of_with_one_that_would_do(name):
    shop = Shop()
    problem = als.Problem(shop.cost, [LIMITS[name][0](shop)])
    with pytest.warns(UserWarning, match="too small to see a tail of 0.05") as caught:
        problem.start(budget=200)
    enough = re.search(r"A budget of ([\d,]+) would do", str(caught[0].message))[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem.start(budget=int(enough.replace(",", "")))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize("kind", ["mean", "CVaR"])
def test_a_constrained_step_is_that_of_a_fresh_problem(kind, scale):
    x, draws = cp.Variable(2), np.random.default_rng(0).normal(8, 2, 20)
    gap = outcome((), x) - x[1]
    risk = als.E(cp.pos(gap)) if kind == "mean" else als.CVaR(gap, 0.8)
    space = compiled_model(2 * x[1] + x[0], [scale * risk <= scale * 0.05])
    at = np.array([1.0, 9.0])
    step = space.subproblem.step(at, scenarios(draws, [-1.5, 0]), 1.0)

    gaps = draws - 1.5 * (x[0] - 1) - x[1]
    risk = cp.mean(cp.pos(gaps)) if kind == "mean" else cp.sum_largest(gaps, 4) / 4
    optimum(2 * x[1] + x[0] + cp.sum_squares(x - at) / 2, [risk <= 0.05])
    assert step.decision == pytest.approx(x.value, abs=1e-4)
    assert not step.missed
