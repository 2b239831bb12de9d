"""Some entries of a Variable, as `depends_on` may name them."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Indices
from als_cvx.modeling.cvxpy_internals import index, special_index
from als_cvx.modeling.layout import Layout


@dataclass(frozen=True, eq=False)
class Slice:
    """`entries` has the slice's shape, and holds row-major positions in `variable`."""

    variable: cp.Variable
    entries: Indices

    @staticmethod
    def whole(variable: cp.Variable) -> "Slice":
        return Slice(variable, np.arange(variable.size).reshape(variable.shape))

    @staticmethod
    def of(expr: Any) -> "Slice | None":
        """None unless `expr` is a Variable, indexed any number of times."""
        if isinstance(expr, cp.Variable):
            return Slice.whole(expr)
        if isinstance(expr, index | special_index) and (outer := Slice.of(expr.args[0])):
            entries = np.asarray(expr.numeric([outer.entries]), np.intp)
            return Slice(outer.variable, entries.reshape(expr.shape))
        return None

    @property
    def key(self) -> tuple[int, tuple[int, ...], bytes]:
        """The same for two mentions of one slice."""
        return self.variable.id, self.entries.shape, self.entries.tobytes()

    @property
    def is_whole(self) -> bool:
        same_shape = self.entries.shape == self.variable.shape
        return same_shape and np.array_equal(self.entries.ravel(), np.arange(self.variable.size))

    def coordinates(self, layout: Layout) -> Indices:
        """Where its entries lie in `layout`, in its own shape."""
        return np.asarray(layout[self.variable].start + self.entries)

    def name(self, layout: Layout) -> str:
        """As it would be written, such as `price[:3]`. cvxpy's own name leaves out any step."""
        name = layout.name_of(self.variable)
        if self.is_whole or not self.variable.shape:
            return name
        shape = self.variable.shape
        by_axis = [axis.tolist() for axis in np.unravel_index(self.entries.ravel(), shape)]
        distinct = [list(dict.fromkeys(axis)) for axis in by_axis]
        block = np.ravel_multi_index(np.ix_(*distinct), shape)
        if not np.array_equal(block.ravel(), self.entries.ravel()):
            return f"{name}{by_axis}"
        keeps_axes = self.entries.ndim == len(shape)
        words = [_range(*pair, keeps_axes) for pair in zip(distinct, shape, strict=True)]
        return f"{name}[{', '.join(words)}]"


def _range(positions: list[int], length: int, keeps_axis: bool) -> str:
    first, stop = positions[0], positions[-1] + 1
    if len(positions) == 1 and not keeps_axis:
        return str(first)
    if positions != list(range(first, stop)):
        return str(positions)
    return f"{first or ''}:{stop if stop < length else ''}"
