"""Context that comes with the batches of a live run, and with earlier data."""

import numpy as np
import pandas as pd
import pytest

import als_cvx as als
from tests.shop import SHORT, market, seller

pytestmark = pytest.mark.filterwarnings("error")
TOWNS = {"Ayr": 0.0, "Bath": 6.0}


def demand(price, heat, town="Ayr"):
    return 16 + 12 * heat + TOWNS[town] - 1.5 * price


def best_price(heat, town="Ayr"):
    return 1 + demand(0, heat, town) / 3


def shop():
    return seller(als.Live(), bounds=[3, 14])


def week(run, number, size=10):
    """Each row has its own heat, which was forecast a little wrongly. Bath opens in week 3."""
    rng = np.random.default_rng([1, number])
    forecast, town = rng.random(size), "Bath" if number > 2 and number % 2 else "Ayr"
    batch = run.ask(size, context={"heat": forecast, "town": town})
    heat = forecast[: len(batch)] + rng.normal(0, 0.1, len(batch))
    sold = rng.normal(demand(batch["price"], heat, town), 0.5)
    return batch, {"demand": sold}, {"heat": heat}


def started(budget):
    problem, price = shop()
    return problem, price, problem.start(budget, seed=0, context={"heat": 0.5, "town": "Ayr"})


@pytest.fixture(scope="module")
def season():
    problem, price, run = started(150)
    number = 0
    while not run.done:
        batch, outcomes, context = week(run, number := number + 1)
        run.tell(batch, outcomes, context=context)
    return problem, price, run


@pytest.mark.parametrize(("heat", "town"), [(0.1, "Ayr"), (0.9, "Ayr"), (0.5, "Bath")])
@pytest.mark.slow
def test_it_decides_for_the_conditions_given(season, heat, town):
    problem, price, run = season
    usual = run.finish(), float(price.value)
    assert price.value == pytest.approx(best_price(0.5), abs=0.25)
    value = run.finish(context={"heat": heat, "town": town.upper()})
    assert price.value == pytest.approx(best_price(heat, town), abs=0.25)
    low, high = problem.result.interval
    assert abs(value - (price.value - 2) * demand(price.value, heat, town)) < high - low < 10
    assert (problem.status, problem.result.draws) == ("budget_spent", 150)
    assert (run.finish(), float(price.value)) == usual


def test_conditions_that_no_draw_had_get_a_note(season):
    problem, _, run = season
    run.finish(context={"heat": 3, "town": "Bth"})
    notes = " ".join(problem.result.notes)
    assert "'heat' = 3 is outside the draws" in notes and "Did you mean 'Bath'" in notes


def test_another_run_takes_over_the_context(season):
    problem, price = seller(als.Live(), cost=4, bounds=[3, 14])
    run = problem.start(0, seed=1, context={"heat": 0.2, "town": "Bath"})
    run.add(season[2])
    run.finish()
    assert price.value == pytest.approx(best_price(0.2, "Bath") + 1, abs=0.25)


@pytest.mark.slow
def test_saving_resuming_and_looking_leave_the_run_as_it_was(tmp_path):
    def play(disturbed):
        (problem, price, run), number, path = started(36), 0, tmp_path / f"{disturbed}.run"
        while not run.done:
            run.save(path)
            batch, outcomes, context = week(run, number := number + 1, size=5)
            if number % 3:  # otherwise the file has not seen this batch
                run.save(path)
            if disturbed and number in (3, 4, 5):
                problem, price = shop()
                run = problem.resume(path)
            if disturbed and number == 5:
                run.finish(context={"heat": 0.9})
            run.tell(batch, outcomes, context=context)
        seen = {name: values.tolist() for name, values in run.observations("demand").items()}
        return seen, run.finish(context={"heat": 0.8}), float(price.value), run.finish()

    assert play(disturbed=True) == play(disturbed=False)


def test_draws_are_placed_for_their_context():
    def prices(heat):
        run, rng = shop()[0].start(2000, seed=0, context={"heat": 0.5}), np.random.default_rng(0)
        tried, heats = rng.uniform(3, 14, 200), rng.random(200)
        sold = rng.normal(demand(tried, heats), 0.5)
        run.add({"price": tried}, {"demand": sold}, context={"heat": heats})
        return run.ask(context={"heat": heat})["price"]

    cold, hot = prices(0.1), prices(0.9)
    assert (hot - cold).max() == pytest.approx(best_price(0.9) - best_price(0.1), abs=0.3)
    assert (hot >= cold - 1e-6).all() and cold.min() >= 3 and hot.max() <= 14


def test_earlier_data_brings_its_context():
    rng = np.random.default_rng(0)
    heat = rng.random(200)
    tried = 4 + 5 * heat + rng.uniform(0, 5, 200)  # hot days had higher prices
    problem, price = shop()
    run = problem.start(0, seed=0, context={"heat": 0.5})
    run.add(als.Data(tried, rng.normal(demand(tried, heat), 0.5), context={"Heat": heat}))
    run.finish(context={"heat": 0.8})
    assert price.value == pytest.approx(best_price(0.8), abs=0.25)
    np.testing.assert_array_equal(run.observations("demand")["heat"], heat)


def test_told_context_corrects_the_expected_and_follows_its_frame():
    run = started(200)[2]
    run.ask(context={"heat": [0.1, 0.2, 0.3]})
    batch = run.ask(context={"town": "Bath"})
    run.tell(batch, {"demand": [1.0, 2.0, 3.0]})
    frame = pd.DataFrame({"sold": [4.0, None, 6.0], "heat": [0.4, None, 0.6]}).iloc[[2, 0, 1]]
    with pytest.warns(UserWarning, match="is followed"):
        run.tell(run.ask(3), {"demand": frame.sold}, context=frame[["heat"]])
    seen = run.observations("demand")
    assert seen["demand"].tolist() == [1, 2, 3, 4, 6]
    assert seen["heat"].tolist() == [0.1, 0.2, 0.3, 0.4, 0.6]
    assert seen["town"].tolist() == 3 * ["Bath"] + 2 * ["Ayr"]


@pytest.mark.parametrize(
    ("context", "message"),
    [
        ({"haet": 1}, "Did you mean 'heat'"),
        ({"heat": "warm"}, "must be a number"),
        ({"heat": np.inf}, "must be a number"),
        ({"heat": np.nan}, "lacks a value"),
        ({"heat": [1, 2]}, "one for each|one value"),
        (0.5, "must name each feature"),
    ],
)
def test_bad_context_is_refused_and_changes_nothing(context, message, tmp_path):
    run, sold = started(200)[2], {"demand": np.ones(4)}
    batch = run.ask(4)
    run.save(path := tmp_path / "a.run")
    before = path.read_bytes()
    for call in (
        lambda: run.ask(4, context=context),
        lambda: run.tell(batch, sold, context=context),
        lambda: run.add({"price": np.full(4, 5)}, sold, context=context),
        lambda: run.finish(context=context),
    ):
        with pytest.raises(als.OptionError, match=message):
            call()
    run.save(path)
    assert path.read_bytes() == before


def test_context_needs_a_live_source_auto_and_names_at_the_start():
    with pytest.raises(als.OptionError, match="or a Live one"):
        seller(market)[0].start(context={"heat": 0.5})
    with pytest.raises(als.OptionError, match="default method"):
        shop()[0].start(method=SHORT, context={"heat": 0.5})
    with pytest.raises(als.OptionError, match="names the features"):
        shop()[0].start().ask(context={"heat": 0.5})
