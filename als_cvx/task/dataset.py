"""The draws of one source, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.sources.base import Oracle
from als_cvx.task.local_model import LocalModel
from als_cvx.task.ties import Ties

# Labels of further coordinates: the order of live batches, and indicators of draws from `add`.
TIME, EARLIER, INHERITED = "time", "earlier", "inherited"
TINY = 1e-300  # guards a division


@dataclass(frozen=True)
class Draws:
    """Observations, one a row."""

    points: Array  # the decisions that the outcomes depend on, then any context
    outcomes: Array  # NaN where one is missing
    rows: Indices  # where each stood in its request
    noise: Indices  # neighbours with the same number share their noise
    groups: Indices | None = None  # numbered from zero, such as each one's shop

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, which: Indices | Mask | slice) -> "Draws":
        groups = None if self.groups is None else self.groups[which]
        return Draws(
            self.points[which], self.outcomes[which], self.rows[which], self.noise[which], groups
        )

    @property
    def failed(self) -> Mask:
        """The rows that gave no outcome at all. Only a run's journal keeps those."""
        return np.asarray(np.isnan(self.outcomes).all(axis=1))

    @property
    def complete(self) -> Mask:
        """The rows that gave every outcome."""
        return np.asarray(~np.isnan(self.outcomes).any(axis=1))

    @staticmethod
    def joined(parts: Sequence["Draws"]) -> "Draws":
        groups = [part.groups for part in parts if part.groups is not None]
        return Draws(
            np.vstack([part.points for part in parts]),
            np.vstack([part.outcomes for part in parts]),
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.noise for part in parts]),
            np.concatenate(groups) if groups else None,
        )


