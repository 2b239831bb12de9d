"""`Auto(aim="total")`: every trial is scored by its true objective, and so is the answer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import als_cvx as als
from als_cvx.storage import method_codec
from tests.shop import Shop, market, seller, true_cost

TOTAL = als.Auto(aim="total")
BEST_PRICE = 23 / 3


def profit(price):
    return (price - 2) * (20 - 1.5 * price)


def trials(problem, budget, seed=0, **options):
    """The batches of a whole run on the model's own sources."""
    run, batches = problem.start(budget=budget, seed=seed, method=TOTAL, **options), []
    while not run.done:
        batches.append(run.ask())
        run.tell(batches[-1])
    run.finish()
    assert sum(map(len, batches)) == budget
    return batches


def tried(batches, name):
    return np.concatenate([batch[name] for batch in batches])


def share_given_up_in_shops(seed):
    """The live guide's model with bounds of [3, 13], at eight shops a week."""
    problem, price = seller(als.Live(), bounds=[3, 13])
    run, rng = problem.start(budget=400, seed=seed, method=TOTAL), np.random.default_rng(seed)
    while not run.done:
        batch = run.ask(8)
        demand = 20 - 1.5 * batch["price"] + rng.standard_normal(len(batch))
        run.tell(batch, {"demand": demand})
    run.finish()
    low, high = problem.result.interval
    assert abs(problem.value - profit(price.value)) < high - low
    assert profit(price.value) > 0.99 * profit(BEST_PRICE)
    return 1 - profit(run.observations("demand")["price"]).mean() / profit(BEST_PRICE)


@pytest.mark.slow
def test_a_live_run_gives_up_little_and_ends_with_a_sound_answer():
    assert share_given_up_in_shops(0) < 0.03


@pytest.mark.slow
def test_live_runs_give_up_under_one_and_a_half_per_cent_on_average():
    assert np.mean([share_given_up_in_shops(seed) for seed in range(6)]) < 0.015


@pytest.mark.slow
def test_it_begins_near_the_start_and_leaves_a_poor_one():
    problem, price = seller(market, bounds=[3, 13])
    price.value = 12.0
    first, *_, last = trials(problem, 100)
    assert len(first) == 8 and first["price"].min() >= 9.5
    assert profit(last["price"]).mean() > 0.95 * profit(BEST_PRICE)


def test_several_starts_spread_the_first_batch_over_the_range():
    problem, price = seller(market, bounds=[3, 13])
    price.value = 12.0
    first = problem.start(budget=100, seed=0, method=TOTAL, starts=3).ask()
    assert len(first) == 24 and first["price"].min() < 5


def unsuited_stock(seed):
    """The span of the stocks that suit the trials' prices, and the mean loss against those."""
    batches = trials(Shop().problem, 60, seed)[1:]
    prices, stocks = tried(batches, "price"), tried(batches, "stock")
    suited = 20 - 1.5 * prices + 2 * stats.norm.ppf(3 / 5)  # the newsvendor's quantile
    return np.ptp(suited), np.mean(true_cost(prices, stocks) - true_cost(prices, suited))


@pytest.mark.slow
def test_trials_have_the_stock_that_suits_their_price():
    spans, losses = np.transpose([unsuited_stock(seed) for seed in range(12)])
    assert np.median(spans) > 2
    assert losses.mean() < 1


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="in one run of four, the first fit misjudges the demand at the far prices that it tries",
)
def test_so_they_do_in_a_single_run():
    assert unsuited_stock(0)[1] < 1


@pytest.mark.slow
def test_trials_keep_a_random_constraint_once_it_is_known():
    price = cp.Variable(bounds=[3, 13], name="price")
    demand = als.Uncertain(depends_on=price, source=market)
    problem = als.Problem(cp.Maximize(als.E((price - 2) * demand)), [als.E(demand) >= 11])
    sales = 20 - 1.5 * tried(trials(problem, 150), "price")[36:]
    assert np.mean(sales < 10.3) < 0.05  # the best price without the constraint sells 8.5
    assert 5.3 < price.value < 6.2


@pytest.mark.slow
def test_an_integer_decision_is_tried_at_whole_values_and_mostly_the_best_two():
    problem, price = seller(market, bounds=[3, 13], integer=True)
    prices = tried(trials(problem, 120), "price")
    assert (prices == prices.round()).all()
    assert np.isin(prices[60:], (7, 8)).mean() > 0.7 and price.value in (7, 8)


@pytest.mark.slow
def test_unbounded_decisions_reach_a_far_optimum_of_a_vector_outcome():
    target, x = np.array([9.0, -6.0]), cp.Variable(2, name="x")
    x.value = np.array([1.0, 0.2])
    error = als.Uncertain(2, depends_on=x, source=lambda x, rng: x - target + rng.normal(size=2))
    last = trials(als.Problem(cp.Minimize(als.E(cp.sum_squares(error)))), 150)[-1]
    assert np.abs(x.value - target).max() < 1
    assert ((last["x"] - target) ** 2).sum(axis=1).mean() < 2  # 102 at the start


@pytest.mark.slow
def test_a_start_where_nothing_sells_is_left():
    problem, price = seller(lambda p, rng: rng.poisson(max(20 - 1.5 * p, 0)), bounds=[2, 40])
    price.value = 35.0
    trials(problem, 150)
    assert profit(price.value) > 0.8 * profit(BEST_PRICE)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 19])
def test_a_narrowed_region_does_not_shut_out_the_prices_that_sold(seed):
    problem, price = seller(lambda p, rng: rng.poisson(max(20 - 1.5 * p, 0)), bounds=[2, 40])
    price.value = 35.0
    trials(problem, 150, seed)
    assert profit(price.value) > 0.5 * profit(BEST_PRICE)


def test_the_aim_is_saved_with_the_run(tmp_path):
    run = seller(market)[0].start(budget=40, seed=0, method=TOTAL)
    run.tell(run.ask())
    run.save(tmp_path / "run")
    resumed = seller(market)[0].resume(tmp_path / "run")
    assert (resumed.ask()["price"] == run.ask()["price"]).all()
    with pytest.raises(als.ALSError, match="another method"):
        seller(market)[0].solve(budget=40, seed=0, method=als.Auto(), checkpoint=tmp_path / "run")


def test_a_run_saved_without_an_aim_seeks_the_final_answer():
    assert method_codec.decode({"kind": "Auto"}) == als.Auto(aim="final") == als.Auto()


@pytest.mark.parametrize("aim", ["totl", "", None, 1, ["total"]])
def test_an_unknown_aim_is_refused(aim):
    with pytest.raises(als.ALSError, match=r"aim=.* is not known.*'final', 'total'"):
        als.Auto(aim=aim)


@pytest.mark.slow
def test_the_slope_of_earlier_data_is_tested_before_it_is_relied_on():
    problem, fee = seller(als.Live(), cost=10, bounds=[20, 70])
    run, rng = problem.start(budget=80, seed=0, method=TOTAL), np.random.default_rng(5)
    old = rng.uniform(22, 45, 200)
    run.add({"price": old}, {"demand": rng.normal(150 - 2.8 * old, 4)})  # best at 31.8
    while not run.done:
        batch = run.ask(8)
        run.tell(batch, {"demand": rng.normal(120 - 1.5 * batch["price"], 4)})
    run.finish()
    assert fee.value == pytest.approx(45, abs=4)
