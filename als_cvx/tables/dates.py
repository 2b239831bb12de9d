"""Tells a column of dates from other columns, and settles the order of day and month in it."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from als_cvx.arrays import Mask
from als_cvx.errors import OptionError, SourceError
from als_cvx.tables.columns import Column
from als_cvx.tables.date_spellings import (
    DAY_FIRST,
    MONTH_FIRST,
    ORDERS,
    SERIAL_ZERO,
    YEAR_FIRST,
    Readings,
    numbered,
    readings,
)
from als_cvx.tables.numerals import MISSING

EPOCH = datetime.date(1970, 1, 1)
DATE_SHARE = 0.8  # of a column's distinct cells: with this many dates, the rest are mistakes
SAMPLED_CELLS = 200  # from which to judge that
ISO_EXAMPLE = "2024-01-31"
# "Order date" and "week" name dates, and "sales last week" does not.
_DATE_NAME = re.compile(r"(?i:(^|[\W_])(date|datum|fecha)|^(day|week|month))$|[a-z]Date$")


@dataclass(frozen=True)
class DateColumn(Column):
    """Its cells count the days since `EPOCH`."""

    orders: tuple[str, ...] = ORDERS  # of day, month and year: those that its text may have
    serial_zero: datetime.date = SERIAL_ZERO

    def day_of(self, value: Any) -> int:
        """One more date, which is read as the column's own text was if it can be."""
        found = _any_readings(value, self.serial_zero)
        own = {order: found[order] for order in self.orders if order in found}
        dates = sorted(set((own or found).values()))
        if len(dates) != 1:
            cause = f"may be {' or '.join(map(_in_words, dates))}" if dates else "is not a date"
            raise OptionError(
                f"The context {self.name!r} = {value!r} {cause}. "
                f"Pass a datetime.date, or text such as {ISO_EXAMPLE!r}."
            )
        return (dates[0] - EPOCH).days


def with_dates(column: Column, unused: Mask, serial_zero: datetime.date = SERIAL_ZERO) -> Column:
    """A `DateColumn` if it holds dates, and else `column`. `unused` rows may hold any text."""
    cells = column.cells[:, 0]
    if cells.dtype.kind == "M":
        days = cells.astype("datetime64[D]")
        counts = np.where(np.isnat(days), np.nan, days.astype(float))
        return DateColumn(column.name, counts[:, None], column.labels)
    read = _reader(Column(column.name, column.cells[~unused]), serial_zero)
    if read is None:
        return column
    gaps = column.missing() | unused
    cells = [None if gap else cell for cell, gap in zip(cells.tolist(), gaps, strict=True)]
    found = {cell: read(cell) for cell in dict.fromkeys(cells) if not _is_blank(cell)}

    def place(cell: Any) -> str:
        return f"{column.place(cells.index(cell))} holds {str(cell)!r}"

    remedy = f"If they are not dates, pass categories=[{column.name!r}] or a categorical column."
    for cell in (cell for cell, options in found.items() if not options):
        raise SourceError(
            f"{place(cell)}, which is not a date as the other rows are. Correct it, or leave it "
            f"empty to drop the row. {remedy}"
        )
    orders = _orders(found, place, remedy)
    by_cell = {cell: (options[orders[0]] - EPOCH).days for cell, options in found.items()}
    counts = np.array([by_cell.get(cell, np.nan) for cell in cells], dtype=float)
    return DateColumn(
        column.name, counts[:, None], column.labels, orders=orders, serial_zero=serial_zero
    )


def are_partly_formatted(name: str, cells: list[Any], serial_zero: datetime.date) -> bool:
    """Whether these are a workbook's dates, though only some may have a date's format."""
    if not any(isinstance(cell, datetime.date) for cell in cells):
        return False
    return _reader(Column(name, np.array(cells, dtype=object)[:, None]), serial_zero) is not None


def _reader(column: Column, serial_zero: datetime.date) -> Callable[[Any], Readings] | None:
    """What reads most of its cells as dates. Numbers are dates only if the name says so."""
    sample = column.cells[:: len(column.cells) // SAMPLED_CELLS + 1]
    filled = sample[~Column(column.name, sample).missing(), 0].tolist()
    distinct = {cell for cell in filled if not _is_blank(cell)}
    reader: Callable[[Any], Readings] = readings
    if _DATE_NAME.search(column.name):
        reader = partial(_any_readings, serial_zero=serial_zero)
    dates = [cell for cell in distinct if reader(cell)]
    return reader if dates and len(dates) >= DATE_SHARE * len(distinct) else None


def _any_readings(cell: Any, serial_zero: datetime.date) -> Readings:
    return readings(cell) or numbered(cell, serial_zero)


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in MISSING | {"nat"})


def _orders(
    found: dict[Any, Readings], place: Callable[[Any], str], remedy: str
) -> tuple[str, ...]:
    """Those under which every cell is a date. Raises unless they all give the same dates."""
    orders = list(ORDERS)
    for cell, options in found.items():
        if not (orders := [order for order in orders if order in options]):
            raise SourceError(
                f"{place(cell)}, but earlier rows have day and month in another order. "
                f"Write all as in {ISO_EXAMPLE}. {remedy}"
            )
    dates = {order: [options[order] for options in found.values()] for order in orders}
    spans = {order: max(some) - min(some) for order, some in dates.items()}
    # In 24/01/31, either end may be the year. Days that are read as years span decades.
    if YEAR_FIRST in orders and len(orders) > 1:
        rival = min(spans[order] for order in (DAY_FIRST, MONTH_FIRST) if order in orders)
        if spans[YEAR_FIRST] < rival:
            orders = [YEAR_FIRST]
        elif dates[YEAR_FIRST] != dates[orders[0]]:
            orders.remove(YEAR_FIRST)
    for cell, options in found.items():
        if len(choices := sorted({options[order] for order in orders})) > 1:
            raise SourceError(
                f"{place(cell)}, which is ambiguous: it may be "
                f"{' or '.join(map(_in_words, choices))}, and no row shows whether the day or the "
                f"month comes first. Write the dates as in {ISO_EXAMPLE}, or pass Data a frame "
                f"in which they are dates, as from pandas.to_datetime(..., dayfirst=True). {remedy}"
            )
    return tuple(orders)


def _in_words(date: datetime.date) -> str:
    return f"{date.day} {date:%B %Y}"
