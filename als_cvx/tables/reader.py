"""Takes named columns out of the table in a file."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.errors import SourceError, counted, warn
from als_cvx.tables import numerals
from als_cvx.tables.cells import STORED_ZERO, UNCOMPUTED, text_of
from als_cvx.tables.columns import Column
from als_cvx.tables.dates import are_partly_formatted, with_dates
from als_cvx.tables.header import MOST_LEVELS, UNIT, Header, find_header
from als_cvx.tables.totals import TOTAL_LABEL, Layout, find_totals, listed

MARK_DEPTH = 2000  # rows in which to look for the file's decimal mark
_CATEGORIES = {"na", "none"}  # these name a region or a promotion as often as a gap


@dataclass
class Body:
    """The rows of data, and the wanted columns' cells in them."""

    rows: Indices  # as an editor numbers them
    indents: Indices  # how many blank cells each begins with
    layout: Layout
    cells: dict[str, list[Any]]
    overlong: dict[int, str]  # the error for each row that is too long, unless it is a total

    def keep(self, kept: Mask) -> None:
        self.rows, self.indents = self.rows[kept], self.indents[kept]
        self.cells = {name: list(compress(some, kept)) for name, some in self.cells.items()}


def read_columns(
    path: Path,
    decisions: Sequence[str],
    outcomes: Sequence[str],
    features: Sequence[str],
    *,
    categories: Sequence[str],
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    drop_totals: bool,
) -> dict[str, Column]:
    """The named columns. Only `features` may be text, and `categories` are."""
    names = [*decisions, *outcomes, *features]
    header = find_header(path, names, sheet, encoding)
    positions = {name: header.position(path, name) for name in names}
    body = _body(path, header, positions)
    _check_formulas(path, header, body)
    serial_zero = header.reading.serial_zero
    texts = [
        name
        for name in features
        if name in categories
        or not numerals.is_numeric(body.cells[name])
        or numerals.are_codes(body.cells[name])
        or are_partly_formatted(name, body.cells[name], serial_zero)
    ]

    def parsed(name: str, cells: list[Any]) -> Array:
        def place(index: int) -> str:
            return f"Row {body.rows[index]} of column {name!r} in {path}"

        return numerals.parse(cells, place, decimal, lambda: _usual_mark(header))

    # A total's label may stand in a column of numbers, so text is refused only once totals are out.
    numbers, with_text = {}, []
    for name in (name for name in names if name not in texts):
        with suppress(SourceError):
            numbers[name] = parsed(name, body.cells[name])
        if name not in numbers:
            numbers[name] = parsed(name, numerals.without_words(body.cells[name]))
            with_text.append(name)
    totals = np.zeros(len(body.rows), dtype=bool)
    if drop_totals:
        totals = find_totals(
            [numbers[name] for name in outcomes],
            [values for name, values in numbers.items() if name not in outcomes],
            body.layout,
            lambda rows: f"{path}, in {listed(body.rows[rows].tolist())}",
        )
    if shifted := body.overlong.keys() - body.rows[totals].tolist():
        raise SourceError(body.overlong[min(shifted)])
    if totals.any():
        body.keep(~totals)
        numbers = {name: values[~totals] for name, values in numbers.items()}
    numbers |= {name: parsed(name, body.cells[name]) for name in with_text}

    columns = {}
    lacks_outcome = np.any([np.isnan(numbers[name]) for name in outcomes], axis=0)
    for name in names:
        if name in texts:
            values = np.array([_category(cell) for cell in body.cells[name]], dtype=object)
            _warn_of_guess(path, header, name, body.cells[name])
        else:
            values = numbers[name]
        if name not in outcomes:
            values = values[_label_rows(path, body, name, positions[name])]
        columns[name] = Column(name, values[:, None], body.rows, name in texts)
        if name in features and name not in categories:
            columns[name] = with_dates(columns[name], lacks_outcome, serial_zero)
    return columns


def _category(cell: Any) -> str | None:
    text = text_of(cell)
    return None if text.casefold() in numerals.MISSING - _CATEGORIES else text


def _warn_of_guess(path: Path, header: Header, name: str, cells: list[Any]) -> None:
    accented = (cell for cell in cells if not text_of(cell).isascii())
    guess = header.reading.guessed_encoding
    if guess and (example := next(accented, None)):
        warn(
            f"{path} does not say its encoding. Read as {guess}, {name!r} holds "
            f"{example!r}. If that is wrong, pass encoding=.",
        )


