"""A fixed data set: a log of past decisions and what came of them."""

import warnings
from typing import Any

import numpy as np

from als_cvx.errors import SourceError
from als_cvx.sources.base import Source
from als_cvx.sources.columns import columns_of
from als_cvx.sources.context import Feature, split


class Data(Source):
    """Past observations, one a row. Rows with a missing value are dropped, with a warning.

    Parameters
    ----------
    decisions
        The values of the Uncertain's `depends_on`, or None if it has none.
    outcomes
        What was observed. Both take an array, a Series, a pandas or polars frame, or a dict of
        arrays. Columns named like the variables are matched by name, and others in order.
    context
        Features that were observed but not chosen: numbers, or text for categories.
    """

    oracle = "fixed"

    def __init__(self, decisions: Any, outcomes: Any, *, context: Any = None) -> None:
        chosen, observed = columns_of(decisions, "decisions"), columns_of(outcomes, "outcomes")
        features = split(columns_of(context, "context"))
        everything = [*chosen, *observed, *features]
        if not observed or len({len(column.cells) for column in everything}) > 1:
            counts = ", ".join(f"{column.name} {len(column.cells)}" for column in everything)
            raise SourceError(
                f"Data needs outcomes, and as many rows of everything else. Rows: {counts or 0}."
            )
        numbers = [{c.name: c.numbers() for c in columns} for columns in (chosen, observed)]
        gaps = {name: np.isnan(v).any(axis=1) for group in numbers for name, v in group.items()}
        gaps |= {f"{column.name} ": column.missing() for column in features}
        kept = ~np.any(list(gaps.values()), axis=0)
        where = ", ".join(repr(name.strip()) for name, gap in gaps.items() if gap.any())
        if not kept.any():
            cause = f"every row lacks a value in {where}" if where else "it has no rows"
            raise SourceError(f"The data is empty: {cause}. Check the columns and any filter.")
        if where:
            message = f"Dropped {(~kept).sum()} of {len(kept)} rows for a missing value in {where}."
            warnings.warn(message, stacklevel=2)
        self._decisions, self._outcomes = ({n: v[kept] for n, v in g.items()} for g in numbers)
        self._features = [Feature(column, kept) for column in features]
        self._rows = int(kept.sum())

    def __len__(self) -> int:
        return self._rows

    def __repr__(self) -> str:
        return f"Data({self._rows} rows of {', '.join([*self._decisions, *self._outcomes])})"
