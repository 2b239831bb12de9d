"""Integer, boolean and menu decisions, against brute force."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy import special, stats

import als_cvx as als
from tests.shop import SHORT, Shop, market, sales_log, true_cost
from tests.workbench import compiled_model, outcome, scenarios


def watched(function, allowed):
    """A vectorised simulator that fails the test if it is asked about any other decision."""

    def draw(decisions, rng):
        for decision in decisions:
            assert tuple(np.atleast_1d(decision)) in allowed, decision
        return function(decisions, rng)

    return als.Simulator(draw, vectorized=True)


def shortfalls(problem, variable, truth, budget, seeds=3):
    """How far each seed's answer is from the best, as a share of how far the median choice is."""
    costs, found = np.array(list(truth.values())), []
    for seed in range(seeds):
        variable.value = None
        problem.solve(budget, seed=seed)
        found.append(truth[tuple(np.atleast_1d(variable.value))])
    return (np.array(found) - costs.min()) / (np.median(costs) - costs.min())


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_staff_on_three_shifts():
    load, wage = np.array([3.0, 6.5, 4.0]), np.array([20.0, 22, 30])

    def waiting(staff):
        return 4 * load * np.exp(-1.5 * (staff / load - 1))

    choices = [s for s in product(range(2, 13), repeat=3) if sum(s) <= 21]
    truth = {s: wage @ s + 8 * waiting(np.array(s)).sum() for s in choices}
    staff = cp.Variable(3, integer=True, bounds=[2, 12])
    source = watched(lambda s, rng: waiting(s) * rng.gamma(20, 1 / 20, s.shape), truth)
    hours = als.Uncertain(3, depends_on=staff, source=source)
    cost = wage @ staff + 8 * als.E(cp.sum(hours))
    problem = als.Problem(cp.Minimize(cost), [cp.sum(staff) <= 21])
    assert np.median(shortfalls(problem, staff, truth, 120)) <= 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_which_of_six_warehouses_to_open():
    rng = np.random.default_rng(3)
    towns, sites = rng.random((2, 12, 1, 2))
    reach = np.exp(-4 * np.linalg.norm(towns - sites[:6, 0], axis=2))
    rent = np.array([34.0, 30, 42, 28, 38, 33])

    def orders(opened):  # each town orders from its nearest open warehouse
        return 60 * (opened[..., None, :] * reach).max(axis=-1).sum(axis=-1)

    truth = {o: rent @ o - orders(np.array(o)) for o in product((0, 1), repeat=6)}
    opened = cp.Variable(6, boolean=True)
    source = watched(lambda o, rng: rng.normal(orders(o), 8), truth)
    revenue = als.Uncertain(depends_on=opened, source=source)
    problem = als.Problem(cp.Maximize(als.E(revenue) - rent @ opened))
    assert np.median(shortfalls(problem, opened, truth, 200)) <= 0.02


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_three_prices_that_end_in_99_and_lie_three_apart():
    menu, worth, unit_cost = np.arange(4, 20) + 0.99, np.array([9.0, 11, 12]), np.array([3, 5, 6])

    def sales(prices):
        appeal = np.insert((worth - prices) / 2, 0, 0, axis=-1)
        return 300 * special.softmax(appeal, axis=-1)[..., 1:]

    ladders = [p for p in product(menu, repeat=3) if np.diff(p).min() > 2.5]
    truth = {p: -(p - unit_cost) @ sales(np.array(p)) for p in ladders}
    prices = cp.Variable(3)
    source = watched(lambda p, rng: rng.poisson(sales(p)), truth)
    sold = als.Uncertain(3, depends_on=prices, source=source)
    ladder = [cp.FiniteSet(prices, menu), cp.diff(prices) >= 3]
    problem = als.Problem(cp.Maximize(als.E((prices - unit_cost) @ sold)), ladder)
    assert np.median(shortfalls(problem, prices, truth, 200)) <= 0.03


LONG_STEPS = als.Classic(alpha=1e-3, scenarios=70, iterations=2)


