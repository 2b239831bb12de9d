"""A shop that is unlike the others gets its own answer, however many rows or shops there are."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import als_cvx as als
from als_cvx.response.likeness import stand_apart
from als_cvx.response.posterior import Posterior
from als_cvx.response.sites import Groups
from tests.shop import seller

# The noise of the first shop, at each price. That of the others is standard normal.
NOISES = {
    "alike": lambda x: stats.norm(0, 1 + 0 * x),
    "noisy": lambda x: stats.norm(0, 4 + 0 * x),
    "quiet": lambda x: stats.norm(0, 0.25 + 0 * x),
    "skewed": lambda x: stats.expon(-2 + 0 * x, 2),
    "noisier when dear": lambda x: stats.norm(0, 0.35 * x - 0.5),
    "stepped": lambda x: stats.norm(-3.0 * (x > 5), 1),
}


def chain(kind, rows, seed):
    rng, shops = np.random.default_rng(seed), np.repeat(np.arange(10), rows)
    prices, noise = rng.uniform(2, 10, len(shops)), rng.standard_normal(len(shops))
    noise[:rows] = NOISES[kind](prices[:rows]).rvs(random_state=rng)
    return prices, 24 - 1.5 * prices + noise, shops


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("kind", "rows"),
    [
        ("noisy", 200),
        *(slow("noisy", rows) for rows in (100, 299, 310, 1400, 1500)),
        *(slow(kind, 200) for kind in NOISES if kind not in ("noisy", "stepped")),
    ],
)
def test_a_shop_meets_its_own_chance(kind, rows):
    prices, demands, shops = chain(kind, rows, seed=0)
    x = cp.Variable(bounds=[2, 10])
    log = als.Data(prices, demands, context={"shop": shops.astype(str)})
    chance = als.Probability(als.Uncertain(depends_on=x, source=log) >= 12)
    problem = als.Problem(cp.Maximize(x), [chance >= 0.9])
    problem.solve(seed=0, context={"shop": "0"})
    truth = NOISES[kind](x.value).sf(1.5 * x.value - 12)
    assert 0.83 < truth < (1.01 if kind == "skewed" else 0.98)
    assert problem.result.constraints[0].value == pytest.approx(truth, abs=0.1)
    assert "far from the rest" not in str(problem.result.notes)


@pytest.mark.slow
def test_a_live_run_gives_each_noisy_shop_its_own_chance():
    """The first shop is among them, as a fit might take it for the one that others differ from."""
    rng, x, shops = np.random.default_rng(0), cp.Variable(bounds=[2, 10]), list("ABCDEFGHIJKL")
    sizes = np.where(np.arange(12) < 2, 4.0, 1.0)
    demand = als.Uncertain(depends_on=x, source=als.Live())
    problem = als.Problem(cp.Maximize(x), [als.Probability(demand >= 12) >= 0.9])
    run = problem.start(budget=480, seed=0, context={"shop": "L"})
    while not run.done:
        batch = run.ask(context={"shop": shops})
        run.tell(batch, {demand: rng.normal(24 - 1.5 * batch[x], sizes)})
    for shop in (0, 1, 5):
        run.finish(context={"shop": shops[shop]})
        assert 0.8 < stats.norm.sf(1.5 * x.value - 12, scale=sizes[shop]) < 0.99


@pytest.mark.slow
def test_so_does_a_log_for_the_first_category_of_a_second_column():
    rng, x = np.random.default_rng(0), cp.Variable(bounds=[2, 10])
    prices, days, shops = rng.uniform(2, 10, 600), np.arange(600) % 12, rng.integers(20, size=600)
    demands = rng.normal(24 - 1.5 * prices, np.where(days == 0, 4, 1))
    log = als.Data(prices, demands, context={"shop": shops.astype(str), "day": days.astype(str)})
    chance = als.Probability(als.Uncertain(depends_on=x, source=log) >= 12)
    with pytest.warns(UserWarning, match="borrowed"):
        als.Problem(cp.Maximize(x), [chance >= 0.9]).solve(
            seed=0, context={"shop": "3", "day": "0"}
        )
    assert 0.8 < stats.norm.sf(1.5 * x.value - 12, scale=4) < 0.99


@pytest.mark.parametrize("rows", [200, 320, slow(1500), slow(30_000)])
def test_no_count_of_rows_cuts_a_shop_off_from_the_others(rows):
    rng, shops = np.random.default_rng(0), np.repeat(np.arange(10), [rows] + [300] * 9)
    prices = rng.uniform(3, np.where(shops == 0, 5, 12))
    log = als.Data(prices, rng.normal(20 - 1.5 * prices), context={"shop": shops.astype(str)})
    problem, price = seller(log, bounds=[3, 12])
    problem.solve(seed=0, context={"shop": "0"})
    assert price.value == pytest.approx(23 / 3, abs=0.7)
    assert "goes past what was tried in like contexts" in str(problem.result.notes)


@pytest.mark.slow
def test_a_shop_stands_apart_if_it_is_unlike_the_others_and_seldom_else():
    def apart(kind, seed, rows=200):
        prices, demands, shops = chain(kind, rows, seed)
        draws = prices[:, None], demands[:, None], np.arange(len(shops))
        box, centre = np.array([[2.0], [10]]), np.array([6.0])
        pooled = Posterior(*draws, box, centre, groups=Groups(shops, 0), logged=True)
        return stand_apart(pooled, shops == 0, 1)

    assert sum(apart("alike", seed) for seed in range(20)) <= 2
    # A cubic of the shop's own takes up most of a step, so that needs more rows to show.
    for kind, rows in (("skewed", 200), ("noisier when dear", 200), ("stepped", 500)):
        assert sum(apart(kind, seed, rows) for seed in range(10)) >= 7


@pytest.mark.slow
def test_ten_thousand_shops_each_get_a_price():
    rng, shops = np.random.default_rng(0), np.repeat(np.arange(10_000), 8)
    levels, prices = rng.normal(20, 2, 10_000), rng.uniform(4, 10, len(shops))
    demands = levels[shops] - 1.5 * prices + 0.5 * rng.standard_normal(len(shops))
    log = als.Data(prices, demands, context={"shop": np.char.add("s", shops.astype(str))})
    problem, price = seller(log)
    for shop in np.argsort(levels)[[500, -500]]:
        with pytest.warns(UserWarning, match="borrowed"):
            problem.solve(seed=0, context={"shop": f"s{shop}"})
        assert price.value == pytest.approx(levels[shop] / 3 + 1, abs=0.3)
    with pytest.raises(als.SourceError, match=r"10,000 categories.*default method"):
        problem.solve(context={"shop": "s0"}, method=als.Classic(alpha=1, scenarios=10))
    with pytest.raises(als.SourceError, match="a run takes up to 1,000"):
        seller(als.Live())[0].start(context={"shop": "s0"}).add(log)


@pytest.mark.parametrize("spelling", [(False, True), ("FALSE", "TRUE"), ("no", "Yes"), (0, 1)])
def test_a_flag_in_a_log_matches_a_flag_in_a_run(spelling):
    rng = np.random.default_rng(0)
    prices, promoted = rng.uniform(4, 12, 60), rng.integers(2, size=60)
    demands = 20 + 6 * promoted - 1.5 * prices + 0.3 * rng.standard_normal(60)
    problem, price = seller(als.Live())
    run = problem.start(budget=0, seed=0, context={"promo": True})
    run.add(als.Data(prices, demands, context={"promo": np.array(spelling)[promoted]}))
    assert run.observations("demand")["promo"].tolist() == promoted.tolist()
    run.finish()
    assert price.value == pytest.approx(26 / 3 + 1, abs=0.3)
