"""The report, the history, the progress bar and the plots."""

import sys
from dataclasses import replace
from xml.etree import ElementTree

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import als_cvx as als
from als_cvx.results.result import Estimate
from tests.shop import SHORT, Shop, market, sales_log, seller, true_cost


@pytest.fixture(scope="module")
def shop():
    shop = Shop(als.Simulator(market, vectorized=True))
    shop.price.value, shop.stock.value = 3.0, 5.0
    return shop.solve(3000, seed=0)


def near(estimate, truth):
    """Within twice the interval's margin, which is four standard errors."""
    return abs(estimate.value - truth) <= estimate.interval[1] - estimate.interval[0]


def test_classics_interval_is_students_on_draws_that_did_not_choose_the_decision():
    shop = Shop(als.Simulator(market, vectorized=True))
    shop.solve(3000, seed=0, method=als.Classic(alpha=4, scenarios=20, samples=20))
    seen = shop.problem.run.observations(shop.demand)
    demand, (price, stock) = seen["demand"][shop.result.history[-1]["draws"] :], shop.decision
    assert len(demand) >= 30 and (seen["price"][-len(demand) :] == price).all()
    costs = 2 * stock + 5 * np.maximum(demand - stock, 0) - price * demand
    expected = stats.t.interval(0.95, len(costs) - 1, costs.mean(), stats.sem(costs))
    assert shop.problem.value == pytest.approx(costs.mean())
    assert np.diff(shop.result.interval) == pytest.approx(np.diff(expected), rel=0.25)


@pytest.mark.slow
def test_a_few_draws_give_an_improvement_that_can_be_used(request):
    shop, widths = Shop(als.Simulator(market, vectorized=True)), []
    for seed in range(5):
        shop.price.value, shop.stock.value = 5.6, 12.0
        result = shop.solve(48, seed=seed).result
        assert result.history[-1]["draws"] == 48
        assert near(result.improvement, true_cost(5.6, 12) - true_cost(*shop.decision))
        widths.append(np.ptp(result.improvement.interval))
    reason = "the width is over 8 in about half of all runs, and in three of these"
    request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
    assert np.median(widths) < 8  # the gain is about 6.5


@pytest.mark.oldest
def test_a_constraint_that_is_likely_missed_gets_a_note():
    shop = Shop(constraints=lambda s: [als.E(s.demand) >= 19])
    shop.price.value, shop.stock.value = 8.0, 10.0
    slow = als.Classic(alpha=1e7, scenarios=8, samples=10, iterations=2)
    result = shop.solve(200, seed=0, method=slow, callback=lambda entry: True).result
    assert result.constraints[0].missed_by and "more likely missed than met" in str(result)


def test_the_report_gives_the_improvement_over_the_start(shop):
    assert near(shop.result.improvement, true_cost(3, 5) - true_cost(*shop.decision))
    assert shop.result.improvement.interval[0] > 0
    lines = str(shop.result).splitlines()
    labels = [line.split()[0] for line in lines]
    assert labels == ["status", "objective", "improvement", "decision", "decision"]


def test_a_gain_in_a_maximised_objective_is_positive():
    price = cp.Variable(bounds=[0, 10], value=4.5)
    demand = als.Uncertain(depends_on=price, source=als.Data(*sales_log(1000)))
    problem = als.Problem(cp.Maximize(als.E((price - 2) * demand)))
    problem.solve(seed=0)
    assert near(problem.result.improvement, 1.5 * (7.667 - 4.5) ** 2)


def test_a_run_cut_short_by_its_budget_asks_for_more():
    slow = als.Classic(alpha=100, scenarios=8, samples=10, estimator=als.LocalLinear(2.0))
    assert "a larger budget would likely help" in str(Shop().solve(200, seed=0, method=slow).result)


def test_an_interval_with_no_width_is_explained():
    shop = Shop(lambda price, rng: 20 - 1.5 * price).solve(seed=0, method=SHORT)
    assert "no width" in str(shop.result) and "rare event" in str(shop.result)


