"""The model's cost and random constraints on given outcomes, as a method asks for them."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from als_cvx.arrays import Array, Mask
from als_cvx.modeling.atoms import EventStatistic, Quantile, Statistic
from als_cvx.modeling.comparison import Comparison
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.trees import contains
from als_cvx.task.interface import Appraisal, Event


class ModelCost:
    """Implements `task.interface.Cost`, which says what each member means."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.model = model = evaluator.model
        self.sign = model.sign
        self.thinnest_tail = model.thinnest_tail
        self.constrained = bool(model.random_constraints)
        self.restricted = model.restricted_outcomes()
        atoms = [term.atom for term in model.terms]
        self.quantiles = np.repeat(
            [isinstance(a, Quantile) for a in atoms], [a.size for a in atoms]
        )
        self.equalities = model.random_entries(Equality)
        self.chances = model.random_entries(Quantile)
        self.atoms = {model.statistic_places[id(atom)]: atom for atom in atoms}
        self.events = [
            self._event(place, atom)
            for place, atom in self.atoms.items()
            if isinstance(atom, EventStatistic)
        ]

    def appraise(
        self,
        decisions: Array,
        outcomes: Array,
        weights: Array,
        shifts: Array | None = None,
        chances: dict[int, Array] | None = None,
    ) -> Appraisal:
        model = self.model
        compared = self._compare(decisions, outcomes, weights, shifts, chances or {})
        costs = model.sign * compared.rows(model.objective.expr)[:, 0]
        excess = [compared.rows(c.original.expr) for c in model.random_constraints]
        return Appraisal(
            np.where(np.isfinite(costs), costs, np.inf),
            np.hstack([np.zeros((len(decisions), 0)), *excess]),
            np.hstack([compared.rows(term.atom) for term in model.terms]),
        )

    def contributions(self, decision: Array, outcomes: Array, weights: Array) -> Array:
        compared = self._compare(decision[None], outcomes[None], weights, None, {})
        atoms = (term.atom for term in self.model.terms)
        return np.hstack(
            [atom.contributions(compared.by_scenario(atom.args[0])[0], weights) for atom in atoms]
        )

    def event_excess(self, event: Event, decisions: Array, outcomes: Array) -> Array:
        body, count = self.atoms[event.place].args[0], len(outcomes)
        if decisions.ndim == 1:
            at, each, weights = decisions[None], outcomes[None], np.full(count, 1 / count)
        else:
            at, each, weights = decisions, outcomes[:, None], np.ones(1)
        return self._compare(at, each, weights, None, {}).by_scenario(body).reshape(count, -1)

    def _event(self, place: int, atom: EventStatistic) -> Event:
        body, model = atom.args[0], self.model
        return Event(
            place,
            level=atom.level if isinstance(atom, Quantile) else None,
            outcomes=_used(model.outcomes, body),
            decisions=_used(model.decisions, body),
            nested=contains(body, Statistic),
        )

    def _compare(
        self,
        decisions: Array,
        outcomes: Array,
        weights: Array,
        shifts: Array | None,
        chances: dict[int, Array],
    ) -> Comparison:
        if self.model.has_recourse:
            outcomes = self.evaluator.within_signs(outcomes)
        by_atom = {}
        if shifts is not None:
            atoms = [term.atom for term in self.model.terms]
            parts = np.hsplit(shifts, np.cumsum([atom.size for atom in atoms])[:-1])
            by_atom = {id(atom): part for atom, part in zip(atoms, parts, strict=True)}
        estimate = self.evaluator.recourse.estimate
        regressed = {id(self.atoms[place]): chance for place, chance in chances.items()}
        return Comparison(
            self.evaluator, decisions, outcomes, weights, by_atom, regressed, estimate
        )


def _used(layout: Layout, expr: cp.Expression) -> Mask:
    """The entries of those variables of `layout` that stand in `expr`."""
    ids = {variable.id for variable in expr.variables()}
    return np.concatenate([np.full(variable.size, variable.id in ids) for variable in layout])
