"""A 95% range for each entry of the best decision."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp

from als_cvx.arrays import Array
from als_cvx.errors import suggestion
from als_cvx.modeling.layout import Layout

NO_RANGES = "An infeasible or unbounded problem has no best decision."


class Ranges(Mapping[Any, tuple[Any, Any]]):
    """`ranges[variable]`, or `ranges["name"]`, is `(low, high)`, each in the variable's shape."""

    def __init__(self, layout: Layout | None = None, ends: Array | None = None) -> None:
        self._variables: dict[str, cp.Variable] = {}
        self._ends: dict[str, tuple[Any, Any]] = {}
        if layout is not None and ends is not None:
            for name, variable in zip(layout.names(), layout, strict=True):
                both = layout.part(ends, variable)
                low, high = both.copy() if variable.shape else both.tolist()
                self._variables[name], self._ends[name] = variable, (low, high)

    def __getitem__(self, key: Any) -> tuple[Any, Any]:
        name = key
        if isinstance(key, cp.Expression):
            # A result that was copied on its own holds copies, which only the name can match.
            same = (name for name, variable in self._variables.items() if variable is key)
            name = next(same, key.name())
        if name not in self._ends:
            known = suggestion(name, self._ends) if self._ends else NO_RANGES
            raise KeyError(f"There is no range for {name}. {known}")
        return self._ends[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._ends)

    def __len__(self) -> int:
        return len(self._ends)

    def __repr__(self) -> str:
        return repr(self._ends)
