"""Auto against known optima."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.subproblem.proximal import Subproblem
from models.benchmarks.cases import CASES, Model


def gaps(name, seeds, **options):
    case = CASES[name]()
    return np.array([case.gap(case.solve(s, **options), case.start(s)) for s in range(seeds)])


def simulator(function):
    return als.Simulator(function, vectorized=True)


# Each limit on a median of three is near the worst of nine seeds, and below tuned SPSA's median.
@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("pricing", 1e-3),
        ("linear_pricing", 8e-4),
        ("spread", 5e-3),
        ("tickets", 1e-3),
        ("offers", 3e-3),
        ("floods", 1e-2),
        ("reactor", 1e-7),
        ("bakery", 1.5e-3),
        ("queues", 2e-3),
        ("launch", 3e-5),
        ("channels", 1e-2),
        ("alignment", 4e-4),
        ("portfolio", 6e-3),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_it_closes_the_gap_and_no_seed_ends_worse_than_it_began(name, limit):
    left = gaps(name, 3)
    assert np.median(left) <= limit
    assert left.max() < 1


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_twenty_decisions():
    assert gaps("catalogue", 1, budget=2000)[0] <= 0.1


@pytest.mark.slow
def test_units_do_not_change_the_answer():
    """Rounding parts the two paths in the end, so they are equal early and as good at last."""
    plain, scaled = (Model(CASES[name]()) for name in ("pricing", "pricing_cents"))
    for model in (plain, scaled):
        assert model.case.gap(model.solve(0), model.case.start(0)) <= 3e-3
    for mine, theirs in zip(*(m.problem.result.history[:4] for m in (plain, scaled)), strict=True):
        assert theirs["price"] / 100 == pytest.approx(mine["price"], abs=1e-2)
        assert theirs["stock"] / 1e6 == pytest.approx(mine["stock"], abs=1e-2)


@pytest.mark.parametrize("name", ["pricing", "offers"])
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_ten_times_the_budget_leaves_a_smaller_gap(name):
    small, large = (np.log(gaps(name, 8, budget=budget)).mean() for budget in (400, 4000))
    assert large < small - np.log(3)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_many_counts_leave_no_floor():
    """Counts that are only shifted and scaled leave about 0.0006, however many there are."""
    assert np.median(gaps("spares", 3, budget=40_000)) <= 3e-4


@pytest.mark.parametrize(
    ("name", "limit"), [("pricing", 0.05), ("tickets", 0.04), ("launch", 1e-3), ("spares", 0.1)]
)
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_hundred_draws_make_most_of_the_gain(name, limit):
    assert np.median(gaps(name, 5, budget=100)) <= limit


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_replayed_noise_goes_further():
    alone, replayed = (np.log(gaps("queues", 4, common=c)).mean() for c in (False, True))
    assert replayed < alone - np.log(4)


@pytest.mark.slow
def test_several_starts_find_the_best_basin_and_one_does_not():
    def crowd(place, rng):
        peaks = 5 * np.exp(-((place - 1) ** 2)) + 8 * np.exp(-((place - 8) ** 2) / 2)
        return rng.normal(peaks, 0.2)

    place = cp.Variable(bounds=[0, 10])
    visitors = als.Uncertain(depends_on=place, source=simulator(crowd))
    problem = als.Problem(cp.Maximize(als.E(visitors)))
    for starts, best in [(1, 1), (4, 8), (None, 8)]:
        place.value = 0.5
        problem.solve(1500, seed=0, starts=starts)
        assert place.value == pytest.approx(best, abs=0.2)
        assert problem.result.draws <= 1500


def test_a_log_that_shows_a_better_basin_leads_out_of_the_starts():
    rng, place = np.random.default_rng(0), cp.Variable(bounds=[0, 10], value=1.0)
    tried = rng.uniform(0, 10, 300)
    crowds = rng.normal(np.cos(tried - 1) + tried / 10, 0.1)
    visitors = als.Uncertain(depends_on=place, source=als.Data(tried, crowds))
    als.Problem(cp.Maximize(als.E(visitors))).solve(seed=0)
    assert place.value == pytest.approx(1 + 2 * np.pi + np.arcsin(0.1), abs=0.2)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_sharp_peak_gets_a_fit_of_its_own():
    """Four runs of five reach its top, and under half do without the bias test."""

    def demand(price):
        return np.exp(-price / 20) + 3 * np.exp(-((price - 70) ** 2) / 8)

    price, grid, revenues = cp.Variable(bounds=[0, 100]), np.linspace(0, 100, 2001), []
    source = simulator(lambda price, rng: rng.normal(demand(price), 0.1))
    sold = als.Uncertain(depends_on=price, source=source)
    for seed in range(20):
        price.value = 10.0
        als.Problem(cp.Maximize(als.E(price * sold))).solve(150, seed=seed)
        revenues.append(price.value * demand(price.value))
    assert np.mean(revenues > 0.95 * (grid * demand(grid)).max()) > 0.6


@pytest.mark.parametrize("budget", [40, 41, 57, 130, 333])
@pytest.mark.parametrize("starts", [None, 2, 3])
@pytest.mark.slow
def test_the_budget_holds_however_it_is_divided(budget, starts):
    model = Model(CASES["pricing"]())
    model.solve(0, budget=budget, starts=starts)
    assert model.draws == model.problem.result.draws == budget


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_change_of_shape_alone_is_followed():
    """Mean and variance never move, so the paper's location and scale model sees no slope."""

    def loss(care, rng):
        chance = 0.5 - 0.4 * care
        return ((rng.random(care.shape) < chance) - chance) / np.sqrt(chance * (1 - chance))

    care = cp.Variable(bounds=[0, 1])
    shock = als.Uncertain(depends_on=care, source=simulator(loss))
    als.Problem(cp.Minimize(als.E(cp.pos(shock - 1)) + cp.square(care - 0.6))).solve(20000, seed=0)
    grid = np.linspace(0, 1, 1001)
    chance = 0.5 - 0.4 * grid
    true_cost = np.sqrt(chance * (1 - chance)) - chance + (grid - 0.6) ** 2
    assert grid[true_cost.argmin()] < 0.5
    assert care.value == pytest.approx(grid[true_cost.argmin()], abs=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_bound_that_stands_for_no_limit_does_not_slow_it():
    stock = cp.Variable(bounds=[0, 1e9])
    demand = als.Uncertain(source=lambda rng: rng.uniform(100, 200))
    als.Problem(cp.Minimize(stock + als.E(4 * cp.pos(demand - stock)))).solve(2000, seed=0)
    assert stock.value == pytest.approx(175, abs=5)


@pytest.mark.parametrize("budget", [300, 2000])
@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.slow
def test_an_objective_with_no_floor_is_unbounded(budget, moves):
    x = cp.Variable()
    source = (lambda x, rng: x + rng.normal()) if moves else (lambda rng: rng.normal())
    outcome = als.Uncertain(depends_on=x if moves else None, source=source)
    problem = als.Problem(cp.Minimize(x + als.E(outcome)))
    problem.solve(budget, seed=0)
    assert problem.status == "unbounded"


@pytest.mark.slow
def test_a_far_optimum_is_not_taken_for_none():
    x = cp.Variable()
    outcome = als.Uncertain(depends_on=x, source=simulator(lambda x, rng: rng.normal(x, 100)))
    problem = als.Problem(cp.Minimize(als.E(cp.square(outcome - 50_000))))
    problem.solve(2000, seed=0)
    assert problem.status == "budget_spent"
    assert x.value == pytest.approx(50_000, abs=50)


def test_earlier_draws_move_it_before_it_asks_for_more():
    price = cp.Variable(bounds=[0, 10], name="price")
    demand = als.Uncertain(depends_on=price, source=als.Live())
    run = als.Problem(cp.Maximize(als.E(price * demand))).start(300, seed=0)
    tried = np.linspace(1, 10, 400)
    run.add({price: tried}, {demand: np.random.default_rng(0).normal(20 - 1.5 * tried, 1)})
    run.finish()
    assert price.value == pytest.approx(20 / 3, abs=0.5)


@pytest.mark.filterwarnings("error")
def test_outcomes_that_never_vary_raise_no_warning():
    def outcomes(x, rng):
        return np.array([0, 1, 7, rng.normal(5 - x)])

    x = cp.Variable(bounds=[0, 5])
    outcome = als.Uncertain(4, depends_on=x, source=outcomes)
    als.Problem(cp.Maximize(als.E(x * outcome[3] + cp.sum(outcome[:3])))).solve(500, seed=0)
    assert x.value == pytest.approx(2.5, abs=0.3)


@pytest.mark.slow
def test_the_answer_is_made_of_solutions_of_the_subproblem(monkeypatch):
    solutions, step = [], Subproblem.step

    def recorded(*args):
        solutions.append(step(*args))
        return solutions[-1]

    monkeypatch.setattr(Subproblem, "step", recorded)
    model = Model(CASES["linear_pricing"]())
    answer = model.solve(0, budget=300)
    found = np.array([solution.decision for solution in solutions])
    for entry in model.problem.result.history:
        assert np.abs(found - entry["price"]).max(axis=1).min() == 0
    assert np.abs(found - answer).max(axis=1).min() == 0


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_an_outcome_that_hardly_matters_does_not_narrow_the_window():
    def outcomes(price, rng):
        return np.c_[rng.normal(20 - 1.5 * price, 4), np.sin(5 * price)]

    price, errors = cp.Variable(bounds=[0, 12]), []
    outcome = als.Uncertain(2, depends_on=price, source=simulator(outcomes))
    problem = als.Problem(cp.Maximize(als.E(price * outcome[0] + 1e-4 * outcome[1])))
    for seed in range(3):
        price.value = 2.0
        problem.solve(1000, seed=seed)
        errors.append(abs(price.value - 20 / 3))
    assert np.median(errors) <= 0.3


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("unit", [0.01, 1, 1e4])
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_it_is_not_lost_among_prices_at_which_nobody_buys(bounded, unit):
    def market(price, rng):
        return np.maximum(20 - 1.5 * price / unit + 2 * rng.standard_normal(price.shape), 0)

    price = cp.Variable(bounds=[0, 1000 * unit]) if bounded else cp.Variable(nonneg=True)
    demand = als.Uncertain(depends_on=price, source=simulator(market))
    problem, found = als.Problem(cp.Maximize(als.E((price - 2 * unit) * demand))), []
    for seed in range(3):
        price.value = None
        problem.solve(1000, seed=seed)
        found.append(price.value / unit)
    assert np.median(found) == pytest.approx(7.67, abs=0.4)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("unit", [0.003, 0.03])
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_response_that_lies_close_to_the_only_bound_is_found(side, unit):
    price = cp.Variable(nonneg=side > 0, nonpos=side < 0)
    source = simulator(lambda price, rng: rng.poisson(200 * np.exp(-side * price / unit)))
    demand = als.Uncertain(depends_on=price, source=source)
    problem = als.Problem(cp.Maximize(als.E((side * price - unit) * demand)))
    for seed in range(3):
        price.value = side
        problem.solve(1000, seed=seed)
        assert side * price.value == pytest.approx(2 * unit, rel=0.2)


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(lambda mean, rng: 1.0 * (rng.random(mean.shape) < mean / 10), id="rare"),
        pytest.param(lambda mean, rng: rng.normal(mean), id="noisy"),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_window_with_no_bound_does_not_outrun_a_faint_response(draw):
    price = cp.Variable(nonneg=True)
    source = simulator(lambda price, rng: draw(np.exp(-price / 3), rng))
    problem = als.Problem(
        cp.Maximize(als.E(price * als.Uncertain(depends_on=price, source=source)))
    )
    shares = []  # of the best revenue, which is at a price of 3
    for seed in range(5):
        price.value = 1.0
        problem.solve(4000, seed=seed)
        shares.append(price.value / 3 * np.exp(1 - price.value / 3))
    assert np.sort(shares)[1] >= 0.8


@pytest.mark.slow
def test_a_cost_that_is_a_small_difference_of_large_terms():
    price = cp.Variable(bounds=[1e6, 1e6 + 10])
    source = simulator(lambda price, rng: rng.normal(20 - 1.5 * (price - 1e6), 2))
    demand = als.Uncertain(depends_on=price, source=source)
    als.Problem(cp.Maximize(als.E(price * demand - (1e6 + 2) * demand))).solve(2000, seed=0)
    assert price.value - 1e6 == pytest.approx(7.67, abs=0.4)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_stock_rests_on_a_whole_count():
    case = CASES["spares"]()
    found = [case.solve(seed) for seed in range(3)]
    assert np.median([case.gap(x, case.start(seed)) for seed, x in enumerate(found)]) <= 4e-3
    assert np.median([np.abs(x[2:] - x[2:].round()).max() for x in found]) <= 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_it_follows_the_curved_edge_of_a_recourses_feasibility():
    """Capacity must cover 1.2 times the mean demand, so the cost is (2.2 - price) times that."""

    def market(price, rng):
        return 30 * np.exp(-price / 4) * rng.uniform(0.8, 1.2, price.shape)

    price, capacity = cp.Variable(bounds=[1, 10], value=2.0), cp.Variable(bounds=[0, 50])
    demand, made = als.Uncertain(depends_on=price, source=simulator(market)), cp.Variable()
    making = als.Recourse(cp.Minimize(made), [made >= demand, made <= capacity], over=made)
    als.Problem(cp.Minimize(capacity + als.E(making - price * demand))).solve(400, seed=0)
    assert price.value == pytest.approx(6.2, abs=0.3)


@pytest.mark.slow
def test_only_a_nonneg_outcome_under_a_log_is_kept_from_turning_negative(monkeypatch):
    """Elsewhere that would only bias the mean."""

    def harvest(effort, rng):
        return rng.gamma(0.2 + 3 * effort**2)

    least, step = [], Subproblem.step

    def recorded(space, decision, local, *rest):
        least.append(local.outcomes.min(axis=0))
        return step(space, decision, local, *rest)

    monkeypatch.setattr(Subproblem, "step", recorded)
    effort = cp.Variable(bounds=[0, 2])
    eaten, sold = (
        als.Uncertain(depends_on=effort, source=simulator(harvest), nonneg=True) for _ in range(2)
    )
    gain = als.E(cp.log1p(10 * eaten) + sold / 10) - 20 * effort**2
    als.Problem(cp.Maximize(gain)).solve(300, seed=0)
    least_eaten, least_sold = np.min(least, axis=0)
    assert least_sold < 0 <= least_eaten