def test_one_noise_for_all_rows_is_pointed_out():
    source = als.Simulator(lambda price, rng: 20 - 1.5 * price + rng.normal(), vectorized=True)
    assert "fresh noise for each row" in str(Shop(source).solve(seed=0, method=SHORT).result)


def test_a_certain_objective_is_not_taken_for_a_rare_event():
    stock = cp.Variable(bounds=[0, 30])
    demand = als.Uncertain(source=lambda rng: rng.normal(10, 2))
    problem = als.Problem(cp.Minimize(stock), [als.E(cp.pos(demand - stock)) <= 0.5])
    problem.solve(200, seed=0)
    assert "rare event" not in str(problem.result)


def test_one_iteration_is_singular():
    shop = Shop().solve(seed=0, method=SHORT, callback=lambda entry: True)
    assert str(shop.result).splitlines()[0].endswith(" draws and 1 iteration")


def test_a_loss_that_a_constraint_demands_is_explained():
    shop = Shop(als.Data(*sales_log(300)), constraints=lambda s: [als.E(s.demand) >= 13])
    shop.price.value, shop.stock.value = 7.7, 9.0
    result = shop.solve(seed=0).result
    assert result.improvement.value < 0 and "The start missed a random constraint" in str(result)


@pytest.mark.parametrize(
    ("value", "margin", "text"),
    [
        (-44.3123, 2.1, "-44.31 (95% interval -46.41 to -42.21)"),
        (1234567.8, 5000, "1,234,568 (95% interval 1,229,568 to 1,239,568)"),
        (0.00123456, 1e-5, "0.0012346 (95% interval 0.0012246 to 0.0012446)"),
        (2.32e-14, 1.4e-14, "2.32e-14 (95% interval 9.20e-15 to 3.72e-14)"),
        (-4.2e20, 1e19, "-4.200e+20 (95% interval -4.300e+20 to -4.100e+20)"),
    ],
)
def test_digits_follow_the_interval(value, margin, text):
    assert str(Estimate(value, (value - margin, value + margin))) == text


def test_random_constraints_are_reported_with_intervals():
    def constraints(s):
        short = s.demand - s.stock
        return [
            als.E(cp.pos(short)) <= 0.1,
            als.CVaR(short, 0.9) <= 5,
            als.Probability(s.demand <= s.stock) >= 0.6,
            als.E(s.demand) >= 1,
        ]

    shop = Shop(als.Simulator(market, vectorized=True), constraints=constraints)
    shop.price.value, shop.stock.value = 8.0, 10.0  # a standard deviation above the mean
    report = shop.problem.evaluate(20_000, seed=0)
    normal = stats.norm
    tail = normal.pdf(normal.ppf(0.9)) / 0.1
    truths = [2 * (normal.pdf(1) - normal.sf(1)), 2 * tail - 2, normal.cdf(1), 8]
    assert all(map(near, report.constraints, truths))
    assert all(0 < c.interval[1] - c.interval[0] < 0.15 for c in report.constraints)
    assert [(c.relation, c.bound, c.clearly_missed) for c in report.constraints] == [
        ("<=", 0.1, True),
        ("<=", 5, False),
        (">=", 0.6, False),
        (">=", 1, False),
    ]
    assert "missed by 0.06" in str(report.constraints[0])
    assert "Probability(demand <= stock) = 0.8" in str(report.constraints[2])


@pytest.mark.parametrize("source", [market, als.Data(*sales_log(40))], ids=["simulator", "log"])
def test_a_chance_that_never_failed_is_not_called_certain(source):
    shop = Shop(source, constraints=lambda s: [als.Probability(s.demand <= s.stock) >= 0.99])
    shop.price.value, shop.stock.value = 8.0, 30.0
    (chance,) = shop.problem.evaluate(40, seed=0).constraints
    assert chance.value == pytest.approx(1) and chance.interval[0] < 0.95