@pytest.mark.parametrize("method", [None, LONG_STEPS], ids=["auto", "classic"])
@pytest.mark.parametrize(("fee", "orders"), [(15, 1), (35, 0)])
@pytest.mark.slow
def test_a_fixed_cost_of_ordering(fee, orders, method):
    """Ordering saves 23 before the fee. The relaxation would pay a hundredth of that fee."""
    order, stock = cp.Variable(boolean=True), cp.Variable(nonneg=True)
    demand = als.Uncertain(source=lambda rng: rng.normal(9, 2))
    cost = fee * order + 2 * stock + 5 * als.E(cp.pos(demand - stock))
    als.Problem(cp.Minimize(cost), [stock <= 1000 * order]).solve(160, seed=0, method=method)
    assert order.value == orders
    assert stock.value == pytest.approx(orders * stats.norm(9, 2).ppf(0.6), abs=1.2 * orders + 1e-6)


@pytest.mark.slow
def test_a_whole_stock_beside_a_continuous_price():
    price, stock = cp.Variable(bounds=[0, 10]), cp.Variable(integer=True, nonneg=True)
    demand = als.Uncertain(depends_on=price, source=market)
    cost = 2 * stock + als.E(5 * cp.pos(demand - stock) - price * demand)
    als.Problem(cp.Minimize(cost)).solve(300, seed=0)
    assert stock.value % 1 == 0
    assert true_cost(price.value, stock.value) <= true_cost(7.667, 9.007) + 0.3


def test_the_fewest_servers_that_meet_a_limit_on_waiting():
    """Seven would leave 1.09 minutes, which is nearer to the limit than eight's 0.66."""
    servers = cp.Variable(integer=True, bounds=[1, 15])
    source = watched(lambda n, rng: rng.gamma(25, 1.44 * np.exp(-n / 2)), set(product(range(16))))
    wait = als.Uncertain(depends_on=servers, source=source)
    als.Problem(cp.Minimize(servers), [als.E(wait) <= 1]).solve(120, seed=0)
    assert servers.value == 8


def test_a_menu_on_a_log_keeps_to_the_prices_that_it_covers():
    price = cp.Variable()
    demand = als.Uncertain(depends_on=price, source=als.Data(*sales_log(200, high=7.5)))
    menu = cp.FiniteSet(100 * price, [399, 549, 699, 799])
    als.Problem(cp.Maximize(als.E((price - 2) * demand)), [menu]).solve(seed=0)
    assert price.value == 6.99


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.HIGHS, cp.SCIP])
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.oldest
def test_a_step_is_the_best_of_all_allowed_points(solver, curved, seed):
    if solver not in cp.installed_solvers() or (curved and solver == cp.HIGHS):
        pytest.skip("not installed, or takes no cones")
    rng, menu = np.random.default_rng(seed), [-1.5, 0.2, 0.9, 3]
    outcomes, slope, alpha = 4 * rng.normal(size=(6, 2)) + 3, rng.normal(size=(2, 4)), 0.05
    x = cp.Variable(4, integer=[(0, 1)], boolean=[(2,)])
    norm = 2 if curved else 1
    limits = [cp.FiniteSet(x[3], menu), cp.norm(x[:2], norm) <= 3.5, x[0] + x[2] >= -1]
    model = compiled_model(als.E(cp.norm(outcome(2, x), norm)), limits, solver)
    step = model.subproblem.step(np.zeros(4), scenarios(outcomes, slope), alpha)

    def value(point):
        cost = np.linalg.norm(outcomes + slope @ point, norm, axis=1).mean()
        return cost + alpha * point @ point / 2

    points = map(np.array, product(range(-3, 4), range(-3, 4), (0, 1), menu))
    points = [p for p in points if np.linalg.norm(p[:2], norm) <= 3.5 and p[0] + p[2] >= -1]
    assert any((step.decision == point).all() for point in points)
    assert value(step.decision) == pytest.approx(min(map(value, points)), abs=0.01)