def _body(path: Path, header: Header, positions: dict[str, int]) -> Body:
    rows: list[int] = []
    indents, labels, blanks = [], [], []
    overlong: list[tuple[int, str, str]] = []
    last_words: set[str] = set()
    columns: dict[str, list[Any]] = {name: [] for name in positions}
    width = max(i for i, name in enumerate(header.choices()) if name) + 1
    widest = max(width, len(header.names))
    delimiter = header.reading.delimiter
    header_rows = [_trimmed(level) for level in header.levels]
    header_starts = {next(filter(None, level), "") for level in header_rows}
    targets = [(columns[name], position) for name, position in positions.items()]
    for row, cells in header.reading.rows():
        first = next(filter(None, map(text_of, cells)), "")
        if row <= header.row or not first or _is_comment(first, cells):
            continue
        if len(cells) < width:
            cells = [*cells, *[None] * (width - len(cells))]
        elif extra := next(filter(None, map(text_of, cells[width:])), ""):
            is_overlong = bool(delimiter) and any(map(text_of, cells[widest:]))
            if is_overlong:
                fault = (
                    f"Row {row} of {path} has {len(cells)} cells, but the header has {width}. If "
                    f"{extra!r} is a note, delete it or give its column a name. If it was pushed "
                    f"there, a value with {delimiter!r} in it must be quoted."
                )
                if numerals.Numeral(extra).values:  # a number cannot be a total's label
                    raise SourceError(fault)
                overlong.append((row, extra, fault))
            # Beside a row that starts as the others do, it may belong to a table at the side.
            if TOTAL_LABEL.fullmatch(extra) and (is_overlong or not text_of(cells[0])):
                first = extra
        if first in header_starts and _trimmed(cells) in header_rows:
            continue  # exports that were joined end to end have the header again in the middle
        if not rows and row < header.row + MOST_LEVELS and _is_subheader(cells, positions):
            for position in positions.values():
                header.require_single(path, position, _trimmed(cells))
            header_rows.append(_trimmed(cells))
            header_starts.add(first)
            continue
        rows.append(row)
        labels.append(first)
        indents.append(0 if cells[0] is first else _indent(cells))
        within = cells[:width]
        blanks.append(within.count("") + within.count(None))
        if delimiter and within[-1] and within[-1][0].isalpha():
            last_words.add(within[-1].strip())
        for column, position in targets:
            column.append(cells[position])
    has_gaps = np.array(blanks) > (np.median(blanks) if blanks else 0)
    layout = Layout(labels, has_gaps)
    # "Average" past the last column is a label, unless it is also one of that column's values.
    faults = {
        row: fault
        for row, extra, fault in overlong
        if extra in last_words or not TOTAL_LABEL.fullmatch(extra)
    }
    return Body(np.array(rows, int), np.array(indents, int), layout, columns, faults)


def _trimmed(cells: Sequence[Any]) -> list[str]:
    texts = [text_of(cell) for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _indent(cells: Sequence[Any]) -> int:
    return next(position for position, cell in enumerate(cells) if text_of(cell))


def _is_comment(first: str, cells: Sequence[Any]) -> bool:
    return first.startswith("# ") and not any(numerals.Numeral(text_of(c)).values for c in cells)


def _is_subheader(cells: Sequence[Any], positions: dict[str, int]) -> bool:
    """Whether a row just under the names holds units or more titles, and no data."""
    texts = [text_of(cell) for cell in cells]
    numbers = [text for text in texts if text[:1].isdigit() or numerals.Numeral(text).values]
    if numbers:  # "(1000)" is a unit beside "(EUR)", and elsewhere a negative number
        filled = list(filter(None, texts))
        return len(numbers) < len(filled) and all(map(UNIT.match, filled))
    wanted = [texts[position].casefold() for position in positions.values()]
    worded = [text for text in wanted if text not in numerals.MISSING]
    lone_label = len(list(filter(None, texts))) == 1 and bool(texts[0])
    return not any(wanted) or (bool(worded) and not lone_label)


def _check_formulas(path: Path, header: Header, body: Body) -> None:
    if header.reading.sheet is None:
        return
    remedy = "Open the file in a spreadsheet program, recalculate it and save it."
    for name, cells in body.cells.items():
        lacking = body.rows[[cell is UNCOMPUTED for cell in cells]].tolist()
        cause = f"Column {name!r} in {path} has formulas with no stored value, in {listed(lacking)}"
        if len(lacking) > len(cells) / 2:
            raise SourceError(f"{cause}. {remedy}")
        if lacking:
            warn(f"{cause}. {remedy}")
        if cells and all(cell is STORED_ZERO for cell in cells):
            warn(f"Column {name!r} in {path} has only formulas with 0 as stored value. {remedy}")


def _label_rows(path: Path, body: Body, name: str, position: int) -> Indices | slice:
    """The row whose cell stands for each row: its own, or its group's first.

    Pivot tables and merged cells saved as text give a label once for each group. Such a column
    starts with a label and is mostly blank, and where it is blank, so is all to its left.
    """
    cells = body.cells[name]
    blank = body.indents > position
    if not cells or blank[0] or blank.mean() < 0.5:
        return slice(None)
    firsts = np.flatnonzero(~blank)
    if not all(text_of(cells[row]) for row in firsts):
        return slice(None)
    warn(
        f"Column {name!r} in {path} names each group only in its first row, so "
        f"{counted(int(blank.sum()), 'blank cell')} took the value above. "
        "If those values are unknown, write n/a in the cells."
    )
    return firsts[np.cumsum(~blank) - 1]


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
