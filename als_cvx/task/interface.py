"""One run as a method sees it, and what it may ask of the model without touching cvxpy."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.task.dataset import Dataset
from als_cvx.task.lattice import Lattice
from als_cvx.task.local_model import LocalModel


@dataclass(frozen=True)
class Step:
    """The solution of one subproblem."""

    decision: Array
    value: float
    missed: bool
    multipliers: Array = field(default_factory=lambda: np.zeros(0))  # of the random constraints
    # Of the Lagrangian and the proximal term: what the feasible set and the box hold back.
    gradient: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Appraisal:
    """The model at several decisions, a row each."""

    costs: Array  # to be minimised, and infinite where undefined
    excess: Array  # by how much each random constraint is missed; negative where it holds
    statistics: Array

    def lagrangian(self, multipliers: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self.costs + self.excess @ multipliers


@dataclass(frozen=True)
class Event:
    """An inequality whose chance is one of the model's statistics."""

    place: int  # among the statistics
    level: float | None  # if the statistic is the quantile at a level; else it is the chance
    outcomes: Mask  # those that stand in it
    decisions: Mask  # likewise
    nested: bool  # whether a statistic does too, so that one draw cannot show if it holds


class NoStep(Exception):
    """The problem is infeasible or unbounded; `args[0]` says which."""


class Space(Protocol):
    """The feasible set."""

    lower: Array
    upper: Array
    lattice: Lattice

    def units(self, around: Array) -> Array: ...

    def project(self, points: Array, matter: Indices | None = None, relaxed: bool = False) -> Array:
        """The nearest feasible points. If `relaxed`, they need not lie on the lattice."""


class Cost(Protocol):
    """Evaluates the model on given outcomes."""

    thinnest_tail: float  # the smallest share of outcomes that a statistic rests on
    constrained: bool  # whether a statistic stands in a constraint
    sign: int  # the objective is this times the cost
    quantiles: Mask  # the statistics that are not a mean of anything
    equalities: Mask  # among the random constraints
    chances: Mask  # likewise: those whose excess is a quantile, in units of its spread
    restricted: Mask  # the outcomes that stand in a Recourse, or in an atom such as log
    events: list[Event]

    def appraise(
        self,
        decisions: Array,
        outcomes: Array,
        weights: Array,
        shifts: Array | None = None,
        chances: dict[int, Array] | None = None,
    ) -> Appraisal:
        """Each row of `decisions` on its own scenarios, with `shifts` added to its statistics.

        `chances`, by an event's place, are used instead of what the scenarios show.
        """

    def event_excess(self, event: Event, decisions: Array, outcomes: Array) -> Array:
        """By how much each entry fails in each draw, at one decision or at one for each draw."""

    def contributions(self, decision: Array, outcomes: Array, weights: Array) -> Array:
        """What each draw adds to each statistic: their weighted means are the statistics."""


class Subproblem(Protocol):
    """The paper's equation 8, as far as a method needs it."""

    @property
    def rows_per_scenario(self) -> int:
        """How much each scenario adds to it."""

    @property
    def in_products(self) -> Mask:
        """The coordinates of the decision that move a factor which it linearises."""

    def slopes(self, scenarios: int) -> int:
        """How many it holds with that many scenarios."""

    def step(
        self,
        decision: Array,
        local: LocalModel,
        alpha: Array | float,
        box: Array | None = None,
        relaxed: bool = False,
    ) -> Step:
        """The minimiser of the local model plus `sum(alpha * step**2) / 2`, within `box`."""

    def compile(self, decision: Array, local: LocalModel) -> None:
        """Readies it for steps like one from here. What follows may be read only after that."""

    def sizes(self) -> tuple[float, Array]:
        """The natural sizes of the cost and of each decision."""

    def miss_prices(self) -> Array:
        """The cost's natural size over each random constraint's."""


@dataclass
class Pace:
    """How a method's requests have been met. A live batch is filled up to the size asked for."""

    spent: int = 0  # rows
    batch: int = 1  # the size of the last batch that had to be filled up


@dataclass(frozen=True)
class Task:
    """One run, as a method sees it."""

    space: Space
    cost: Cost
    subproblem: Subproblem
    datasets: list[Dataset]
    start: Array
    budget: int  # rows that the method may request in all; 0 with fixed data alone
    starts: int | None
    rng: np.random.Generator
    first_iteration: int = 0
    pace: Pace = field(default_factory=Pace)  # which the run keeps up to date

    @property
    def left(self) -> int:
        return self.budget - self.pace.spent

    def in_batches(self, rows: int) -> int:
        """About that many `rows`, in whole batches, and within the budget."""
        if not 0 < rows < self.left:
            return int(np.clip(rows, 0, self.left))
        return min(max(round(rows / self.pace.batch), 1) * self.pace.batch, self.left)

    @property
    def drawing(self) -> bool:
        return any(dataset.oracle != "fixed" for dataset in self.datasets)

    @property
    def bounded(self) -> Mask:
        """The coordinates of the decision that have a range."""
        return np.isfinite(self.space.upper - self.space.lower)

    @property
    def moving(self) -> Mask:
        """The coordinates of the decision that some outcome depends on."""
        moving = np.zeros(len(self.start), bool)
        for dataset in self.datasets:
            moving[dataset.coordinates] = True
        return moving

    @property
    def nonconvex(self) -> Mask:
        """Those along which the cost need not be convex: they move an outcome or a chance."""
        in_chances = [event.decisions for event in self.cost.events if event.level is None]
        return np.any([self.moving, *in_chances], axis=0)

    @property
    def steered(self) -> Indices:
        """The coordinates of the decision that requested draws are taken at."""
        chosen = [dataset.coordinates for dataset in self.datasets if dataset.oracle == "adaptive"]
        return np.unique(np.concatenate([np.zeros(0, np.intp), *chosen]))

    @property
    def dimension(self) -> int:
        """The most slopes that one outcome needs new draws for."""
        return max(
            (dataset.dimension for dataset in self.datasets if dataset.oracle != "fixed"),
            default=0,
        )

    def scatter(
        self, centre: Array, radius: Array, offsets: Array, limits: Array | None = None
    ) -> Array:
        """Feasible points in the box of `radius` around `centre`.

        `offsets`, in [-1, 1], has a row a point and a column for each steered coordinate. They
        span the part of the box that lies within the bounds, and within any `limits`.
        """
        space, steered = self.space, self.steered
        low = np.maximum(centre - radius, space.lower)[steered]
        high = np.minimum(centre + radius, space.upper)[steered]
        if limits is not None:
            low, high = np.clip([low, high], *limits[:, steered])
        points = np.tile(centre, (len(offsets), 1))
        points[:, steered] = (low + high) / 2 + offsets * (high - low) / 2
        return space.project(points, steered)
