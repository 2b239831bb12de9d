"""A data set as one model sees it: its rows for a context, and the decisions that they cover."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.errors import SourceError
from als_cvx.modeling.channel import Channel
from als_cvx.sources.data import Data

OWN_FIT_ROWS = 100  # for each dimension: a category with this many needs no help from the others


@dataclass(frozen=True)
class View:
    """The rows to learn from for one context, and the region where they speak."""

    decisions: Array
    features: Array
    outcomes: Array
    context: Array
    box: Array  # lower and upper bounds on the decisions
    slab: Array  # and on their `directions`
    warnings: list[str]


class Log:
    """One `Data` source, checked against the model."""

    def __init__(self, channel: Channel, data: Data) -> None:
        self.channel, self.features = channel, data._features
        self.decisions = channel.table(data._decisions, len(data), channel.arguments, "decisions")
        self.outcomes = channel.table(data._outcomes, len(data), channel.outcomes, "outcomes")
        channel.check_values(self.outcomes, self.decisions)
        self.encoded = np.hstack([np.zeros((len(data), 0)), *(f.values for f in self.features)])
        if len(data) < (least := self.decisions.shape[1] + self.encoded.shape[1] + 3):
            raise SourceError(
                f"The data for {channel.name} has {len(data)} rows, and needs at least {least} "
                "to show a slope and its noise. Collect more, or use fewer columns."
            )
        # Decisions follow the context, so coverage is judged on what the context leaves over.
        centred = self.encoded - self.encoded.mean(axis=0)
        self._following = np.linalg.lstsq(centred, self.decisions - self.decisions.mean(axis=0))[0]
        self._free = self.decisions - self.encoded @ self._following
        self.directions = self._principal_axes()

    def require_variation(self, movable: Mask) -> None:
        """Each decision that the model is free to move must have moved by itself in the data."""
        names = self.channel.arguments.entry_names()
        size = np.abs(self.decisions).max(axis=0)
        for j in np.flatnonzero(movable):
            if np.ptp(self.decisions[:, j]) <= 1e-9 * size[j]:
                raise SourceError(
                    f"{names[j]} never varied in the data: it is always "
                    f"{self.decisions[0, j]:g}, so its effect cannot be learned. "
                    "Log other values, or fix it with equal bounds."
                )
            if np.ptp(self._free[:, j]) <= 1e-6 * np.ptp(self.decisions[:, j]):
                raise SourceError(
                    f"{names[j]} never varied except with the context, so their effects cannot "
                    "be told apart. Log different values in the same context."
                )

    def view(self, values: Mapping[str, Any]) -> View:
        alike = np.ones(len(self.outcomes), dtype=bool)
        numeric, codes = [np.zeros(0, dtype=bool)], [np.zeros(0)]
        for feature in self.features:
            codes.append(feature.encode(values[feature.name]))
            numeric.append(np.full(len(codes[-1]), feature.categories is None))
            if feature.categories is not None:
                alike &= (feature.values == codes[-1]).all(axis=1)
        context = np.concatenate(codes).clip(self.encoded.min(axis=0), self.encoded.max(axis=0))
        columns = np.concatenate(numeric)
        dimension = self.decisions.shape[1] + columns.sum()
        varied = alike.any() and (np.ptp(self.decisions[alike], axis=0) > 0).all()
        rows: Any = alike
        if alike.all() or not varied or alike.sum() < OWN_FIT_ROWS * (dimension + 1):
            rows, columns = slice(None), np.ones(len(context), dtype=bool)

        covering = alike if varied else slice(None)
        shift = context @ self._following
        free, decisions = self._free[covering] + shift, self.decisions[covering]
        box = np.array([free.min(axis=0), free.max(axis=0)])
        along = free @ self.directions.T
        return View(
            self.decisions[rows],
            self.encoded[rows][:, columns],
            self.outcomes[rows],
            context[columns],
            box.clip(decisions.min(axis=0), decisions.max(axis=0)),
            np.array([along.min(axis=0), along.max(axis=0)]),
            [text for f in self.features if (text := f.outside(values[f.name]))],
        )

    def _principal_axes(self) -> Array:
        """Decisions that moved together cover a thin diagonal of their box, along these axes."""
        spread = self._free.std(axis=0)
        varied = spread > 1e-9 * np.abs(self.decisions).max(axis=0)
        if varied.sum() < 2:
            return np.zeros((0, len(spread)))
        variances, axes = np.linalg.eigh(np.corrcoef(self._free[:, varied].T))
        thin = variances < 0.5
        directions = np.zeros((thin.sum(), len(spread)))
        directions[:, varied] = axes.T[thin] / spread[varied]
        return directions
