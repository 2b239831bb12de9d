"""The sheets of an xlsx workbook as rows of cells.

openpyxl's public readers will not do alone. One holds every cell in memory. The other makes up
each empty row before a distant cell, and shows neither merged ranges nor which empty cells are
formulas. So this uses the parser beneath both, and pyproject.toml pins openpyxl's minor version.
"""

import copy
import io
import re
import sys
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.cell import range_boundaries
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from als_cvx.errors import SourceError
from als_cvx.silence import silenced
from als_cvx.tables import limits
from als_cvx.tables.cells import STORED_ZERO, UNCOMPUTED, Rows

_MERGED = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)[\"']")
_ROW_TAGS = (b"<row ", b"<row>", b"<row/", b":row ")
_LONGEST_TAG = 100  # bytes by which chunks overlap, so that none is cut in two
# What zipfile, the XML parser and openpyxl raise on meeting something that they do not expect.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, SyntaxError, RuntimeError,
           LookupError, ValueError, TypeError, AttributeError, OverflowError)  # fmt: skip


class Workbook:
    """`sheets` has openpyxl's sheets by their titles."""

    def __init__(self, path: Path, content: bytes) -> None:
        self._path = path
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                self._merged = _survey(path, archive)
            with silenced():  # about styles and other parts that hold no data
                self._book = openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=True, keep_links=False
                )
        except _DAMAGE as error:
            raise SourceError(
                f"{path} is damaged or cut off, or is not an xlsx workbook. "
                "Copy it again, or save it as xlsx or CSV."
            ) from error
        self.sheets = {sheet.title: sheet for sheet in self._book.worksheets}

    def rows(self, title: str) -> Rows:
        """The rows that hold anything. A merged cell counts in each row that it spans."""
        sheet, row = self.sheets[title], 0
        try:
            merged = _MergedCells(self._merged[sheet._worksheet_path])
            for row, values in self._values(sheet):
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

    def _values(self, sheet: Any) -> Iterator[tuple[int, dict[int, Any]]]:
        with sheet._get_source() as source:
            parser = _Parser(
                source,
                sheet._shared_strings,
                data_only=True,
                epoch=self._book.epoch,
                date_formats=self._book._date_formats,
                timedelta_formats=self._book._timedelta_formats,
            )
            for row, cells in parser.parse():
                if values := {c["column"]: c["value"] for c in cells if c["value"] is not None}:
                    yield row, values


class _Parser(WorkSheetParser):
    """Marks the formulas that no spreadsheet program has worked out."""

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        if cell["value"] or element.find(FORMULA_TAG) is None:
            return cell
        if cell["value"] is None and element.get("t") != "str":  # "str" is the result ""
            cell["value"] = UNCOMPUTED
        elif cell["value"] == 0:
            cell["value"] = STORED_ZERO
        return cell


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
