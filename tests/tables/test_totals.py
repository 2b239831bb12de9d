"""Totals are told by their arithmetic, and rows that match by chance stay."""

import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import als_cvx as als

NAMES = ["shop", "week", "price", "units"]
SUMMARIES = {
    "mean and sum": lambda p, u: [p.mean(), u.sum()],
    "rounded": lambda p, u: [round(p.mean(), 1), u.sum()],
    "sums": lambda p, u: [round(p.sum(), 2), u.sum()],
    "weighted": lambda p, u: [round(p @ u / u.sum(), 2), u.sum()],
    "means": lambda p, u: [round(p.mean(), 2), round(u.mean(), 1)],
    "median": lambda p, u: [np.median(p), u.sum()],
}


def weeks(count, shop="North", seed=0):
    rng = np.random.default_rng(seed)
    prices = rng.uniform(4, 11, count).round(2)
    units = rng.poisson(200 - 15 * prices)
    return [[shop, i + 1, float(prices[i]), int(units[i])] for i in range(count)]


def summary(rows, form="mean and sum"):
    return [float(value) for value in SUMMARIES[form](*np.array([r[2:] for r in rows]).T)]


def assert_holds(data, rows):
    found = np.hstack([*data._decisions.values(), *data._outcomes.values()])
    np.testing.assert_array_equal(found, [row[2:] for row in rows])


@pytest.mark.parametrize("form", SUMMARIES)
@pytest.mark.parametrize("label", [["TOTAL 2025", ""], ["", ""], ["North", 61]])
@pytest.mark.parametrize("row", [2, 62])
def test_a_total_at_either_end(form, label, row, read_rows):
    rows = weeks(60)
    table = [NAMES, *rows]
    table.insert(row - 1, [*label, *summary(rows, form)])
    with pytest.warns(UserWarning, match=rf"Left out the totals in .*, in row {row}\."):
        assert_holds(read_rows(table), rows)


@pytest.mark.parametrize("form", ["mean and sum", "rounded", "sums", "weighted", "means"])
@pytest.mark.parametrize("sizes", [[30, 30], [4] * 12, [9, 1, 20, 2, 7]])
@pytest.mark.parametrize("above", [False, True])
def test_subtotals_and_their_grand_total(form, sizes, above, read_rows):
    table, rows = [NAMES], []
    for seed, size in enumerate(sizes):
        group = weeks(size, f"Shop {seed}", seed)
        # Means are no larger than other rows, so only their layout can point to them.
        label = [f"Shop {seed} Ergebnis", ""] if form == "means" else [f"Shop {seed}", size + 1]
        subtotal = [*label, *(summary(group, form) if size > 1 else group[0][2:])]
        table += [subtotal, *group] if above else [*group, subtotal]
        rows += group
    table.append(["Gesamtergebnis", "", *summary(rows, form)])
    with pytest.warns(UserWarning, match="Left out the totals"):
        assert_holds(read_rows(table), rows)


def test_a_sum_and_a_mean_below_each_other(read_rows):
    rows = weeks(60)
    footer = [["合計", "", *summary(rows, "sums")], ["平均", "", *summary(rows, "means")]]
    with pytest.warns(UserWarning, match="rows 62, 63"):
        assert_holds(read_rows([NAMES, *rows, *footer], "xlsx"), rows)


def test_a_total_of_rows_that_are_shown_rounded(read_rows):
    rows = weeks(60)
    price, units = summary(rows)
    with pytest.warns(UserWarning, match="Left out"):
        assert_holds(read_rows([NAMES, *rows, ["", "", price, units + 3]]), rows)


def test_a_label_may_stand_in_a_column_of_numbers(read_rows):
    rows = weeks(60)
    table = [row[2:] for row in [NAMES, *rows]] + [["Insgesamt", summary(rows)[1]]]
    with pytest.warns(UserWarning, match="Left out"):
        assert_holds(read_rows(table), rows)
    frame = pd.DataFrame(table[1:], columns=table[0])
    with pytest.warns(UserWarning, match="Left out .* row 60"):
        assert_holds(als.Data(frame.price, frame.units), rows)


def test_a_total_that_is_out_of_date(read_rows):
    rows = weeks(60)
    stale = summary(rows[:-5])
    for label in (["Total", ""], ["Total", 2025]):
        with pytest.warns(UserWarning, match="Left out"):
            assert_holds(read_rows([NAMES, *rows, [*label, *stale]]), rows)
    with pytest.warns(UserWarning, match="Kept what looks like a total .* row 62"):
        assert len(read_rows([NAMES, *rows, ["Year", 2025, *stale]])) == 61


@pytest.mark.parametrize("units", ["sum", "mean"])
def test_the_margins_of_a_pivot_table(units):
    rows = weeks(60)
    how = {"price": "mean", "units": units}
    pivot = pd.DataFrame(rows, columns=NAMES).pivot_table(index="week", aggfunc=how, margins=True)
    with pytest.warns(UserWarning, match="Left out the totals .* row 'All'"):
        assert_holds(als.Data(pivot.price, pivot.units), rows)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [3, 5, 12, 60, 3000])
