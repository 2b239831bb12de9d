"""The options that the user passed, checked, and completed by defaults or by a saved run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from als_cvx.compiled import CompiledModel
from als_cvx.errors import OptionError, require_count
from als_cvx.methods.auto import Auto
from als_cvx.methods.interface import Method
from als_cvx.storage.journal import Journal, Options, Progress
from als_cvx.subproblem.solvers import Solver


def seed_or_entropy(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return require_count("seed", seed, 0)


@dataclass
class Choices:
    """None stands for an option that was left out."""

    budget: int | None = None
    seed: int | None = None
    method: Method | None = None
    solver: str | None = None
    solver_options: Mapping[str, Any] | None = None
    starts: int | None = None
    context: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.budget, str) and self.budget.isidentifier():  # cvxpy's solve(cp.SCS)
            raise OptionError(f"The first argument is the budget. Write solver={self.budget!r}.")
        for name, least in (("budget", 0), ("seed", 0), ("starts", 1)):
            if getattr(self, name) is not None:
                setattr(self, name, require_count(name, getattr(self, name), least))
        for name, kind, example in (
            ("method", Method, "als_cvx.Auto() or als_cvx.Classic(...)"),
            ("solver", str, 'a name such as "SCS"'),
            ("solver_options", Mapping, "a dict"),
        ):
            if not isinstance(getattr(self, name), kind | None):
                raise OptionError(f"{name} must be {example}, not {getattr(self, name)!r}.")

    def options(self, compiled: CompiledModel) -> Options:
        seed, context = seed_or_entropy(self.seed), compiled.context_values(self.context)
        solver = self._solver(Solver())
        return Options(self.method or Auto(), self.budget, seed, self.starts, solver, context)

    def reconcile(
        self, path: object, compiled: CompiledModel, journal: Journal, progress: Progress
    ) -> Progress:
        """Applies a new solver or a larger budget to a saved run, and refuses any other change."""
        saved = journal.options
        context = None if self.context is None else compiled.context_values(self.context)
        for name, given in (("seed", self.seed), ("starts", self.starts), ("context", context)):
            if given is not None and given != getattr(saved, name):
                raise OptionError(
                    f"{path} was saved with {name}={getattr(saved, name)}, not {given}. "
                    "Pass the same, or use another path for a new run."
                )
        journal.options = replace(saved, solver=self._solver(saved.solver))
        if self.budget is not None and saved.budget is not None and self.budget != saved.budget:
            if self.budget < saved.budget:
                raise OptionError(
                    f"{path} was saved with budget={saved.budget}. Pass that or a larger one, "
                    "or use another path for a new run."
                )
            return journal.extend(self.budget, progress)
        return progress

    def _solver(self, default: Solver) -> Solver:
        if self.solver is None and self.solver_options is None:
            return default
        return Solver((self.solver or default.name).upper(), dict(self.solver_options or {}))
