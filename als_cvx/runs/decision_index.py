"""Matches rows to a batch by a pandas index that holds the decisions, as groupby leaves it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import SourceError, warn
from als_cvx.tables.columns import floats, simplified

AS_IT_STANDS = "If its rows are in the order asked, pass its .to_numpy()."
ROUNDING = 0.02  # of a decision's range: how far rounding may have moved it in an index
Entries = list[tuple[str, Array]]  # each entry of each decision, under the decision's name


def rows_by_index(
    name: str, levels: list[Any], asked: Mapping[str, Any], applied: Mapping[str, Any]
) -> Indices | None:
    """For each decision, its row in the column `name`. None if the index holds no decisions."""
    for decisions in (asked, applied):
        entries = _entries(decisions)
        found = [(level, _entry_in(level, entries)) for level in levels]
        matches = [(level, *entry) for level, entry in found if entry is not None]
        if matches:
            return _order(name, matches, entries)
    names = {simplified(decision) for decision in [*asked, *applied]}
    for level in levels:
        if simplified(str(level.name)) in names and not _keeps_order(level, asked):
            raise SourceError(
                f"{name} is indexed by {level.name}, but not by the values in the batch, so its "
                "rows cannot be matched. Give one row a draw, even where a decision repeats, and "
                f"any values that differ from those asked in decisions=. {AS_IT_STANDS}"
            )
    return None


def _order(name: str, matches: list[tuple[Any, str, Array]], entries: Entries) -> Indices | None:
    keys = [values for _, _, values in matches]
    theirs = np.column_stack([level.to_numpy(float) for level, _, _ in matches])
    mine = np.column_stack([_snapped(*pair) for pair in zip(keys, theirs.T, strict=True)])
    if np.array_equal(mine, theirs):
        order = np.arange(len(mine))
    else:
        order = np.lexsort(theirs.T)[np.argsort(np.lexsort(mine.T))]
    is_moved = (order != np.arange(len(order))).any()
    if not any(_is_meant(level, decision) for level, decision, _ in matches):
        if is_moved:
            warn(
                f"The index of {name} holds the values of {matches[0][1]} in another order, and "
                f"is ignored. To match rows by it, name it {matches[0][1]!r}. {AS_IT_STANDS}"
            )
        return None
    exact, whole = np.column_stack(keys), np.column_stack([values for _, values in entries])
    tells_apart = len(np.unique(exact, axis=0)) == len(np.unique(whole, axis=0))
    if is_moved and not (tells_apart and np.array_equal(theirs[order], mine)):
        raise SourceError(
            f"{name} was reordered by {matches[0][1]}, which does not say which row of the batch "
            f"each value belongs to. Index it by the batch's row numbers. {AS_IT_STANDS}"
        )
    return order


def _entries(decisions: Mapping[str, Any]) -> Entries:
    entries = []
    for name, values in decisions.items():
        with suppress(TypeError, ValueError):  # refused later, with a message
            table = floats(values).reshape(len(values), -1)
            entries += [(name, column) for column in table.T]
    return entries


def _entry_in(level: Any, entries: Entries) -> tuple[str, Array] | None:
    """The entry whose values `level` holds, in any order and perhaps rounded."""
    if level.dtype.kind not in "fiu" or _is_row_count(level):
        return None
    labels, best, least = np.sort(level.to_numpy(float)), None, np.inf
    for name, values in entries:
        if len(values) != len(labels):
            continue
        gap = np.abs(np.sort(values) - labels).max()
        slack = ROUNDING * np.ptp(values) if _is_meant(level, name) else 0
        if gap <= slack and gap < least:
            best, least = (name, values), gap
    return best


def _is_row_count(level: Any) -> bool:
    return level.name is None and type(level).__name__ == "RangeIndex"


def _is_meant(level: Any, decision: str) -> bool:
    """Whole numbers, such as weeks, may equal a decision's values by chance."""
    return level.dtype.kind == "f" or simplified(decision) in simplified(str(level.name or ""))


def _snapped(values: Array, labels: Array) -> Array:
    """Each of `values` as the label of its rank."""
    return np.sort(labels)[np.argsort(np.argsort(values, kind="stable"))]


def _keeps_order(level: Any, asked: Mapping[str, Any]) -> bool:
    """Whether its labels rise with a decision, row by row, as coarsely rounded values do."""
    if level.dtype.kind not in "fiu":
        return False
    labels = level.to_numpy(float)
    columns = [values for _, values in _entries(asked) if len(values) == len(labels)]
    return any(np.array_equal(_snapped(values, labels), labels) for values in columns)
