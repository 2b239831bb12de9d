"""What a test case is, and how als_cvx is run on one."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import optimize

import als_cvx as als

Array = np.ndarray
TOLERANCE = 1e-9  # of a decision's range, for bounds; absolute, for other constraints


class Case(ABC):
    """Minimise E cost(x, outcome) over a box, with the outcome drawn by `simulate`.

    The truth (`true`, `best`, `gap`) is NumPy and SciPy alone, so a score owes nothing to the
    solver that earned it.
    """

    lower: Array
    upper: Array
    budget: int
    stored_best: float | None = None  # what `find_best` returns, where that is slow
    descents = 8  # how many starts `find_best` needs

    @abstractmethod
    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        """One outcome for each row of decisions."""

    @abstractmethod
    def cost(self, X: Array, outcomes: Array) -> Array:
        """The cost of each row."""

    @abstractmethod
    def true(self, x: Array) -> float:
        """The expected cost of one decision: exact, or on many fixed draws."""

    @abstractmethod
    def express(self, model: "Model") -> cp.Expression:
        """The expected cost in cvxpy, from `model.variable` and `model.uncertain`."""

    @property
    def window(self) -> tuple[Array, Array]:
        """A finite box that holds the optimum, for methods that need one."""
        return self.lower, self.upper

    def project(self, x: Array) -> Array:
        """The feasible decision nearest to a point of the box."""
        return x

    def from_unit(self, u: Array) -> Array:
        """The feasible decision for a point in coordinates where the window is the unit cube."""
        low, high = self.window
        return self.project(low + np.clip(u, 0, 1) * (high - low))

    def to_unit(self, x: Array) -> Array:
        low, high = self.window
        return (x - low) / (high - low)

    def start(self, seed: int) -> Array:
        return np.random.default_rng([seed, 1]).uniform(self.lower, self.upper)

    def descend(self, x: Array) -> float:
        """The value of the true objective's local minimum that lies downhill of x."""
        found = optimize.minimize(
            lambda u: self.true(self.from_unit(u)),
            self.to_unit(x),
            method="L-BFGS-B",
            bounds=optimize.Bounds(0, 1),
            options={"ftol": 1e-14, "gtol": 1e-9},
        )
        return float(found.fun)

    def find_best(self) -> float:
        return min(self.descend(self.start(seed)) for seed in range(self.descents))

    @cached_property
    def best(self) -> float:
        return self.find_best() if self.stored_best is None else self.stored_best

    def gap(self, x: Array, x0: Array) -> float:
        """The share of the possible improvement over x0 that x leaves unmade."""
        return float((self.true(np.asarray(x, float)) - self.best) / (self.true(x0) - self.best))

    def check(self, X: Array) -> Array:
        """Rows of leading decisions, clipped of rounding error. Raises if one is infeasible."""
        size = X.shape[1]
        lower, upper = self.lower[:size], self.upper[:size]
        margin = TOLERANCE * np.maximum(1, (self.window[1] - self.window[0])[:size])
        inside = ((lower - margin <= X) & (upper + margin >= X)).all(axis=1)
        if not inside.all():
            raise AssertionError(f"the decision {X[~inside][0]} is outside its bounds")
        return X.clip(lower, upper)

    def solve(
        self, seed: int, *, budget: int | None = None, common: bool = False, **options: Any
    ) -> Array:
        """The decision that als_cvx reaches from `start(seed)`. Options go to `Problem.solve`."""
        return Model(self, common).solve(seed, budget=budget, **options)


class Model:
    """A case as an `als.Problem`, with its draws counted and checked from outside the library."""

    def __init__(self, case: Case, common: bool = False) -> None:
        self.case, self.common, self.draws = case, common, 0
        self.variables: list[cp.Variable] = []
        self.constraints: list[cp.Constraint] = []
        cost = case.express(self)
        self.problem = als.Problem(cp.Minimize(cost), self.constraints)

    def variable(self, name: str, size: int | None = None) -> cp.Variable:
        """A variable for the next `size` decisions, or for all that are left."""
        first = sum(variable.size for variable in self.variables)
        part = slice(first, None if size is None else first + size)
        lower, upper = self.case.lower[part], self.case.upper[part]
        bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        variable = cp.Variable(len(lower), bounds=[lower, upper] if bounded else None, name=name)
        self.variables.append(variable)
        return variable

    def uncertain(self, shape: int | tuple[int, ...], nonneg: bool = False) -> cp.Expression:
        """The case's outcome, which depends on the first variable alone."""
        source = als.Simulator(self.draw, vectorized=True, common_random_numbers=self.common)
        return als.Uncertain(shape, depends_on=self.variables[0], source=source, nonneg=nonneg)

    def draw(self, X: Array, rng: np.random.Generator) -> Array:
        self.draws += len(X)
        return self.case.simulate(self.case.check(X), rng)

    def place(self, x: Array) -> None:
        ends = np.cumsum([variable.size for variable in self.variables])
        for variable, value in zip(self.variables, np.split(x, ends[:-1]), strict=True):
            variable.value = value

    def solve(self, seed: int, *, budget: int | None = None, **options: Any) -> Array:
        budget = self.case.budget if budget is None else budget
        self.draws = 0
        self.place(self.case.start(seed))
        self.problem.solve(budget=budget, seed=seed, **options)
        if self.draws > budget:
            raise AssertionError(f"{self.draws} draws were made on a budget of {budget}")
        return self.case.check(np.concatenate([v.value for v in self.variables])[None])[0]
