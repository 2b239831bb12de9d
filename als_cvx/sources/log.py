"""A data set as one model sees it: its rows for a context, and the decisions that they cover."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.errors import SourceError
from als_cvx.sources.calendar import DateFeature
from als_cvx.sources.context import Feature

OWN_FIT_ROWS = 15  # for each dimension: a category with this many needs no help from the others
MOST_POOLED = 5_000_000  # numbers in the table of a fit across categories
MOST_PAIRED = 20  # decisions whose pairs are searched for corners that were never tried
MOST_SEARCHED = 20_000  # rows in which to look for thin directions
SPARE_ROWS = 3  # beyond one for each slope: one for the level, and two for the noise
THIN_VARIANCE = 0.5  # along a principal axis; independent standardised decisions have 1
THIN_DIAGONAL = 1.7  # the data's extent along a diagonal of the unit square, which spans 2
LEAST_SPREAD = 1e-6  # of a decision's range: any less counts as none
ROUNDING = 1e-9  # of a column's size


@dataclass(frozen=True)
class View:
    """The rows to learn from for one context, and the decisions that they cover."""

    decisions: Array
    features: Array
    outcomes: Array
    context: Array
    box: Array  # lower and upper bounds on the decisions
    slab: Array  # and on their `directions`
    warnings: list[str]


class Log:
    """The rows of the `Data` source called `name`. `names` are those of its decisions.

    Each row of `moves` marks the decisions that one outcome is fitted on.
    """

    def __init__(
        self,
        name: str,
        names: list[str],
        decisions: Array,
        outcomes: Array,
        features: list[Feature],
        moves: Mask,
    ) -> None:
        self.names, self.features = names, features
        self.decisions, self.outcomes = decisions, outcomes
        self._slopes = int(moves.sum(axis=1).max())
        least = self._slopes + len(features) + SPARE_ROWS
        if len(outcomes) < least:
            raise SourceError(
                f"The data for {name} has {len(outcomes)} rows, and needs at least {least} "
                "to show a slope and its noise. Collect more, or use fewer columns."
            )
        self._movable = np.zeros(self.decisions.shape[1], dtype=bool)
        self.directions = _thin_directions_within(decisions, moves)

    def require_variation(self, movable: Mask) -> None:
        """Each decision that the model is free to move must have moved in the data."""
        self._movable = movable
        stuck = np.flatnonzero(movable & ~_varied(self.decisions))
        if len(stuck):
            j = stuck[0]
            raise SourceError(
                f"{self.names[j]} never varied in the data: it is always "
                f"{self.decisions[0, j]:g}, so its effect cannot be learned. "
                "Log other values, or fix it with equal bounds."
            )

    def view(self, values: Mapping[str, Any]) -> View:
        wanted = {feature: feature.checked(values[feature.name]) for feature in self.features}
        categories = [feature for feature in self.features if feature.categories is not None]
        numeric = [feature for feature in self.features if feature.categories is None]
        alike = np.ones(len(self.outcomes), dtype=bool)
        for feature in categories:
            alike &= feature.values == wanted[feature]
        count = int(alike.sum())
        varied = count > 1 and bool(_varied(self.decisions[alike])[self._movable].all())
        enough = OWN_FIT_ROWS * (self._slopes + len(numeric) + 1)

        notes = []
        rows: slice | Mask
        if alike.all():
            rows, used = slice(None), numeric  # a slice copies nothing
        elif count >= enough and varied:
            rows, used = alike, numeric
        else:
            rows, used = _pooled(alike, categories), self.features
            which = ", ".join(f"{f.name} = {values[f.name]!r}" for f in categories)
            lack = "" if varied or not count else ", and the decision never varied in them"
            notes.append(
                f"Only {count} rows have {which}{lack}, so the response is partly borrowed from "
                "the other categories. The interval assumes that they respond alike."
            )
        for feature in numeric:
            if isinstance(feature, DateFeature):  # a date past the log's end is the usual case
                notes += [
                    n for n in feature.calendar.doubts(values[feature.name]) if n not in notes
                ]
                continue
            low, high = feature.values[rows].min(), feature.values[rows].max()
            if not low <= wanted[feature] <= high:
                notes.append(
                    f"The context {feature.name!r} = {wanted[feature]:g} is outside the data, "
                    f"which runs from {low:g} to {high:g}. The nearest end is used in its place."
                )
                wanted[feature] = float(np.clip(wanted[feature], low, high))

        decisions = self.decisions[rows]
        features = np.hstack([decisions[:, :0], *(f.encoded(f.values[rows]) for f in used)])
        context = np.concatenate([[], *(f.encoded(np.array([wanted[f]]))[0] for f in used)])
        moving = _varied(features)
        features, context = features[:, moving], context[moving]
        covering = alike[rows] if varied else slice(None)
        tried = self._carried(decisions, features, context)[covering]
        box, slab = self._region(tried, decisions[covering])
        return View(decisions, features, self.outcomes[rows], context, box, slab, notes)

    def _region(self, tried: Array, logged: Array) -> tuple[Array, Array]:
        """The bounds of `tried`, within those of `logged`, and its bounds along `directions`."""
        box = np.array([tried.min(axis=0), tried.max(axis=0)])
        box = box.clip(logged.min(axis=0), logged.max(axis=0))
        slab = np.zeros((2, len(self.directions)))
        for j, direction in enumerate(self.directions):
            along = tried @ direction
            slab[:, j] = along.min(), along.max()
        return box, slab

    def _carried(self, decisions: Array, features: Array, context: Array) -> Array:
        """The logged decisions, less their trend in the features: as if all had this context."""
        if not features.size:
            return decisions
        standard = (features - features.mean(axis=0)) / features.std(axis=0)
        trend = np.linalg.lstsq(standard, decisions - decisions.mean(axis=0))[0]
        carried = decisions - ((features - context) / features.std(axis=0)) @ trend
        tied = np.ptp(carried, axis=0) <= LEAST_SPREAD * np.ptp(decisions, axis=0)
        confounded = np.flatnonzero(self._movable & tied)
        if len(confounded):
            j = confounded[0]
            raise SourceError(
                f"{self.names[j]} never varied except with the context, "
                "so their effects cannot be told apart. Log different values in the same context."
            )
        return carried


def _pooled(alike: Mask, categories: list[Feature]) -> Mask:
    """The rows that are `alike`, and an even sample of the others, as large as a fit can hold."""
    width = sum(len(feature.categories or ()) for feature in categories)
    stride = 1 + len(alike) * width // MOST_POOLED
    return alike | (np.arange(len(alike)) % stride == 0)


def _varied(columns: Array) -> Mask:
    return np.ptp(columns, axis=0) > ROUNDING * np.abs(columns).max(axis=0)


def _thin_directions_within(decisions: Array, moves: Mask) -> Array:
    """An untried combination matters only among decisions that move the same outcome."""
    directions = []
    for together in np.unique(moves, axis=0):
        found = _thin_directions(decisions[:, together])
        directions.append(np.zeros((len(found), len(together))))
        directions[-1][:, together] = found
    return np.vstack(directions)


def _thin_directions(decisions: Array) -> Array:
    """Rows along which the data spans clearly less than its box does.

    They are the principal axes of decisions that moved together, and the diagonals of pairs
    with an empty corner. Bounds along them come close to the convex hull, in any dimension.
    """
    varied = _varied(decisions)
    if varied.sum() < 2:
        return np.zeros((0, len(varied)))
    sample = decisions[:: 1 + len(decisions) // MOST_SEARCHED, varied]
    span = np.ptp(decisions[:, varied], axis=0)
    points = (sample - decisions[:, varied].min(axis=0)) / span
    spread = np.maximum(sample.std(axis=0) / span, LEAST_SPREAD)
    variances, axes = np.linalg.eigh(np.cov((points / spread).T))
    rows = list(axes.T[variances < THIN_VARIANCE] / spread)
    if len(span) <= MOST_PAIRED:
        for first, second in combinations(np.eye(len(span)), 2):
            diagonals = (first + second, first - second)
            rows += [d for d in diagonals if np.ptp(points @ d) < THIN_DIAGONAL]
    directions = np.zeros((len(rows), len(varied)))
    directions[:, varied] = np.reshape(rows, (-1, len(span))) / span
    return directions
