"""Ask and tell, and the ways that a solve stops early."""

import signal
import time

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import als_cvx as als
from tests.shop import BEST_PRICE, SHORT, Counted, Shop, market, sales_log, true_cost, world


def live(budget=150, report=lambda batch, week: ({"demand": world(batch, week)}, None), size=None):
    shop = Shop(als.Live())
    run, batches = shop.problem.start(budget, seed=0), []
    while not run.done:
        batches.append(run.ask(size))
        outcomes, decisions = report(batches[-1], len(batches))
        run.tell(batches[-1], outcomes, decisions=decisions)
    run.finish()
    return shop, batches


@pytest.fixture(scope="module")
def unbroken():
    return Shop().solve(seed=0, method=SHORT).answer


def test_ask_and_tell_is_what_solve_does(unbroken):
    shop = Shop()
    run = shop.problem.start(seed=0, method=SHORT)
    while not run.done:
        run.tell(run.ask())
    assert run.finish() == run.finish() == shop.problem.value
    assert shop.answer == unbroken
    with pytest.raises(als.ALSError, match="finish"):
        run.ask()


@pytest.mark.slow
def test_a_live_run_in_capped_batches_finds_the_price():
    shop, batches = live(300, size=5)
    assert max(map(len, batches)) == 5 and sum(map(len, batches)) == shop.result.draws <= 300
    assert all(((batch[shop.price] >= 0) & (batch["price"] <= 10)).all() for batch in batches)
    assert shop.price.value == pytest.approx(BEST_PRICE, abs=0.6)


@pytest.mark.slow
def test_missing_outcomes_are_left_out():
    def report(batch, week):
        seen = [None if row % 3 == 0 else x for row, x in enumerate(world(batch, week))]
        return {"demand": pd.Series(seen) if week != 2 else [None] * len(batch)}, None

    shop, batches = live(400, report)
    assert shop.result.draws < 0.7 * sum(map(len, batches))
    assert shop.price.value == pytest.approx(BEST_PRICE, abs=0.6)


@pytest.mark.parametrize("method", [als.Auto(), SHORT], ids=["auto", "classic"])
def test_a_run_that_is_told_nothing_ends_and_claims_nothing(method):
    shop = Shop(als.Live())
    run = shop.problem.start(60, seed=0, method=method)
    while not run.done:
        run.tell(run.ask(), {shop.demand: np.full(len(run.ask()), np.nan)})
    assert np.isnan(run.finish()) and shop.result.draws == 0
    assert "too few draws" in str(shop.result)


@pytest.mark.slow
def test_the_decisions_really_applied_are_the_ones_learned_from():
    def report(batch, week):
        applied = 0.7 * batch["price"] + 1
        return {"demand": world({"price": applied}, week)}, {"price": applied}

    shop, _ = live(400, report)
    assert shop.price.value == pytest.approx(BEST_PRICE, abs=0.6)  # 9.8 if it were ignored
    low, high = shop.result.interval
    assert abs(shop.result.value - true_cost(*shop.decision)) <= high - low


def test_a_price_set_to_the_cent_still_counts_as_held_out():
    shop, _ = live(60, lambda b, week: ({"demand": world(b, week)}, {"price": b["price"].round(2)}))
    assert "No draws were held out" not in str(shop.result)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("asked_first", [False, True])
@pytest.mark.slow
def test_earlier_data_is_used_and_costs_nothing(asked_first, tmp_path):
    shop = Shop(als.Live())
    run = shop.problem.start(40, seed=0)
    first = run.ask() if asked_first else None
    prices, sales = sales_log(3000)
    run.add({shop.price: prices}, {shop.demand: sales})
    assert run.draws == 0
    if first is not None:
        np.testing.assert_array_equal(run.ask()["price"], first["price"])
    run.save(tmp_path / "a.run")
    run = shop.problem.resume(tmp_path / "a.run")
    while not run.done:
        run.tell(run.ask(), {shop.demand: world(run.ask(), run.draws)})
    run.finish()
    assert shop.result.draws <= 40 and len(run.observations("demand")["price"]) > 3000
    assert true_cost(*shop.decision) - true_cost(BEST_PRICE, 9.007) < 0.1


def test_earlier_data_may_come_as_a_log():
    run, log = Shop(als.Live()).problem.start(40), sales_log(30)
    run.add(als.Data(*log))
    np.testing.assert_array_equal(list(run.observations("demand").values()), log)


def test_a_wrong_or_repeated_tell_changes_nothing(tmp_path):
    shop = Shop(als.Live())
    run = shop.problem.start(seed=0, method=SHORT)
    told = run.ask()
    run.tell(told, {shop.demand: world(told, 0)})
    batch = run.ask()
    assert run.ask() is batch
    good = {shop.demand: world(batch, 1)}
    foreign = Shop(als.Live()).problem.start(seed=1, method=SHORT).ask()

    def state():
        run.save(tmp_path / "a.run")
        return (tmp_path / "a.run").read_bytes()

    before = state()
    for arguments, decisions, message in [
        ((told, {shop.demand: world(told, 0)}), None, "told already"),
        ((foreign, good), None, "another run"),
        ((good, batch), None, "not the batch"),
        ((batch, {shop.demand: good[shop.demand][1:]}), None, "shape"),
        ((batch, {shop.demand: np.full(len(batch), np.inf)}), None, "inf"),
        ((batch, {shop.demand: ["sold out"] * len(batch)}), None, "sold out"),
        ((batch, {"demnad": good[shop.demand]}), None, "Did you mean 'demand'"),
        ((batch, good[shop.demand]), None, "must be a dict"),
        ((batch, {}), None, "demand is Live"),
        ((batch, good), {shop.price: [1.0]}, "one row a draw"),
        ((batch, good), {shop.price: np.full(len(batch), np.nan)}, "Row 0 has an outcome"),
    ]:
        with pytest.raises(als.ALSError, match=message):
            run.tell(*arguments, decisions=decisions)
    with pytest.raises(als.SourceError, match="needs values for price"):
        run.add({}, good)
    batch["price"][:] = -1
    assert state() == before
    run.tell(batch, good)
    assert run.draws == len(told) + len(batch)