@pytest.mark.parametrize("mean", [0.3, 2, 10])
@pytest.mark.slow
def test_small_counts_that_add_up_by_chance_stay(size, mean):
    rng = np.random.default_rng(0)
    for _ in range(10):
        units = rng.poisson(mean, size)
        units[2] = units[0] + units[1]
        for prices in (
            rng.choice([4.99, 5.99, 6.99], size),
            rng.choice([5, 6, 7], size),
            np.sort(rng.uniform(4, 11, size).round(1)),
        ):
            assert len(als.Data(prices, units)) == size


@pytest.mark.filterwarnings("error")
def test_rows_that_were_logged_twice_stay():
    prices, units = np.repeat([row[2:] for row in weeks(30)], 2, axis=0).T
    assert len(als.Data(prices, units)) == 60


def test_a_pivot_table_in_outline_form(read_rows):
    table, rows = [NAMES], []
    for seed, shop in enumerate(["North", "South", "West"]):
        group = weeks(20, shop, seed)
        table += [group[0], *(["", *row[1:]] for row in group[1:])]
        table.append([f"{shop} Total", "", *summary(group)])
        rows += group
    table.append(["Grand Total", "", *summary(rows)])
    with pytest.warns(UserWarning, match="rows 22, 43, 64, 65|took the value above"):
        data = read_rows(table, context=["shop", "week"])
    assert_holds(data, rows)
    assert data._features[0].values.tolist() == [0] * 20 + [1] * 20 + [2] * 20


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_three_levels_of_totals_in_arrays(sign, precision):
    rng = np.random.default_rng(0)
    rows = np.c_[rng.uniform(4, 11, 240), sign * rng.normal(10, 5, 240)].astype(precision)

    def with_total(parts, own):
        return np.vstack([*parts, [own[:, 0].mean(), own[:, 1].sum()]])

    def region(own):
        return with_total([with_total([shop], shop) for shop in np.split(own, 4)], own)

    table = with_total(map(region, np.split(rows, 3)), rows).astype(precision)
    with pytest.warns(UserWarning, match="Left out .* and 6 more"):
        data = als.Data(*table.T)
    assert_holds(data, np.c_[rows, rows])


def chain(sizes=(20, 20, 20)):
    shops = ["North", "South", "West", "East"]
    return {shops[i]: weeks(size, shops[i], i) for i, size in enumerate(sizes)}


def joined(groups):
    return [row for group in groups.values() for row in group]


@pytest.mark.parametrize("sizes", [(30, 30), (20, 9, 14, 25)])
@pytest.mark.parametrize("by_week", [False, True])
@pytest.mark.parametrize("grand", [False, True])
@pytest.mark.parametrize(
    ("form", "label"), [("mean and sum", "{} Total"), ("sums", "{}"), ("means", "{} Mittel")]
)
def test_totals_of_groups_stacked_at_the_foot(sizes, by_week, grand, form, label, read_rows):
    groups = chain(sizes)
    rows = sorted(joined(groups), key=lambda row: row[1] if by_week else 0)
    stack = [[label.format(shop), "", *summary(groups[shop], form)] for shop in sorted(groups)]
    stack += [["Alle", "", *summary(rows, form)]] if grand else []
    with pytest.warns(UserWarning, match="Left out the totals"):
        assert_holds(read_rows([NAMES, *rows, *stack]), rows)
    if form != "means":  # with no labels, and at the top too
        for table in ([*rows, *stack], [*stack, *rows]):
            with pytest.warns(UserWarning, match="Left out the totals"):
                assert_holds(als.Data(*np.array([row[2:] for row in table]).T), rows)


@pytest.mark.parametrize("stale", ["North", "South", "West"])
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("columns", [slice(None), slice(None, None, -1)])
def test_a_subtotal_that_is_out_of_date(stale, stacked, columns, read_rows):
    table, stack, rows = [], [], []
    for shop, group in chain().items():
        rows += group
        table += group
        subtotal = [f"{shop} Total", "", *summary(group[:-3] if shop == stale else group)]
        (stack if stacked else table).append(subtotal)
    with pytest.warns(UserWarning, match="Left out the totals"):
        assert_holds(read_rows([row[columns] for row in [NAMES, *table, *stack]]), rows)
    with warnings.catch_warnings(record=True) as caught:  # with no labels, it is named at least
        warnings.simplefilter("always")
        als.Data(*np.array([row[2:] for row in [*table, *stack]]).T)
    place = [row[0] for row in [*table, *stack]].index(f"{stale} Total")
    assert any("Kept" in str(w.message) and str(place) in str(w.message) for w in caught)


def test_a_row_that_stands_apart_and_matches_nothing_is_named(read_rows):
    rows = joined(chain())
    for at, row in [(20, ["Nord gesamt", "", 7.5, 400]), (60, ["P90", "", 10.3, 131])]:
        with pytest.warns(UserWarning, match=f"Kept what looks like a total .* row {at + 2}"):
            assert len(read_rows([NAMES, *rows[:at], row, *rows[at:]])) == 61


