"""Array types, and small helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def dense(value: Any) -> Array:
    """`value` as a float array, whether it was a number, a list or a sparse matrix."""
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=float)


def magnitude(values: Array) -> float:
    """The root mean square of the largest column of `values`; 0 if there is none to measure."""
    rows = np.where(np.isfinite(values), values, 0.0).reshape(len(values), -1)
    return float((rows**2).sum(axis=0).max(initial=0.0) / len(rows)) ** 0.5


def show(values: Any) -> str:
    """An array on one short line, for messages."""
    text = np.array2string(
        np.asarray(values, dtype=float),
        threshold=12,
        separator=", ",
        formatter={"float_kind": lambda value: f"{value:.6g}"},
    )
    return " ".join(text.split())
