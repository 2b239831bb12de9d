"""What the user chose for a run: checked, and completed by defaults or by a saved run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from als_cvx.compiled import CompiledModel
from als_cvx.errors import OptionError, require_count
from als_cvx.methods.auto import Auto
from als_cvx.methods.interface import Method
from als_cvx.subproblem.solvers import Solver

LEAST_COUNTS = {"budget": 0, "seed": 0, "starts": 1}
KINDS = {
    "method": (Method, "als_cvx.Auto() or als_cvx.Classic(...)"),
    "solver": (str, 'a name such as "SCS"'),
    "solver_options": (Mapping, "a dict"),
}


def checked(**keywords: Any) -> dict[str, Any]:
    """The keywords of `solve` that were not left out, once each is of the right kind."""
    given = {name: value for name, value in keywords.items() if value is not None}
    budget = given.get("budget")
    if isinstance(budget, str) and budget.isidentifier():  # cvxpy's solve(cp.SCS)
        raise OptionError(f"The first argument is the budget. Write solver={budget!r}.")
    for name, value in given.items():
        if name in LEAST_COUNTS:
            given[name] = require_count(name, value, LEAST_COUNTS[name])
        elif name in KINDS and not isinstance(value, KINDS[name][0]):
            raise OptionError(f"{name} must be {KINDS[name][1]}, not {value!r}.")
    return given


def seed_or_entropy(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return require_count("seed", seed, 0)


@dataclass(frozen=True)
class Options:
    """The options of one run. A `budget` or `starts` of None is left to the method."""

    method: Method
    budget: int | None
    seed: int
    starts: int | None
    solver: Solver
    context: dict[str, Any]

    @staticmethod
    def for_new_run(given: Mapping[str, Any], compiled: CompiledModel) -> "Options":
        method, context = given.get("method", Auto()), compiled.context_values(given.get("context"))
        if not method.bayesian and set(context) - set(compiled.logged_features):
            raise OptionError(
                "Classic learns each step from its own batch, so it cannot take context in a live "
                "run. Use the default method."
            )
        return Options(
            method=method,
            budget=given.get("budget"),
            seed=seed_or_entropy(given.get("seed")),
            starts=given.get("starts"),
            solver=_solver(given, Solver()),
            context=context,
        )

    def live_context(self, compiled: CompiledModel) -> dict[str, Any]:
        """The default value of each feature that comes with the batches."""
        return self.context if compiled.live and self.method.bayesian else {}

    def for_resuming(
        self, given: Mapping[str, Any], compiled: CompiledModel, path: object
    ) -> "Options":
        """These saved options with a new solver or a larger budget. Other changes are refused."""
        if "context" in given:
            given = {**given, "context": compiled.context_values(given["context"])}
        for name in ("seed", "starts", "context"):
            saved = getattr(self, name)
            if given.get(name, saved) != saved:
                raise OptionError(
                    f"{path} was saved with {name}={saved}, not {given[name]}. "
                    "Pass the same, or use another path for a new run."
                )
        budget = self.budget
        if self.budget is not None:  # a run on data alone has none
            budget = given.get("budget", self.budget)
            if budget < self.budget:
                raise OptionError(
                    f"{path} was saved with budget={self.budget}. Pass that or a larger one, "
                    "or use another path for a new run."
                )
        return replace(self, budget=budget, solver=_solver(given, self.solver))


def _solver(given: Mapping[str, Any], default: Solver) -> Solver:
    if "solver" not in given and "solver_options" not in given:
        return default
    name = given.get("solver") or default.name
    return Solver(name.upper(), dict(given.get("solver_options", {})))
