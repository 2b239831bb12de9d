"""Workbooks as other programs write them: only a fault in the data is damage."""

import datetime
import re
import zipfile

import openpyxl
import pytest
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import als_cvx as als

pytestmark = pytest.mark.filterwarnings("error")
SHEET, BOOK, STYLES = "xl/worksheets/sheet1.xml", "xl/workbook.xml", "xl/styles.xml"
STRINGS, LINKS = "xl/sharedStrings.xml", "xl/_rels/workbook.xml.rels"
DATES = [datetime.date(2024, 1, day) for day in (8, 15, 22, 29)]
DAYS = [19_730, 19_737, 19_744, 19_751]  # since 1970
TABLE = [[7.5, 8.25, 6, 9], [120, 98, 151, 77], DAYS]
MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATION = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


@pytest.fixture
def read(tmp_path):
    """Saves a log, changes the dict of its parts with each of `edits`, and reads it."""

    def read(*edits, dates=DATES, name="opened", epoch=WINDOWS_EPOCH):
        book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
        book.epoch = epoch
        for row in [["price", "units", name], *zip(*TABLE[:2], dates, strict=True)]:
            book.active.append(row)
        book.create_chartsheet().add_chart(BarChart())
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {part: archive.read(part).decode() for part in archive.namelist()}
        for edit in [share_the_first_name, *edits]:
            edit(parts)
        with zipfile.ZipFile(path, "w") as archive:
            for part, text in parts.items():
                archive.writestr(part, text)
        return als.Data.read(path, decisions="price", outcomes="units", context=name)

    return read


def swap(part, pattern, new):
    def edit(parts):
        parts[part], count = re.subn(pattern, new, parts[part], count=1)
        assert count

    return edit


def share_the_first_name(parts):
    """Leaves "price" in the table of shared strings, and "units" in its cell."""
    parts[STRINGS] = f'<sst xmlns="{MAIN}"><si><t>price</t></si></sst>'
    name = re.search(r'<c r="C1".*?</c>', parts[SHEET])[0]
    assert "inlineStr" in name
    swap(SHEET, r'<c r="A1".*?</c>', '<c r="A1" t="s"><v>0</v></c>')(parts)
    link = f'<Relationship Id="s" Type="{RELATION}/sharedStrings" Target="sharedStrings.xml"/>'
    swap(LINKS, "(?=</Relationships>)", link)(parts)
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = f'<Override PartName="/{STRINGS}" ContentType="{kind}"/>'
    swap("[Content_Types].xml", "(?=</Types>)", listed)(parts)


def after_rows(xml):
    return swap(SHEET, "(?<=</sheetData>)", xml)


def number_format(number):
    return swap(STYLES, '<xf numFmtId="164"', f'<xf numFmtId="{number}"')


def strict(parts):
    for part, text in parts.items():
        text = text.replace(MAIN, "http://purl.oclc.org/ooxml/spreadsheetml/main")
        parts[part] = text.replace(
            RELATION, "http://purl.oclc.org/ooxml/officeDocument/relationships"
        )


def calendar(data):
    return data._features[0].calendar


def table(data):
    columns = [*data._decisions.values(), *data._outcomes.values(), calendar(data).days]
    return [column.ravel().tolist() for column in columns]


