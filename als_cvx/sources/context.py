"""Observed features that move the outcome, but are not chosen."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.errors import OptionError, SourceError, suggestion, warn
from als_cvx.tables.columns import Column, in_local_time, simplified, unmasked
from als_cvx.tables.numerals import PADDED

FEW_CATEGORIES = 10
MOST_DISTINCT = 0.8  # of the rows: more categories than that, and than a few, only name the rows
NUMERIC_SHARE = 0.8  # of a column's distinct cells: with this many numbers, its text is a mistake
ROWS_PER_CODE = 4  # on average: a number that seldom repeats is a measurement
SHORT_CODE, LONG_CODE = 3, 5  # digits
ROUND_STEP = 5  # amounts that people set are multiples of this, and codes seldom all are
YEARS = range(1900, 2101)
_CODE_NAME = re.compile(
    r"(?i:(^|[\W_])(id|code|sku|ean|upc|zip|postcode|plz|no|nr|store|shop|site|branch|region"
    r"|product|item|article|category)\.?$)|[a-z](Id|ID|Code)$"
)


class Feature:
    """One column of context. `values` has each row's number, or its place in `categories`."""

    def __init__(self, column: Column, kept: Mask) -> None:
        self.name, cells = column.name, column.cells[kept, 0]
        self.categories: list[str] | None = None
        if not _is_categorical(column, cells):
            self.values: Array = column.numbers()[kept, 0]
            _warn_of_codes(self.name, self.values)
            return
        names = _category_names(cells.tolist())
        self.categories = sorted(set(names.values()))
        if len(self.categories) > max(MOST_DISTINCT * len(cells), FEW_CATEGORIES):
            raise SourceError(
                f"The context {self.name!r} has {len(self.categories)} categories in {len(cells)} "
                f"rows, such as {self.categories[0]!r}, so it only names the rows. Leave it out, "
                "or group them. If they are amounts, and not codes, pass them as numbers."
            )
        places = {name: place for place, name in enumerate(self.categories)}
        self.values = np.array([places[names[cell]] for cell in cells.tolist()], dtype=float)

    def checked(self, value: Any) -> float:
        """`value` in the form of `values`."""
        if self.categories is not None:
            name = _category(value)
            for key in (_folded, simplified, _unpadded):
                alike = [i for i, known in enumerate(self.categories) if key(known) == key(name)]
                if len(alike) == 1:
                    return alike[0]
            raise SourceError(
                f"The context {self.name!r} was never {value!r} in the data. "
                + suggestion(value, self.categories)
            )
        if not (_is_number(value) and np.isfinite(float(value))):
            raise OptionError(f"The context {self.name!r} must be a number, not {value!r}.")
        return float(value)

    def encoded(self, values: Array, bayesian: bool) -> Array:
        """Columns to regress on: the number itself, or indicators of the categories."""
        if self.categories is None:
            return values[:, None]
        count = len(self.categories)
        return (values[:, None] == np.arange(first_marked(count, bayesian), count)).astype(float)


def first_marked(categories: int, bayesian: bool) -> int:
    """The first of them that has an indicator.

    Least squares needs one without. A prior that expects few effects would hide how that differs.
    """
    return 0 if bayesian and categories > 2 else 1


def _category(cell: Any) -> str:
    """A code has the same name whether it came as 3 or as 3.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return str(cell).strip()


def _folded(name: str) -> str:
    """Without case, a final period or spacing, except between digits: "1 12" is not "11 2"."""
    return "_".join(map(simplified, re.split(r"_|(?<=\d)\s+(?=\d)", name.rstrip("."))))


def _unpadded(name: str) -> str:
    """The code 00123 is found by 123 too, since programs drop its zeros."""
    return name.lstrip("0") if name.isdigit() else name


def _category_names(cells: list[Any]) -> dict[Any, str]:
    """Each distinct cell's category, under the commonest of its spellings."""
    uses = Counter(cells)
    spellings: dict[str, str] = {}
    for cell in sorted(uses, key=lambda cell: (-uses[cell], _category(cell))):
        spellings.setdefault(_folded(_category(cell)), _category(cell))
    return {cell: spellings[_folded(_category(cell))] for cell in uses}