@pytest.mark.slow
def test_a_constraint_that_cannot_be_met_says_by_how_much():
    shop = Shop(constraints=lambda s: [als.E(s.demand) >= 25]).solve(400, seed=0)
    (constraint,) = shop.result.constraints
    assert shop.problem.status == "infeasible" and "missed by" in str(shop.result)
    assert abs(constraint.missed_by - 5) < np.diff(constraint.interval)


def test_a_thin_tail_gets_a_warning_with_the_budget_that_would_do():
    shop = Shop(constraints=lambda s: [als.Probability(s.demand <= s.stock) >= 0.99])
    with pytest.warns(UserWarning, match="A budget of 5000 would do"):
        shop.problem.start(300)


@pytest.fixture(scope="module")
def two_products():
    prices = cp.Variable(2, bounds=[0, 10], name="prices")
    demand = als.Uncertain(2, depends_on=prices, source=market, name="demand")
    problem = als.Problem(cp.Maximize(als.E((prices - 2) @ demand)))
    problem.solve(seed=0, method=SHORT)
    return problem.result


@pytest.mark.oldest
def test_history_becomes_a_frame(shop, two_products):
    frame = shop.result.history.to_frame()
    assert list(frame) == ["iteration", "draws", "value", "price", "stock"]
    pd.testing.assert_frame_equal(frame, pd.DataFrame(shop.result.history))
    assert frame["draws"].is_monotonic_increasing
    assert list(two_products.history.to_frame())[3:] == ["prices[0]", "prices[1]"]


@pytest.mark.oldest
def test_the_plot_shows_cost_decisions_and_response(shop):
    figure = shop.result.plot()
    _, _, response, cost, decisions = figure.axes
    frame = shop.result.history.to_frame()
    np.testing.assert_array_equal(cost.lines[0].get_xydata(), frame[["draws", "value"]])
    assert [line.get_label() for line in decisions.lines] == ["price", "stock"]
    assert (response.get_xlabel(), response.get_ylabel()) == ("price", "demand")
    prices, learned = response.lines[0].get_xydata().T
    assert np.median(abs(learned - (20 - 1.5 * prices))) < 0.3
    plt.close(figure)


def drawn(axes, label):
    """The one thing in a panel whose label begins so."""
    (found,) = (one for one in axes.get_children() if str(one.get_label()).startswith(label))
    return found


def test_the_first_pictures_show_the_objective_against_each_decision(shop):
    figure = shop.result.plot()
    by_price, by_stock = figure.axes[:2]
    prices, costs = drawn(by_price, "expected").get_xydata().T
    best_stocks = 20 - 1.5 * prices + 2 * stats.norm.ppf(0.6)
    assert np.median(abs(costs - true_cost(prices, best_stocks))) < 1
    stocks, costs = drawn(by_stock, "expected").get_xydata().T
    assert abs(costs - true_cost(shop.decision[0], stocks)).max() < 1.5

    tried, costs = drawn(by_price, "draws").get_offsets().T
    errors = costs - true_cost(tried, 20 - 1.5 * tried + 2 * stats.norm.ppf(0.6))
    assert errors.std() > 5 and abs(errors.mean()) < 4 * stats.sem(errors)
    assert drawn(by_price, "start").get_xdata()[0] == 3
    assert drawn(by_price, "answer").get_xdata()[0] == pytest.approx(shop.decision[0])
    plt.close(figure)


def test_the_picture_of_a_log_marks_where_a_constraint_is_missed():
    shop = Shop(als.Data(*sales_log(300)), constraints=lambda s: [als.E(s.demand) >= 11])
    figure = shop.solve(seed=0, method=SHORT).result.plot()
    missed = drawn(figure.axes[0], "misses").get_xdata()
    assert missed.min() == pytest.approx(6.1, abs=0.5) and missed.max() > 9.9
    assert not any("along the way" in axes.get_title() for axes in figure.axes)
    plt.close(figure)


