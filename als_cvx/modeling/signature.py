"""Which decisions a source takes, which Uncertains it gives, and checks on what it returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import ModelError, SourceError
from als_cvx.modeling.arguments import Arguments
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.uncertain import Uncertain
from als_cvx.sources.data import Data
from als_cvx.sources.log import Log
from als_cvx.tables.columns import arranged, floats, is_missing, unmasked

ROUNDING = 1e-9  # of the largest value: how far below zero a nonneg outcome may lie


class Signature:
    """Translates between a source's own arrays and the flat rows that methods use."""

    def __init__(self, uncertains: list[Uncertain], decisions: Layout) -> None:
        self.source = uncertains[0].source
        self.outcomes = Layout(uncertains)
        self.arguments = Arguments((one for u in uncertains for one in u.slices), decisions)
        self.coordinates = self.arguments.coordinates
        self.name = " and ".join(u.name() for u in uncertains)
        if len({u.name() for u in uncertains}) < len(uncertains):
            raise ModelError(f"{self.name} share a source, so each needs a name of its own.")
        self.moves = np.zeros((self.outcomes.size, decisions.size), dtype=bool)
        signs = np.vstack([self.arguments.signs(uncertain) for uncertain in uncertains])
        self.moves[:, self.coordinates] = signs != 0
        # Without signs, each outcome of a source is fitted on all of its arguments.
        declared = any(u.signs is not None for u in uncertains)
        self.signs = signs if declared else None  # outcomes × coordinates

    def where(self, decisions: Array) -> str:
        """Names the decision of a call, for a message. `decisions` has a row a draw."""
        if not self.arguments.size or not len(decisions):
            return ""
        more = f" (the first of {len(decisions)} rows)" if len(decisions) > 1 else ""
        return f" at {self.arguments.describe(decisions[0])}{more}"

    def shaped(
        self, returned: Any, decisions: Array, *, stacked: bool, gaps: bool = False
    ) -> Array:
        """What the source returned at `decisions`, as one flat row a draw.

        With `stacked`, each array has a leading axis. With `gaps`, one missing value may stand
        for a whole row.
        """
        if not isinstance(returned, Mapping):
            if len(self.outcomes.variables) > 1:
                raise SourceError(
                    f"{self.name} share a source, so it must return a dict keyed by their names, "
                    f"but it returned {type(returned).__name__}{self.where(decisions)}."
                )
            returned = {self.name: returned}
        columns = []
        for uncertain in self.outcomes:
            if uncertain.name() not in returned:
                raise SourceError(
                    f"The source returned the keys {list(returned)}{self.where(decisions)}, but "
                    f"not {uncertain.name()!r}. Give each Uncertain the name= of its key."
                )
            value = returned[uncertain.name()]
            columns.append(self._shaped(uncertain, value, decisions, stacked, gaps))
        return np.hstack(columns)

    def table(
        self, columns: Mapping[str, Array], rows: int, layout: Arguments | Layout, role: str
    ) -> Array:
        """Named columns of decisions or outcomes, in the order of `layout`."""
        role = f"{role} of {self.name}"
        if isinstance(layout, Arguments):
            return layout.arranged(columns, role).reshape(rows, layout.size)
        wanted = dict(zip(layout.names(), (v.size for v in layout), strict=True))
        return arranged(columns, wanted, role).reshape(rows, layout.size)

    def log(self, data: Data) -> Log:
        """`data` with its columns matched to the arguments and the outcomes, and checked."""
        decisions = self.table(data._decisions, len(data), self.arguments, "decisions")
        outcomes = self.table(data._outcomes, len(data), self.outcomes, "outcomes")
        self.check_values(outcomes, decisions)
        moves = np.ones((1, self.arguments.size), bool) if self.signs is None else self.signs != 0
        names = self.arguments.entry_names()
        return Log(self.name, names, decisions, outcomes, data._features, moves, data._labels)

    def check_values(self, outcomes: Array, decisions: Array, gaps: bool = False) -> None:
        for uncertain in self.outcomes:
            self._check_values(uncertain, outcomes[:, self.outcomes[uncertain]], decisions, gaps)

    def _shaped(
        self, uncertain: Uncertain, value: Any, decisions: Array, stacked: bool, gaps: bool
    ) -> Array:
        shape = (len(decisions), *uncertain.shape) if stacked else uncertain.shape
        value, nothing = unmasked(value), np.full(uncertain.shape, np.nan)
        if gaps and isinstance(value, list | tuple):
            value = [nothing if _is_one_gap(row) else row for row in value]
        elif not stacked and value is not None and _is_one_gap(value):
            value = nothing
        try:
            if value is None or np.iscomplexobj(value):
                raise TypeError
            array = floats(value)
        except (TypeError, ValueError):
            raise SourceError(
                f"The source of {uncertain} gave {value!r:.60}{self.where(decisions)}. "
                f"It must return real numbers of shape {shape}."
            ) from None
        # A stray axis of length one is harmless on a single number, and ambiguous otherwise.
        single = uncertain.size == 1 and array.size == len(decisions)
        if array.shape != shape and not single:
            rows = ", one row a draw" if stacked else ""
            raise SourceError(
                f"The source of {uncertain} gave shape {array.shape}{self.where(decisions)}, "
                f"but {shape} is needed{rows}. "
                "Fix those values, or the shape of the Uncertain."
            )
        return array.reshape(len(decisions), uncertain.size)

    def _check_values(
        self, uncertain: Uncertain, values: Array, decisions: Array, gaps: bool
    ) -> None:
        bad = np.isinf(values) if gaps else ~np.isfinite(values)
        remedy = "It must be a finite number: "
        if gaps:
            remedy += "tell None or NaN for one that is missing."
        else:
            remedy += "mend the source, or constrain the decision to stay away."
        if not bad.any() and uncertain.is_nonneg():
            bad = values < -ROUNDING * np.abs(np.nan_to_num(values)).max(initial=0.0)
            remedy = "It is declared nonneg=True: clip it at zero, or drop that declaration."
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise SourceError(
                f"The source of {uncertain} gave {values[row, column]:.6g}"
                f"{self.where(decisions[row : row + 1])}. {remedy}"
            )


def _is_one_gap(value: Any) -> bool:
    """Whether it is a single missing value, and not an array or text."""
    return not hasattr(value, "__len__") and is_missing(value)
