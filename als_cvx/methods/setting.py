"""What a method is given, and what it gives back.

A method is a generator. It yields a `Request` when it wants draws, and is sent them; it
yields an `Iterate` after each iteration. It never calls a source, so the same code serves
`solve`, ask and tell, and the replay of a saved run.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.feed import Draws, Feed


@dataclass(frozen=True)
class Request:
    """Asks every source that can draw for one outcome at each row of `decisions`."""

    decisions: Array
    pairs: int = 0  # this many leading pairs of rows share their noise, where a source replays it


@dataclass(frozen=True)
class Iterate:
    """One finished iteration."""

    decision: Array
    value: float  # the local model's estimate of the objective at `decision`
    best: Array  # what to return if the run ended here
    missed: bool = False  # whether the step could not meet the random constraints


@dataclass(frozen=True)
class Step:
    """The solution of one subproblem."""

    decision: Array
    value: float
    missed: bool


class NoStep(Exception):
    """The problem is infeasible or unbounded; `args[0]` says which."""


Ending = Literal["converged", "budget_spent"]
Search = Generator[Request | Iterate, list[Draws], Ending]


class Space(Protocol):
    """The feasible set."""

    lower: Array
    upper: Array

    def units(self, around: Array) -> Array: ...

    def project(self, points: Array, matter: Indices | None = None) -> Array: ...


class Cost(Protocol):
    """The model, as far as a method needs it."""

    thinnest_tail: float  # the smallest share of outcomes that a statistic rests on
    constrained: bool  # whether a statistic stands in a constraint
    cheap: bool  # whether evaluating it needs no solver
    floor: Array  # zero for a nonneg outcome in an atom such as log, else minus infinity

    @property
    def rows_per_scenario(self) -> int:
        """How much each scenario adds to the subproblem."""

    def step(
        self, decision: Array, local: LocalModel, alpha: Array | float, box: Array | None = None
    ) -> Step: ...

    def sizes(self, decision: Array, local: LocalModel) -> tuple[float, Array]: ...

    def merit(self, decision: Array, local: LocalModel) -> float:
        """The cost to minimise, on the scenarios of `local`."""

    def inner_values(self, decision: Array, outcomes: Array) -> Array:
        """The expressions inside the statistics, with a row for each row of `outcomes`."""

    def contributions(self, decision: Array, outcomes: Array, weights: Array) -> Array:
        """What each draw adds to each statistic: their weighted means are the statistics."""


@dataclass(frozen=True)
class Setting:
    """One run, as a method sees it."""

    space: Space
    cost: Cost
    feeds: list[Feed]
    start: Array
    budget: int  # rows that the method may request in all; 0 with fixed data alone
    starts: int | None
    rng: np.random.Generator
    first_iteration: int = 0

    @property
    def drawing(self) -> bool:
        return any(feed.oracle != "fixed" for feed in self.feeds)

    @property
    def steered(self) -> Indices:
        """The coordinates of the decision that requested draws are taken at."""
        chosen = [feed.arguments for feed in self.feeds if feed.oracle == "adaptive"]
        return np.unique(np.concatenate([np.zeros(0, np.intp), *chosen]))

    @property
    def dimension(self) -> int:
        """The most slopes that one outcome needs new draws for."""
        return max((len(feed.inputs) for feed in self.feeds if feed.oracle != "fixed"), default=0)


class Method:
    """Base of `Auto` and `Classic`."""

    @property
    def varying(self) -> bool:
        """Whether its local models give the spread a slope."""
        raise NotImplementedError

    def budgets(self, setting: Setting) -> tuple[int, int | None]:
        """The rows that one step needs, and those that the whole run does, if that is fixed."""
        raise NotImplementedError

    def search(self, setting: Setting) -> Search:
        raise NotImplementedError

    def envelope_weight(self, iterations: int) -> float | None:
        """The ρ of the Moreau envelope that measures stationarity, if the method has one."""
        return None
