"""Observed features that move the outcome, but are not chosen."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.errors import OptionError, SourceError, suggestion
from als_cvx.sources.columns import Column, simplified


class Feature:
    """One column of context: a number, or a category that becomes one indicator for each kind."""

    def __init__(self, column: Column, kept: Mask) -> None:
        self.name, cells = column.name, column.cells[kept, 0]
        self.categories: list[str] | None = None
        if not _is_categorical(column, cells):
            self.values: Array = column.numbers()[kept]
            return
        names, codes = np.unique([_category(cell) for cell in cells], return_inverse=True)
        if len(names) > 100:
            raise SourceError(
                f"The context {self.name!r} has {len(names)} categories. Group them into at most "
                "100, or pass the column as numbers."
            )
        self.categories = names.tolist()
        self.values = (codes[:, None] == np.arange(1, len(names))).astype(np.float32)

    def encode(self, value: Any) -> Array:
        if self.categories is not None:
            if _category(value) not in self.categories:
                raise SourceError(
                    f"The context {self.name!r} was never {value!r} in the data. "
                    + suggestion(value, self.categories)
                )
            return np.eye(len(self.categories))[self.categories.index(_category(value)), 1:]
        try:
            if np.isfinite(number := float(value)):
                return np.array([number])
        except (TypeError, ValueError):
            pass
        raise OptionError(f"The context {self.name!r} must be a number, not {value!r}.")

    def outside(self, value: Any) -> str | None:
        """A warning, if the data has no context like `value`."""
        if self.categories is not None or self.values.min() <= float(value) <= self.values.max():
            return None
        return (
            f"The context {self.name!r} = {float(value):g} is outside the data, which runs from "
            f"{self.values.min():g} to {self.values.max():g}. The nearest end is used in its place."
        )


def _category(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def _is_categorical(column: Column, cells: Any) -> bool:
    """Text is a category, unless most of it is numbers: then the rest are mistakes."""
    if column.categorical or cells.dtype.kind == "b":
        return True
    if cells.dtype.kind not in "OUS":
        return False
    return bool(np.mean([isinstance(cell, str | bool | np.bool_) for cell in cells]) > 0.5)


def split(columns: Sequence[Column]) -> list[Column]:
    """One column for each feature, where an array held several."""
    return [
        Column(f"{c.name}[{j}]", c.cells[:, j : j + 1], c.labels) if c.cells.shape[1] > 1 else c
        for c in columns
        for j in range(c.cells.shape[1])
    ]


def named_values(context: Any, names: Sequence[str]) -> dict[str, Any]:
    """The user's `context=` as a value for each of `names`."""
    if not names:
        if context is not None:
            raise OptionError("context= needs a Data source with context. Drop it, or add that.")
        return {}
    if context is None:
        raise OptionError(
            f"The data has the context {list(names)}. Say which to decide for, as in "
            f"context={{{names[0]!r}: ...}}."
        )
    if hasattr(context, "columns"):
        context = {name: np.asarray(context[name]) for name in context.columns}
    elif hasattr(context, "to_dict") and all(isinstance(key, str) for key in context.index):
        context = context.to_dict()
    if not isinstance(context, Mapping):
        values = np.array(context, dtype=object).ravel()
        if len(values) != len(names):
            raise OptionError(
                f"context= needs one value for each of {list(names)}, not {context!r}."
            )
        context = dict(zip(names, values, strict=True))
    known, result = {simplified(name): name for name in names}, {}
    for key, value in context.items():
        if simplified(str(key)) not in known:
            raise OptionError(f"The data has no context {key!r}. {suggestion(key, names)}")
        if np.size(value) != 1:
            raise OptionError(f"The context {key!r} takes one value. Solve once for each.")
        result[known[simplified(str(key))]] = np.asarray(value).item()
    if lacking := [name for name in names if name not in result]:
        raise OptionError(f"context= lacks a value for {lacking}. Give one for each feature.")
    return result
