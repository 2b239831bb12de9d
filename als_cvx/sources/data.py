"""A fixed data set: a log of past decisions and what came of them."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.errors import OptionError, SourceError, require_choice, suggestion, warn
from als_cvx.sources.base import Source
from als_cvx.sources.calendar import Calendar
from als_cvx.sources.context import Feature, logged_feature, split
from als_cvx.tables.columns import Column, columns_of, require_aligned, simplified
from als_cvx.tables.dates import DateColumn, with_dates
from als_cvx.tables.frame_totals import observed_rows
from als_cvx.tables.limits import REMEDY
from als_cvx.tables.reader import read_columns


class Data(Source):
    """Past observations, one a row. Totals and incomplete rows are left out, with a warning.

    Parameters
    ----------
    decisions
        The values of the Uncertain's `depends_on`, or None if it has none.
    outcomes
        What was observed. Both take an array, a Series, a pandas or polars frame, or a dict of
        arrays. Columns named like the variables are matched by name, and others in order.
    context
        Features that were observed but not chosen: numbers, dates, or text for categories.
    drop_totals
        With False, no row is taken for a total.
    """

    oracle = "fixed"

    def __init__(
        self, decisions: Any, outcomes: Any, *, context: Any = None, drop_totals: bool = True
    ) -> None:
        _require_switch(drop_totals)
        chosen, observed = columns_of(decisions, "decisions"), columns_of(outcomes, "outcomes")
        features = split(columns_of(context, "context"))
        everything = [*chosen, *observed, *features]
        if not observed or len({len(column.cells) for column in everything}) > 1:
            counts = ", ".join(f"{column.name} {len(column.cells)}" for column in everything)
            raise SourceError(
                f"Data needs outcomes, and as many rows of everything else. Rows: {counts or 0}."
            )
        require_aligned(everything)
        tables = [chosen, observed, features]
        if drop_totals and not (kept := observed_rows(observed, [*chosen, *features])).all():
            tables = [[column.only(kept) for column in table] for table in tables]
        chosen, observed, features = tables
        lacks_outcome = np.any([column.missing() for column in observed], axis=0)
        self._store(chosen, observed, [_dated(column, lacks_outcome) for column in features])

    def _store(self, chosen: list[Column], observed: list[Column], features: list[Column]) -> None:
        decided = {column.name: column.numbers() for column in chosen}
        seen = {column.name: column.numbers() for column in observed}
        kept = _complete_rows(decided | seen, features)
        self._decisions = {name: values[kept] for name, values in decided.items()}
        self._outcomes = {name: values[kept] for name, values in seen.items()}
        self._features = [one for column in features for one in _features_of(column, kept)]
        self._rows = int(kept.sum())
        labels = observed[0].labels
        self._labels = np.flatnonzero(kept) if labels is None else labels[kept]

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        decisions: Iterable[str] | None,
        outcomes: Iterable[str],
        context: Iterable[str] | None = None,
        categories: Iterable[str] | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        drop_totals: bool = True,
    ) -> "Data":
        """Reads a CSV, TSV or xlsx file, as a spreadsheet in any country saves it.

        Parameters
        ----------
        decisions, outcomes, context
            Column names. Letter case, spaces and underscores do not matter.
        categories
            The context columns whose numerals are codes, and not quantities.
        sheet, encoding, decimal
            The sheet's name, the text encoding, and the decimal mark, "." or ",". Each is
            found from the file, and needed only where a message asks for it.
        drop_totals
            With False, no row is taken for a total.
        """
        if not isinstance(path, str | os.PathLike):
            raise OptionError(f"Data.read takes a path, not {path!r:.60}. For a frame, use Data().")
        if decimal is not None:
            require_choice("decimal", decimal, ".,")
        _require_switch(drop_totals)
        roles = {"decisions": decisions, "outcomes": outcomes, "context": context}
        chosen, observed, features = (_names(role, given) for role, given in roles.items())
        named = chosen + observed + features
        if not observed or len(set(named)) < len(named):
            raise OptionError(f"Name at least one outcome, and no column twice. Given: {roles}.")
        try:
            columns = read_columns(
                Path(path).expanduser(),
                chosen,
                observed,
                features,
                categories=_coded(_names("categories", categories), features),
                sheet=sheet,
                encoding=encoding,
                decimal=decimal,
                drop_totals=drop_totals,
            )
        except MemoryError:
            raise SourceError(f"{path} does not fit in this machine's memory. {REMEDY}") from None
        data = cls.__new__(cls)  # `__init__` would search for totals again
        data._store(*([columns[n] for n in names] for names in (chosen, observed, features)))
        return data

    @property
    def categories(self) -> dict[str, list[str]]:
        """The categories of each context column that has some, in alphabetical order."""
        return {one.name: list(one.categories) for one in self._features if one.categories}

    def __len__(self) -> int:
        return self._rows

    def __repr__(self) -> str:
        return f"Data({self._rows} rows of {', '.join([*self._decisions, *self._outcomes])})"


def _require_switch(drop_totals: object) -> None:
    if not isinstance(drop_totals, bool | np.bool_):
        raise OptionError(f"drop_totals must be True or False, not {drop_totals!r:.60}.")


def _dated(column: Column, unused: Mask) -> Column:
    """Text that is declared categorical stays so, whatever it looks like."""
    is_declared = column.categorical and column.cells.dtype.kind != "M"
    return column if is_declared else with_dates(column, unused)


def _features_of(column: Column, kept: Mask) -> list[Feature]:
    if isinstance(column, DateColumn):
        return Calendar(column, kept).features
    return [logged_feature(column, kept)]


def _complete_rows(numbers: dict[str, Array], features: list[Column]) -> Mask:
    """The rows that lack no value. Warns of the others."""
    gaps = [(name, np.isnan(values).any(axis=1)) for name, values in numbers.items()]
    gaps += [(column.name, column.missing()) for column in features]
    kept = ~np.any([gap for _, gap in gaps], axis=0)
    where = ", ".join(repr(name.strip()) for name, gap in gaps if gap.any())
    if not kept.any():
        cause = f"every row lacks a value in {where}" if where else "it has no rows"
        raise SourceError(f"The data is empty: {cause}. Check the columns and any filter.")
    if where:
        warn(f"Dropped {(~kept).sum()} of {len(kept)} rows for a missing value in {where}.")
    return kept


def _coded(categories: list[str], features: list[str]) -> list[str]:
    """The `categories`, spelt as they are among the `features`."""
    known = {simplified(name): name for name in features}
    for name in categories:
        if simplified(name) not in known:
            choices = suggestion(name, features) if features else ""
            raise OptionError(f"categories names {name!r}, so add it to context= too. {choices}")
    return [known[simplified(name)] for name in categories]


def _names(role: str, given: Any) -> list[str]:
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if several else [given]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise OptionError(f"{role} must be a list of column names, not {given!r:.60}.")
    return names
