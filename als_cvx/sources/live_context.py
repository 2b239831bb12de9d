"""Context that comes batch by batch. A feature's default value says what kind it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from als_cvx.arrays import Mask
from als_cvx.errors import OptionError, suggestion
from als_cvx.sources.context import Cell, category_name, is_finite
from als_cvx.tables.columns import is_missing, simplified, unmasked

Cells = dict[str, list[Cell]]  # for each feature, one a row
TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}  # as a log's categories spell them


def by_name(context: Any) -> dict[str, Any]:
    """The entries of a dict or a named Series, or the columns of a frame."""
    if context is None:
        return {}
    if hasattr(context, "columns"):
        return {str(name): context[name] for name in context.columns}
    if isinstance(context, Mapping) or hasattr(context, "to_dict"):
        return {str(name): value for name, value in context.items()}
    raise OptionError(
        f"context= must name each feature, as in {{'heat': 0.5}}, and not be {context!r:.60}."
    )


def matched(context: Any, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The user's `context=`, under the names that the features have in `defaults`."""
    known, columns = {simplified(name): name for name in defaults}, {}
    for name, values in by_name(context).items():
        if simplified(name) not in known:
            remedy = "With a Live source and Auto, problem.start(context=...) names the features."
            remedy = suggestion(name, defaults) if known else remedy
            raise OptionError(f"The run has no context {name!r}. {remedy}")
        columns[known[simplified(name)]] = values
    return columns


def repeated(values: Mapping[str, Any], rows: int) -> Cells:
    """One value of each feature, for all rows."""
    return {name: [_cell(name, value, value)] * rows for name, value in values.items()}


def first_rows(context: Cells, rows: int) -> Cells:
    return {name: cells[:rows] for name, cells in context.items()}


def corrected(expected: Cells, columns: Mapping[str, Any], needed: Mask | None = None) -> Cells:
    """`expected`, with the `columns` in their place. Only rows that are `needed` are read."""
    context = dict(expected)
    for name, values in columns.items():
        old, new = expected[name], np.array(unmasked(values), dtype=object)
        if new.size != 1 and new.shape not in ((len(old),), (len(old), 1)):
            raise OptionError(
                f"The context {name!r} has the shape {new.shape}. Give one value for all rows, "
                f"or one for each of the {len(old)}."
            )
        new = np.resize(new, len(old))
        context[name] = [
            _cell(name, new[row], old[row]) if needed is None or needed[row] else old[row]
            for row in range(len(old))
        ]
    return context


def expected(
    context: Any, defaults: Mapping[str, Any], size: int | None, usual: int, available: int
) -> tuple[int, Cells]:
    """The rows of the batch that `ask(size)` gives, and the features that it was given for them.

    With no size, values that come one a row set it, and else it is the `usual` one. If fewer rows
    are `available`, they take the first values.
    """
    columns = matched(context, defaults)
    longest = max((np.array(values, dtype=object).size for values in columns.values()), default=1)
    wanted = size or (longest if longest > 1 else usual)
    rows = min(wanted, available)
    given_for = rows if longest in (1, rows) else wanted
    given = corrected(repeated({name: defaults[name] for name in columns}, given_for), columns)
    return rows, first_rows(given, rows)


def _cell(name: str, value: Any, like: Any) -> Cell:
    """`value` as a category if `like` is text, and else as a quantity."""
    if is_missing(value):
        raise OptionError(f"The context {name!r} lacks a value: it has {value!r}. Give one.")
    if isinstance(like, str):
        return category_name(value)
    if isinstance(value, str):
        value = TRUTHS.get(simplified(value), value)
    if not is_finite(value):
        raise OptionError(
            f"The context {name!r} must be a number, not {value!r}. For categories, give it text "
            "in problem.start(context=...)."
        )
    return float(value)