@pytest.mark.parametrize(
    "limit", [lambda x: x @ [3, 5, 7] == 29, lambda x: cp.norm(x - 2.5) <= 1.7], ids=["sum", "ball"]
)
def test_projections_meet_constraints_that_rounding_breaks(limit):
    x = cp.Variable(3, integer=True, bounds=[0, 9])
    constraint = limit(x)
    feasible = compiled_model(als.E(outcome((), x)), [constraint]).feasible
    points = feasible.project(np.random.default_rng(0).uniform(0, 9, (50, 3)))
    for x.value in points:
        assert constraint.violation() <= 1e-9
    assert (points % 1 == 0).all() and len(np.unique(points, axis=0)) >= 4


@pytest.mark.parametrize(
    "limits",
    [
        lambda x: [x[0] >= 0.2, x[0] <= 0.8],
        lambda x: [2 * cp.sum(x) == 3, x >= 0],
        lambda x: [cp.norm(x - 0.5) <= 0.6],
        lambda x: [cp.FiniteSet(x, [0.5, 1.5])],
    ],
)
def test_with_no_allowed_point_nothing_is_drawn(limits):
    x = cp.Variable(2, integer=True)
    problem = als.Problem(cp.Minimize(als.E(outcome((), x))), limits(x))
    assert problem.solve(50) == np.inf and problem.status == "infeasible"


def test_what_cannot_be_done_is_refused_before_any_draw():
    x, later = cp.Variable(2, integer=True, bounds=[0, 5]), cp.Variable(integer=True)
    aim = cp.Minimize(als.E(outcome((), x)))
    with pytest.raises(als.OptionError, match=r"Classic .* cannot take an integer"):
        als.Problem(aim).solve(method=SHORT)
    with pytest.raises(als.ModelError, match="new Variable"):
        als.Problem(aim, [cp.FiniteSet(cp.sum(x), [1, 4])]).solve()
    recourse = als.Recourse(cp.Minimize(later), [later >= outcome((), x)], over=later)
    with pytest.raises(als.ModelError, match="decide it before the outcome"):
        als.Problem(cp.Minimize(als.E(recourse))).solve()


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_live_run_on_a_menu_is_asked_only_for_its_prices_and_is_resumed(tmp_path):
    def build():
        return Shop(
            als.Live(), constraints=lambda shop: [cp.FiniteSet(shop.price, [4, 6, 7.5, 10])]
        )

    build().problem.start(30, seed=0).save(path := tmp_path / "menu.run")
    while not (run := (shop := build()).problem.resume(path)).done:
        batch = run.ask()
        assert np.isin(batch["price"], [4, 6, 7.5, 10]).all()
        run.tell(batch, {"demand": 20 - 1.5 * batch["price"]})
        run.save(path)
    run.finish()
    assert shop.price.value == 7.5


@pytest.mark.slow
def test_a_spend_that_is_zero_or_at_least_four_is_exactly_so():
    spend, used = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)

    def campaign(amounts, rng):
        assert ((amounts == 0) | (amounts >= 4)).all(), amounts
        return rng.normal(np.array([30, 14]) * (1 - np.exp(-amounts / 5)))

    orders = als.Uncertain(2, depends_on=spend, source=campaign, signs=np.eye(2))
    profit = als.E(cp.sum(orders)) - cp.sum(spend) - 5 * cp.sum(used)
    als.Problem(cp.Maximize(profit), [spend >= 4 * used, spend <= 15 * used]).solve(80, seed=0)
    assert spend.value[0] == pytest.approx(5 * np.log(6), abs=1.5)
    assert spend.value[1] == 0


@pytest.mark.slow
def test_a_price_that_booleans_pick_is_exactly_one_of_the_menu():
    menu, chosen, price = np.array([4.99, 7.49, 10.99]), cp.Variable(3, boolean=True), cp.Variable()
    demand = als.Uncertain(depends_on=price, source=watched(market, {(one,) for one in menu}))
    picks = [cp.sum(chosen) == 1, price == menu @ chosen]
    als.Problem(cp.Maximize(als.E((price - 2) * demand)), picks).solve(30, seed=0)
    assert price.value == 7.49


