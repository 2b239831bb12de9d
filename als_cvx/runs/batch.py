"""The decisions that a run wants outcomes for."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import OptionError, suggestion
from als_cvx.modeling.copying import first_id
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.slices import Slice
from als_cvx.storage.journal import Pending


class Batch:
    """`batch[variable]`, or `batch["name"]`, has one row a draw. `len(batch)` counts them."""

    def __init__(
        self, layout: Layout, pending: Pending, seed: int, first_row: int, pairs: int
    ) -> None:
        self._layout, self._decisions = layout, pending.asked
        self._pending = replace(pending, drawn={}, count=0)  # as it was asked
        self._seed, self._first_row, self._pairs = seed, first_row, pairs

    def __len__(self) -> int:
        return len(self._decisions)

    def __getitem__(self, variable: cp.Expression | str) -> Array:
        entries = find_slice(self._layout, variable).coordinates(self._layout)
        return self._decisions.take(entries, axis=1)

    def __repr__(self) -> str:
        return f"Batch({len(self)} rows of {', '.join(self._layout.names())})"

    def __deepcopy__(self, memo: object) -> "Batch":
        return self  # it never changes, and it knows the copies of its variables

    def _same_as(self, other: "Batch") -> bool:
        same_place = (self._seed, self._first_row) == (other._seed, other._first_row)
        return same_place and np.array_equal(self._decisions, other._decisions)

    def _noise(self, replays: bool) -> Indices:
        """A number for each row's noise, unique in the run except within a replayed pair."""
        rows = np.arange(len(self))
        if replays:
            rows[1 : 2 * self._pairs : 2] -= 1
        return self._first_row + rows


def find(layout: Layout, key: object, role: str) -> cp.Variable:
    """The variable of `layout` that is `key` or its copy, or has it as its name."""
    if (variable := _counterpart(layout, key)) is not None:
        return variable
    if isinstance(key, str) and key in layout.names():
        return layout.variables[layout.names().index(key)]
    raise OptionError(f"{key} is not among this model's {role}. {suggestion(key, layout.names())}")


def find_slice(decisions: Layout, key: object) -> Slice:
    """The entries that `key` stands for: a decision, its name, or a slice of it."""
    one = Slice.of(key)
    if one is not None and (variable := _counterpart(decisions, one.variable)) is not None:
        return Slice(variable, one.entries)
    return Slice.whole(find(decisions, key, "decisions"))


def _counterpart(layout: Layout, key: object) -> cp.Variable | None:
    if not isinstance(key, cp.Variable):
        return None
    if key in layout:
        return key
    return next((own for own in layout if first_id(own) == first_id(key)), None)
