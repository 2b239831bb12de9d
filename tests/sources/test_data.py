"""Data from arrays and frames."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import als_cvx as als
from tests.shop import Shop, sales_log

PRICES, SALES = sales_log(60)
TABLE = {"price": PRICES, "sales": SALES}


def rows(data, names=("price",)):
    """The decisions and outcomes as a model with these variables takes them."""
    variables = [cp.Variable(bounds=[0, 100], name=name) for name in names]
    demand = als.Uncertain(depends_on=variables, source=data)
    log = als.Problem(cp.Minimize(als.E(demand))).start()._compiled.logs[0]
    return np.hstack([log.decisions, log.outcomes])


@pytest.mark.parametrize(
    "column",
    [
        lambda name: TABLE[name].tolist(),
        lambda name: TABLE[name][:, None],
        lambda name: {name: TABLE[name]},
        lambda name: pd.DataFrame(TABLE)[name],
        lambda name: pd.DataFrame(TABLE).convert_dtypes()[[name]],
        lambda name: pl.DataFrame(TABLE)[name],
        lambda name: pl.DataFrame(TABLE).select(name),
    ],
)
@pytest.mark.oldest
def test_every_container_gives_the_same_rows(column):
    np.testing.assert_array_equal(rows(als.Data(*map(column, TABLE))), np.c_[PRICES, SALES])


@pytest.mark.oldest
@pytest.mark.slow
def test_a_file_gives_the_answer_of_its_arrays(tmp_path):
    pd.DataFrame(TABLE).to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-16")
    read = als.Data.read(tmp_path / "a.csv", decisions=["Price"], outcomes=["Sales"])
    assert Shop(read).solve(seed=0).answer == Shop(als.Data(PRICES, SALES)).solve(seed=0).answer


@pytest.mark.parametrize(
    "sales",
    [
        [1.0, None, np.nan, 4.0],
        pd.Series([1, None, None, 4], dtype="Int64"),
        pl.Series([1, None, None, 4]),
        np.ma.masked_equal([1, -9, -9, 4], -9),
    ],
)
def test_rows_with_a_missing_value_are_dropped_and_counted(sales):
    with pytest.warns(UserWarning, match="Dropped 2 of 4 rows") as caught:
        assert len(als.Data([1, 2, 3, 4], sales)) == 2
    assert caught[0].filename == __file__


@pytest.mark.parametrize("other", ["advert", "spend"])
def test_columns_named_like_variables_go_to_them(other):
    adverts = np.arange(60.0)
    data = als.Data(pd.DataFrame({other: adverts, "Price ": PRICES}), SALES)
    np.testing.assert_array_equal(rows(data, ["price", "advert"]), np.c_[PRICES, adverts, SALES])


@pytest.mark.parametrize(
    ("decisions", "outcomes", "message"),
    [
        (PRICES, SALES[1:], "decisions 60, outcomes 59"),
        ([1, 2], pd.Series([3, "lots"], ["may", "june"], name="sold"), "june of column 'sold'"),
        ([1, 2], [3, np.inf], "Row 1 .* infinite"),
        ([], [], "no rows"),
        ("sales.csv", "sales", "use Data.read"),
        (pd.Series(PRICES).sort_values(), pd.Series(SALES), "different orders"),
        (np.c_[PRICES, SALES], SALES, "2 columns .* needs 1, for price"),
        (PRICES[:3], SALES[:3], "3 rows, and needs at least 4"),
        (np.full(60, 7.5), SALES, "price never varied in the data: it is always 7.5"),
        (100 * PRICES, SALES, "Check the units"),
    ],
)
def test_a_fault_is_named(decisions, outcomes, message):
    with pytest.raises(als.SourceError, match=message):
        Shop(als.Data(decisions, outcomes)).solve()


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (lambda n, rng: sales_log(n, rng)[1], "must return a pair"),
        (lambda n, rng: sales_log(n + 1, rng), "Return n complete rows"),
        (lambda n, rng: (np.ones(n), np.full(n, np.nan)), "hold NaN"),
    ],
)
def test_a_faulty_stream_is_named(stream, message):
    with pytest.raises(als.SourceError, match=message):
        Shop(als.Stream(stream)).solve(200, seed=0)
