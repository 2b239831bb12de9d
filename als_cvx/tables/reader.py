"""Finds the table in a file, and takes named columns out of it."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from als_cvx.errors import SourceError, suggestion, warn
from als_cvx.tables import numerals
from als_cvx.tables.columns import Column, simplified
from als_cvx.tables.files import Reading, readings

HEADER_DEPTH = 100  # rows in which to look for the header
MARK_DEPTH = 2000  # rows in which to look for the file's decimal mark
MOST_TOTALS_LISTED = 10
LONGEST_NAME_SHOWN = 40
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|totale|totaal|average|mean):?")
_CATEGORIES = {"na", "none"}  # these name a region or a promotion as often as a gap


@dataclass(frozen=True)
class Header:
    """The row of a reading that shows the most of the wanted names."""

    reading: Reading
    row: int
    names: list[str]
    found: int


@dataclass(frozen=True)
class PossibleTotal:
    """A row of data that begins with a word such as "Total"."""

    index: int
    word: str
    has_gaps: bool


def read_columns(
    path: Path,
    numbers: Sequence[str],
    features: Sequence[str],
    *,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
) -> dict[str, Column]:
    """The columns called `numbers`, and the `features`, which may also be text."""
    names = list(dict.fromkeys([*numbers, *features]))
    header = _header(path, names, sheet, encoding)
    rows, cells = _body(path, header, [_position(path, header, name) for name in names])
    labels, columns = np.array(rows), {}
    for name, some in zip(names, cells, strict=True):
        if name in numbers or numerals.is_numeric(some):
            values: Any = numerals.parse(
                some,
                lambda i, name=name: f"Row {rows[i]} of column {name!r} in {path}",  # type: ignore[misc]
                decimal,
                lambda: _usual_mark(header),
            )
        else:
            values = np.array([_category(cell) for cell in some], dtype=object)
            _warn_of_guess(path, header.reading, name, some)
        columns[name] = Column(name, values[:, None], labels, values.dtype == object)
    return columns


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip("\0").strip()


def _category(cell: Any) -> str | None:
    text = _text(cell)
    return None if text.casefold() in numerals.MISSING - _CATEGORIES else text


def _warn_of_guess(path: Path, reading: Reading, name: str, cells: list[Any]) -> None:
    accented = (cell for cell in cells if not _text(cell).isascii())
    if reading.guessed_encoding and (example := next(accented, None)):
        warn(
            f"{path} does not say its encoding. Read as {reading.guessed_encoding}, {name!r} holds "
            f"{example!r}. If that is wrong, pass encoding=.",
        )


def _header(path: Path, names: list[str], sheet: str | None, encoding: str | None) -> Header:
    wanted = set(map(simplified, names))
    candidates = []
    for reading in readings(path, encoding, sheet):
        header = _likeliest_header(reading, wanted)
        if header is None:
            continue
        candidates.append(header)
        # One name alone may match under a wrong delimiter, and other sheets may match as well.
        if header.found == len(wanted) and len(wanted) > 1 and reading.sheet is None:
            break
    if not any(any(header.names) for header in candidates):
        raise SourceError(f"{path} holds no table. It needs a row of column names, and then data.")
    complete = [header for header in candidates if header.found == len(wanted)]
    sheets = [header.reading.sheet for header in complete if header.reading.sheet]
    if len(sheets) > 1:
        raise SourceError(f"The sheets {sheets} of {path} all have these columns. Pass sheet=.")
    best = max(candidates, key=_likeness)
    if best.found < len(wanted):
        lacking = next(n for n in names if simplified(n) not in map(simplified, best.names))
        existing = [name[:LONGEST_NAME_SHOWN] for name in best.names if name]
        raise SourceError(f"{path} has no column {lacking!r}. {suggestion(lacking, existing)}")
    return best


def _likeliest_header(reading: Reading, wanted: set[str]) -> Header | None:
    headers = []
    with suppress(SourceError):  # a wrong delimiter can look like a stray quote
        for row, cells in islice(reading.rows(), HEADER_DEPTH):
            titles = [_text(cell) for cell in cells]
            found = len(wanted.intersection(map(simplified, titles)))
            headers.append(Header(reading, row, titles, found))
            if found == len(wanted):
                break
    return max(headers, key=_likeness, default=None)


def _likeness(header: Header) -> tuple[int, int]:
    """How much a row looks like the header: by the wanted names, and then by its words."""
    words = [name for name in header.names if name and not numerals.Numeral(name).values]
    return header.found, len(words)


def _position(path: Path, header: Header, name: str) -> int:
    alike = [i for i, title in enumerate(header.names) if simplified(title) == simplified(name)]
    exact = [i for i in alike if header.names[i] == name]
    if len(exact or alike) > 1:
        raise SourceError(f"{path} has {len(alike)} columns called {name!r}. Rename all but one.")
    return (exact or alike)[0]


def _body(path: Path, header: Header, positions: list[int]) -> tuple[list[int], list[list[Any]]]:
    """The number of each row of data, and the cells of the columns at `positions`."""
    rows: list[int] = []
    columns: list[list[Any]] = [[] for _ in positions]
    width = max(i for i, name in enumerate(header.names) if name) + 1
    suspects: list[PossibleTotal] = []
    delimiter = header.reading.delimiter
    for row, cells in header.reading.rows():
        first = next(filter(None, map(_text, cells)), "")
        if row <= header.row or not first or _is_comment(first, cells):
            continue
        if delimiter and any(map(_text, cells[len(header.names) :])):
            raise SourceError(
                f"Row {row} of {path} has {len(cells)} cells, but the header has {width}. A value "
                f"with {delimiter!r} in it must be quoted. Correct the row, or save it again."
            )
        picked = [cells[i] if i < len(cells) else None for i in positions]
        if _text(picked[0]) == header.names[positions[0]] and _repeats(cells, header):
            continue
        if _TOTAL.fullmatch(first.casefold()):
            filled = [cell for cell in cells if _text(cell)]
            suspects.append(PossibleTotal(len(rows), first, has_gaps=len(filled) < width))
        rows.append(row)
        for column, cell in zip(columns, picked, strict=True):
            column.append(cell)
    if totals := _totals(suspects):
        listed = ", ".join(str(rows[index]) for index in sorted(totals)[:MOST_TOTALS_LISTED])
        noun = "row" if len(totals) == 1 else "rows"
        warn(f"Left out the totals in {path}, in {noun} {listed}.")
        for some in (rows, *columns):
            some[:] = [cell for index, cell in enumerate(some) if index not in totals]
    return rows, columns


def _totals(suspects: list[PossibleTotal]) -> set[int]:
    """Complete rows that share such a word are data: a shop or a season has that name."""
    uses = Counter(row.word for row in suspects)
    return {row.index for row in suspects if row.has_gaps or uses[row.word] == 1}


def _is_comment(first: str, cells: Sequence[Any]) -> bool:
    return first.startswith("# ") and not any(numerals.Numeral(_text(c)).values for c in cells)


def _repeats(cells: Sequence[Any], header: Header) -> bool:
    """Exports that were joined end to end have the header again in the middle."""
    return [_text(cell) for cell in cells] == header.names


def _usual_mark(header: Header) -> str:
    """The decimal mark of a file as a whole, or "" if it does not show one."""
    delimiter = header.reading.delimiter
    body = (cells for row, cells in header.reading.rows() if row > header.row)
    cells = [c for some in islice(body, MARK_DEPTH) for c in some if isinstance(c, str)]
    if shown := numerals.marks_shown(cells):
        return next(iter(shown)) if len(shown) == 1 else ""
    # Semicolons are there because the comma is taken. Other files have decimal points.
    usual = "," if delimiter == ";" else "."
    used = {mark for cell in cells if numerals.Numeral(cell).values for mark in cell}
    if delimiter in (";", ","):
        return usual if usual in used else ""
    return "" if "," in used else usual
