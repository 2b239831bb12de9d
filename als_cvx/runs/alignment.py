"""Puts reported pandas columns in the order of the rows that they belong to.

Rows are matched by position, so a column that was sorted on its way here would pair each outcome
with another row's decision. Its index shows that.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import SourceError, warn
from als_cvx.runs.decision_index import AS_IT_STANDS, rows_by_index
from als_cvx.tables.columns import floats

Columns = Mapping[str, Any]  # values with a row a draw, by the variable's name
SURELY_SORTED = 6  # distinct values, which are in order by chance once in 360 times


def aligned(columns: Columns) -> dict[str, Any]:
    """`columns`, with all that have the same labels in the order of the first of them."""
    result, leaders = dict(columns), list[tuple[str, Any]]()
    for name, values in columns.items():
        if (labels := _labels(values)) is None:
            continue
        alike = [(other, its) for other, its in leaders if set(its) == set(labels)]
        if not alike or len(alike[0][1]) != len(labels):
            leaders.append((name, labels))
            continue
        leader, its = alike[0]
        if labels.equals(its):
            continue
        if not labels.is_unique:
            raise SourceError(
                f"{leader} and {name} have the same index in different orders, and its labels "
                "repeat, so their rows cannot be matched. Take both from one frame."
            )
        result[name] = values.iloc[labels.get_indexer(its)]
    return result


def in_batch_order(
    decisions: Columns, outcomes: Columns, asked: Mapping[str, Array], rows: int
) -> dict[str, Any]:
    """The `decisions` and `outcomes` together, with row i of each for row i of the batch.

    `asked` has every decision of the batch, and each slice among the `decisions`.
    """
    columns = aligned({**decisions, **outcomes})
    columns = by_decision(columns, decisions, asked)
    indexes = {name: _labels(values) for name, values in columns.items()}
    for name, labels in indexes.items():
        if labels is None or len(labels) != rows or _runs_forwards(labels):
            continue
        with_it = [d for d in decisions if indexes[d] is not None and indexes[d].equals(labels)]
        order = np.asarray(labels.argsort()) if labels.is_unique else np.arange(rows)
        if with_it:  # the decisions in the same frame show which order is the batch's
            reorder = _fits_better(order, decisions[with_it[0]], asked[with_it[0]])
        else:
            reorder = _follows_index(name, columns[name], labels)
        if reorder:
            columns[name] = columns[name].iloc[order]
            for bare in (d for d in decisions if indexes[d] is None):
                if _fits_better(order, columns[bare], asked[bare]):  # it left the same frame
                    columns[bare] = floats(columns[bare])[order]
    return columns


def by_decision(columns: Columns, decisions: Columns, asked: Mapping[str, Array]) -> dict[str, Any]:
    """`columns`, with each whose index holds the decisions put in their order, as a bare array.

    Those are the decisions `asked`, or else the bare arrays among the `decisions` applied.
    """
    result = dict(columns)
    bare = {name: values for name, values in decisions.items() if _labels(values) is None}
    for name, values in columns.items():
        if (labels := _labels(values)) is None:
            continue
        if (order := rows_by_index(name, _levels(labels), asked, bare)) is None:
            continue
        result[name] = values.iloc[order].to_numpy(na_value=np.nan)
        for other in bare.keys() & asked.keys():
            if _fits_better(order, result[other], asked[other]):  # it was taken from that index
                result[other] = floats(result[other])[order]
    return result


def warn_if_sorted_alone(columns: Columns) -> None:
    """For rows that belong to no batch, where a bare array has no labels to match."""
    if all(_labels(values) is not None for values in columns.values()):
        return
    for name, values in columns.items():
        labels = _labels(values)
        if labels is not None and _was_sorted(values, labels):
            warn(
                f"{name} was sorted, and is matched by position with an array that has no index. "
                "If that was not sorted with it, pass both as columns of one frame."
            )


def _follows_index(name: str, values: Any, labels: Any) -> bool:
    """Whether an index that is out of order gives the batch's rows. Raises if it cannot be told."""
    count, numbered = len(labels), labels.dtype.kind in "iu" and labels.is_unique
    gapless = numbered and labels.max() - labels.min() == count - 1
    if gapless and labels.min() == 0:
        warn(
            f"The index of {name} reorders the batch's row numbers, and is followed. {AS_IT_STANDS}"
        )
        return True
    if _was_sorted(values, labels) or (gapless and not labels.is_monotonic_decreasing):
        raise SourceError(
            f"{name} seems to have been reordered, and its index does not say which row of the "
            f"batch each value belongs to. Put it back, as with .sort_index(). {AS_IT_STANDS}"
        )
    if any(_is_time(level) and _runs_backwards(level) for level in _levels(labels)):
        warn(
            f"The index of {name} runs from the newest to the oldest, and is ignored. If the batch "
            f"was run from the oldest on, its rows are mispaired: use .sort_index(). {AS_IT_STANDS}"
        )
    elif numbered or _is_time(labels) or any(map(_runs_backwards, _levels(labels))):
        warn(f"The index of {name} is out of order, and is ignored. {AS_IT_STANDS}")
    return False


def _runs_forwards(labels: Any) -> bool:
    return labels.is_monotonic_increasing and not any(map(_runs_backwards, _levels(labels)))


def _runs_backwards(level: Any) -> bool:
    """Whether its distinct labels fall. A few names may do so by chance."""
    distinct = level.unique()
    fewest = 2 if _is_time(level) or level.dtype.kind in "fiu" else SURELY_SORTED
    return len(distinct) >= fewest and distinct.is_monotonic_decreasing


def _is_time(level: Any) -> bool:
    return level.inferred_type.startswith(("date", "time", "period"))


def _levels(labels: Any) -> list[Any]:
    return [labels.get_level_values(level) for level in range(labels.nlevels)]


def _was_sorted(values: Any, labels: Any) -> bool:
    if values.ndim > 1 or labels.is_monotonic_increasing or values.dtype.kind not in "fiu":
        return False
    known = values.dropna()
    in_order = known.is_monotonic_increasing or known.is_monotonic_decreasing
    return bool(in_order and known.nunique() >= SURELY_SORTED)


def _fits_better(order: Indices, given: Any, asked: Array) -> bool:
    """Whether the `given` decisions are closer to those `asked` once they are put in `order`."""
    try:
        applied = floats(given).reshape(asked.shape)
    except (TypeError, ValueError):  # refused later, with a message
        return False
    return bool(np.nansum(np.abs(applied[order] - asked)) < np.nansum(np.abs(applied - asked)))


def _labels(values: Any) -> Any:
    """The index of a pandas Series or frame, and None for anything else."""
    return values.index if hasattr(values, "iloc") else None
