"""Data.read: a file as people save it gives the table that a clean one does."""

import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import als_cvx as als
from als_cvx.tables import numerals

PRICES, SALES = [7.5, 8.25, 1010.5], [1234, 987, 12500]
CLEAN = "week,unit price,sales\n1,7.5,1234\n2,8.25,987\n3,1010.5,12500\n"
EUROPEAN = "week;unit price;sales\n1;7,50 €;1.234\n2;8,25 €;987\n3;1.010,50 €;12.500\n"
TEXTS = {
    "clean": CLEAN,
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs, decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "bars": CLEAN.replace(",", " | "),
    "semicolons, points": CLEAN.replace(",", ";"),
    "semicolons, commas": CLEAN.replace(",", ";").replace(".", ","),
    "european": EUROPEAN,
    "french": EUROPEAN.replace(".", "\u202f"),
    "swiss": "unit price;sales\nCHF 7.50;1'234\nCHF 8.25;987\nCHF 1’010.50;12'500\n",
    "american": 'unit price,sales\n$7.50,"1,234"\n$8.25,987\n"$1,010.50", "12,500"\n',
    "excel's hint": "sep=;\n" + EUROPEAN,
    "title": 'Sales, by unit price; "draft"\nsales\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "other names": CLEAN.replace("unit price,sales", " Unit_Price ,SALES\u00a0"),
    "joined exports": CLEAN.replace("\n3,", "\n\ufeffweek,unit price,sales\n3,"),
    "comment": CLEAN + "# exported by the till, 3 rows\n",
    "note over two lines": CLEAN.replace("\n2,", '\n"rain,\nthen sun",'),
    "exponents": CLEAN.replace("12500", "1.25E+04"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="sales.csv", **options):
        path = tmp_path / name
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return als.Data.read(path, **{"decisions": ["unit price"], "outcomes": ["sales"]} | options)

    return read


def table(data):
    return [v.ravel().tolist() for v in (*data._decisions.values(), *data._outcomes.values())]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", TEXTS)
def test_forms_of_text(form, read):
    assert table(read(TEXTS[form])) == [PRICES, SALES]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((e, "Stückpreis") for e in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *((e, "Stückpreis") for e in ("utf-16-le", "utf-16-be", "mac_roman")),
        ("cp1250", "Cena łączna"),
        ("cp1251", "Цена"),
        ("cp1251", "price"),
        ("cp1253", "Τιμή"),
        ("gb18030", "价格"),
    ],
)
@pytest.mark.oldest
def test_encodings(encoding, name, read):
    content = EUROPEAN.replace("unit price", name).encode(encoding)
    assert table(read(content, decisions=name.upper())) == [PRICES, SALES]


def test_a_stray_byte_does_not_spoil_utf8(read):
    content = EUROPEAN.encode().replace(b"\n2;", b"\n2\xff;")
    assert table(read(content)) == [PRICES, SALES]


@pytest.mark.parametrize(("encoding", "town"), [("cp1252", "Genève"), ("cp1251", "Новосибирск")])
def test_a_guessed_code_page_is_shown_where_it_matters(encoding, town, read):
    content = f"town,unit price,sales\n{town},1,2\nBern,2,1\n".encode(encoding)
    with pytest.warns(UserWarning, match=f"{town}.*encoding="):
        read(content, context=["town"])
    assert town in read(content, context="town", encoding=encoding)._features[0].categories


@pytest.mark.oldest
def test_workbooks(read):
    day, names = datetime.date(2024, 1, 8), ["week", "Unit Price", "Sales"]
    rows = [["Weekly sales"], [], names, [day, 7.5, 1234], [], [day, "8,25", 987]]
    rows.append([day, 1010.5, "12.500"])
    assert table(read({"About": [["Notes"]], "Log": rows}, "a.xlsx")) == [PRICES, SALES]
    both = {"2023": [names, [day, 1, 2]], "2024": rows}
    with pytest.raises(als.SourceError, match=r"'2023', '2024'.*sheet="):
        read(both, "a.xlsx")
    assert table(read(both, "a.xlsx", sheet="2024")) == [PRICES, SALES]
    with pytest.raises(als.SourceError, match=r"Row 2 of column 'unit price'.*2024-01-08"):
        read({"Log": [names, [1, day, 3]]}, "a.xlsx")