ODD_RUN = '<r><rPr><family val="34"/></rPr><t>{}</t></r><r><t>{}</t></r><rPh sb="0"><t>x</t></rPh>'
SOUND = {
    "an empty fill": swap(STYLES, "<fill>.*?</fill>", "<fill/>"),
    "a font's family": swap(STYLES, '<family val="2"', '<family val="34"'),
    "a colour": swap(STYLES, '<color theme="1"', '<color rgb="red"'),
    "no named style": swap(STYLES, "<cellStyles.*</cellStyles>", ""),
    "a style with a fallback": swap(
        STYLES,
        "(<cellXfs[^>]*>)(<xf [^>]*>)",
        r'\1<AlternateContent xmlns="urn:mc"><Choice>\2</Choice><Fallback>\2</Fallback>'
        "</AlternateContent>",
    ),
    "a validation": after_rows(
        '<dataValidations><dataValidation sqref="A2" id="1"/></dataValidations>'
    ),
    "a filter": after_rows(
        '<autoFilter ref="A1:C5"><filterColumn colId="0"><customFilters>'
        '<customFilter val="tea"/></customFilters></filterColumn></autoFilter>'
    ),
    "a conditional format": after_rows(
        '<conditionalFormatting sqref="A2"><cfRule type="expression"/></conditionalFormatting>'
    ),
    "an extension": after_rows('<extLst><ext uri="{CCE6A557}"/></extLst>'),
    "a button's anchor": after_rows('<controls><row xmlns="urn:drawing">3</row></controls>'),
    "a margin": swap(SHEET, 'left="0.75"', 'left=""'),
    "a view": swap(SHEET, "<sheetView ", '<sheetView tint="1" '),
    "a dimension": swap(SHEET, 'ref="A1:C5"', 'ref="A1:"'),
    "a window": swap(BOOK, "<workbookView ", '<workbookView tint="1" '),
    "a print area": swap(
        BOOK,
        "<definedNames ?/>",
        '<definedNames><definedName name="_xlnm.Print_Titles" localSheetId="0">#N/A'
        "</definedName></definedNames>",
    ),
    "the date of saving": swap("docProps/core.xml", r"\d{4}-\d\d-\d\dT[^<]*", "today"),
    "a chart": swap("xl/chartsheets/sheet1.xml", "<sheetView ", '<sheetView tint="1" '),
    "a shared text's font": swap(STRINGS, "<t>price</t>", ODD_RUN.format("pri", "ce")),
    "a cell's font": swap(SHEET, "<t>units</t>", ODD_RUN.format("un", "its")),
    "a date past the calendar": swap(
        SHEET, '(<c r="C2".*?</c>)', r'\1<c r="D2" s="1"><v>1e9</v></c>'
    ),
    "cells with no address": lambda parts: parts.update(
        {SHEET: re.sub(r' r="\w+"', "", parts[SHEET])}
    ),
    "a date in ISO form": swap(SHEET, '<c r="C2".*?</c>', '<c t="d"><v>2024-01-08</v></c>'),
    "a part's letter case": lambda parts: parts.update({STRINGS.title(): parts.pop(STRINGS)}),
    "the strict format": strict,
}
DAMAGED = {
    "no sheet": lambda parts: parts.pop(SHEET),
    "no list of sheets": swap(BOOK, "<sheets>.*</sheets>", ""),
    "no shared texts": lambda parts: parts.pop(STRINGS),
    "shared texts cut off": swap(STRINGS, "</si>.*", ""),
    "a text past the last": swap(SHEET, "<v>0</v>", "<v>99</v>"),
    "a text before the first": swap(SHEET, "<v>0</v>", "<v>-1</v>"),
    "date formats cut off": swap(STYLES, "<cellXfs.*", ""),
    "merged ranges cut off": swap(SHEET, "(?<=</sheetData>).*", ""),
    "a row's number": swap(SHEET, '<row r="3"', '<row r="3.5"'),
    "a cell's address": swap(SHEET, 'r="B3"', 'r="3B"'),
}


@pytest.mark.oldest
@pytest.mark.parametrize("oddity", SOUND)
def test_what_holds_no_data_is_passed_over_in_silence(oddity, read):
    assert table(read(SOUND[oddity])) == TABLE


@pytest.mark.parametrize("fault", DAMAGED)
def test_damage_to_the_data_is_refused(fault, read):
    with pytest.raises(als.SourceError, match="damaged or cut off"):
        read(DAMAGED[fault])


@pytest.mark.parametrize("number", [14, 22, 27, 31, 34, 36, 50, 55, 58, 71, 74, 77, 81])
@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_built_in_date_formats(number, epoch, read):
    assert table(read(number_format(number), epoch=epoch)) == TABLE


@pytest.mark.parametrize(
    "edits",
    [
        *([number_format(number)] for number in (0, 3, 37, 59, 70)),
        [number_format(31), swap(STYLES, '"164" formatCode="[^"]*"', '"31" formatCode="0.0"')],
    ],
)
def test_other_formats_are_quantities(edits, read):
    assert read(*edits)._features[0].values.tolist() == [45_299, 45_306, 45_313, 45_320]


@pytest.mark.parametrize(("epoch", "first"), [(WINDOWS_EPOCH, 45_299), (MAC_EPOCH, 43_837)])
def test_serial_numbers_follow_the_date_system(epoch, first, read):
    serials = [first + 7 * week for week in range(4)]
    for dates in (
        serials,
        list(map(str, serials)),
        [*DATES[:3], serials[3]],
        [DATES[0], *serials[1:]],
        [20240108, 20240115, 20240122, 20240129],
    ):
        data = read(dates=dates, name="date", epoch=epoch)
        assert table(data) == TABLE
        assert calendar(data).column.day_of(first + 1) == DAYS[0] + 1


def test_a_date_cell_among_week_numbers_is_named(read):
    with pytest.raises(als.SourceError, match=r"Row 5 of column 'week'.*not a number"):
        read(dates=[1, 2, 3, DATES[3]], name="week")
