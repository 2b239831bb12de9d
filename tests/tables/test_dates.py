"""Dates in any ordinary spelling are the same dates, and ambiguous ones are refused."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import als_cvx as als

pytestmark = pytest.mark.filterwarnings("error")
DATES = pd.date_range("2024-01-03", periods=30, freq="5D")
PRICES, UNITS = np.random.default_rng(0).uniform(4, 11, (2, 30)).round(2)
GERMAN = ["Januar", "Februar", "März", "April", "Mai"]
SPELLINGS = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y",
    "%d/%m/%y", "%m-%d-%y", "%y/%m/%d", "%d-%b-%y", "%d%b%Y", "%d %B %Y", "%b %d, %Y",
    "%A, %B %dth %Y", "%a %d/%m/%Y", "%Y年%m月%d日", "%Y%m%d", "%Y-%m-%dT23:30:00.5+09:00",
    "%Y-%m-%d 08:00:00Z", "%m/%d/%Y 3:04 PM", "%a, %d %b %Y 10:00:00 GMT", "%G-W%V-%u",
]  # fmt: skip


def calendar(data):
    return data._features[0].calendar


def dates_in(data):
    return pd.to_datetime(calendar(data).days, unit="D").tolist()


def log(dates):
    return als.Data(PRICES[: len(dates)], UNITS[: len(dates)], context={"date": dates})


def rows(cells):
    return [["date", "price", "units"], *zip(cells, PRICES, UNITS, strict=False)]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_in_a_file_a_frame_and_the_context(spelling, read_rows):
    texts = DATES.strftime(spelling).tolist()
    for data in (read_rows(rows(texts), context="date"), log(texts)):
        assert dates_in(data) == DATES.tolist()
        later = datetime.date(2025, 3, 4)  # day and month are told as they are in the log
        assert calendar(data).column.day_of(later.strftime(spelling)) == 20_151


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        list(DATES.date),
        DATES.to_numpy().astype("datetime64[ns]"),
        DATES.to_numpy().astype("datetime64[D]"),
        pd.Series(DATES.tz_localize("Asia/Tokyo")),
        pd.Series(DATES.to_period("D")),
        pl.Series(list(DATES.date)),
        pl.Series(list(DATES.to_pydatetime())),
        pl.Series(list(DATES.to_pydatetime())).dt.replace_time_zone("Europe/Berlin"),
        (DATES - pd.Timestamp("1899-12-30")).days,
        [f"{date.day}. {GERMAN[date.month - 1]} 2024" for date in DATES],
    ],
)
def test_dates_of_every_type(dates):
    assert dates_in(log(dates)) == DATES.tolist()


def test_the_date_cells_of_a_workbook_with_one_typed_and_one_missing(read_rows):
    cells = [*DATES[:28].date, DATES[28].strftime("%d/%m/%Y"), None]
    with pytest.warns(UserWarning, match="Dropped 1 of 30"):
        assert dates_in(read_rows(rows(cells), "xlsx", context="date")) == DATES[:29].tolist()


@pytest.mark.parametrize("spelling", ["%Y-%m", "%m/%Y", "%B %Y", "%b-%y"])
def test_a_month_is_its_first_day(spelling):
    months = pd.date_range("2023-01-01", periods=20, freq="MS")
    assert dates_in(log(months.strftime(spelling))) == months.tolist()


def test_day_and_month_that_could_be_swapped_are_asked_about(read_rows):
    texts = [f"01/{month:02}/2024" for month in range(1, 13)]
    asks = (
        r"Row 3 .*'01/02/2024', which is ambiguous: .* 2 January 2024 or 1 February 2024.*dayfirst"
    )
    with pytest.raises(als.SourceError, match=asks):
        read_rows(rows(texts), context="date")
    with pytest.raises(als.OptionError, match="may be 4 March 2025 or 3 April 2025"):
        calendar(log(DATES)).column.day_of("03/04/2025")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("31/02/2024", "not a date"), ("soon", "not a date"), ("05/30/2024", "another order")],
)
def test_a_bad_date_is_named(cell, cause, read_rows):
    with pytest.raises(als.SourceError, match=f"Row 31 of column 'date'.*{cell}.*{cause}"):
        read_rows(rows([*DATES[:29].strftime("%d/%m/%Y"), cell]), context="date")


@pytest.mark.parametrize(
    "names", [["May", "June"], ["Mon", "Tue"], ["A-1-2", "B-1-2"], ["1-2", "3-4"]]
)
def test_other_text_is_a_category_as_are_dates_that_are_declared_so(names, read_rows):
    assert log(names * 15)._features[0].categories == sorted(names)
    codes = ["01-02-03", "04-05-06"] * 15
    assert read_rows(rows(codes), context="date", categories="date")._features[0].categories
    assert log(pd.Categorical(codes))._features[0].categories


def test_a_footnote_under_the_dates_is_dropped(read_rows):
    with pytest.warns(UserWarning, match="Dropped 1 of 31"):
        data = read_rows([*rows(DATES.date), ["Source: the till"]], context="date")
    assert dates_in(data) == DATES.tolist()


def test_amounts_of_the_size_of_serial_numbers_are_no_dates():
    amounts = 45_000.5 + np.arange(30)
    data = als.Data(PRICES, UNITS, context={"sales last week": amounts})
    assert data._features[0].values.tolist() == amounts.tolist()
