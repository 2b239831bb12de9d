"""What a problem and its runs share, so that neither needs to know the other's insides."""

from contextlib import AbstractContextManager
from copy import deepcopy
from typing import Any

import cvxpy as cp

from als_cvx.compiled import CompiledModel
from als_cvx.errors import within_memory
from als_cvx.modeling.copying import keep_creation_order, reserve_ids
from als_cvx.modeling.model import Model, parameter_values, parameters_at
from als_cvx.results.result import Result
from als_cvx.results.shadow_prices import assign_duals
from als_cvx.storage.journal import Journal


class Workspace:
    """A model's parts, with the `journal` of its newest run and the last `result` of any."""

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.journal: Journal | None = None
        self.result: Result | None = None
        self._spare: tuple[list[Any], CompiledModel] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A compiled model holds a solver, which cannot be copied or pickled."""
        return vars(self) | {"_spare": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        reserve_ids(self._parts())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Workspace":
        copied = memo[id(self)] = object.__new__(type(self))
        vars(copied).update(deepcopy(self.__getstate__(), memo))
        keep_creation_order(self._parts(), copied._parts())
        return copied

    def model(self) -> Model:
        return Model(self.objective, self.constraints)

    @within_memory
    def compile(self) -> CompiledModel:
        return CompiledModel(self.model())

    def reuse_or_compile(self) -> CompiledModel:
        """The spare, if no Parameter has changed since it was compiled."""
        spare, self._spare = self._spare, None
        if spare is not None and spare[0] == self.parameter_values():
            return spare[1]
        return self.compile()

    def keep_spare(self, compiled: CompiledModel, parameters: list[Any]) -> None:
        self._spare = parameters, compiled

    def parameter_values(self) -> list[Any]:
        return parameter_values(self._parts())

    def parameters_at(self, values: list[Any]) -> AbstractContextManager[None]:
        return parameters_at(self._parts(), values)

    def begin(self, journal: Journal) -> None:
        self.journal, self.result = journal, None

    def publish(self, result: Result) -> None:
        self.result = result
        assign_duals(self.constraints, result._duals)

    def _parts(self) -> list[Any]:
        return [self.objective, *self.constraints]
