"""The sheets of an xlsx workbook as rows of cells.

openpyxl's readers will not do. They check every font, filter and chart against a schema, and so
refuse files that a spreadsheet opens. The one that does not hold every cell in memory shows
neither merged ranges nor which empty cells are formulas. So this takes only the cells, their
texts and their date formats from the XML, and leaves addresses and dates to openpyxl.
"""

import copy
import io
import posixpath
import re
import sys
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import fromstring, iterparse
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from als_cvx.errors import SourceError
from als_cvx.tables import limits
from als_cvx.tables.cells import STORED_ZERO, UNCOMPUTED, Rows

# The built-in formats of Chinese, Japanese, Korean and Thai dates (ECMA-376, part 1, 18.8.30).
_LOCAL_DATES = [*range(27, 32), *range(34, 37), *range(50, 59), *range(71, 75), 77, 81]
_FORMATS = BUILTIN_FORMATS | dict.fromkeys(_LOCAL_DATES, "yyyy-mm-dd")
_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)[\"']")
_ROW_TAGS = (b"<row ", b"<row>", b"<row/", b":row ")
_LONGEST_TAG = 100  # bytes by which chunks overlap, so that none is cut in two
# What zipfile, the XML parser and openpyxl raise on meeting something that they do not expect.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError, RuntimeError,
           LookupError, ValueError, TypeError, AttributeError, OverflowError)  # fmt: skip


