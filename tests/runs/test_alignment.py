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
