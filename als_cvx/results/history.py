"""The path that a solve took."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.modeling.model import Model

FIELDS = ("iteration", "draws", "value")


class History(list[dict[str, Any]]):
    """A dict for each iteration: `iteration`, `draws`, `value`, and each variable by its name.

    `value` is the local model's estimate of the objective, so it is noisy and a little hopeful.
    """

    @staticmethod
    def entry(model: Model, rows: Sequence[Array], index: int) -> dict[str, Any]:
        row, layout = rows[index], model.decisions
        entry = dict(zip(FIELDS, (index % len(rows), int(row[0]), float(row[1])), strict=True))
        for name, variable in zip(layout.names(FIELDS), layout, strict=True):
            value: Any = layout.part(row[2:], variable)
            entry[name] = value.copy() if value.ndim else float(value)
        return entry

    def columns(self) -> dict[str, Array]:
        """The same numbers by column, with a column for each entry of an array."""
        table = {}
        for name in self[0] if self else FIELDS:
            values = np.array([entry[name] for entry in self])
            for index in np.ndindex(values.shape[1:]):
                table[name + (str(list(index)) if index else "")] = values[:, *index]
        return table

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row an iteration."""
        import pandas

        return pandas.DataFrame(self.columns())
