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
    rows = np.nan_to_num(values.reshape(len(values), -1), nan=0.0, posinf=0.0, neginf=0.0)
    return float(np.sqrt((rows**2).mean(axis=0).max())) if rows.size else 0.0


def show(values: Any) -> str:
    """An array on one short line, for messages."""
    text = np.array2string(
        np.asarray(values, dtype=float),
        threshold=12,
        separator=", ",
        formatter={"float_kind": lambda value: f"{value:.6g}"},
    )
    return " ".join(text.split())
