"""The draws of one source, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.estimators.local_model import LocalModel

Oracle = Literal["adaptive", "static", "fixed"]


@dataclass(frozen=True)
class Draws:
    """Observations, one a row."""

    points: Array  # the free decisions that the outcome depends on, then any context
    outcomes: Array
    rows: Indices  # where each stood in its request
    noise: Indices  # neighbours with the same number share their noise

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, which: Indices | Mask | slice) -> "Draws":
        return Draws(self.points[which], self.outcomes[which], self.rows[which], self.noise[which])

    @staticmethod
    def joined(parts: Sequence["Draws"]) -> "Draws":
        return Draws(
            np.vstack([part.points for part in parts]),
            np.vstack([part.outcomes for part in parts]),
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.noise for part in parts]),
        )


@dataclass
class Feed:
    """One source, and every draw that it has given."""

    oracle: Oracle
    arguments: Indices  # the coordinates of the decision that its outcomes depend on
    inputs: Indices  # those of them that can vary independently
    moves: Mask  # outcomes × decisions: where a slope may be other than zero
    replays: bool = False
    context: Array = field(default_factory=lambda: np.zeros(0))
    radius: Array | None = None  # how far from the decision its draws were last relied on
    importance: Array | None = None  # how much each outcome's mean and spread last mattered
    _parts: list[Draws] = field(default_factory=list)

    def add(self, draws: Draws) -> None:
        self._parts.append(draws)

    @property
    def draws(self) -> Draws:
        if not self._parts:
            none = np.zeros(0, np.intp)
            width = len(self.inputs) + len(self.context)
            return Draws(np.zeros((0, width)), np.zeros((0, len(self.moves))), none, none)
        if len(self._parts) > 1:
            self._parts = [Draws.joined(self._parts)]
        return self._parts[0]

    def free(self, arguments: Array) -> Array:
        """The independent columns of `arguments`, which has one for each of the feed's own."""
        return arguments[:, np.isin(self.arguments, self.inputs)]

    def locate(self, decision: Array) -> Array:
        """Where `decision` lies among the points of the draws."""
        return np.concatenate([decision[self.inputs], self.context])

    def embed(self, local: LocalModel) -> LocalModel:
        """`local` with slopes along the whole decision, in place of slopes along the points."""
        slopes = np.zeros((2, *self.moves.shape))
        free = len(self.inputs)
        slopes[:, :, self.inputs] = local.mean_slope[:, :free], local.spread_slope[:, :free]
        if len(self.inputs) == len(self.arguments):  # else one input speaks for those tied to it
            slopes *= self.moves
        return replace(local, mean_slope=slopes[0], spread_slope=slopes[1])
