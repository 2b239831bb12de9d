"""The draws of one source, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.methods.local_model import LocalModel
from als_cvx.posterior.response import Posterior
from als_cvx.sources.base import Oracle

# Labels of further coordinates: the order of live batches, and indicators of draws from `add`.
TIME, EARLIER, INHERITED = "time", "earlier", "inherited"


@dataclass(frozen=True)
class Draws:
    """Observations, one a row."""

    points: Array  # the free decisions that the outcome depends on, then any context
    outcomes: Array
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
        """The calls that were paid for and skipped. Only a run's journal keeps those."""
        return np.asarray(np.isnan(self.outcomes).any(axis=1))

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
    inputs: Indices  # those of them that can vary independently
    moves: Mask  # outcomes × decisions: where a slope may be other than zero
    replays: bool = False
    context: Array = field(default_factory=lambda: np.zeros(0))
    group: int | None = None  # that is decided for; a number that no draw has means a new one
    usual: Array | None = None  # for a log, the bounds of the inputs tried in like contexts
    radius: Array | None = None  # how far from the decision its draws were last relied on
    posterior: Posterior | None = None  # the last that a method fitted
    signs: Array | None = None  # outcomes × inputs, if any are declared: 1, -1, 0 or NaN
    live: bool = False  # whether its batches come at different times, so that it may drift
    labels: tuple[str, ...] = ()  # of the coordinates that `describe` added
    failures: list[Array] = field(default_factory=list)  # the point of each draw that was skipped
    _parts: list[Draws] = field(default_factory=list)
    _described: Draws | None = None

    def add(self, draws: Draws) -> None:
        self._parts.append(draws)

    def describe(
        self, columns: Mapping[str, Array], context: Array, groups: Indices | None
    ) -> None:
        """Gives the draws so far these further coordinates and `groups`.

        It is then decided for `context`, and for a new group.
        """
        if tuple(columns) != self.labels:
            self.posterior = None
        draws = self._joined()
        points = np.column_stack([draws.points, *columns.values()])
        self._described = replace(draws, points=points, groups=groups)
        self.group = None if groups is None else int(groups.max()) + 1
        self.labels, self.context = tuple(columns), context

    @property
    def draws(self) -> Draws:
        return self._joined() if self._described is None else self._described

    def _joined(self) -> Draws:
        if not self._parts:
            none = np.zeros(0, np.intp)
            width = len(self.inputs) + len(self.context)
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

    def point_signs(self) -> Array | None:
        """`signs`, with a column for each coordinate of a point. Those of context are unknown."""
        if self.signs is None:
            return None
        return np.pad(self.signs, [(0, 0), (0, len(self.context))], constant_values=np.nan)

    def free(self, arguments: Array) -> Array:
        """The independent columns of `arguments`, which has one for each of `coordinates`."""
        return arguments[:, np.isin(self.coordinates, self.inputs)]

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
