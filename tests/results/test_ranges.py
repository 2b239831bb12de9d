"""The range for the best decision."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import als_cvx as als
from models.benchmarks import coverage
from tests.shop import BEST_PRICE, BEST_STOCK, SHORT, Shop, market, sales_log, seller


def nearly_holds(ends, best):
    """With half the range's width to spare, which is about four standard errors in all."""
    low, high = ends
    return np.all((low - (high - low) / 2 <= best) & (best <= high + (high - low) / 2))


@pytest.fixture(scope="module")
def shop():
    return Shop(als.Data(*sales_log(600))).solve(seed=0)


def test_ranges_hold_the_answer_and_lie_close_around_the_best(shop):
    for variable, best in ((shop.price, BEST_PRICE), (shop.stock, BEST_STOCK)):
        low, high = ends = shop.result.ranges[variable]
        assert low <= variable.value <= high and 0.1 < high - low < 1.5
        assert nearly_holds(ends, best) and isinstance(low, float)


def test_a_range_is_found_by_variable_or_by_name_in_any_copy(shop):
    ranges = shop.result.ranges
    assert list(ranges) == ["price", "stock"] and shop.demand not in ranges
    for result in (
        shop.result,
        copy.deepcopy(shop.result),
        pickle.loads(pickle.dumps(shop.result)),
    ):
        assert result.ranges[shop.price] == result.ranges["price"] == ranges[shop.price]
        assert str(result) == str(shop.result)
    with pytest.raises(KeyError, match="Did you mean 'price'"):
        ranges["prize"]


def test_the_report_gives_each_decision_with_its_range(shop):
    lines = [line.split() for line in str(shop.result).splitlines() if line.startswith("decision")]
    for words, variable in zip(lines, (shop.price, shop.stock), strict=True):
        shown = [float(words[place].rstrip(")")) for place in (3, -3, -1)]
        assert words[1] == variable.name()
        assert shown == pytest.approx([variable.value, *shop.result.ranges[variable]], abs=0.01)


def test_each_plausible_optimum_is_found_along_a_valley():
    """Two close substitutes, whose revenue bends twelve times less one way than the other."""
    rng = np.random.default_rng(0)
    tried = rng.uniform(2, 10, (300, 2))
    sold = rng.normal(3.6 - tried @ [[2, -1.7], [-1.7, 2]])
    prices = cp.Variable(2, bounds=[0, 12])
    demand = als.Uncertain(2, depends_on=prices, source=als.Data(tried, sold))
    problem = als.Problem(cp.Maximize(als.E(prices @ demand)))
    problem.solve(seed=0)
    assert nearly_holds(problem.result.ranges[prices], 6)

    optima, answer = problem.result._report._find().optima, prices.value
    exact = np.array(
        [optimize.minimize(lambda x, f=f: f(x[None])[0], answer).x for f in optima.samples]
    )
    assert np.abs(optima.decisions - exact).mean() < 0.2 * exact.std(axis=0).mean()


def test_only_a_bound_closes_a_range_at_the_edge_of_the_data():
    log = als.Data(*sales_log(300, low=3, high=6))
    for highest in (5, np.inf):
        problem, price = seller(log, bounds=[0, highest])
        problem.solve(seed=0)
        assert problem.result.ranges[price] == pytest.approx((min(highest, 6), highest), abs=0.3)
    assert str(problem.result).count(" to inf)") == 1


def test_a_decision_that_a_constraint_holds_is_as_uncertain_as_the_constraint():
    prices, sold = sales_log(300)
    problem, price = seller(als.Data(prices, sold))
    (demand,) = (v for v in problem.objective.variables() if v is not price)
    problem = als.Problem(problem.objective, [als.E(demand) >= 11])
    problem.solve(seed=0)
    ends = problem.result.ranges[price]
    error = 2 * np.sqrt((1 + (6 - prices.mean()) ** 2 / prices.var()) / 300) / 1.5  # of a line
    assert nearly_holds(ends, 6) and 0.5 < np.ptp(ends) / (2 * 1.96 * error) < 2.5