def _warn_of_codes(name: str, values: Array) -> None:
    if (values < 0).any() or (values % 1).any():
        return
    distinct = np.unique(values)
    repeats = 1 < len(distinct) <= len(values) / ROWS_PER_CODE
    if repeats and (_CODE_NAME.search(name.strip()) or _look_like_codes(distinct)):
        warn(
            f"The context {name!r} is read as a quantity, but {distinct[0]:.0f} and "
            f"{distinct[-1]:.0f} look like codes. If they are, pass categories=[{name!r}] to "
            "Data.read, or give Data the column as text."
        )


def _look_like_codes(distinct: Array) -> bool:
    """Whether sorted whole numbers are long or few, and neither years nor round amounts."""
    low, high = int(distinct[0]), int(distinct[-1])
    if (low in YEARS and high in YEARS) or not (distinct % ROUND_STEP).any():
        return False
    if len(distinct) <= FEW_CATEGORIES:
        return len(str(low)) >= SHORT_CODE
    return len(str(low)) == len(str(high)) >= LONG_CODE


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _is_categorical(column: Column, cells: Any) -> bool:
    """Text is a category, unless most but not all of it is numbers: the rest are mistakes."""
    if column.categorical or cells.dtype.kind == "b":
        return True
    if cells.dtype.kind not in "OUS":
        return False
    distinct = set(cells.tolist())
    if any(isinstance(cell, str) and PADDED.fullmatch(cell) for cell in distinct):
        return True
    numbers = sum(map(_is_number, distinct))
    if numbers == len(distinct):
        return all(isinstance(cell, str | bool | np.bool_) for cell in distinct)
    return numbers < NUMERIC_SHARE * len(distinct)


def split(columns: Sequence[Column]) -> list[Column]:
    """One column for each feature, where an array held several."""
    features = []
    for column in columns:
        width = column.cells.shape[1]
        if width == 1:
            features.append(column)
            continue
        for j in range(width):
            features.append(
                Column(f"{column.name}[{j}]", column.cells[:, j : j + 1], column.labels)
            )
    return features


def named_values(context: Any, names: Sequence[str]) -> dict[str, Any]:
    """The user's `context=` as a value for each of `names`."""
    if not names:
        if context is not None:
            raise OptionError("context= needs a Data source with context, or a Live one. Drop it.")
        return {}
    if context is None:
        raise OptionError(
            f"The data has the context {list(names)}. Say which to decide for, as in "
            f"context={{{names[0]!r}: ...}}."
        )
    known = {simplified(name): name for name in names}
    result = {}
    for key, value in _as_mapping(context, names).items():
        if simplified(str(key)) not in known:
            raise OptionError(f"The data has no context {key!r}. {suggestion(key, names)}")
        array = np.asarray(in_local_time(unmasked(value)))
        if array.size != 1:
            raise OptionError(f"The context {key!r} takes one value. Solve once for each.")
        plain = _objects(array).item()  # a saved run keeps it as JSON
        plain = plain if isinstance(plain, int | float) else str(plain)
        result[known[simplified(str(key))]] = plain
    if lacking := [name for name in names if name not in result]:
        raise OptionError(f"context= lacks a value for {lacking}. Give one for each feature.")
    return result


def _objects(values: Any) -> Any:
    """As Python's own values. NumPy would turn dates in nanoseconds into whole numbers."""
    if isinstance(values, list | tuple):
        return np.array(values, dtype=object)
    array = np.asarray(values)
    return (array.astype("datetime64[D]") if array.dtype.kind == "M" else array).astype(object)


def _as_mapping(context: Any, names: Sequence[str]) -> Mapping[Any, Any]:
    """From a frame, a Series with names, a dict, or values in the order of `names`."""
    if hasattr(context, "columns"):
        return {name: context[name] for name in context.columns}
    if hasattr(context, "to_dict") and all(isinstance(key, str) for key in context.index):
        return context.to_dict()
    if isinstance(context, Mapping):
        return context
    values = _objects(unmasked(context)).ravel()
    if len(values) != len(names):
        raise OptionError(f"context= needs one value for each of {list(names)}, not {context!r}.")
    return dict(zip(names, values, strict=True))
