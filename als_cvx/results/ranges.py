"""A 95% range for each entry of the best decision."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import suggestion
from als_cvx.modeling.layout import Layout
from als_cvx.results.optima import Optima
from als_cvx.results.peaks import rival_peaks, student_margin
from als_cvx.task.interface import Task

AT_EDGE = 1e-4  # of the scale: this near to an edge is at it
MOST_AT_EDGE = 1  # of the plausible optima; if there are more, the best may well lie beyond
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


def range_ends(task: Task, optima: Optima, answer: Array, bounds: Array) -> Array:
    """Student's interval for one more plausible optimum, and as much around each rival peak.

    It holds the `answer`, and keeps to the model's own `bounds`.
    """
    lattice, descent = task.space.lattice, optima.descent
    peaks = rival_peaks(task, optima, answer)
    centres = np.vstack([optima.decisions.mean(axis=0), peaks])
    margin = student_margin(optima.decisions)
    ends = np.array([centres.min(axis=0) - margin, centres.max(axis=0) + margin])

    # The draws say nothing of what lies beyond the edge of the fit, so only a bound ends that.
    for side, edge in enumerate(lattice.inward(descent.box)):
        own, rivals = (
            np.abs(points - edge) <= AT_EDGE * descent.scale for points in (optima.decisions, peaks)
        )
        ends[side] = np.where(
            (own.sum(axis=0) > MOST_AT_EDGE) | rivals.any(axis=0), bounds[side], ends[side]
        )

    ends = np.clip(ends, *bounds)
    finite = np.isfinite(ends)
    low, high = np.where(finite, lattice.nearest(np.where(finite, ends, answer)), ends)
    return np.array([np.minimum(low, answer), np.maximum(high, answer)])