def stall(**stock_attributes):
    price, stock = cp.Variable(bounds=[4, 14]), cp.Variable(bounds=[0, 100], **stock_attributes)
    demand = als.Uncertain(depends_on=price, source=lambda p, rng: rng.normal(120 - 7 * p, 8))
    return price, stock, demand


@pytest.mark.slow
def test_a_boolean_that_multiplies_the_revenue_switches_both_ways():
    (price, stock, demand), is_open, rent = stall(), cp.Variable(boolean=True), cp.Parameter()
    profit = als.E(is_open * price * cp.minimum(demand, stock)) - 3 * stock - rent * is_open
    problem = als.Problem(cp.Maximize(profit))
    for budget, rent.value in [(60, 200), (0, 450), (0, 100)]:
        problem.solve(budget, seed=1)
        assert is_open.value == (rent.value < 322)  # what an open stall earns at best


@pytest.mark.slow
def test_the_chance_of_a_profit_is_maximised_over_a_whole_stock():
    price, stock, demand = stall(integer=True)
    reached = als.Probability(price * cp.minimum(demand, stock) - 3 * stock >= 300)
    als.Problem(cp.Maximize(reached)).solve(150, seed=0)
    needed = (300 + 3 * stock.value) / price.value
    assert needed <= stock.value
    assert stats.norm.sf(needed, 120 - 7 * price.value, 8) > 0.7  # the best is 0.82


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize(
    ("shape", "attributes"),
    [
        pytest.param((2, 2), {"integer": [(0, 1), (1, 0)]}, marks=pytest.mark.oldest),
        pytest.param((2, 3), {"integer": [(0, 1), (2, 0)]}, marks=pytest.mark.oldest),
        # cvxpy 1.9.0 wrongly keeps the entries beside a boolean one from being negative.
        ((2, 3), {"boolean": [(0, 1), (2, 1)]}),
        ((2, 3), {"integer": ([1, 1], [0, 2]), "boolean": [(0,), (0,)]}),
        ((2, 2, 2), {"integer": [(0, 1), (1, 0), (1, 1)]}),
    ],
)
def test_only_the_entries_that_cvxpy_takes_for_whole_are(shape, attributes):
    x, fresh = (cp.Variable(shape, **attributes) for _ in range(2))
    target = 0.9 * np.arange(x.size).reshape(shape) - 1.35
    cp.Problem(cp.Minimize(cp.sum(cp.abs(fresh - target)))).solve(solver=cp.HIGHS)
    noise = als.Uncertain(source=lambda rng: rng.normal())
    problem = als.Problem(cp.Minimize(als.E(noise) + cp.sum(cp.abs(x - target))), [cp.abs(x) <= 6])
    problem.solve(20, seed=0)
    assert x.value == pytest.approx(fresh.value, abs=1e-4)
    problem.evaluate(10, seed=0)
    assert x.value == pytest.approx(fresh.value, abs=1e-4)


@pytest.mark.parametrize("kind", ["integer", "boolean"])
@pytest.mark.parametrize("indices", [[(0, 1)], [(0, 2), (0, 1)], [(0, 1), (1, 0), (1, 1)]])
def test_indices_that_cvxpy_cannot_solve_with_are_refused(kind, indices):
    x = cp.Variable((2, 3), **{kind: indices})
    with pytest.raises(ValueError):
        cp.Problem(cp.Minimize(cp.sum(cp.abs(x)))).solve(solver=cp.HIGHS)
    with pytest.raises(als.ModelError, match="indices for each axis"):
        als.Problem(cp.Minimize(als.E(outcome((), x)))).solve()


@pytest.mark.parametrize("kind", ["integer", "boolean"])
def test_a_recourse_with_some_whole_entries_is_refused(kind):
    x, later = cp.Variable(), cp.Variable((2, 3), **{kind: [(0, 1), (2, 0)]})
    recourse = als.Recourse(cp.Minimize(cp.sum(later)), [later >= outcome((), x)], over=later)
    with pytest.raises(als.ModelError, match="decide it before the outcome"):
        als.Problem(cp.Minimize(als.E(recourse))).solve()
