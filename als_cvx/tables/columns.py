"""Arrays, Series, frames and dicts as named columns of numbers."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.errors import SourceError


@dataclass(frozen=True)
class Column:
    """One named array with a row an observation."""

    name: str
    cells: Any
    labels: Any = None  # what the user calls each row, if not its position
    categorical: bool = False  # declared so, even if it holds numbers

    def missing(self) -> Any:
        if self.cells.dtype.kind == "f":
            return np.isnan(self.cells).any(axis=1)
        if self.cells.dtype.kind not in "OUS":
            return np.zeros(len(self.cells), dtype=bool)
        return np.frompyfunc(is_missing, 1, 1)(self.cells).astype(bool).any(axis=1)

    def numbers(self) -> Array:
        """The cells as floats, with NaN where one is missing."""
        if self.cells.dtype.kind in "fiub":
            values = self.cells.astype(float, copy=False)
        else:
            values = np.array([self._number(i, cell) for i, cell in np.ndenumerate(self.cells)])
            values = values.reshape(self.cells.shape)
        if np.isinf(values).any():
            row = int(np.argwhere(np.isinf(values))[0, 0])
            raise SourceError(f"{self.place(row)} is infinite. Correct it, or leave it empty.")
        return values

    def only(self, kept: Mask) -> "Column":
        """The `kept` rows, under the labels that they had."""
        labels = np.flatnonzero(kept) if self.labels is None else self.labels[kept]
        return replace(self, cells=self.cells[kept], labels=labels)

    def _number(self, index: tuple[int, ...], cell: Any) -> float:
        if is_missing(cell):
            return np.nan
        try:
            if self.cells.dtype.kind in "Mmc":  # dates, durations and complex numbers
                raise TypeError
            return float(cell)
        except (TypeError, ValueError):
            raise SourceError(
                f"{self.place(index[0])} holds {str(cell)!r}, which is not a number. "
                "Correct it, or leave it empty to drop the row."
            ) from None

    def place(self, row: int) -> str:
        label = row if self.labels is None else self.labels[row]
        return f"Row {label} of column {self.name!r}"


def is_missing(cell: Any) -> bool:
    if cell is None or cell is np.ma.masked:
        return True
    if isinstance(cell, str):
        return not cell.strip()
    try:
        return bool(cell != cell)  # only NaN and NaT differ from themselves
    except TypeError:  # pandas' NA has no truth value
        return True


def unmasked(values: Any) -> Any:
    """With NaN, NaT or None in place of what is masked. NumPy would read what lies under it."""
    if isinstance(values, list | tuple):
        nested = any(isinstance(one, np.ma.MaskedArray | list | tuple) for one in values)
        return [unmasked(one) for one in values] if nested else values
    if not isinstance(values, np.ma.MaskedArray):
        return values
    data, mask = np.ma.getdata(values), np.ma.getmaskarray(values)
    if data.dtype.kind in "Mm":
        return np.where(mask, np.array("NaT", data.dtype), data)[()]
    return np.where(mask, np.nan, data if data.dtype.kind in "fiubc" else data.astype(object))[()]


def floats(values: Any) -> Array:
    """A new array, with NaN for a missing value of any kind. Raises as NumPy does for text."""
    values = unmasked(values)
    try:
        return np.array(values, dtype=float)
    except TypeError:  # pandas' NA
        cells = np.array(values, dtype=object)
        missing = np.vectorize(is_missing, [bool])(cells)
        return np.where(missing, np.nan, cells).astype(float)


def columns_of(table: Any, role: str) -> list[Column]:
    """Splits a frame or a dict into its columns. An array or a Series is one column."""
    if table is None:
        return []
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        names = list(table if isinstance(table, Mapping) else table.columns)
        return [_column(str(n), table[n]) for n in names]
    name = getattr(table, "name", None)
    return [_column(name if isinstance(name, str) and name else role, table)]


def _column(name: str, values: Any) -> Column:
    values = in_local_time(unmasked(values))
    try:
        cells = np.array(values, dtype=object if _is_text(values) else None)
    except ValueError:
        raise SourceError(f"The rows of {name!r} differ in length. Give one shape.") from None
    if cells.ndim == 0:
        raise SourceError(
            f"{name!r} is {values!r:.60}, but needs one row an observation. "
            "Pass an array or a frame; to read a file, use Data.read."
        )
    index = getattr(values, "index", None)
    width = int(np.prod(cells.shape[1:]))
    declared = str(getattr(values, "dtype", "")).lower().startswith(("categor", "enum"))
    labels = None if callable(index) else index  # a list's `index` is a method
    return Column(name, cells.reshape(len(cells), width), labels, declared)


def in_local_time(values: Any) -> Any:
    """A polars column without its time zone, as NumPy would be given the time in UTC."""
    has_zone = getattr(getattr(values, "dtype", None), "time_zone", None) is not None
    return values.dt.replace_time_zone(None) if has_zone else values


def _is_text(values: Any) -> bool:
    """NumPy would turn the numbers and NaNs in a list with text into text too."""
    return isinstance(values, list | tuple) and any(isinstance(cell, str) for cell in values)


def require_aligned(columns: Sequence[Column]) -> None:
    """Rows are matched by position, which is a mistake if one pandas column alone was sorted."""
    indexed = [column for column in columns if hasattr(column.labels, "symmetric_difference")]
    for column in indexed[1:]:
        first = indexed[0].labels
        if not first.equals(column.labels) and first.symmetric_difference(column.labels).empty:
            raise SourceError(
                f"{indexed[0].name!r} and {column.name!r} have the same index in different "
                "orders. Take both from one frame, or sort both by the index."
            )


def simplified(name: str) -> str:
    """A name without the case and spacing that people vary."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    # Unicode's category Z holds the spaces, and C the invisible characters.
    return "".join(c for c in folded if c != "_" and unicodedata.category(c)[0] not in "ZC")


def arranged(columns: Mapping[str, Array], wanted: Mapping[str, int], role: str) -> Array:
    """The columns side by side. Those named like a variable go to it, and the rest in order."""
    rest, named = dict(columns), {}
    for variable, size in wanted.items():
        alike = [name for name in rest if simplified(name) == simplified(variable)]
        if len(alike) == 1 and rest[alike[0]].shape[1] == size:
            named[variable] = rest.pop(alike[0])
    blocks = list(columns.values())
    have = sum(block.shape[1] for block in blocks)
    need = sum(wanted.values())
    if have != need:
        raise SourceError(
            f"The {role} have {have} columns ({', '.join(columns) or 'none'}), but the model needs "
            f"{need}, for {', '.join(wanted) or 'an Uncertain without depends_on'}. "
            "Give one column for each entry, in that order."
        )
    if not blocks:
        return np.zeros((0, 0))
    others = np.hstack([blocks[0][:, :0], *rest.values()])
    for variable, size in wanted.items():
        if variable not in named:
            named[variable], others = others[:, :size], others[:, size:]
    return np.hstack([named[variable] for variable in wanted])
