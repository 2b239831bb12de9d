"""Several cvxpy variables as one flat vector."""

from collections import Counter
from collections.abc import Iterable, Iterator

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Array, Indices, dense, show
from als_cvx.errors import ModelError
from als_cvx.modeling.cvxpy_internals import set_unchecked, sparse_entries


class Layout:
    """Places variables end to end, each in NumPy's row-major order."""

    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self.variables = list(variables)
        ends = np.cumsum([0] + [v.size for v in self.variables]).tolist()
        self.size: int = ends[-1]
        self._slices = {v.id: slice(ends[i], ends[i + 1]) for i, v in enumerate(self.variables)}

    def __iter__(self) -> Iterator[cp.Variable]:
        return iter(self.variables)

    def __contains__(self, variable: object) -> bool:
        return isinstance(variable, cp.Variable) and variable.id in self._slices

    def __getitem__(self, variable: cp.Variable) -> slice:
        return self._slices[variable.id]

    def indices(self, variables: Iterable[cp.Variable]) -> Indices:
        flat = np.arange(self.size)
        return np.concatenate([flat[:0], *(flat[self[v]] for v in variables)])

    def part(self, flat: Array, variable: cp.Variable) -> Array:
        """`variable`'s entries of `flat` in its own shape, behind any leading axes."""
        return flat[..., self[variable]].reshape(flat.shape[:-1] + variable.shape)

    def values(self) -> Array:
        """The variables' present values as a flat vector, with NaN where one has none."""
        flat = np.full(self.size, np.nan)
        for variable in self:
            value = variable.value if sparse_entries(variable) is None else variable.value_sparse
            if value is None:
                continue
            if not np.isfinite(dense(value)).all():
                raise ModelError(f"{variable} has a value that is not finite. Set it to None.")
            flat[self[variable]] = dense(value).ravel()
        return flat

    def assign(self, flat: Array | None) -> None:
        """Gives each variable its part of `flat`, or no value."""
        for variable in self:
            if flat is None:
                set_unchecked(variable, None)
            elif sparse_entries(variable) is not None:
                set_unchecked(variable, self.part(flat, variable))
            elif {type(variable.attributes[kind]) for kind in ("integer", "boolean")} != {bool}:
                # cvxpy's `project` and its check of a value take a list of indices for rows.
                set_unchecked(variable, self.part(flat, variable).copy())
            else:
                variable.value = variable.project(self.part(flat, variable).copy())

    def names(self, taken: Iterable[str] = ()) -> list[str]:
        """The variables' names, numbered where they would clash."""
        count = Counter([*taken, *(v.name() for v in self)])
        return [v.name() if count[v.name()] == 1 else f"{v.name()}_{i}" for i, v in enumerate(self)]

    def name_of(self, variable: cp.Variable) -> str:
        return self.names()[list(self._slices).index(variable.id)]

    def entry_names(self) -> list[str]:
        return [
            name + (str(list(index)) if v.shape else "")
            for name, v in zip(self.names(), self, strict=True)
            for index in np.ndindex(v.shape)
        ]

    def describe(self, flat: Array) -> str:
        return ", ".join(f"{v.name()} = {show(self.part(flat, v))}" for v in self)
