"""SimOpt's problems as `als.Problem`s, and the score of a decision on each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import als_cvx as als
from models.benchmarks.cases.base import Array
from models.benchmarks.simopt import library

SCORING_SEED = 2**40  # beyond the seed of any run
BOUND_TOLERANCE = 1e-7


class Score(NamedTuple):
    value: float  # the mean of SimOpt's objective
    excess: float  # the most by which a random constraint is missed: at most 0 if all hold


@dataclass(frozen=True)
class Task:
    """A problem with SimOpt's own start and bounds. Auto treats the simulator as opaque.

    Without constraints, the outcome is the random part of SimOpt's objective. With them, it is
    the yes-or-no event whose chance each constraint limits.
    """

    name: str
    budget: int
    best: tuple[float, ...]  # the best decision known
    replications: int  # behind each score
    resolution: float  # a smaller gap is within the error of the scores, and counts as this
    nonneg: bool = False
    known_cost: Callable[[cp.Variable], cp.Expression] | None = None
    constraint: Callable[[cp.Expression], cp.Constraint] | None = None  # on the events' chances
    shadow_price: float = 0.0  # the optimal cost's slope as all the limits tighten together

    @property
    def solvers(self) -> tuple[str, ...]:
        return library.CONSTRAINED_SOLVERS if self.constraint else library.BOX_SOLVERS

    @property
    def start(self) -> tuple[float, ...]:
        return tuple(library.new_problem(self.name).factors["initial_solution"])

    def score(self, x: tuple[float, ...]) -> Score:
        """On replications that no run has seen, and that are the same for every decision."""
        return _score(self.name, x, self.replications)

    def gap(self, score: Score, start: float, best: float) -> float:
        """The share of the possible improvement that is left unmade.

        A missed constraint is charged twice its shadow price, and what it saves can offset only
        half of that. So a small miss scores the same as a needless margin of that size.
        """
        miss = self.shadow_price * max(score.excess, 0) / (start - best)
        unmade = (score.value - best) / (start - best)
        return max(unmade + 2 * miss, miss, self.resolution)


@cache
def _score(name: str, x: tuple[float, ...], replications: int) -> Score:
    rng, X = np.random.default_rng(SCORING_SEED), np.tile(x, (replications, 1))
    results = library.replicate(library.new_problem(name), X, rng)
    value = np.mean([result.objectives[0].value() for result in results])
    misses = [[part.value() for part in result.stochastic_constraints or ()] for result in results]
    return Score(float(value), float(max(np.mean(misses, axis=0), default=0)))


class Model:
    """A task as an `als.Problem`, with its draws counted and checked from outside the library."""

    def __init__(self, task: Task, common: bool) -> None:
        self.task, self.draws = task, 0
        self.original = original = library.new_problem(task.name)
        self.lower = np.array(original.lower_bounds, float)
        self.upper = np.array(original.upper_bounds, float)
        self.x = x = cp.Variable(original.dim, bounds=[self.lower, self.upper], name="x")
        source = als.Simulator(self.draw, vectorized=True, common_random_numbers=common)
        size = original.n_stochastic_constraints or 1
        mean = als.E(als.Uncertain(size, depends_on=x, source=source, nonneg=task.nonneg))
        known = task.known_cost(x) if task.known_cost else 0
        if task.constraint:
            self.problem = als.Problem(cp.Minimize(known), [task.constraint(mean)])
        else:
            sense = cp.Maximize if original.minmax[0] > 0 else cp.Minimize
            self.problem = als.Problem(sense(known + mean[0]))

    def check(self, X: Array) -> Array:
        """The decisions, clipped of rounding error. Raises if one is out of bounds."""
        clipped = X.clip(self.lower, self.upper)
        if not np.allclose(X, clipped, rtol=0, atol=BOUND_TOLERANCE):
            raise AssertionError(f"a decision is outside the bounds of {self.task.name}")
        return clipped

    def draw(self, X: Array, rng: np.random.Generator) -> Array:
        self.draws += len(X)
        results = library.replicate(self.original, self.check(X), rng)
        return np.array([self.outcome(result) for result in results], float)

    def outcome(self, result: Any) -> list[float]:
        if self.task.constraint:  # SimOpt negates an event whose chance has a lower limit
            return [abs(part.stochastic) for part in result.stochastic_constraints]
        return [result.objectives[0].stochastic]

    def solve(self, seed: int, budget: int) -> Array:
        self.draws = 0
        self.x.value = np.array(self.task.start, float)
        self.problem.solve(budget=budget, seed=seed)
        if self.draws > budget:
            raise AssertionError(f"{self.draws} draws were made on a budget of {budget}")
        return self.check(self.x.value)


SAN_BEST = (1.036, 1.927, 1.73, 1.138, 2.061, 1.551, 1.313, 1.514, 1.582, 1.562, 1.223, 1.514,
            1.277)  # fmt: skip

TASKS = {
    task.name: task
    for task in (
        # The median of the demand.
        Task("CNTNEWS-1", 1000, (0.1878,), replications=20000, resolution=1e-4),
        # Any fraction of a unit can be sold as a whole one, so the profit is a sawtooth.
        Task("DYNAMNEWS-1", 1000, (2 + 1e-9,) * 10, replications=300, resolution=0.002),
        Task("IRONORECONT-1", 1000, (97.8, 98.5, 100.1), replications=1000, resolution=0.01),
        # The parameters behind the observations.
        Task("PARAMESTI-1", 1000, (2, 5), replications=20000, resolution=1e-4),
        Task(
            "SAN-1",
            10000,
            SAN_BEST,
            replications=4000,
            resolution=5e-4,
            nonneg=True,
            known_cost=lambda x: cp.sum(cp.inv_pos(x)),
        ),
        Task("SSCONT-1", 1000, (608, 109), replications=2000, resolution=0.005, nonneg=True),
        Task(
            "CONTAM-2",
            10000,
            (0, 0.6685, 0.7383, 0.7427, 0.7423),
            replications=40000,
            resolution=0.003,
            nonneg=True,
            known_cost=cp.sum,
            constraint=lambda under_control: under_control >= 0.8,
            shadow_price=2.05,
        ),
        Task(
            "FACSIZE-1",
            10000,
            (191.6, 190.7, 194.7),
            replications=40000,
            resolution=0.004,
            nonneg=True,
            known_cost=cp.sum,
            constraint=lambda stockout: stockout <= 0.05,
            shadow_price=1180,
        ),
    )
}
