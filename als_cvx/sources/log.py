"""A data set as one model sees it: its rows for a context, and the decisions that they cover."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.errors import SourceError, counted
from als_cvx.sources.calendar import DateFeature
from als_cvx.sources.context import Feature, Quantity
from als_cvx.sources.coverage import carried, region, thin_directions_within, varies

OWN_FIT_ROWS = 15  # for each dimension, with which a category can be fitted alone
MOST_GROUPED = 20_000  # rows of other groups, past which more say nothing new
FEWEST_GROUPS = 50  # that a sample of the others keeps, if there are so many
MOST_POOLED = 5_000_000  # numbers in the table of a fit across categories
MOST_INDICATORS = 1000  # categories of a feature that does not group the rows
SPARE_ROWS = 3  # beyond one for each slope: one for the level, and two for the noise


@dataclass(frozen=True)
class View:
    """The rows to learn from for one context, and the decisions that they cover."""

    rows: Indices  # their positions in the log
    decisions: Array
    features: Array
    outcomes: Array
    context: Array
    groups: Indices | None  # each row's category, in the feature that is left out of `features`
    group: int | None  # the one that is decided for
    alike: Mask | None  # the log's rows of the wanted categories, if they could be fitted alone
    box: Array  # lower and upper bounds on the decisions
    slab: Array  # and on their `directions`
    usual: Array  # the bounds of what was tried in like contexts
    warnings: list[str]


class Log:
    """The rows of the `Data` source called `name`. `names` are those of its decisions.

    Each row of `moves` marks the decisions that one outcome is fitted on.
    `labels` are what the user calls the rows.
    """

    def __init__(
        self,
        name: str,
        names: list[str],
        decisions: Array,
        outcomes: Array,
        features: list[Feature],
        moves: Mask,
        labels: Any,
    ) -> None:
        self.names, self.features, self.labels = names, features, labels
        self.decisions, self.outcomes = decisions, outcomes
        self._categorical = [feature for feature in features if feature.categories is not None]
        self._numeric: list[Feature] = [one for one in features if one.categories is None]
        slopes = int(moves.sum(axis=1).max())
        self._dimension = slopes + len(self._numeric) + 1
        least = slopes + len(features) + SPARE_ROWS
        if len(outcomes) < least:
            raise SourceError(
                f"The data for {name} has {len(outcomes)} rows, and needs at least {least} "
                "to show a slope and its noise. Collect more, or use fewer columns."
            )
        self._movable = np.zeros(self.decisions.shape[1], dtype=bool)
        self.directions = thin_directions_within(decisions, moves)

    def require_variation(self, movable: Mask) -> None:
        """Each decision that the model is free to move must have moved in the data."""
        self._movable = movable
        stuck = np.flatnonzero(movable & ~varies(self.decisions))
        if len(stuck):
            j = stuck[0]
            raise SourceError(
                f"{self.names[j]} never varied in the data: it is always "
                f"{self.decisions[0, j]:g}, so its effect cannot be learned. "
                "Log other values, or fix it with equal bounds."
            )

    def view(self, values: Mapping[str, Any], bayesian: bool) -> View:
        """The log as a method sees it for the context `values`.

        A `bayesian` one takes the feature with the most categories as groups, and weighs for itself
        how far to go from like contexts. Any other is kept to those.
        """
        wanted = {feature: feature.checked(values[feature.name]) for feature in self.features}
        alike = np.ones(len(self.outcomes), dtype=bool)
        for feature in self._categorical:
            alike &= feature.values == wanted[feature]
        varied = alike.sum() > 1 and bool(varies(self.decisions[alike])[self._movable].all())
        suffice = varied and bool(alike.sum() >= OWN_FIT_ROWS * self._dimension)
        rows, used, grouping = self._choose_rows(alike, suffice, bayesian)
        notes = [] if suffice or alike.all() else [self._on_borrowing(values, alike, varied)]
        notes += self._bring_within(wanted, values, rows)

        decisions = self.decisions[rows]
        columns = (f.encoded(np.r_[wanted[f], f.values[rows]], bayesian) for f in used)
        table = np.hstack([np.zeros((len(decisions) + 1, 0)), *columns])
        context, features = table[0], table[1:]
        moving = varies(features)
        features, context = features[:, moving], context[moving]
        groups = None if grouping is None else grouping.values[rows].astype(np.intp)

        tried, tied = carried(decisions, features, context, groups)
        self._refuse_confounded(tied)
        covering = alike[rows] if varied else slice(None)
        usual, usual_slab = region(tried[covering], decisions[covering], self.directions)
        box, slab = (
            region(decisions, decisions, self.directions) if bayesian else (usual, usual_slab)
        )
        return View(
            rows=np.arange(len(alike))[rows],
            decisions=decisions,
            features=features,
            outcomes=self.outcomes[rows],
            context=context,
            groups=groups,
            group=None if grouping is None else int(wanted[grouping]),
            alike=alike if suffice else None,
            box=box,
            slab=slab,
            usual=usual,
            warnings=notes,
        )

    def _choose_rows(
        self, alike: Mask, suffice: bool, bayesian: bool
    ) -> tuple[slice | Mask, list[Feature], Feature | None]:
        """The rows to fit, the features to fit them on, and any feature that groups them."""
        if alike.all():
            return slice(None), self._numeric, None  # a slice copies nothing
        grouping = None
        if bayesian and self.decisions.size:
            grouping = max(self._categorical, key=lambda feature: len(feature.categories or ()))
        elif suffice:
            return alike, self._numeric, None
        used = [feature for feature in self.features if feature is not grouping]
        _refuse_many_indicators(used)
        return alike | _others(len(alike), used, grouping), used, grouping

    def _on_borrowing(self, values: Mapping[str, Any], alike: Mask, varied: bool) -> str:
        count = int(alike.sum())
        which = ", ".join(f"{f.name} = {values[f.name]!r}" for f in self._categorical)
        lack = "" if varied or not count else ", and the decision never varied in them"
        return (
            f"The data has {counted(count, 'row')} with {which}{lack}, so the response there is "
            "largely borrowed from the other categories."
        )

    def _bring_within(
        self, wanted: dict[Feature, float], values: Mapping[str, Any], rows: slice | Mask
    ) -> list[str]:
        """Moves each `wanted` number into the range of these `rows`, and returns any warnings."""
        notes: list[str] = []
        for feature in self._numeric:
            if isinstance(feature, DateFeature):  # a date past the log's end is the usual case
                doubts = feature.calendar.doubts(values[feature.name])
                notes += [doubt for doubt in doubts if doubt not in notes]
                continue
            seen = Quantity(feature.name, feature.values[rows])
            if doubt := seen.doubt(wanted[feature], logged=True):
                notes.append(doubt)
                wanted[feature] = seen.nearest(wanted[feature])
        return notes

    def _refuse_confounded(self, tied: Mask) -> None:
        confounded = np.flatnonzero(self._movable & tied)
        if len(confounded):
            raise SourceError(
                f"{self.names[confounded[0]]} never varied except with the context, "
                "so their effects cannot be told apart. Log different values in the same context."
            )


def _refuse_many_indicators(used: list[Feature]) -> None:
    for feature in used:
        if len(feature.categories or ()) > MOST_INDICATORS:
            raise SourceError(
                f"The context {feature.name!r} has {len(feature.categories or ()):,} categories, "
                f"and the one asked for has too few rows to be fitted alone. Past "
                f"{MOST_INDICATORS:,}, only the default method borrows from the others: in one "
                "column, for an outcome that a decision moves. Group them, as by region."
            )


def _others(count: int, used: list[Feature], grouping: Feature | None) -> Mask:
    """An even sample of the `count` rows, as large as a fit can hold. Groups stay whole."""
    indicators = sum(len(feature.categories or ()) for feature in used)
    stride = 1 + count * indicators // MOST_POOLED
    if grouping is None:
        return np.arange(count) % stride == 0
    stride = max(stride, 1 + count // MOST_GROUPED)
    between = min(stride, max(len(grouping.categories or ()) // FEWEST_GROUPS, 1))
    return (grouping.values % between == 0) & (np.arange(count) % (stride // between) == 0)
