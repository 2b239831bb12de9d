"""The model's cost and random constraints on given outcomes, as a method asks for them."""

import numpy as np
from cvxpy.constraints import Equality

from als_cvx import tails
from als_cvx.arrays import Array
from als_cvx.methods.interface import Appraisal
from als_cvx.modeling.atoms import CVaR, Quantile
from als_cvx.modeling.comparison import Comparison
from als_cvx.modeling.evaluator import Evaluator


class ModelCost:
    """Implements `methods.interface.Cost`, which says what each member means."""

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

    def appraise(
        self, decisions: Array, outcomes: Array, weights: Array, shifts: Array | None = None
    ) -> Appraisal:
        model = self.model
        compared = self._compare(decisions, outcomes, weights, shifts)
        costs = model.sign * compared.rows(model.objective.expr)[:, 0]
        excess = [compared.rows(c.original.expr) for c in model.random_constraints]
        return Appraisal(
            np.where(np.isfinite(costs), costs, np.inf),
            np.hstack([np.zeros((len(decisions), 0)), *excess]),
            np.hstack([compared.rows(term.atom) for term in model.terms]),
        )

    def contributions(self, decision: Array, outcomes: Array, weights: Array) -> Array:
        compared = self._compare(decision[None], outcomes[None], weights, None)
        columns = []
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
        if self.model.has_recourse:
            outcomes = self.evaluator.within_signs(outcomes)
        by_atom = {}
        if shifts is not None:
            atoms = [term.atom for term in self.model.terms]
            parts = np.hsplit(shifts, np.cumsum([atom.size for atom in atoms])[:-1])
            by_atom = {id(atom): part for atom, part in zip(atoms, parts, strict=True)}
        estimate = self.evaluator.recourse.estimate
        return Comparison(self.evaluator, decisions, outcomes, weights, by_atom, estimate)