def test_solve_points_a_live_model_to_ask_and_tell():
    with pytest.raises(als.SourceError, match=r"problem.start\(\)"):
        Shop(als.Live()).solve(100)


@pytest.mark.slow
def test_a_live_outcome_beside_a_simulated_one():
    price = cp.Variable(bounds=[0, 10], name="price")
    demand = als.Uncertain(depends_on=price, source=als.Live(), name="demand")
    cost = als.Uncertain(source=lambda rng: rng.uniform(1, 3))
    run = als.Problem(cp.Maximize(als.E((price - cost) * demand))).start(400, seed=0)
    while not run.done:
        run.tell(run.ask(), {demand: world(run.ask(), run.draws)})
    run.finish()
    assert price.value == pytest.approx(BEST_PRICE, abs=0.6)


def test_looking_at_the_answer_so_far_does_not_change_the_run(unbroken):
    shop = Shop()
    run = shop.problem.start(seed=0, method=SHORT)
    for _ in range(3):
        run.tell(run.ask())
    assert np.isfinite(run.finish()) and shop.problem.status == "stopped"
    run.solve()
    assert shop.answer == unbroken


def test_a_callback_stops_the_solve_with_the_best_so_far(unbroken):
    shop = Shop(simulator := Counted())
    shop.solve(seed=0, method=SHORT, callback=lambda entry: entry["iteration"] == 3)
    last = unbroken[-1][3]
    assert shop.problem.status == "stopped" and len(simulator.prices) == last["draws"]
    assert shop.decision == (last["price"], last["stock"])
    assert shop.result.interval[0] < shop.problem.value < shop.result.interval[1]
    assert "No draws were held out" in str(shop.result)


def test_only_true_stops_the_solve(unbroken):
    entries = []
    shop = Shop().solve(seed=0, method=SHORT, callback=lambda entry: entries.append(entry) or 17)
    assert shop.answer == unbroken and entries == shop.result.history


@pytest.mark.parametrize("during", ["draw", "step"])
def test_ctrl_c_stops_cleanly_and_the_run_can_go_on(during, unbroken):
    def press(entry):
        if during == "step" and entry["iteration"] == 2:
            signal.raise_signal(signal.SIGINT)

    simulator = Counted({70: KeyboardInterrupt()} if during == "draw" else {})
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        shop = Shop(simulator).solve(seed=0, method=SHORT, callback=press)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert shop.problem.status == "stopped" and shop.result.draws == len(simulator.prices) < 100
    assert shop.decision == tuple(shop.result.history[-1][name] for name in ("price", "stock"))
    shop.problem.run.solve()
    assert shop.answer == unbroken and len(simulator.prices) == shop.result.draws


@pytest.mark.parametrize("calls", [1, 70])
def test_the_time_limit_stops_within_a_batch(calls, monkeypatch, unbroken):
    simulator = Counted()
    monkeypatch.setattr(time, "monotonic", lambda: float(len(simulator.prices)))  # a second a call
    shop = Shop(simulator).solve(seed=0, method=SHORT, time_limit=calls - 0.5)
    assert shop.problem.status == "time_limit"
    assert shop.result.draws == len(simulator.prices) == calls
    assert np.isfinite(shop.decision).all()
    shop.problem.run.solve()
    assert shop.answer == unbroken


def test_draws_paid_for_before_an_error_are_kept(unbroken):
    shop = Shop(simulator := Counted({70: OSError("licence server is down")}))
    with pytest.raises(als.SourceError, match="70 draws so far are kept"):
        shop.solve(seed=0, method=SHORT)
    assert np.isfinite(shop.decision).all()
    kept = shop.problem.run.observations(shop.demand)
    assert (list(kept["price"]), list(kept["demand"])) == (simulator.prices, simulator.outcomes)
    shop.problem.run.solve()
    assert shop.answer == unbroken and len(simulator.prices) == shop.result.draws


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("common", [False, True])
@pytest.mark.slow
def test_noise_is_shared_only_where_that_is_declared(common, vectorized):
    shop = Shop(als.Simulator(market, vectorized=vectorized, common_random_numbers=common))
    seen = shop.solve(120, seed=0).problem.run.observations(shop.demand)
    noise = np.round(seen["demand"] + 1.5 * seen["price"], 9)
    assert (len(set(noise)) < len(noise)) == common
    prices, counts = np.unique(seen["price"], return_counts=True)
    repeated = noise[seen["price"] == prices[counts.argmax()]]
    assert len(set(repeated)) == len(repeated) >= 2
