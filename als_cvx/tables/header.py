"""Finds a table's header, which may take several rows, and the column that a name selects."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path

from als_cvx.errors import SourceError, suggestion
from als_cvx.tables.cells import text_of
from als_cvx.tables.columns import simplified
from als_cvx.tables.files import Reading, readings
from als_cvx.tables.numerals import Numeral

HEADER_DEPTH = 100  # rows in which to look for the header
MOST_LEVELS = 3  # rows that one header may take
LONGEST_NAME_SHOWN = 40
UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]$")


class Header:
    """The `levels` are the titles in row number `row`, last, and in the rows just above it."""

    def __init__(
        self, reading: Reading, row: int, levels: list[list[str]], wanted: set[str]
    ) -> None:
        self.reading, self.row, self.levels = reading, row, levels
        self.names = levels[-1]
        self.found = sum(bool(self.matches(name)) for name in wanted)

    @cached_property
    def _titles(self) -> list[list[str]]:
        """Each column's titles from the top down. A group's title spans the blanks to its right."""
        columns: list[list[str]] = []
        groups = [""] * len(self.levels)
        for own in zip_longest(*self.levels, fillvalue=""):
            filled = [level for level, title in enumerate(own) if title]
            if not filled:
                columns.append([])
                continue
            groups[filled[0] :] = own[filled[0] :]
            columns.append(list(dict.fromkeys(filter(None, groups))))
        return columns

    @cached_property
    def _spellings(self) -> list[dict[str, list[int]]]:
        """The columns for each name: first by this row's titles, and then by other spellings."""
        plain: dict[str, list[int]] = {}
        other: dict[str, list[int]] = {}
        upper: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            plain.setdefault(simplified(name), []).append(position)
        for position, titles in enumerate(self._titles):
            parts = [simplified(title) for title in titles]
            bare = list(filter(None, (UNIT.sub("", part) for part in parts)))
            spellings = {"".join(some[i:]) for some in (parts, bare) for i in range(len(some))}
            spellings.add("".join(bare[:-3:-1]))  # "Tea Price", where Price is above Tea
            for spelling in spellings:
                other.setdefault(spelling, []).append(position)
            if len(parts) > 1:
                upper.setdefault(parts[-2], []).append(position)
        # A title above just one column is its name, with a unit below.
        return [plain, other, {name: some for name, some in upper.items() if len(some) == 1}]

    def matches(self, name: str) -> list[int]:
        key = simplified(name)
        return next((known[key] for known in self._spellings if key in known), [])

    def choices(self) -> list[str]:
        """A name for each column, with its group's title where that is needed to tell it apart."""
        uses = Counter(titles[-1] for titles in self._titles if titles)
        return [
            " ".join(titles[-2:] if titles and uses[titles[-1]] > 1 else titles[-1:])
            for titles in self._titles
        ]

    def position(self, path: Path, name: str) -> int:
        alike = self.matches(name)
        exact = [i for i in alike if self.names[i : i + 1] == [name]]
        if len(exact or alike) == 1:
            return (exact or alike)[0]
        choices = self.choices()
        distinct = list(dict.fromkeys(choices[i] for i in alike))
        remedy = "Rename all but one."
        if len(distinct) == len(alike):
            remedy = f"Choose from: {', '.join(map(repr, distinct))}."
        raise SourceError(f"{path} has {len(alike)} columns called {name!r}. {remedy}")

    def require_single(self, path: Path, position: int, below: Sequence[str]) -> None:
        """Refuses the title at `position` if it spans several of the titles `below` it."""
        group = below[position : position + 1]
        for own, lower in islice(zip_longest(self.names, below), position + 1, None):
            if own or not lower:
                break
            group = [*group, lower]
        if len(group) > 1:
            title = self.names[position]
            choices = ", ".join(repr(f"{title} {lower}") for lower in group)
            raise SourceError(f"{title!r} spans several columns of {path}. Choose from: {choices}.")

    def likeness(self) -> tuple[int, int]:
        """How much the row looks like the header: by the wanted names, and then by its words."""
        words = [name for name in self.names if name and not Numeral(name).values]
        return self.found, len(words)


def find_header(path: Path, names: list[str], sheet: str | None, encoding: str | None) -> Header:
    wanted = set(map(simplified, names))
    candidates, damage = [], None
    for reading in readings(path, encoding, sheet):
        headers: list[Header] = []
        try:
            _collect(reading, wanted, headers)
        except SourceError as error:
            if reading.sheet:  # in text, a wrong delimiter can look like a stray quote
                damage = error
        if not headers:
            continue
        candidates.append(max(headers, key=Header.likeness))
        # One name alone may match under a wrong delimiter, and other sheets may match as well.
        if candidates[-1].found == len(wanted) and len(wanted) > 1 and reading.sheet is None:
            break
    complete = [header for header in candidates if header.found == len(wanted)]
    if damage and not complete:
        raise damage
    if not any(any(header.names) for header in candidates):
        raise SourceError(f"{path} holds no table. It needs a row of column names, and then data.")
    sheets = [header.reading.sheet for header in complete if header.reading.sheet]
    if len(sheets) > 1:
        raise SourceError(f"The sheets {sheets} of {path} all have these columns. Pass sheet=.")
    best = max(candidates, key=Header.likeness)
    if not complete:
        lacking = next(name for name in names if not best.matches(name))
        existing = [name[:LONGEST_NAME_SHOWN] for name in best.choices() if name]
        raise SourceError(f"{path} has no column {lacking!r}. {suggestion(lacking, existing)}")
    return best


def _collect(reading: Reading, wanted: set[str], headers: list[Header]) -> None:
    """Adds each row to `headers`, up to the first that shows all the wanted names."""
    for row, cells in islice(reading.rows(), HEADER_DEPTH):
        above: list[list[str]] = []
        if headers and headers[-1].row == row - 1 and _may_be_titles(headers[-1].names):
            above = headers[-1].levels[1 - MOST_LEVELS :]
        headers.append(Header(reading, row, [*above, list(map(text_of, cells))], wanted))
        if headers[-1].found == len(wanted):
            return


def _may_be_titles(texts: list[str]) -> bool:
    """A year may be a title, but no other number is."""
    numbers = (text for text in texts if text and Numeral(text).values)
    return any(texts) and all(re.fullmatch(r"(19|20)\d\d", text) for text in numbers)
