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

Cell = float | str  # a quantity, or the name of a category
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


class Quantity:
    """A numeric feature. `values` has each row's number."""

    categories = None

    def __init__(self, name: str, values: Array) -> None:
        self.name, self.values = name, values
        self._low, self._high = float(values.min()), float(values.max())

    def checked(self, value: Any) -> float:
        """`value` in the form of `values`."""
        if not is_finite(value):
            raise OptionError(f"The context {self.name!r} must be a number, not {value!r}.")
        return float(value)

    def encoded(self, values: Array, bayesian: bool) -> Array:
        """What to regress on, for rows that have these `values`."""
        return values[:, None]

    def columns(self) -> dict[str, Array]:
        """Its own rows `encoded`, by name. There are none until it has varied."""
        return {self.name: self.values} if self._low < self._high else {}

    def position(self, value: Any) -> list[float]:
        """Where `value` lies along the `columns`."""
        return [self.nearest(value)] if self._low < self._high else []

    def nearest(self, value: float) -> float:
        return float(np.clip(value, self._low, self._high))

    def anchors(self, default: Any) -> list[Cell]:
        """A few values that stand for all."""
        return sorted({self._low, self.nearest(default), self._high})

    def shares(self, cells: Sequence[Cell], anchors: Sequence[Cell]) -> Array:
        """The weight of each of the `anchors` in each of the `cells`."""
        values, knots = np.array(cells, dtype=float), np.array(anchors, dtype=float)
        return np.column_stack([np.interp(values, knots, one) for one in np.eye(len(knots))])

    def doubt(self, value: Any, logged: bool = False) -> str | None:
        """Why the rows cannot speak for `value`, if they cannot."""
        if self._low <= value <= self._high:
            return None
        rows = "the data, which runs" if logged else "the draws, which run"
        return (
            f"The context {self.name!r} = {value:g} is outside {rows} from "
            f"{self._low:g} to {self._high:g}. The nearest end is used in its place."
        )


class Categories:
    """A feature with the methods of `Quantity`. `values` has each row's place in `categories`."""

    MOST_ANCHORS = 12

    def __init__(self, name: str, cells: Sequence[Any], categories: list[str]) -> None:
        self.name, self.categories = name, categories
        self._places = {_folded(one): place for place, one in enumerate(categories)}
        places = {cell: self._places[_folded(cell)] for cell in dict.fromkeys(cells)}
        self.values: Array = np.array([places[cell] for cell in cells], dtype=float)

    def checked(self, value: Any) -> float:
        name = category_name(value)
        for key in (_folded, simplified, _unpadded):
            alike = [i for i, known in enumerate(self.categories) if key(known) == key(name)]
            if len(alike) == 1:
                return alike[0]
        raise SourceError(
            f"The context {self.name!r} was never {value!r} in the data. "
            + suggestion(value, self.categories)
        )

    def encoded(self, values: Array, bayesian: bool) -> Array:
        return (values[:, None] == np.array(self._marked(bayesian))).astype(float)

    def columns(self) -> dict[str, Array]:
        names = [f"{self.name}={key}" for key in self._places]
        return {names[i]: (self.values == i).astype(float) for i in self._marked()}

    def position(self, value: Any) -> list[float]:
        """A category that no row has is taken for the average of the others."""
        own = self._places.get(_folded(value))
        return [1 / len(self._places) if own is None else float(i == own) for i in self._marked()]

    def anchors(self, default: Any) -> list[Cell]:
        commonest = Counter(self.values.tolist()).most_common(self.MOST_ANCHORS)
        return [self.categories[int(place)] for place, _ in commonest]

    def shares(self, cells: Sequence[Cell], anchors: Sequence[Cell]) -> Array:
        keys = [list(map(_folded, some)) for some in (cells, anchors)]
        return (np.array(keys[0])[:, None] == np.array(keys[1])).astype(float)

    def doubt(self, value: Any) -> str | None:
        if _folded(value) in self._places:
            return None
        return (
            f"No draw has had the context {self.name!r} = {value!r}, so the average of the other "
            f"categories is used in its place. {suggestion(value, self.categories)}"
        )

    def _marked(self, bayesian: bool = True) -> range:
        """The places that have an indicator.

        Least squares needs one without. A prior that expects few effects would hide how it differs.
        """
        return range(0 if bayesian and len(self.categories) > 2 else 1, len(self.categories))


Feature = Quantity | Categories


def drawn_feature(name: str, cells: Sequence[Cell]) -> Feature:
    """That of a live run. Its categories are in the order that they came in."""
    if not isinstance(cells[0], str):
        return Quantity(name, np.array(cells, dtype=float))
    spellings = {_folded(cell): str(cell) for cell in dict.fromkeys(cells)}
    return Categories(name, cells, list(spellings.values()))


def logged_feature(column: Column, kept: Mask) -> Feature:
    """Its categories are in alphabetical order, each under the commonest of its spellings."""
    name, cells = column.name, column.cells[kept, 0]
    if not _is_categorical(column, cells):
        values = column.numbers()[kept, 0]
        _warn_of_codes(name, values)
        return Quantity(name, values)
    uses = Counter(cells.tolist())
    spellings: dict[str, str] = {}
    for cell in sorted(uses, key=lambda cell: (-uses[cell], category_name(cell))):
        spellings.setdefault(_folded(cell), category_name(cell))
    categories = sorted(spellings.values())
    if len(categories) > max(MOST_DISTINCT * len(cells), FEW_CATEGORIES):
        raise SourceError(
            f"The context {name!r} has {len(categories)} categories in {len(cells)} "
            f"rows, such as {categories[0]!r}, so it only names the rows. Leave it out, "
            "or group them. If they are amounts, and not codes, pass them as numbers."
        )
    return Categories(name, cells.tolist(), categories)


def category_name(cell: Any) -> str:
    """A code has the same name whether it came as 3 or as 3.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return str(cell).strip()


def _folded(cell: Any) -> str:
    """Without case, a final period or spacing, except between digits: "1 12" is not "11 2"."""
    words = re.split(r"_|(?<=\d)\s+(?=\d)", category_name(cell).rstrip("."))
    return "_".join(map(simplified, words))


def _unpadded(name: str) -> str:
    """The code 00123 is found by 123 too, since programs drop its zeros."""
    return name.lstrip("0") if name.isdigit() else name


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def is_finite(cell: Any) -> bool:
    return _is_number(cell) and bool(np.isfinite(float(cell)))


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
