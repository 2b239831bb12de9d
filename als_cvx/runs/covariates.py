"""What moves a drawn outcome besides the decision: its context, its time, and being earlier data.

Each becomes a further coordinate of the draws, once it has varied.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.sources.context import Categories, Feature, drawn_feature
from als_cvx.sources.live_context import Cells
from als_cvx.storage.journal import Record
from als_cvx.task.dataset import EARLIER, INHERITED, TIME, Dataset


@dataclass(frozen=True)
class _Part:
    """The draws of one source in one record."""

    kind: str
    count: int
    context: Cells
    failed: Cells  # the context of its failures


class Covariates:
    """Those of one source's `dataset`. `wanted` has the context to decide for."""

    def __init__(self, dataset: Dataset, wanted: Mapping[str, Any]) -> None:
        self.dataset, self.wanted = dataset, wanted if dataset.live else {}
        self.features: list[Feature] = []
        self._parts: list[_Part] = []
        self._described = 0  # of the parts

    def add(self, record: Record, rows: Indices, failed: Indices) -> None:
        """Notes that these `rows` of a `record` gave the dataset draws, and those failures."""
        drawn, lost = (
            {name: [record.context[name][row] for row in some] for name in self.wanted}
            for some in (rows, failed)
        )
        self._parts.append(_Part("own" if record.paid else record.kind, len(rows), drawn, lost))

    def describe(self) -> None:
        """Brings the dataset's further coordinates up to date."""
        parts = self._parts
        if self._described == len(parts) or not any(part.count for part in parts):
            return
        self._described = len(parts)
        self.features = [
            drawn_feature(name, [cell for part in parts for cell in part.context[name]])
            for name in self.wanted
        ]
        columns = {
            f"context {label}": column
            for feature in self.features
            for label, column in feature.columns().items()
        }
        present = self._position(self.wanted)
        if any(isinstance(feature, Categories) for feature in self.features):
            drawn, failed = zip(*((part.context, part.failed) for part in parts), strict=True)
            self.dataset.own = self._in_wanted_categories(drawn), self._in_wanted_categories(failed)
        counts, groups = [part.count for part in parts], None
        kinds = np.repeat([part.kind for part in parts], counts)
        if self.dataset.live and np.ptp(batches := np.repeat(self._batch_numbers(), counts)):
            # From -1 to 1, as a coordinate that keeps its sign might be fitted by its log.
            columns[TIME] = np.interp(batches, [batches.min(), batches.max()], [-1, 1])
            present.append(1.0)
            groups = np.where(kinds == EARLIER, 0, batches + 1)  # each may have a level of its own
        # The freshest kind of draws is decided for, and each other kind gets an indicator.
        for kind in [kind for kind in ("own", INHERITED, EARLIER) if kind in kinds][1:]:
            columns[kind] = (kinds == kind).astype(float)
            present.append(0.0)
        if columns:
            self.dataset.describe(columns, np.array(present), groups)

    def context_at(self, change: Mapping[str, Any]) -> Array:
        """The dataset's `context`, had these features other values."""
        position = self._position({**self.wanted, **change})
        return np.concatenate([position, self.dataset.context[len(position) :]])

    def notes(self) -> list[str]:
        doubts = (feature.doubt(self.wanted[feature.name]) for feature in self.features)
        return [doubt for doubt in doubts if doubt is not None]

    def _in_wanted_categories(self, parts: Sequence[Cells]) -> Indices:
        matches = [
            one.shares([cell for part in parts for cell in part[one.name]], [self.wanted[one.name]])
            for one in self.features
            if isinstance(one, Categories)
        ]
        return np.flatnonzero(np.all(matches, axis=0))

    def _position(self, values: Mapping[str, Any]) -> list[float]:
        return [x for feature in self.features for x in feature.position(values[feature.name])]

    def _batch_numbers(self) -> Indices:
        """Each part's place in time. Earlier data has no order, and stands with the first batch."""
        kinds = np.array([part.kind for part in self._parts])
        order = np.concatenate([np.flatnonzero(kinds == kind) for kind in (INHERITED, "own")])
        numbers = np.zeros(len(kinds), np.intp)
        numbers[order] = np.arange(len(order))
        return numbers