@pytest.mark.parametrize(("lead", "spans_both"), [(0, True), (4, False)])
def test_a_second_peak_is_in_the_range_unless_it_is_clearly_lower(lead, spans_both):
    rng = np.random.default_rng(0)
    tried = rng.uniform(2, 9, 200)
    revenue = 10 + 3 * np.cos((tried - 3) * 2 * np.pi / 5) + lead * (8 - tried) / 5
    log = als.Data(tried, rng.normal(revenue / tried, 0.2))
    price, stock = cp.Variable(bounds=[2, 9], value=3.0), cp.Variable(bounds=[0, 9])
    demand = als.Uncertain(depends_on=price, source=log)
    problem = als.Problem(cp.Maximize(als.E(price * demand - cp.abs(demand - stock))))
    problem.solve(seed=0)
    low, high = problem.result.ranges[price]
    assert low < 3.2 and (high > 7.6 if spans_both else high < 3.5)


def test_discrete_decisions_have_allowed_values_for_ends():
    menu = [4.995, 5.995, 6.995, 7.695, 8.995, 9.995]
    price, stock = cp.Variable(name="price"), cp.Variable(bounds=[0, 30], integer=True)
    demand = als.Uncertain(depends_on=price, source=als.Data(*sales_log(200)))
    cost = 2 * stock + als.E(5 * cp.pos(demand - stock) - price * demand)
    problem = als.Problem(cp.Minimize(cost), [cp.FiniteSet(price, menu)])
    problem.solve(seed=0)
    (low, high), (least, most) = problem.result.ranges[price], problem.result.ranges[stock]
    assert {low, high} <= set(menu[1:-1]) and low <= 7.695 <= high
    assert least % 1 == most % 1 == 0 and 6 <= least <= 9 <= most <= 12
    assert f"{low} to {high})" in str(problem.result)


def test_a_matrix_has_ranges_in_its_shape():
    means = np.array([[10.0, 20, 30], [40, 50, 60]])
    stock = cp.Variable((2, 3), nonneg=True)
    demand = als.Uncertain((2, 3), source=lambda rng: rng.normal(means, 2))
    problem = als.Problem(cp.Minimize(als.E(cp.sum_squares(stock - demand))))
    problem.solve(100, seed=0)
    low, high = ends = problem.result.ranges[stock]
    assert low.shape == high.shape == (2, 3) and nearly_holds(ends, means)
    assert 0.6 < (high - low).mean() / (2 * 1.96 * 2 / np.sqrt(100)) < 1.7


def test_the_range_reaches_from_an_answer_that_fell_short_to_the_best():
    slow = als.Classic(alpha=100, scenarios=8, samples=10, estimator=als.LocalLinear(2.0))
    shop = Shop().solve(400, seed=0, method=slow)
    low, high = ends = shop.result.ranges[shop.price]
    assert low <= shop.price.value < 7 < high and nearly_holds(ends, BEST_PRICE)


def test_a_run_that_has_learned_nothing_has_the_bounds_for_ranges():
    shop = Shop()
    shop.problem.start(100, seed=0).finish()
    assert dict(shop.result.ranges) == {"price": (0, 10), "stock": (0, 30)}


def test_a_run_stopped_within_its_first_batch_has_ranges():
    shop = Shop()
    run = shop.problem.start(1000, seed=0)
    batch = run.ask(30)
    run.tell(batch, {"demand": market(batch["price"], np.random.default_rng(0))})
    run.finish()
    ends = shop.result.ranges[shop.price]
    assert nearly_holds(ends, BEST_PRICE) and ends[0] > 2


@pytest.mark.parametrize(
    "impossible",
    [lambda s: [s.stock >= 40], lambda s: [als.E(s.demand) >= 40]],
    ids=["sure", "random"],
)
def test_an_infeasible_problem_has_no_ranges(impossible):
    shop = Shop(constraints=impossible).solve(seed=0, method=SHORT)
    assert shop.problem.status == "infeasible" and "range for" not in str(shop.result)
    with pytest.raises(KeyError, match="no best decision"):
        shop.result.ranges[shop.price]


@pytest.mark.slow
def test_ranges_mostly_hold_the_best_decision():
    (case,) = (case for case in coverage.CASES if case.name == "log-60")
    trials = [coverage.trial(case, seed) for seed in range(12)]
    assert sum(trial.price_covered for trial in trials) >= 9
    assert sum(trial.stock_covered for trial in trials) >= 9
    assert np.median([trial.price_half_width for trial in trials]) < 1.2