class Workbook:
    """`sheets` has each title's part of the archive. Days are counted from `serial_zero`."""

    def __init__(self, path: Path, content: bytes) -> None:
        self._path = path
        try:
            self._archive = zipfile.ZipFile(io.BytesIO(content))
            self._merged = _survey(path, self._archive)
            self._parts = {name.lower(): name for name in self._archive.namelist()}  # any case
            self._read_book()
        except _DAMAGE as error:
            raise SourceError(
                f"{path} is damaged or cut off, or is not an xlsx workbook. "
                "Copy it again, or save it as xlsx or CSV."
            ) from error

    def _read_book(self) -> None:
        main = dict(self._links("").values())["officeDocument"]
        book, links = self._xml(main), self._links(main)
        # The usual namespace or the strict one, in braces as it stands before each tag.
        self._ns = ns = book.tag.removesuffix("workbook")
        is_1904 = any(one.get("date1904") in ("1", "true") for one in book.iter(f"{ns}workbookPr"))
        self._epoch = MAC_EPOCH if is_1904 else WINDOWS_EPOCH
        self.serial_zero = self._epoch.date()

        self.sheets: dict[str, str] = {}
        self.hidden: set[str] = set()
        for sheet in book.iterfind(f"{ns}sheets/{ns}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            if link and links[link][0] != "chartsheet":  # old macro modules have no link
                self.sheets[sheet.attrib["name"]] = links[link][1]
            if sheet.get("state") in ("hidden", "veryHidden"):
                self.hidden.add(sheet.attrib["name"])
        if not self.sheets:
            raise ValueError("no sheet of cells")

        parts = {"sharedStrings": "xl/sharedstrings.xml", "styles": "xl/styles.xml"}
        parts |= dict(links.values())
        self._strings: dict[int, str] = {}
        self._date_styles: dict[int, bool] = {}
        if parts["sharedStrings"] in self._parts:
            texts = map(self._text, self._elements(parts["sharedStrings"], "si"))
            self._strings = dict(enumerate(text.replace("x005F_", "") for text in texts))
        if parts["styles"] in self._parts:
            self._date_styles = _date_styles(self._xml(parts["styles"]))

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that `part` refers to, by the link's id."""
        folder, name = posixpath.split(part)
        links = {}
        for link in self._xml(posixpath.join(folder, "_rels", f"{name}.rels")):
            target = posixpath.normpath(posixpath.join(folder, link.get("Target", "")))
            kind = posixpath.basename(link.get("Type", ""))
            links[link.get("Id", "")] = kind, target.lstrip("/").lower()
        return links

    def _xml(self, part: str) -> Element:
        return fromstring(self._archive.read(self._parts[part]))

    def _elements(self, part: str, name: str) -> Iterator[Element]:
        """One at a time, as all of them may not fit in memory."""
        tag = self._ns + name
        with self._archive.open(self._parts[part]) as source:
            for _, element in iterparse(source):
                if element.tag == tag:
                    yield element
                    element.clear()

    def rows(self, title: str) -> Rows:
        """The rows that hold anything. A merged cell counts in each row that it spans."""
        part, row = self.sheets[title], 0
        try:
            merged = _MergedCells(self._merged[self._parts[part]])
            for row, values in self._values(part):
                limits.require_rows(self._path, row)
                merged.fill(row, values)
                cells: list[Any] = [None] * max(values)
                for column, value in values.items():
                    cells[column - 1] = value
                yield row, cells
        except _DAMAGE as error:
            raise SourceError(
                f"The sheet {title!r} of {self._path} is damaged or cut off after row {row}. "
                "Copy the file again, or let a spreadsheet program repair it."
            ) from error

    def _values(self, part: str) -> Iterator[tuple[int, dict[int, Any]]]:
        """A row or a cell with no address follows the one before it."""
        row = 0
        for element in self._elements(part, "row"):
            row = int(element.get("r", str(row + 1)).removesuffix(".0"))
            column, values = 0, {}
            for cell in element:
                address = cell.get("r")
                column = coordinate_to_tuple(address)[1] if address else column + 1
                if (value := self._value(cell)) is not None:
                    values[column] = value
            if values:
                yield row, values

    def _value(self, cell: Element) -> Any:
        """Marks the formulas that no spreadsheet program has worked out."""
        value = self._stored(cell)
        if value or cell.find(self._ns + "f") is None:
            return value
        if value is None and cell.get("t") != "str":  # "str" is the result ""
            return UNCOMPUTED
        return STORED_ZERO if value == 0 else value

    def _stored(self, cell: Element) -> Any:
        kind, text = cell.get("t", "n"), cell.findtext(self._ns + "v")
        if kind == "inlineStr":
            inline = cell.find(self._ns + "is")
            return None if inline is None else self._text(inline)
        if not text:
            return None
        match kind:
            case "n":
                return self._number(text, int(cell.get("s") or 0))
            case "s":
                return self._strings[int(text)]
            case "b":
                return text == "true" or (text != "false" and bool(int(text)))
            case "d":
                return from_ISO8601(text)
        return text

    def _number(self, text: str, style: int) -> Any:
        number = float(text) if "." in text or "e" in text.lower() else int(text)
        if style in self._date_styles:
            with suppress(OverflowError, ValueError):  # past the calendar's end, as 20240131 is
                return from_excel(number, self._epoch, timedelta=self._date_styles[style])
        return number

    def _text(self, element: Element) -> str:
        """Without its fonts, and without the phonetic guides of Japanese text."""
        runs = [element, *element.findall(self._ns + "r")]
        return "".join(run.findtext(self._ns + "t", "") for run in runs)


def _date_styles(styles: Element) -> dict[int, bool]:
    """The styles that show a number as a date or a time, and whether that is a duration."""
    own = styles.iterfind("{*}numFmts/{*}numFmt")
    formats = _FORMATS | {int(one.attrib["numFmtId"]): one.get("formatCode") for one in own}
    found = {}
    for index, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        # Some programs wrap a style together with a fallback for it.
        numbers = (one.attrib["numFmtId"] for one in style.iter() if one.get("numFmtId"))
        if is_date_format(code := formats.get(int(next(numbers, 0)))):
            found[index] = is_timedelta_format(code)
    return found


class _MergedCells:
    """Carries the value of each merged range down its first column."""

    def __init__(self, ranges: set[bytes]) -> None:
        self._starting = defaultdict(list)
        for text in ranges:
            column, top, _, bottom = range_boundaries(text.decode())
            self._starting[top].append((column, bottom))
        self._open: list[tuple[int, int, Any]] = []

    def fill(self, row: int, values: dict[int, Any]) -> None:
        self._open = [(column, end, value) for column, end, value in self._open if row <= end]
        for column, _, value in self._open:
            values[column] = value
        for column, end in self._starting.get(row, ()):
            self._open.append((column, end, values.get(column)))


def _survey(path: Path, archive: zipfile.ZipFile) -> dict[str, set[bytes]]:
    """Checks the limits, and gives each part's merged ranges, which follow its rows."""
    limits.require_unpacked_size(path, sum(part.file_size for part in archive.infolist()))
    merged: dict[str, set[bytes]] = defaultdict(set)
    unpacked = 0
    for part in archive.infolist():
        rows, tail = 0, b""
        for chunk in _unpacked(archive, part):
            unpacked += len(chunk)
            limits.require_unpacked_size(path, unpacked)
            text = tail + chunk
            rows += sum(text.count(tag) - tail.count(tag) for tag in _ROW_TAGS)
            merged[part.filename].update(_MERGED.findall(text))
            tail = chunk[-_LONGEST_TAG:]
        limits.require_rows(path, rows)
    return merged


def _unpacked(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """All that a part holds, whatever size it declares."""
    if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile("xlsx allows no other compression")
    unbounded = copy.copy(part)
    unbounded.file_size = sys.maxsize
    with archive.open(unbounded) as source:
        while chunk := source.read(limits.CHUNK_BYTES):
            yield chunk