def test_many_decisions_are_drawn_as_a_profile_with_their_ranges():
    stock = cp.Variable(32, nonneg=True, name="_stock $ $")
    demand = als.Uncertain(32, source=lambda rng: rng.normal(np.arange(10, 42)))
    problem = als.Problem(cp.Minimize(als.E(cp.sum_squares(stock - demand))))
    problem.solve(seed=0, method=als.Classic(alpha=1, scenarios=4, iterations=2))
    figure = problem.result.plot()
    figure.canvas.draw()
    profile, _ = figure.axes
    bars = np.array(drawn(profile, "95% range").get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.T, problem.result.ranges[stock])
    np.testing.assert_allclose(drawn(profile, "answer").get_ydata(), stock.value)
    assert profile.get_ylabel() == r"_stock \$ \$"
    assert "and 2 more in result.ranges" in str(problem.result)
    plt.close(figure)


def test_a_notebook_shows_the_report_as_a_table(shop):
    result = replace(shop.result, notes=["Keep <b> & price < 5."])
    table = ElementTree.fromstring(result._repr_html_())
    rows = [f"{label.text:12} {text.text}" for label, text in table]
    assert table.tag == "table" and rows == str(result).splitlines()


def test_two_decisions_are_drawn_as_a_map(two_products):
    figure = two_products.plot()
    figure.canvas.draw()
    maps = [axes for axes in figure.axes if axes.get_title().startswith("Response")]
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in maps] == 2 * [
        ("prices[0]", "prices[1]")
    ]
    plt.close(figure)


def test_plot_says_what_to_install(shop, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="needs matplotlib"):
        shop.result.plot()


@pytest.mark.oldest
def test_verbose_shows_a_progress_bar(capsys):
    draws = Shop().solve(seed=0, method=SHORT, verbose=True).result.draws
    out, err = capsys.readouterr()
    assert not out and f"{draws}/{draws}" in err and "objective" in err


@pytest.mark.parametrize("name", ["price $ (10% off $)", "_price", "a$b$^"])
@pytest.mark.slow
def test_a_name_is_plotted_as_it_is_written(name):
    price = cp.Variable(bounds=[0, 10], name=name)
    demand = als.Uncertain(depends_on=price, source=market, name="$ sold $%")
    problem = als.Problem(cp.Maximize(als.E(price * demand)))
    problem.solve(seed=0, method=SHORT)
    figure = problem.result.plot()
    figure.canvas.draw()
    shown = [t.get_text() for axes in figure.axes for t in axes.get_legend().get_texts()]
    assert name in [text.replace("\\$", "$") for text in shown]
    assert figure.axes[0].get_xlabel().replace("\\$", "$") == name


def test_draws_from_other_contexts_are_shown_in_the_one_decided_for():
    rng = np.random.default_rng(0)
    heat = rng.random(200)
    prices = 4 + 5 * heat + rng.uniform(0, 3, 200)  # so that sales seem to rise with the price
    log = als.Data(prices, rng.normal(20 + 30 * heat - 1.5 * prices, 0.5), context={"heat": heat})
    problem, _ = seller(log)
    problem.solve(seed=0, context={"heat": 0.1})
    [view] = problem.result._report.pictures().views
    assert view.values == pytest.approx(23 - 1.5 * view.points[:, 0], abs=2.5)


def test_yes_or_no_draws_on_a_menu_are_plotted_as_an_average_for_each_price():
    rng, menu, price = np.random.default_rng(0), [3, 5, 8, 10, 15], cp.Variable()
    prices = rng.choice(menu, 2000)
    log = als.Data(prices, rng.random(2000) < 0.5 * np.exp(-prices / 7))
    revenue = als.E(price * als.Uncertain(depends_on=price, source=log))
    problem = als.Problem(cp.Maximize(revenue), [cp.FiniteSet(price, menu)])
    problem.solve(seed=0)
    axes = problem.result.plot().axes[0]
    [dots] = (one for one in axes.collections if one.get_label() == "averages of draws")
    assert dots.get_offsets()[:, 0].tolist() == menu
    assert axes.get_ylim()[1] < 4  # one sale would reach 15
