"""Features that move the outcome, but are not chosen."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import als_cvx as als
from tests.shop import seller


def seasonal(rows=5000, seed=0):
    """Prices rise with the season, as demand does. The best price is 7.667 + 2 * season."""
    rng = np.random.default_rng(seed)
    season = rng.random(rows)
    price = 7 + 3 * season + rng.uniform(-3, 3, rows)
    demand = 20 + 6 * season - 1.5 * price + rng.standard_normal(rows)
    return pd.DataFrame({"season": season, "price": price, "demand": demand})


def shops(rows):
    """The best price is 6 in town, 9 at the airport and 7.667 in a village."""
    rng = np.random.default_rng(0)
    shop = np.repeat(["town", "airport", "village"], rows)
    price = rng.uniform(4, 11, len(shop))
    demand = np.repeat([15, 24, 20], rows) - 1.5 * price + 0.5 * rng.standard_normal(len(shop))
    return pd.DataFrame({"shop": shop, "price": price, "demand": demand})


def model(log, context):
    return seller(als.Data(log["price"], log["demand"], context=context))


@pytest.mark.slow
def test_context_removes_the_confounding_and_compiles_once(monkeypatch):
    log = seasonal()
    problem, price = model(log, log[["season"]])
    problem.solve(seed=0, context={"season": 0.2})
    assert price.value == pytest.approx(8.07, abs=0.25)
    assert problem.value == pytest.approx(1.5 * 6.0667**2, abs=0.6)

    compiled, apply = [], SolvingChain.apply
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: compiled.append(1) or apply(*a, **k))
    problem.solve(seed=0, context={"season": 0.8})
    assert price.value == pytest.approx(9.27, abs=0.25) and not compiled

    problem, price = model(log, None)
    straight = als.Classic(alpha=3, scenarios=500, iterations=15, estimator=als.LocalLinear(1e3))
    problem.solve(seed=0, method=straight)
    assert price.value == pytest.approx(9.9, abs=0.25) and compiled


def test_the_forms_of_a_context_agree():
    log = seasonal(200)
    problem, price = model(log, log["season"])
    price.value = 8
    forms = [0.3, [0.3], {"Season": 0.3}, pd.Series({"season": 0.3})]
    forms += [pd.DataFrame({"season": [0.3]}), pl.DataFrame({"season": [0.3]})]
    assert all(problem.start(context=f)._journal.options.context == {"season": 0.3} for f in forms)
    estimate = problem.evaluate(seed=0, context=0.3)
    assert estimate.value == pytest.approx(6 * (21.8 - 12), abs=1.5)


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda log: pl.DataFrame(log.to_dict("list"))])
@pytest.mark.slow
def test_each_category_gets_its_own_price(frame):
    log = frame(shops(300))
    problem, price = model(log, log[["shop"]])
    for shop, best in [("town", 6), (" Airport", 9)]:
        problem.solve(seed=0, context={"shop": shop})
        assert price.value == pytest.approx(best, abs=0.25)


def test_a_rare_category_borrows_from_the_others_and_says_so():
    log = shops([300, 300, 6])
    problem, price = model(log, log[["shop"]])
    with pytest.warns(UserWarning, match="has 6 rows with shop = 'village'"):
        problem.solve(seed=0, context="village")
    assert price.value == pytest.approx(7.667, abs=0.4)


def test_numbers_and_categories_together():
    log = seasonal(3000)
    log["store"] = pd.Categorical(np.arange(3000) % 2 + 101)
    log["demand"] += 3 * log["store"].eq(102)
    problem, price = model(log, log[["store", "season"]])
    problem.solve(seed=0, context={"season": 0.5, "store": 102})
    assert price.value == pytest.approx(9.667, abs=0.25)


@pytest.mark.slow
def test_classic_stays_where_this_context_was_tried():
    log = seasonal(2000)
    log["demand"] += 30  # the best price is now far above any that was tried
    problem, price = model(log, log[["season"]])
    problem.solve(seed=0, context=0.1, method=als.Classic(alpha=3, scenarios=50, iterations=15))
    assert price.value == pytest.approx(10.3, abs=0.25) and log["price"].max() > 12.5
    assert "upper edge of the data" in str(problem.result)


def test_auto_goes_past_like_contexts_where_the_fit_is_sure_and_says_so():
    log = seasonal(2000)
    log["demand"] += 30
    problem, price = model(log, log[["season"]])
    problem.solve(seed=0, context=0.1)
    assert price.value == pytest.approx(log["price"].max(), abs=0.02)
    assert "upper edge of the data" in str(problem.result)
    assert re.search(r"past what was tried in like contexts, 4\.\d+ to 10\.\d", str(problem.result))


def test_a_context_outside_the_data_gets_a_warning():
    log = seasonal(300)
    problem, _ = model(log, log[["season"]])
    with pytest.warns(UserWarning, match="'season' = 1.5 is outside the data") as caught:
        problem.solve(seed=0, context=1.5)
    assert "outside the data" in str(problem.result) and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("context", "message"),
    [
        ({"shop": "port", "heat": 1}, "never 'port'.*'airport', 'town', 'village'"),
        ({"shop": "town", "heat": "warm"}, "'heat' must be a number"),
        ({"shop": "town", "heat": np.nan}, "'heat' must be a number"),
        ({"shop": "town", "haet": 1}, "Did you mean 'heat'"),
        ({"shop": "town"}, "lacks a value for .'heat'"),
        ({"shop": "town", "heat": [1, 2]}, "Solve once for each"),
        (None, "Say which to decide for"),
    ],
)
def test_a_bad_context_is_named(context, message):
    log = shops(40).assign(heat=np.arange(120) % 7)
    with pytest.raises(als.ALSError, match=message):
        model(log, log[["shop", "heat"]])[0].solve(context=context)


def test_a_price_set_by_the_context_alone_is_an_error():
    log = seasonal(100).assign(price=lambda log: 7 + 3 * log["season"])
    with pytest.raises(als.SourceError, match="price never varied except with the context"):
        model(log, log[["season"]])[0].solve(context=0.5)


def test_a_typing_slip_does_not_turn_numbers_into_categories():
    log = seasonal(50)
    typed = log["season"].astype(str).mask(log.index == 7, "o.5")
    with pytest.raises(als.SourceError, match="Row 7 of column 'season'"):
        model(log, typed)


def test_a_saved_run_keeps_its_context(tmp_path):
    log = shops(40)
    model(log, log[["shop"]])[0].start(seed=0, context=np.str_("town")).save(tmp_path / "a.run")
    problem, price = model(log, log[["shop"]])
    with pytest.raises(als.ALSError, match="was saved with context"):
        problem.solve(context="airport", checkpoint=tmp_path / "a.run")
    problem.solve(checkpoint=tmp_path / "a.run")
    assert price.value == pytest.approx(6, abs=0.5)
