"""A model with everything that is compiled from it."""

from functools import cached_property
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices, show
from als_cvx.errors import SourceError
from als_cvx.methods.dataset import Dataset, Draws
from als_cvx.modeling.cost import ModelCost
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.model import Model
from als_cvx.modeling.signature import Signature
from als_cvx.modeling.signs import chained
from als_cvx.sources.base import Live
from als_cvx.sources.context import named_values
from als_cvx.sources.data import Data
from als_cvx.sources.live_context import by_name, repeated
from als_cvx.sources.log import View
from als_cvx.subproblem.feasible import FeasibleSet
from als_cvx.subproblem.proximal import Subproblem
from als_cvx.subproblem.recourse_values import RecourseValues
from als_cvx.tables.columns import simplified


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
        axes = np.eye(model.decisions.size)
        directions = [
            log.directions @ axes[model.signatures[index].coordinates]
            for index, log in self.logs.items()
        ]
        self.feasible = FeasibleSet(model, np.vstack([axes[:0], *directions]))
        self.own_box = np.array([self.feasible.lower, self.feasible.upper])
        coordinates = [signature.coordinates for signature in model.signatures]
        self._inputs = coordinates
        if not self.feasible.empty:
            self._inputs = [self.feasible.independent(some) for some in coordinates]
            for index, log in self.logs.items():
                log.require_variation(np.isin(coordinates[index], self._inputs[index]))

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.evaluator, self.feasible)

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
                inputs,
                signature.moves,
                getattr(signature.source, "common_random_numbers", False),
                signs=self._signs(signature, inputs),
                live=isinstance(signature.source, Live),
            )
            for signature, inputs in zip(self.model.signatures, self._inputs, strict=True)
        ]
        views = {index: log.view(context, bayesian) for index, log in self.logs.items()}
        for index, view in views.items():
            dataset = datasets[index]
            points = np.hstack([dataset.free(view.decisions), view.features])
            dataset.context, dataset.group = view.context, view.group
            dataset.usual = dataset.free(view.usual)
            dataset.add(Draws(points, view.outcomes, view.rows, view.rows, view.groups))
        if views and not self.feasible.empty:
            self._confine(views)
        return datasets, [warning for view in views.values() for warning in view.warnings]

    def _signs(self, signature: Signature, inputs: Indices) -> Array | None:
        """Along the `inputs`, each of which also moves the decisions that are tied to it."""
        if signature.signs is None or self.feasible.empty:
            return None
        return chained(signature.signs, self.feasible.ties(inputs, signature.coordinates))

    def _confine(self, views: dict[int, View]) -> None:
        box = self.own_box.copy()
        for index, view in views.items():
            own = self.model.signatures[index].coordinates
            box[0, own] = np.maximum(box[0, own], view.box[0])
            box[1, own] = np.minimum(box[1, own], view.box[1])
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