@dataclass
class Dataset:
    """Every draw that one source has given, and which parts of the decision they depend on."""

    oracle: Oracle
    coordinates: Indices  # those of the decision that its outcomes depend on
    inputs: Indices  # those of them that it is fitted on: the `free`, and any whose tie was broken
    moves: Mask  # outcomes × decisions: where a slope may be other than zero
    replays: bool = False
    context: Array = field(default_factory=lambda: np.zeros(0))
    group: int | None = None  # that is decided for; a number that no draw has means a new one
    usual: Array | None = None  # for a log, the bounds of the inputs tried in like contexts
    alike: Mask | None = None  # its rows of the categories decided for, if they could stand alone
    ties: Ties | None = None  # among its coordinates
    declared: Array | None = None  # signs, as outcomes × coordinates: 1, -1, 0 or NaN
    live: bool = False  # whether its batches come at different times, so that it may drift
    labels: tuple[str, ...] = ()  # of the coordinates that `describe` added
    failures: list[Array] = field(default_factory=list)  # the coordinates of each failure
    failed_rows: int = 0  # which may be more than the failures
    # Of a live run with categories: which of its draws and of its failures had those decided for.
    own: tuple[Indices, Indices] | None = None
    _parts: list[Draws] = field(default_factory=list)
    _described: Draws | None = None

    def add(self, draws: Draws) -> None:
        """Their points have a column for each of `coordinates`, whichever are `inputs`."""
        self._parts.append(draws)
        if self.ties is None:
            return
        broken = self.ties.broken(draws.points[:, : len(self.coordinates)])
        if (broken & ~self._kept).any():
            self.inputs = self.coordinates[broken | self._kept]
            vars(self).pop("signs", None)

    def add_failures(self, batch: Draws) -> Indices:
        """Returns the rows that it took.

        A live batch that is lost whole is one failure, as its rows may well share a cause.
        """
        failed = batch[batch.failed]
        self.failed_rows += len(failed)
        if self.live and len(failed) == len(batch) > 1:
            points = failed.points
            offsets = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), TINY)
            failed = failed[np.linalg.norm(offsets, axis=1).argmin(keepdims=True)]
        self.failures.extend(failed.points)
        return failed.rows

    def snapshot(self) -> "Dataset":
        """A copy that later draws leave as it is."""
        return replace(
            self, _parts=[self._joined()] if self._parts else [], failures=list(self.failures)
        )

    def of_batch(self, draws: Draws) -> "Dataset":
        """A dataset of these draws alone, with no context."""
        alone = Dataset(self.oracle, self.coordinates, self.free, self.moves)
        alone.ties, alone.declared = self.ties, self.declared
        alone.add(draws)
        return alone

    def describe(
        self, columns: Mapping[str, Array], context: Array, groups: Indices | None
    ) -> None:
        """Gives the draws so far these further coordinates and `groups`.

        It is then decided for `context`, and for a new group.
        """
        draws = self._joined()
        points = np.column_stack([draws.points, *columns.values()])
        self._described = replace(draws, points=points, groups=groups)
        self.group = None if groups is None else int(groups.max()) + 1
        self.labels, self.context = tuple(columns), context

    @property
    def draws(self) -> Draws:
        """With a column for each of `inputs`, and then any context."""
        draws = self._joined() if self._described is None else self._described
        return replace(draws, points=self.select(draws.points))

    @property
    def decisions(self) -> Array:
        """The decisions of the draws, with a column for each of `coordinates`."""
        return self._joined().points[:, : len(self.coordinates)]

    @property
    def free(self) -> Indices:
        """The coordinates that can vary independently within the feasible set."""
        return self.inputs if self.ties is None else self.coordinates[self.ties.free]

    @cached_property
    def signs(self) -> Array | None:
        """Outcomes × inputs, if any are declared."""
        if self.declared is None or self.ties is None:
            return None
        return self.ties.signs(self.declared, self._kept)

    @property
    def _kept(self) -> Mask:
        return np.isin(self.coordinates, self.inputs)

    def _joined(self) -> Draws:
        if not self._parts:
            none = np.zeros(0, np.intp)
            width = len(self.coordinates) + len(self.context)
            return Draws(np.zeros((0, width)), np.zeros((0, len(self.moves))), none, none)
        if len(self._parts) > 1:
            self._parts = [Draws.joined(self._parts)]
        return self._parts[0]

    @property
    def dimension(self) -> int:
        """The most slopes that one outcome has."""
        if self.signs is None:
            return len(self.inputs)
        return int((self.signs != 0).sum(axis=1).max())

    def has_columns_of(self, earlier: "Dataset") -> bool:
        """Whether its points have gained no coordinate since that copy of it was made."""
        return self.labels == earlier.labels and len(self.inputs) == len(earlier.inputs)

    def point_signs(self) -> Array | None:
        """`signs`, with a column for each coordinate of a point. Those of context are unknown."""
        if self.signs is None:
            return None
        return np.pad(self.signs, [(0, 0), (0, len(self.context))], constant_values=np.nan)

    def select(self, points: Array) -> Array:
        """`points`, whose first columns are `coordinates`, less those that are not `inputs`."""
        if len(self.inputs) == len(self.coordinates):
            return points
        return np.delete(points, np.flatnonzero(~self._kept), axis=1)

    def locate(self, decisions: Array) -> Array:
        """Where a decision, or each row of several, lies among the points of the draws."""
        context = np.broadcast_to(self.context, (*decisions.shape[:-1], len(self.context)))
        return np.concatenate([decisions[..., self.inputs], context], axis=-1)

    def widen(self, slopes: Array) -> Array:
        """Slopes along the whole decision, from `slopes` along the points."""
        wide = np.zeros((*slopes.shape[:-1], self.moves.shape[1]))
        wide[..., self.inputs] = slopes[..., : len(self.inputs)]
        if len(self.inputs) == len(self.coordinates):  # else an input also carries its ties' slopes
            wide *= self.moves
        return wide

    def embed(self, local: LocalModel) -> LocalModel:
        """`local` with slopes along the whole decision, and zero for any that breaks its sign.

        That is a projection on a convex set that holds the true slopes, so it adds no error.
        """
        mean_slope, spread_slope = self.widen(local.mean_slope), self.widen(local.spread_slope)
        if self.signs is not None:
            mean, spread = mean_slope[:, self.inputs], spread_slope[:, self.inputs]
            broken = (self.signs == 0) | (self.signs * mean < 0)
            mean_slope[:, self.inputs] = np.where(broken, 0, mean)
            spread_slope[:, self.inputs] = np.where(self.signs == 0, 0, spread)
        return replace(local, mean_slope=mean_slope, spread_slope=spread_slope)
