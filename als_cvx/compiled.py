"""A model with everything that is compiled from it."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from als_cvx.arrays import show
from als_cvx.errors import SourceError
from als_cvx.modeling.cost import ModelCost
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.model import Model
from als_cvx.sources.base import Live
from als_cvx.sources.context import named_values
from als_cvx.sources.data import Data
from als_cvx.sources.live_context import by_name, repeated
from als_cvx.sources.log import View
from als_cvx.subproblem.feasible import FeasibleSet
from als_cvx.subproblem.proximal import Subproblem
from als_cvx.subproblem.recourse_values import RecourseValues
from als_cvx.tables.columns import simplified
from als_cvx.task.dataset import Dataset, Draws
from als_cvx.task.ties import rounding


class CompiledModel:
    """Owns a model's `cost`, `feasible` set, `subproblem` and `logs`, the last by source.

    `own_box` holds the bounds of the model itself, before any log narrows them.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.evaluator = Evaluator(model, RecourseValues(model))
        self.cost = ModelCost(self.evaluator)
        self.logs = {
            index: signature.log(signature.source)
            for index, signature in enumerate(model.signatures)
            if isinstance(signature.source, Data)
        }
        directions = np.zeros((0, model.decisions.size))
        for index, log in self.logs.items():
            wide = np.zeros((len(log.directions), model.decisions.size))
            wide[:, model.signatures[index].coordinates] = log.directions
            directions = np.vstack([directions, wide])
        self.feasible = FeasibleSet(model, directions)
        self.own_box = np.array([self.feasible.lower, self.feasible.upper])
        self._ties = [
            None if self.feasible.empty else self.feasible.ties(signature.coordinates)
            for signature in model.signatures
        ]
        for index, log in self.logs.items():
            if (ties := self._ties[index]) is not None:
                log.require_variation(ties.free)

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.evaluator, self.feasible)

    def fork(self) -> "CompiledModel":
        """A copy with solvers of its own, which later runs on this one leave as it is."""
        fork = copy(self)
        vars(fork).pop("subproblem", None)
        fork.feasible = self.feasible.fork()
        fork.evaluator, fork.cost = copy(self.evaluator), copy(self.cost)
        fork.evaluator.recourse, fork.cost.evaluator = RecourseValues(self.model), fork.evaluator
        return fork

    def reset(self) -> None:
        """Forgets the scaling and penalties of an earlier run, which a replay must find anew."""
        self.subproblem.program = None
        self.evaluator.recourse = RecourseValues(self.model)

    def context_values(self, context: Any) -> dict[str, Any]:
        """The user's `context=`, as a value for each feature. A Live source takes any features."""
        names = self.logged_features
        is_named = hasattr(context, "keys") or hasattr(context, "columns")
        if not self.live or (names and not is_named):
            return named_values(context, names)
        spellings = {simplified(name): name for name in [*by_name(context), *names]}
        values = named_values(context, list(spellings.values())) if spellings else {}
        repeated(values, 1)  # refuses one that is missing or infinite
        return values

    @property
    def logged_features(self) -> list[str]:
        return list({feature.name: None for log in self.logs.values() for feature in log.features})

    @property
    def live(self) -> bool:
        return any(isinstance(signature.source, Live) for signature in self.model.signatures)

    def open(self, context: dict[str, Any], bayesian: bool) -> tuple[list[Dataset], list[str]]:
        """A new dataset for each source, and any warnings. Confines the decision to the logs."""
        datasets = [
            Dataset(
                signature.source.oracle,
                signature.coordinates,
                signature.coordinates if ties is None else signature.coordinates[ties.free],
                signature.moves,
                getattr(signature.source, "common_random_numbers", False),
                ties=ties,
                declared=signature.signs,
                live=isinstance(signature.source, Live),
            )
            for signature, ties in zip(self.model.signatures, self._ties, strict=True)
        ]
        views = {index: log.view(context, bayesian) for index, log in self.logs.items()}
        for index, view in views.items():
            dataset = datasets[index]
            points = np.hstack([view.decisions, view.features])
            dataset.context, dataset.group, dataset.alike = view.context, view.group, view.alike
            dataset.add(Draws(points, view.outcomes, view.rows, view.rows, view.groups))
            dataset.usual = dataset.select(view.usual)
        if views and not self.feasible.empty:
            self._confine(views)
        return datasets, [warning for view in views.values() for warning in view.warnings]

    def _confine(self, views: dict[int, View]) -> None:
        box = self.own_box.copy()
        for index, view in views.items():
            own = self.model.signatures[index].coordinates
            lower, upper = self.own_box[:, own]
            slack = np.where(lower == upper, rounding(view.decisions, np.abs(lower)), 0)
            box[0, own] = np.maximum(box[0, own], view.box[0] - slack)
            box[1, own] = np.minimum(box[1, own], view.box[1] + slack)
        if not self.feasible.confine(box, np.hstack([view.slab for view in views.values()])):
            ranges = "; ".join(
                f"{name} {show([column.min(), column.max()])}"
                for log in self.logs.values()
                for name, column in zip(log.names, log.decisions.T, strict=True)
            )
            raise SourceError(
                f"No feasible decision lies where the data does ({ranges}). "
                "Check the units of the columns, or widen the bounds."
            )
