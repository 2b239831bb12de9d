"""Leaves the totals out of columns that came from frames or arrays."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.tables.columns import Column
from als_cvx.tables.totals import Layout, find_totals, listed


def observed_rows(outcomes: Sequence[Column], others: Sequence[Column]) -> Mask:
    """The rows that are not totals, such as a pivot table's margins. Warns of those."""
    columns = [*outcomes, *others]
    index = next((column.labels for column in columns if column.labels is not None), None)
    has_gaps = np.any([column.missing() for column in columns], axis=0)
    numbers = list(_numbers(outcomes))
    if not numbers:
        return np.ones(len(has_gaps), dtype=bool)

    def name(rows: Indices) -> str:
        labels = rows if index is None else index[rows]
        return f"the data, in {listed([repr(label) for label in labels.tolist()])}"

    quantities = _numbers([column for column in others if not column.categorical])
    return ~find_totals(numbers, list(quantities), Layout(_labels(index, others), has_gaps), name)


def _labels(index: Any, columns: Sequence[Column]) -> list[str]:
    """From an index of text, or else from the first column of text."""
    if index is not None and index.dtype.kind == "O":
        return [str(label[0] if isinstance(label, tuple) else label) for label in index.tolist()]
    texts = (column.cells[:, 0] for column in columns if column.cells.dtype.kind in "OU")
    return [str(cell).strip() for cell in next(texts, ())]


def _numbers(columns: Sequence[Column]) -> Iterator[Array]:
    """Each column that holds numbers, with NaN for any other cell, such as a total's label."""
    for column in columns:
        for cells in column.cells.T:
            if cells.dtype.kind in "fiu":
                yield cells.astype(float, copy=False)
            elif cells.dtype.kind == "O":
                values = np.array([_number(cell) for cell in cells], dtype=float)
                if not np.isnan(values).all():
                    yield values


def _number(cell: Any) -> float:
    try:
        return np.nan if isinstance(cell, str) else float(cell)
    except (TypeError, ValueError):
        return np.nan