def test_missing_values_are_dropped_and_counted(read):
    with pytest.warns(UserWarning, match="Dropped 4 of 7 rows"):
        assert table(read(CLEAN + "4,,5\n5,6,N/A\n6,7,-\n7,8\n")) == [PRICES, SALES]


def test_a_row_of_totals_is_not_an_observation(read):
    with pytest.warns(UserWarning, match=r"totals in .*, in row \d+\."):
        assert table(read(CLEAN + "Total,1026.25,14721\n")) == [PRICES, SALES]
    assert len(read("brand,unit price,sales\nTotal,1,2\nEsso,2,1\nTotal,3,1\n")) == 3


def test_context_is_numbers_or_categories(read):
    text = "unit price;sales;heat;region\n1;2;-3,5;NA\n2;1;(4,0);EU\n3;1;10 %;NA\n"
    heat, region = read(text, context=["heat", "region"])._features
    assert heat.values.tolist() == [-3.5, -4, 0.1] and region.categories == ["EU", "NA"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("987", "sold out"), "Row 3 of column 'sales'.*'sold out'"),
        ("Title\n\n" + CLEAN.replace("8.25", "8 kg"), "Row 5 of column 'unit price'"),
        (EUROPEAN.replace(".234", ",234").replace(".500", ",500"), "Row 2 .*ambiguous"),
        (CLEAN.replace("987", "9,87"), "Row 3 .* has 4 cells, but the header has 3"),
        (CLEAN.replace("8.25", '"8,25"'), "Row 3 .*mixes decimal points and decimal commas"),
        (EUROPEAN.replace("8,25 €", "8,25 $"), "Row 3 .*one currency"),
        (CLEAN.replace("\n1,", '\n"1,'), "Row 2 .*stray quote"),
        (CLEAN.replace("sales", "sale"), "no column 'sales'.*'week', 'unit price', 'sale'"),
        ("Report\n" + EUROPEAN.replace("unit price;sales", "a;b"), "from: 'week', 'a', 'b'"),
        (CLEAN.replace("week", "sales"), "2 columns called 'sales'"),
        ("", "holds no table"),
        ("unit price,sales\n", "no rows"),
        (b"PK\x03\x04 and then rubbish", "damaged"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain xlsx"),
    ],
)
def test_a_fault_is_named(content, message, read):
    with pytest.raises(als.SourceError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("text", "thousands"),
    [('unit price,sales\n7,"1,234"\n8,987\n', "."), ("unit price;sales\n7;1.234\n8;987\n", ",")],
)
def test_an_ambiguous_number_asks_for_the_decimal_mark(text, thousands, read):
    with pytest.raises(als.SourceError, match=r"Row 2 of column 'sales'.*ambiguous.*decimal="):
        read(text)
    assert table(read(text, decimal=thousands))[1] == [1234, 987]
    assert table(read(text, decimal=".,".replace(thousands, "")))[1] == [1.234, 987]


@pytest.mark.parametrize("form", ["{},{}", "{}\t{}", "{};{}"])
def test_three_decimals_follow_the_delimiter(form, read):
    text = "\n".join(form.format(*row) for row in [("unit price", "sales"), (7.125, 1.234)])
    assert table(read(text.replace(".", ",") if ";" in form else text)) == [[7.125], [1.234]]


def test_bad_arguments(read, tmp_path):
    with pytest.raises(als.SourceError, match="No such file"):
        als.Data.read(tmp_path / "none.csv", decisions=["a"], outcomes=["b"])
    for options in ({"outcomes": [2]}, {"outcomes": ["unit price"]}, {"decimal": ";"}):
        with pytest.raises(als.ModelError):
            read(CLEAN, **options)


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=4),
    st.sampled_from([".,", ",.", ", ", ".'", ".", ","]),
    st.sampled_from(["{}", "${}", "{} €", "EUR {}", "{} zł"]),
)
@pytest.mark.oldest
def test_money_in_any_style_reads_back(cents, marks, form):
    style = str.maketrans({".": marks[0], ",": marks[1:]})
    cells = [form.format(f"{amount / 100:,.2f}".translate(style)) for amount in cents]
    assert numerals.parse(cells, str, None, str).tolist() == (np.array(cents) / 100).tolist()
