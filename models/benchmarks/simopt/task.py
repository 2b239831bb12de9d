"""One of SimOpt's problems as an `als.Problem`, and the score of a decision on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import als_cvx as als
from models.benchmarks.cases.base import Array
from models.benchmarks.simopt import library
from models.benchmarks.simopt.restrictions import Capacity, Descending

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
    simulates_cost: bool = False  # SimOpt's random part includes the known cost
    integers: tuple[int, ...] = ()  # the entries that must be whole numbers
    restriction: Capacity | Descending | None = None  # a deterministic constraint
    search_upper: tuple[float, ...] = ()  # for Optuna, where SimOpt's bounds are infinite
    further_solvers: tuple[str, ...] = ()  # beyond those that take every integer problem

    @property
    def kind(self) -> str:
        if self.integers:
            return "integer and mixed"
        return "constrained" if self.constraint else "box"

    @property
    def solvers(self) -> tuple[str, ...]:
        if self.integers:
            return ("rndsrch", "optuna", *self.further_solvers)
        return library.CONSTRAINED_SOLVERS if self.constraint else library.BOX_SOLVERS

    @property
    def start(self) -> tuple[float, ...]:
        return tuple(library.new_problem(self.name).factors["initial_solution"])

    def rounded(self, X: Array) -> Array:
        """The decision, or each row of decisions, with whole numbers where they must be."""
        return np.where(np.isin(np.arange(X.shape[-1]), self.integers), X.round(), X)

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
    return mean_score(library.replicate(library.new_problem(name), X, rng))


def mean_score(results: list[Any]) -> Score:
    """From SimOpt's results of replications at one decision."""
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
        self.x = x = self.variable()
        source = als.Simulator(self.draw, vectorized=True, common_random_numbers=common)
        size = original.n_stochastic_constraints or 1
        mean = als.E(als.Uncertain(size, depends_on=x, source=source, nonneg=task.nonneg))
        known = task.known_cost(x) if task.known_cost else 0
        constraints = [task.restriction.constraint(x)] if task.restriction else []
        if task.constraint:
            self.problem = als.Problem(cp.Minimize(known), [*constraints, task.constraint(mean)])
        else:
            sense = cp.Maximize if original.minmax[0] > 0 else cp.Minimize
            self.problem = als.Problem(sense(known + mean[0]), constraints)

    def variable(self) -> cp.Variable:
        size, integers, bounds = self.original.dim, self.task.integers, [self.lower, self.upper]
        if not integers:
            return cp.Variable(size, bounds=bounds, name="x")
        if len(integers) < size:
            return cp.Variable(size, integer=[integers], bounds=bounds, name="x")
        if (self.lower == 0).all() and (self.upper == 1).all():
            return cp.Variable(size, boolean=True, name="x")
        return cp.Variable(size, integer=True, bounds=bounds, name="x")

    def check(self, X: Array) -> Array:
        """The decisions, clipped of rounding error. Raises if SimOpt would not allow one."""
        clipped = X.clip(self.lower, self.upper)
        if not np.allclose(X, clipped, rtol=0, atol=BOUND_TOLERANCE):
            raise AssertionError(f"a decision is outside the bounds of {self.task.name}")
        if not np.array_equal(clipped, self.task.rounded(clipped)):
            raise AssertionError(f"a decision of {self.task.name} is not a whole number")
        allowed = self.original.check_deterministic_constraints
        if self.task.restriction and not all(map(allowed, np.atleast_2d(clipped))):
            raise AssertionError(f"a decision breaks the constraint of {self.task.name}")
        return clipped

    def draw(self, X: Array, rng: np.random.Generator) -> Array:
        self.draws += len(X)
        results = library.replicate(self.original, self.check(X), rng)
        outcomes = np.array([self.outcome(result) for result in results], float)
        if self.task.known_cost and self.task.simulates_cost:
            outcomes[:, 0] -= self.task.known_cost(X.T)
        return outcomes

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
