"""Values that are missing: how they may be written, and what is kept of their rows."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import als_cvx as als
from tests.shop import SHORT, market, seller

GAPS = np.arange(8) % 3 == 1
SPELLINGS = {
    "mask": lambda v: np.ma.masked_array(np.where(GAPS, -999, v), GAPS),
    "masked in a list": lambda v: list(np.ma.masked_array(v, GAPS)),
    "masked rows in a list": lambda v: list(np.ma.masked_array(v[:, None], GAPS)),
    "NA in a list": lambda v: [pd.NA if gap else one for one, gap in zip(v, GAPS, strict=True)],
    "NA among objects": lambda v: pd.Series(v, dtype=object).mask(GAPS, pd.NA),
    "nullable series": lambda v: pd.Series(v, dtype="Int64").mask(GAPS),
    "nullable frame": lambda v: pd.DataFrame({"demand": v}, dtype="Float64").mask(GAPS[:, None]),
}


def live(**options):
    return seller(als.Live())[0].start(budget=60, seed=0, **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_missing_outcome_is_left_out(spelling):
    values, run = np.arange(1, 9), live()
    run.tell(run.ask(8), {"demand": SPELLINGS[spelling](values)})
    run.add({"price": np.full(8, 5.0)}, {"demand": SPELLINGS[spelling](values)})
    assert run.observations("demand")["demand"].tolist() == 2 * values[~GAPS].tolist()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_missing_decision_or_context_is_refused_beside_an_outcome(spelling):
    given, run = SPELLINGS[spelling](np.arange(1, 9)), live(context={"heat": 0.0})
    batch = run.ask(8)
    with pytest.raises(als.SourceError, match="Row 1 has an outcome, but price is nan"):
        run.tell(batch, {"demand": np.ones(8)}, decisions={"price": given})
    with pytest.raises(als.OptionError, match="lacks a value"):
        run.tell(batch, {"demand": np.ones(8)}, context={"heat": given})
    demands = np.where(GAPS, np.nan, 1)
    run.tell(batch, {"demand": demands}, decisions={"price": given}, context={"heat": given})
    assert run.observations("demand")["price"].tolist() == [1, 3, 4, 6, 7]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_log_drops_those_rows(spelling):
    with pytest.warns(UserWarning):
        assert len(als.Data(np.arange(8.0) % 5, SPELLINGS[spelling](np.arange(8) % 4))) == 5


def test_a_masked_context_is_never_read():
    shops = np.ma.masked_array(list("abababab"), GAPS)
    with pytest.warns(UserWarning):
        assert len(als.Data(np.arange(8.0) % 5, np.arange(8) % 4, context={"shop": shops})) == 5
    with pytest.raises(als.OptionError, match="lacks a value"):
        live(context={"heat": np.ma.masked})


@pytest.mark.parametrize("nothing", [np.ma.masked, pd.NA, np.ma.masked_array([3.0], True)])
def test_a_simulator_that_gives_one_has_failed(nothing):
    def patchy(price, rng):
        return nothing if rng.random() < 0.1 else market(price, rng) + 50

    with pytest.raises(als.SourceError, match="gave nan"):
        seller(patchy)[0].solve(seed=0, method=SHORT)
    problem = seller(als.Simulator(patchy, on_failure="skip"))[0]
    problem.solve(seed=0, method=SHORT)
    kept = problem.run.observations("demand")["demand"]
    assert kept.min() > 30 and len(kept) < problem.result.draws


def test_one_missing_value_stands_for_a_row_of_several():
    price = cp.Variable(bounds=[0, 1], name="price")
    demand = als.Uncertain(2, depends_on=price, source=als.Live(), name="demand")
    run = als.Problem(cp.Maximize(als.E(cp.sum(demand)))).start(budget=20)
    run.tell(run.ask(5), {"demand": [[1, 2], pd.NA, np.ma.masked, None, [pd.NA, 3]]})
    np.testing.assert_array_equal(run.observations("demand")["demand"], [[1, 2], [np.nan, 3]])


class Metrics:
    """Sales and returns come from one source. The best price is 7, where the profit is 45."""

    def __init__(self, seed, reported, budget=120, method=None, model=None, whole_rows=False):
        source, rng = als.Live(), np.random.default_rng(seed)
        self.price = cp.Variable(bounds=[4, 12], name="price")
        sales, returns = (
            als.Uncertain(depends_on=self.price, source=source, name=name)
            for name in ("sales", "returns")
        )
        profit = als.E((self.price - 2) * sales - 2 * returns)
        self.problem = als.Problem(cp.Maximize(profit), model(sales, returns) if model else [])
        self.run = run = self.problem.start(budget=budget, seed=seed, method=method)
        while not run.done:
            batch = run.ask(20)
            prices, noise = batch["price"], rng.standard_normal((2, len(batch)))
            values = 0.5 * prices - 2.25 + 0.8 * noise[0] + 0.6 * noise[1]
            seen = reported(prices, run.draws + np.arange(len(batch)))
            told = {sales: 20 - 1.5 * prices + noise[0], returns: np.where(seen, values, np.nan)}
            if whole_rows:
                told[sales][~seen] = np.nan
            run.tell(batch, told)
        run.finish()
        price, self.result = self.price.value, self.problem.result
        self.truth = (price - 2) * (20 - 1.5 * price) - (price - 4.5)


def every_fourth_row(prices, rows):
    return rows % 4 == 0


def every_third_batch(prices, rows):
    return rows // 20 % 3 == 0


@pytest.mark.parametrize(
    ("reported", "kept"),
    [(every_fourth_row, 30), pytest.param(every_third_batch, 40, marks=pytest.mark.slow)],
)
def test_a_row_keeps_the_outcomes_that_it_has(reported, kept, tmp_path):
    shop = Metrics(0, reported)
    shop.run.save(tmp_path / "run")
    for run in (shop.run, shop.problem.resume(tmp_path / "run")):
        assert len(run.observations("sales")["sales"]) == 120 == run.draws
        assert np.isfinite(run.observations("returns")["returns"]).tolist() == [True] * kept
    assert shop.price.value == pytest.approx(22 / 3, abs=0.4)
    assert f"returns in {120 - kept}. The other outcomes" in shop.result.notes[0]
    assert "Failing depends" not in shop.result.notes[0]


def test_a_plot_has_dots_only_for_rows_whose_objective_was_seen():
    axes = Metrics(0, every_fourth_row).result.plot().axes[0]
    [dots] = (one for one in axes.collections if "draws" in one.get_label())
    assert 0 < len(dots.get_offsets()) <= 30


@pytest.mark.slow
def test_the_kept_outcomes_narrow_an_interval_that_still_holds():
    shops, without = (
        [Metrics(seed, every_fourth_row, whole_rows=whole) for seed in range(10)]
        for whole in (False, True)
    )
    assert sum(one.result.interval[0] <= one.truth <= one.result.interval[1] for one in shops) >= 8
    widths = np.array([[np.ptp(one.result.interval) for one in some] for some in (shops, without)])
    assert np.median(widths[0] / widths[1]) < 0.85


@pytest.mark.slow
def test_a_chance_on_both_outcomes_keeps_how_they_go_together():
    """Their difference has a deviation of 0.63. Were they independent, it would be 1.41."""
    shop = Metrics(
        0, every_fourth_row, 500, model=lambda s, r: [als.Probability(s - r >= 9) >= 0.9]
    )
    chance = stats.norm.cdf((13.25 - 2 * shop.price.value) / 0.63)
    assert 0.8 < chance < 0.98


@pytest.mark.slow
def test_the_answer_keeps_to_where_an_outcome_can_be_seen():
    shop = Metrics(0, lambda prices, rows: prices <= 6)
    assert 5.7 < shop.price.value <= 6
    assert "Failing depends on the decision" in shop.result.notes[0]


def test_a_shop_that_never_reports_an_outcome_is_told_so():
    source, price, rng = als.Live(), cp.Variable(bounds=[4, 12]), np.random.default_rng(0)
    sales, fees = (
        als.Uncertain(depends_on=price, source=source, name=n) for n in ("sales", "fees")
    )
    problem = als.Problem(cp.Maximize(als.E((price - 2) * sales - fees)))
    run = problem.start(budget=0, seed=0, context={"shop": "B"})
    shops, prices = np.resize(list("ABC"), 45), rng.uniform(4, 12, 45)
    paid = np.where(shops == "B", np.nan, rng.normal(10, 1, 45))
    told = {sales: rng.normal(20 - 1.5 * prices), fees: paid}
    run.add({price: prices}, told, context={"shop": shops})
    for shop in "BA":
        run.finish(context={"shop": shop})
        assert ("No draw in this context has fees" in str(problem.result.notes)) == (shop == "B")


def test_classic_says_that_it_steps_on_whole_rows():
    shop = Metrics(0, lambda prices, rows: rows % 5 > 0, 160, SHORT)
    assert shop.price.value == pytest.approx(22 / 3, abs=0.8)
    assert "Classic steps only on draws that have every outcome" in shop.result.notes[0]


def test_an_outcome_that_is_never_seen_gives_no_value():
    shop = Metrics(0, lambda prices, rows: rows < 0)
    assert np.isnan(shop.result.value) and "returns in 120" in shop.result.notes[0]
