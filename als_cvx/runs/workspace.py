"""A model with everything that is compiled from it. It is the `Cost` that methods see."""

from functools import cached_property
from typing import Any

import numpy as np
from cvxpy.constraints import Equality

from als_cvx import tails
from als_cvx.arrays import Array, dense, show
from als_cvx.errors import ModelError, SourceError
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.feed import Draws, Feed
from als_cvx.methods.setting import Appraisal, Step
from als_cvx.modeling.atoms import CVaR, Quantile
from als_cvx.modeling.comparison import Comparison
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.model import Model
from als_cvx.modeling.trees import contains
from als_cvx.runs.log import Log
from als_cvx.sources.context import named_values
from als_cvx.sources.data import Data
from als_cvx.subproblem.feasible import FeasibleSet
from als_cvx.subproblem.proximal import Subproblem
from als_cvx.subproblem.recourse_values import RecourseValues


class Workspace:
    """Ties the model to its feasible set, its data and its subproblem."""

    def __init__(self, model: Model) -> None:
        self.model, self.channels = model, model.channels
        self._recourse = RecourseValues(model)
        self.evaluator = Evaluator(model, self._recourse)
        self.logs = {
            i: Log(channel, channel.source)
            for i, channel in enumerate(model.channels)
            if isinstance(channel.source, Data)
        }
        axes = np.eye(model.decisions.size)
        directions = [log.directions @ axes[log.channel.inputs] for log in self.logs.values()]
        self.feasible = FeasibleSet(model, np.vstack([axes[:0], *directions]))
        self.own_box = np.array([self.feasible.lower, self.feasible.upper])
        self.thinnest_tail, self.cheap = model.thinnest_tail, not model.has_recourse
        self.sign, self.constrained = model.sign, bool(model.random_constraints)
        atoms = [term.atom for term in model.terms]
        self.quantiles = np.repeat(
            [isinstance(a, Quantile) for a in atoms], [a.size for a in atoms]
        )
        limits = [constraint.original for constraint in model.random_constraints]
        entries = [limit for limit in limits for _ in range(limit.size)]
        self.equalities = np.array([isinstance(limit, Equality) for limit in entries], bool)
        self.chances = np.array([contains(limit, Quantile) for limit in entries], bool)
        self.restricted = model.restricted_outcomes()
        self.digest: str | None = None  # the fingerprint, once a save has needed it
        self.inputs = [
            channel.inputs if self.feasible.empty else self.feasible.independent(channel.inputs)
            for channel in model.channels
        ]
        for i, log in ({} if self.feasible.empty else self.logs).items():
            log.require_variation(np.isin(log.channel.inputs, self.inputs[i]))

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.evaluator, self.feasible)

    @property
    def rows_per_scenario(self) -> int:
        return self.subproblem.parts.rows_per_scenario

    def reset(self) -> None:
        """Forgets the scaling and penalties of an earlier run, which a replay must find anew."""
        self.subproblem.program = None
        self.evaluator.solve_recourse = self._recourse = RecourseValues(self.model)

    def context_values(self, context: Any) -> dict[str, Any]:
        names = {feature.name: None for log in self.logs.values() for feature in log.features}
        return named_values(context, list(names))

    def open(self, context: dict[str, Any]) -> tuple[list[Feed], list[str]]:
        """Fresh feeds, and any warnings. Confines the decision to where there is data."""
        feeds, notes = [], []
        box, slabs = self.own_box.copy(), [np.zeros((2, 0))]
        for i, channel in enumerate(self.channels):
            replays = getattr(channel.source, "common_random_numbers", False)
            feed = Feed(
                channel.source.oracle, channel.inputs, self.inputs[i], channel.moves, replays
            )
            feeds.append(feed)
            if i in self.logs:
                view = self.logs[i].view(context)
                points = np.hstack([feed.free(view.decisions), view.features])
                rows = np.arange(len(points))
                feed.context = view.context
                feed.add(Draws(points, view.outcomes, rows, rows))
                box[0, channel.inputs] = np.maximum(box[0, channel.inputs], view.box[0])
                box[1, channel.inputs] = np.minimum(box[1, channel.inputs], view.box[1])
                slabs.append(view.slab)
                notes += view.warnings
        if (
            self.logs
            and not self.feasible.empty
            and not self.feasible.confine(box, np.hstack(slabs))
        ):
            ranges = "; ".join(
                f"{name} {show([log.decisions[:, j].min(), log.decisions[:, j].max()])}"
                for log in self.logs.values()
                for j, name in enumerate(log.channel.arguments.entry_names())
            )
            raise SourceError(
                f"No feasible decision lies where the data does ({ranges}). "
                "Check the units of the columns, or widen the bounds."
            )
        return feeds, notes

    def given_values(self) -> Array:
        """The variables' present values as a flat decision, with NaN where one has none."""
        values = np.full(self.model.decisions.size, np.nan)
        for variable in self.model.decisions:
            value = variable.value if variable.sparse_idx is None else variable.value_sparse
            if value is not None:
                if not np.isfinite(dense(value)).all():
                    raise ModelError(f"{variable} has a value that is not finite. Set it to None.")
                values[self.model.decisions[variable]] = dense(value).ravel()
        return values

    def assign(self, decision: Array | None) -> None:
        for variable in self.model.decisions:
            part = None if decision is None else self.model.decisions.part(decision, variable)
            if part is None:
                variable.save_value(None)
            elif variable.sparse_idx is not None:
                variable.save_value(part)
            else:
                variable.value = variable.project(part.copy())

    def step(
        self, decision: Array, local: LocalModel, alpha: Array | float, box: Array | None = None
    ) -> Step:
        return self.subproblem.step(decision, local, alpha, box)

    def sizes(self, decision: Array, local: LocalModel) -> tuple[float, Array]:
        return self.subproblem.sizes(decision, local)

    def miss_prices(self) -> Array:
        assert self.subproblem.program is not None
        return self.subproblem.program.natural_prices

    def appraise(
        self, decisions: Array, outcomes: Array, weights: Array, shifts: Array | None = None
    ) -> Appraisal:
        model, compared = self.model, self._compare(decisions, outcomes, weights, shifts)
        costs = model.sign * compared.rows(model.objective.expr)[:, 0]
        excess = [compared.rows(c.original.expr) for c in model.random_constraints]
        return Appraisal(
            np.where(np.isfinite(costs), costs, np.inf),
            np.hstack([np.zeros((len(decisions), 0)), *excess]),
            np.hstack([compared.rows(term.atom) for term in model.terms]),
        )

    def contributions(self, decision: Array, outcomes: Array, weights: Array) -> Array:
        compared, columns = self._compare(decision[None], outcomes[None], weights, None), []
        for atom in (term.atom for term in self.model.terms):
            rows = compared.by_scenario(atom.args[0])[0]
            if isinstance(atom, Quantile):  # not a mean of anything
                rows = np.zeros((len(rows), 1))
            elif isinstance(atom, CVaR):
                edge = np.array([tails.quantile(column, weights, atom.level) for column in rows.T])
                rows = edge + np.maximum(rows - edge, 0) / (1 - atom.level)
            columns.append(rows)
        return np.hstack(columns)

    def _compare(
        self, decisions: Array, outcomes: Array, weights: Array, shifts: Array | None
    ) -> Comparison:
        if not self.cheap:
            outcomes = self.evaluator.within_signs(outcomes)
        by_atom = {}
        if shifts is not None:
            atoms = [term.atom for term in self.model.terms]
            parts = np.hsplit(shifts, np.cumsum([atom.size for atom in atoms])[:-1])
            by_atom = {id(atom): part for atom, part in zip(atoms, parts, strict=True)}
        estimate = self._recourse.estimate
        return Comparison(self.evaluator, decisions, outcomes, weights, by_atom, estimate)