@pytest.mark.parametrize(
    "names",
    [
        ["min"],
        ["max"],
        ["std"],
        ["count"],
        ["median"],
        ["sum", "mean", "min", "max", "std", "count"],
    ],
)
def test_statistics_at_the_foot(names, read_rows):
    rows = weeks(60)
    values = pd.DataFrame(rows, columns=NAMES)[["price", "units"]].agg(names).round(2)
    footer = [[f"§{i}", "", *row] for i, row in enumerate(values.to_numpy().tolist())]
    with pytest.warns(UserWarning, match="Left out the totals"):
        assert_holds(read_rows([NAMES, *rows, *footer]), rows)


@pytest.mark.parametrize("footer", [pd.DataFrame.describe, lambda f: f.agg(["min", "max"])])
def test_statistics_with_no_labels(footer):
    rows = weeks(60)
    frame = pd.DataFrame(rows, columns=NAMES)[["price", "units"]]
    with pytest.warns(UserWarning, match="Left out the totals"):
        assert_holds(als.Data(*pd.concat([frame, footer(frame)]).to_numpy().T), rows)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", ["price", "units", "shop"])
def test_the_extremes_of_a_sorted_log_stay(order, read_rows):
    rows = sorted(joined(chain()), key=lambda row: row[NAMES.index(order)])
    assert_holds(read_rows([NAMES, *rows, rows[-1]]), [*rows, rows[-1]])


@pytest.mark.parametrize("label", ["Grand total", "Gesamtergebnis 2025"])
@pytest.mark.parametrize("start", [["", ""], ["North", 61]])
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_label_past_the_last_column(label, start, kind, read_rows):
    rows = weeks(60)
    with pytest.warns(UserWarning, match=r"Left out the totals in .*, in row 62\."):
        assert_holds(read_rows([NAMES, *rows, [*start, *summary(rows), label]], kind), rows)


@pytest.mark.parametrize("padding", [[], ["", ""]])
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_label_past_the_last_column_needs_no_arithmetic(padding, kind, read_rows):
    rows = weeks(60)
    table = [NAMES + padding, *rows, ["", 61, 7.5, 100, "", "Grand total"]]
    with pytest.warns(UserWarning, match="Left out .* row 62"):
        assert_holds(read_rows(table, kind), rows)
    assert_holds(read_rows(table, kind, drop_totals=False), [*rows, table[-1][:4]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_total_at_the_side_labels_no_row(kind, read_rows):
    rows = weeks(60)
    table = [[*NAMES, "", "", ""], [*rows[0], "", "Total", 5120], *rows[1:]]
    assert_holds(read_rows(table, kind), rows)


@pytest.mark.parametrize("drop_totals", [True, False])
@pytest.mark.parametrize("at", [0, 30, 60])
@pytest.mark.parametrize("sky", ["rain", "average"])
@pytest.mark.filterwarnings("ignore:Kept what looks like a total")
def test_a_row_that_a_comma_has_shifted_is_refused(drop_totals, at, sky, read_rows):
    rows = [[*row[2:], "average"] for row in weeks(60)]
    rows.insert(at, [7, 50, 120, sky])
    with pytest.raises(als.SourceError, match=rf"Row {at + 2} .* '{sky}' .* must be quoted"):
        read_rows([["price", "units", "sky"], *rows], drop_totals=drop_totals)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["arrays", "csv", "xlsx"])
def test_drop_totals_off_keeps_every_row_in_silence(kind, read_rows):
    def log(rows, **options):
        if kind == "arrays":
            return als.Data(*np.array([row[2:] for row in rows]).T, **options)
        return read_rows([NAMES, *rows], kind, **options)

    rows = weeks(60)
    for form, warning in [(summary(rows), "Left out"), (summary(rows[:-9]), "Kept")]:
        table = [*rows, ["North", 61, *np.round(form, 6)]]  # a workbook keeps 16 digits
        with pytest.warns(UserWarning, match=f"{warning} .* row 6[02].*drop_totals=False"):
            log(table)
        assert_holds(log(table, drop_totals=False), table)
    with pytest.raises(als.OptionError, match="drop_totals"):
        log(rows, drop_totals="no")


@pytest.mark.filterwarnings("ignore:Left out the totals")
def test_a_row_that_was_kept_stays_in_copies_and_in_runs(tmp_path):
    rows = weeks(60)
    prices, units = np.array([*(row[2:] for row in rows), summary(rows, "means")]).T
    assert len(als.Data(prices, units)) == 60
    data = als.Data(prices, units, drop_totals=False)
    price = cp.Variable(bounds=[4, 11])
    demand = als.Uncertain(depends_on=price, source=als.Live())
    problem = als.Problem(cp.Maximize(als.E(price * demand)))
    for one in (data, copy.deepcopy(data), pickle.loads(pickle.dumps(data))):
        run = problem.start(seed=0)
        run.add(one)
        run.save(tmp_path / "live.run")
        _, outcomes = problem.resume(tmp_path / "live.run").observations(demand).values()
        np.testing.assert_array_equal(outcomes, units)
