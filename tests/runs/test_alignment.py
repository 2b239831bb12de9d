"""What is told as pandas columns reaches the row that it belongs to, or is refused."""

import numpy as np
import pandas as pd
import pytest

import als_cvx as als
from tests.shop import seller

pytestmark = pytest.mark.filterwarnings("error")
SHUFFLED = [4, 0, 7, 2, 9, 5, 1, 8, 3, 6]


@pytest.fixture
def run():
    return seller(als.Live())[0].start(100, seed=0)


def week(run, index=None):
    """A batch, and a frame in which each row's sales give its price away."""
    batch = run.ask(10)
    return batch, pd.DataFrame({"price": batch["price"], "sold": 20 - batch["price"]}, index=index)


def assert_paired(run, rows=10):
    seen = run.observations("demand")
    assert len(seen["price"]) == rows and seen["demand"] == pytest.approx(20 - seen["price"])


@pytest.mark.parametrize("applied", ["none", "as asked", "array from the frame"])
def test_a_sorted_column_follows_its_index(run, applied):
    batch, frame = week(run)
    frame = frame.sort_values("sold")
    prices = {"as asked": batch["price"], "array from the frame": frame.price.to_numpy()}
    decisions = {"price": prices[applied]} if applied in prices else None
    with pytest.warns(UserWarning, match="reorders the batch's row numbers"):
        run.tell(batch, {"demand": frame.sold}, decisions=decisions)
    assert_paired(run)
    assert run.observations("demand")["price"] == pytest.approx(batch["price"])


@pytest.mark.parametrize("index", [None, SHUFFLED, range(30, 40), list("qwertyuiop")])
@pytest.mark.parametrize("sort_prices", [False, True])
def test_outcomes_are_matched_to_decisions_by_their_labels(run, index, sort_prices):
    batch, frame = week(run, index)
    prices = frame.price.sort_values() if sort_prices else frame.price
    run.tell(batch, {"demand": frame.sold.sort_values()}, decisions={"price": prices})
    assert_paired(run)


@pytest.mark.parametrize(
    "index",
    [range(30, 40), range(3, 83, 8), list("qwertyuiop"), pd.date_range("2025-01-06", periods=10)],
)
def test_a_slice_of_a_longer_frame_in_the_order_asked_is_taken_as_it_stands(run, index):
    batch, frame = week(run, index)
    run.tell(batch, {"demand": frame.sold})
    assert_paired(run)


@pytest.mark.parametrize("index", [range(39, 29, -1), 7 * np.array(SHUFFLED)])
def test_a_slice_of_a_reversed_or_shuffled_frame_is_too_with_a_warning(run, index):
    batch, frame = week(run, index)
    with pytest.warns(UserWarning, match="out of order, and is ignored"):
        run.tell(batch, {"demand": frame.sold})
    assert_paired(run)


@pytest.mark.parametrize("index", [range(30, 40), range(3, 83, 8), list("qwertyuiop")])
def test_a_sorted_column_whose_index_names_no_row_is_refused(run, index):
    batch, frame = week(run, index)
    with pytest.raises(als.SourceError, match="seems to have been reordered"):
        run.tell(batch, {"demand": frame.sold.sort_values()})
    assert run.draws == 0


def test_add_matches_columns_by_their_labels(run):
    frame = pd.DataFrame({"price": np.array(SHUFFLED, float)}).eval("sold = 20 - price")
    run.add({"price": frame.price}, {"demand": frame.sold.sort_values()})
    assert_paired(run)
    frame.index = frame.index // 2
    with pytest.raises(als.SourceError, match="labels repeat"):
        run.add({"price": frame.price}, {"demand": frame.sold.sort_values()})
    with pytest.warns(UserWarning, match="demand was sorted"):
        run.add({"price": frame.price.to_numpy()}, {"demand": frame.sold.sort_values()})


def spread_week(run):
    """A batch of ten different prices."""
    batch, frame = week(run)
    assert frame.price.is_unique
    return batch, frame


@pytest.mark.parametrize(
    "reshape",
    [
        lambda frame: frame.groupby("price").sold.mean(),
        lambda frame: frame.groupby(frame.price.round(2).to_numpy()).sold.sum(),
        lambda frame: frame.set_index("price").sold.sort_index(ascending=False),
        lambda frame: frame.set_index("price").sold,
        lambda frame: frame.assign(shop="North").groupby(["shop", "price"]).sold.mean(),
    ],
)
@pytest.mark.parametrize("applied", [None, "as asked", "sorted"])
def test_an_index_of_the_prices_asked_is_followed(run, reshape, applied):
    batch, frame = spread_week(run)
    sold = reshape(frame)
    prices = {"as asked": batch["price"], "sorted": 20 - sold.to_numpy()}
    run.tell(batch, {"demand": sold}, decisions=applied and {"price": prices[applied]})
    assert_paired(run)
    assert run.observations("demand")["price"] == pytest.approx(batch["price"])


def test_an_index_of_other_prices_is_matched_to_those_applied_or_refused(run):
    batch, _ = week(run)
    applied = 1 + np.array(SHUFFLED) / 2
    sold = pd.DataFrame({"price": applied, "sold": 20 - applied}).groupby("price").sold.mean()
    with pytest.raises(als.SourceError, match="indexed by price, but not by the values"):
        run.tell(batch, {"demand": sold})
    run.tell(batch, {"demand": sold}, decisions={"price": applied})
    run.add({"price": applied}, {"demand": sold})
    assert_paired(run, 20)


def test_groups_that_merged_the_draws_at_one_price_are_refused():
    run = seller(als.Live(), integer=True, bounds=[5, 8])[0].start(100, seed=0)
    batch, frame = week(run)
    with pytest.raises(als.SourceError, match="even where a decision repeats"):
        run.tell(batch, {"demand": frame.groupby("price").sold.mean()})
    run.tell(batch, {"demand": frame.set_index("price").sold.sort_index()})
    assert_paired(run)


DAYS = pd.date_range("2025-01-06", periods=10)[::-1]


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.date,
        DAYS.to_period("D"),
        DAYS.strftime("%Y-%m-%d"),
        DAYS[:5].repeat(2),
        DAYS[SHUFFLED],
        pd.MultiIndex.from_product([["North", "South"], DAYS[:5]]),
    ],
)
def test_dates_that_are_not_in_order_get_a_warning(run, index):
    batch, frame = week(run, index)
    with pytest.warns(UserWarning, match="and is ignored"):
        run.tell(batch, {"demand": frame.sold})
    assert_paired(run)


def test_decisions_told_in_other_units_get_a_warning():
    run = seller(als.Live(), bounds=[4, 20])[0].start(budget=40, seed=0)
    batch = run.ask(3)
    with pytest.warns(UserWarning, match="Row 1 has price = 1250, far outside its bounds of 4 to"):
        run.tell(batch, {"demand": [5, 6, 7]}, decisions={"price": [21, 1250, 990]})
