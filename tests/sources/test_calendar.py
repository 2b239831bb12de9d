"""A date as context gives the best price under a known trend, weekday and season."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import als_cvx as als
from tests.shop import seller

pytestmark = pytest.mark.filterwarnings("error")
FIRST = pd.Timestamp("2023-01-02")


def level(dates, trend=2.0, weekend=3.0, season=3.0):
    years = np.asarray((dates - FIRST).days) / 365.25
    wave = np.sin(2 * np.pi * years + 1)
    return 20 + trend * years + weekend * np.asarray(dates.day_of_week >= 5) + season * wave


def best_price(date, **effects):
    return 1 + level(pd.DatetimeIndex([date]), **effects)[0] / 3


def sales(dates, seed=0, cells=None, **effects):
    rng = np.random.default_rng(seed)
    prices = rng.uniform(4, 13, len(dates))
    units = level(dates, **effects) - 1.5 * prices + rng.standard_normal(len(dates))
    return als.Data(prices, units, context={"date": dates if cells is None else cells})


@pytest.mark.parametrize("date", ["2025-01-25", "2025-01-28", "2025-07-15"])
@pytest.mark.slow
def test_a_trend_a_weekday_and_a_season_after_the_end_of_the_log(date):
    problem, price = seller(sales(pd.date_range(FIRST, periods=730)))
    problem.solve(seed=0, context={"date": date})
    assert price.value == pytest.approx(best_price(date), abs=0.25)


@pytest.mark.slow
def test_a_trend_is_carried_on_and_held_far_from_the_log():
    effects = {"trend": 8.0, "season": 0.0}
    problem, price = seller(sales(pd.date_range(FIRST, periods=40, freq="7D"), **effects))
    problem.solve(seed=0, context={"date": "2023-12-25"})
    assert price.value == pytest.approx(best_price("2023-12-25", **effects), abs=0.35)
    with pytest.warns(UserWarning, match="carried as far as 2024-02-15"):
        problem.solve(seed=0, context={"date": "2031-01-06"})


@pytest.mark.parametrize(
    ("periods", "step", "terms"),
    [(10, "D", 1), (60, "D", 7), (60, "B", 5), (40, "7D", 1), (52, "7D", 3), (30, "MS", 3)],
)
def test_only_what_the_log_can_show_is_fitted(periods, step, terms):
    assert len(sales(pd.date_range(FIRST, periods=periods, freq=step))._features) == terms


def test_a_weekday_that_the_log_lacks_gets_a_note():
    calendar = sales(pd.date_range(FIRST, periods=60, freq="B"))._features[0].calendar
    assert calendar.doubts("2023-03-27") == []
    assert "is a Sunday, and the log has none" in calendar.doubts("2023-03-26")[0]


@pytest.mark.parametrize(
    "context",
    [
        {"date": datetime.date(2023, 3, 14)},
        {"date": np.datetime64("2023-03-14T10:00", "ns")},
        {"date": pd.Timestamp("2023-03-14 23:00", tz="America/Lima")},
        {"date": pd.Period("2023-03-14")},
        {"date": "14 March 2023"},
        pd.DataFrame({"date": pd.to_datetime(["2023-03-14"]).as_unit("ns")}),
        pl.DataFrame({"date": [datetime.date(2023, 3, 14)]}),
        pl.select(date=pl.datetime(2023, 3, 14, time_zone="Europe/Berlin")),
        np.array(["2023-03-14"], "datetime64[ns]"),
        datetime.date(2023, 3, 14),
    ],
)
def test_the_date_to_decide_for_may_have_any_type(context):
    data = sales(pd.date_range(FIRST, periods=60))
    value = seller(data)[0]._workspace.compile().context_values(context)["date"]
    assert data._features[0].calendar.column.day_of(value) == 19_430


@pytest.mark.slow
def test_a_run_that_was_saved_when_dates_were_categories_opens(tmp_path):
    dates = pd.date_range(FIRST, periods=4, freq="7D").repeat(30)
    texts, path = dates.strftime("%Y-%m-%d"), tmp_path / "old.run"
    old, old_price = seller(sales(dates, cells=pd.Categorical(texts)))
    old.solve(seed=0, context={"date": texts[-1]}, checkpoint=path)
    problem, price = seller(sales(dates, cells=texts))
    with pytest.warns(UserWarning, match="not as it was"):
        problem.resume(path).finish()
    assert price.value == pytest.approx(old_price.value)

    problem.solve(seed=0, context={"date": dates[-1]}, checkpoint=tmp_path / "new.run")
    assert problem.resume(tmp_path / "new.run").finish() == problem.value
    with pytest.raises(als.ModelError, match="its data differs"):
        seller(sales(dates, seed=1))[0].resume(tmp_path / "new.run")


@pytest.mark.parametrize("typo", ["1970-01-01", "2042-04-10"])
def test_a_date_far_from_the_rest_is_named(typo):
    days = np.datetime64("2024-01-01") + np.arange(200)
    days[77] = typo
    with pytest.warns(UserWarning, match=f"has {typo}, far from its other dates"):
        als.Data(np.arange(200.0) % 7, np.arange(200.0) % 5, context={"date": days})
