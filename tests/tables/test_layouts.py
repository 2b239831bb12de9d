"""Headers of several rows, merged cells, codes, formulas and damage."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import als_cvx as als
from tests.shop import seller

pytestmark = pytest.mark.filterwarnings("error")
either_kind = pytest.mark.parametrize("kind", ["csv", "xlsx"])
ROLES = {"decisions": ["price"], "outcomes": ["units"]}
BODY = [[1, 7.5, 120, 3.5, 40], [2, 8.25, 98, 3.25, 47], [3, 6.0, 151, 4.0, 31]]
TEA, COFFEE = [[7.5, 120], [8.25, 98], [6.0, 151]], [[3.5, 40], [3.25, 47], [4.0, 31]]
GROUPS = [["Week", "Tea", None, "Coffee", None], [None, "Price", "Units", "Price", "Units"]]
SHEET = "xl/worksheets/sheet1.xml"


def table(data):
    return np.hstack([*data._decisions.values(), *data._outcomes.values()]).tolist()


def labels(data):
    feature = data._features[0]
    return [feature.categories[int(place)] for place in feature.values]


def products(codes=("00123", "00124", "09456"), rows=60):
    """The best prices are 6, 9 and 7.667."""
    rng = np.random.default_rng(0)
    price = rng.uniform(4, 11, 3 * rows).round(2)
    units = np.repeat([15, 24, 20], rows) - 1.5 * price + 0.3 * rng.standard_normal(3 * rows)
    columns = {"line": np.repeat(codes, rows), "week": np.tile(np.arange(rows), 3)}
    return pd.DataFrame(columns | {"price": price, "units": units.round(2)})


def rows_of(frame):
    return [list(frame), *frame.to_numpy(object).tolist()]


def rewrite_sheet(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (parts | {SHEET: change(parts[SHEET])}).items():
            archive.writestr(name, content)


@either_kind
@pytest.mark.parametrize(
    "units", [[None, "(EUR)", "(pcs)"], ["no.", "€", None], [None, "[EUR/kg]", "(1000)"]]
)
def test_a_row_of_units(units, kind, read_rows):
    rows = [["Week", "Price", "Units"], units, *(row[:3] for row in BODY)]
    assert table(read_rows(rows, kind)) == TEA
    assert table(read_rows(rows, kind, decisions=f"Price {units[1]}", outcomes="week"))[0] == [
        7.5,
        1,
    ]
    assert table(read_rows(rows + rows, kind)) == TEA + TEA


def test_a_unit_after_the_name_may_be_left_off(read_rows):
    assert table(read_rows([["Price (EUR)", "Units [kg]"], *TEA])) == TEA


@either_kind
@pytest.mark.parametrize("units", [[], [[None, "(EUR)", "(kg)", "(EUR)", "(kg)"]]])
def test_titles_above_groups_of_columns(units, kind, read_rows):
    rows = [["Sales in 2025"], *GROUPS, *units, *BODY]
    for drink, right in [("Tea", TEA), ("coffee", COFFEE)]:
        data = read_rows(
            rows, kind, decisions=f"{drink} Price", outcomes=f"{drink}_units", context="week"
        )
        assert table(data) == right and data._features[0].values.tolist() == [1, 2, 3]
    with pytest.raises(als.SourceError, match=r"2 columns .*'Tea Price', 'Coffee Price'"):
        read_rows(rows, kind)
    with pytest.raises(als.SourceError, match=r"spans .*'Tea Price', 'Tea Units'"):
        read_rows(rows, kind, decisions="Tea", outcomes="Coffee")
    with pytest.raises(als.SourceError, match="Did you mean 'Tea Price'"):
        read_rows(rows, kind, decisions="Tee Price", outcomes="Tea Units")


@pytest.mark.parametrize(("save", "name"), [("to_excel", "a.xlsx"), ("to_csv", "a.csv")])
def test_pandas_columns_of_two_levels(save, name, tmp_path):
    columns = pd.MultiIndex.from_product([["Tea", "Coffee"], ["Price", "Units"]])
    frame = pd.DataFrame([row[1:] for row in BODY], pd.Index([1, 2, 3], name="week"), columns)
    getattr(frame, save)(tmp_path / name)
    for context in (None, "week"):
        roles = {"decisions": "Coffee Price", "outcomes": "Coffee Units", "context": context}
        assert table(als.Data.read(tmp_path / name, **roles)) == COFFEE


def test_merged_cells_count_in_each_of_their_rows(tmp_path):
    frame = products(["North", "South", "West"], 20)
    frame.set_index(["line", "week"]).to_excel(tmp_path / "a.xlsx")
    data = als.Data.read(tmp_path / "a.xlsx", **ROLES, context="line")
    assert labels(data) == frame.line.tolist()
    assert table(data) == frame[["price", "units"]].to_numpy().tolist()


@either_kind
def test_a_label_in_the_first_row_of_its_group(kind, read_rows):
    frame = products(["North", "South", "West"], 20)
    sparse = frame.assign(line=frame.line.where(frame.week == 0, ""))
    with pytest.warns(UserWarning, match="57 blank cells took the value above"):
        assert labels(read_rows(rows_of(sparse), kind, context="line")) == frame.line.tolist()
    # Blanks that follow a filled cell are plain gaps.
    with pytest.warns(UserWarning, match="Dropped 57 of 60"):
        read_rows(rows_of(sparse[["week", "line", "price", "units"]]), kind, context="line")


@either_kind
@pytest.mark.slow
def test_leading_zeros_mark_a_code(kind, read_rows):
    problem, price = seller(read_rows(rows_of(products()), kind, context="line"))
    for code, best in [("00123", 6), (124, 9)]:
        problem.solve(seed=0, context={"line": code})
        assert price.value == pytest.approx(best, abs=0.25)


@either_kind
def test_other_codes_are_pointed_out_and_can_be_declared(kind, read_rows):
    rows = rows_of(products([123, 124, 9456]))
    with pytest.warns(UserWarning, match=r"look like codes.*categories=\['line'\]"):
        read_rows(rows, kind, context="line")
    feature = read_rows(rows, kind, context="line", categories=["Line"])._features[0]
    assert feature.categories == ["123", "124", "9456"] and feature.checked("00124") == 1
    with pytest.raises(als.ModelError, match="'week', so add it to context="):
        read_rows(rows, kind, context="line", categories="week")


@pytest.mark.parametrize("values", [[2023, 2024, 2025], [100, 250, 500], [0, 1, 2], [0.5, 1, 2]])
def test_quantities_are_not_taken_for_codes(values, read_rows):
    assert read_rows(rows_of(products(values)), context="line")._features[0].categories is None


def test_digits_that_a_workbook_stores_as_text_are_numbers_unless_they_are_padded(read_rows):
    plain, padded = (
        read_rows(rows_of(products(names)), "xlsx", context="line")._features[0]
        for names in (["1", "2", "7"], ["01", "02", "07"])
    )
    assert plain.categories is None and set(plain.values) == {1, 2, 7}
    assert padded.categories == ["01", "02", "07"]


def test_case_and_spacing_do_not_split_a_category():
    names = ["North", "north.", "North ", "North", "New York", "new\u00a0 york", "1 12", "11 2"]
    data = als.Data(None, [5, 3, 9, 4, 1, 7, 2, 6], context=names)
    assert labels(data) == ["North"] * 4 + ["New York"] * 2 + ["1 12", "11 2"]


def test_formulas_with_no_stored_values(read_rows, tmp_path):
    rows = [["price", "units"], *([price, f"=A{i}*2"] for i, price in enumerate([5, 6, 8], 2))]
    with pytest.raises(als.SourceError, match=r"'units' .* formulas with no stored value.*save"):
        read_rows(rows, "xlsx")
    path = tmp_path / "log.xlsx"
    rewrite_sheet(path, lambda xml: xml.replace(b"<v />", b"<v>0</v>").replace(b"<v></", b"<v>0</"))
    with pytest.warns(UserWarning, match="only formulas with 0"):
        als.Data.read(path, **ROLES)
    rewrite_sheet(path, lambda xml: xml.replace(b"<v>0</v>", b"<v>10</v>", 1))
    assert table(als.Data.read(path, **ROLES)) == [[5, 10], [6, 0], [8, 0]]


@pytest.mark.parametrize(
    "damage",
    [
        lambda xml: xml[: len(xml) // 2],
        lambda xml: xml[: xml.index(b"<row") + 10],
        lambda xml: xml[:50],
        lambda xml: xml.replace(b"<v>30</v>", b"<v>3O</v>"),
        lambda xml: b'<!DOCTYPE worksheet [<!ENTITY a "1">]>' + xml[xml.index(b"<worksheet") :],
    ],
)
def test_a_damaged_sheet_is_named(damage, read_rows, tmp_path):
    read_rows(rows_of(products()), "xlsx")
    rewrite_sheet(tmp_path / "log.xlsx", damage)
    with pytest.raises(als.SourceError, match="damaged or cut off"):
        als.Data.read(tmp_path / "log.xlsx", **ROLES)


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.Workbook()
    old = book.create_sheet("Old")
    old.sheet_state = "hidden"
    for sheet, rows in [(book.active, TEA), (old, COFFEE)]:
        for row in [["price", "units"], *rows]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert table(als.Data.read(tmp_path / "a.xlsx", **ROLES)) == TEA
    assert table(als.Data.read(tmp_path / "a.xlsx", **ROLES, sheet="Old")) == COFFEE
