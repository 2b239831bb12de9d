"""Array types, and small helpers that every layer uses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

MOST_SHOWN = 12  # entries, beyond which a message abbreviates an array
BLOCK = 4_000_000  # numbers that are worked on at once, where the whole would fill the memory


def dense(value: Any) -> Array:
    """`value` as a float array, whether it was a number, a list or a sparse matrix."""
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=float)


def magnitudes(values: Array) -> Array:
    """The root mean square of each column of `values`, to which NaN and infinity add nothing."""
    rows = np.where(np.isfinite(values), values, 0.0).reshape(len(values), -1)
    return np.sqrt((rows**2).sum(axis=0) / len(rows))


def integral(values: Array) -> Mask:
    """The columns that hold only whole numbers."""
    return np.asarray((values % 1 == 0).all(axis=0))


def inside(points: Array, box: Array) -> Mask:
    """The rows of `points` that lie between the two rows of `box`."""
    return np.asarray(((points >= box[0]) & (points <= box[1])).all(axis=1))


def show(values: Any) -> str:
    """An array on one short line, for messages."""
    text = np.array2string(
        np.asarray(values, dtype=float),
        threshold=MOST_SHOWN,
        separator=", ",
        formatter={"float_kind": lambda value: f"{value:.6g}"},
    )
    return " ".join(text.split())


def evenly(count: int, most: int) -> Indices:
    """At most `most` of `count` rows, spread evenly."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.intp)


def blocks(count: int, width: int) -> list[slice]:
    """Divides `count` rows of `width` numbers into as few blocks as will do, but at least one."""
    step = max(BLOCK // max(width, 1), 1)
    return [slice(first, min(first + step, count)) for first in range(0, max(count, 1), step)]


def along_axes(point: Array, axes: Indices, steps: Array, width: int) -> Iterator[Array]:
    """In blocks, a row for each of `axes`: `point`, moved along that axis by its step.

    `width` is how many numbers the caller makes of each row.
    """
    for part in blocks(len(axes), width):
        points = np.tile(point, (len(axes[part]), 1))
        points[np.arange(len(points)), axes[part]] += steps[part]
        yield points
