"""One statistic inside the subproblem: a copy of its cost for each scenario, and their summary."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.modeling.atoms import CVaR, Probability, Quantile
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.lifting import Epigraph
from als_cvx.subproblem.cones import ConeForm
from als_cvx.subproblem.quantile_band import Band
from als_cvx.subproblem.slack import Slack

Wiring = list[tuple[list[cp.Variable], cp.Expression]]  # stand-ins, and the vector they become


@dataclass(frozen=True)
class Term:
    """A statistic, ready to be copied."""

    epigraph: Epigraph
    form: ConeForm
    slack: Slack


class Block:
    """The constraints of one statistic over `count` scenarios, and its `value`."""

    def __init__(
        self, term: Term, form: ConeForm, count: int, random: Layout, own: Wiring, shared: Wiring
    ) -> None:
        self.term, self.atom = term, term.epigraph.atom
        output, slack = term.epigraph.output, term.slack
        self.costs = cp.Variable((count, output.size))
        self.weights, self.penalty = cp.Parameter(count), cp.Parameter()
        self.constraints: list[cp.Constraint] = []
        copied = [(form.columns(*variables), vector) for variables, vector in own]
        bare = self.costs
        if len(slack.entries):
            self.used = cp.Variable((count, len(slack.entries)))
            moved = form.columns(*random)[:, slack.entries] @ sp.diags_array(slack.signs)
            copied.append((moved, cp.vec(self.used, order="C")))
            total = self.used @ np.full((len(slack.entries), output.size), term.epigraph.sense)
            bare = self.costs - self.penalty * total
            self.constraints.append(cp.NonNeg(self.used))
        copied += [(form.columns(output), cp.vec(bare, order="C")), *form.fresh_auxiliaries(count)]
        # The statistic's own stand-in is this form's output, and must not be wired in twice.
        common = [(_without(output, variables, form), vector) for variables, vector in shared]
        self.constraints += form.copies(count, copied, common)
        self.value = self._summary()

    def _summary(self) -> cp.Expression:
        count, width = self.costs.shape
        if isinstance(self.atom, Probability):  # the corrections hold its tangent
            return cp.Constant(np.zeros(1))
        if not isinstance(self.atom, CVaR | Quantile):
            return self.weights @ self.costs
        costs, shift = self.costs, 0
        if isinstance(self.atom, Quantile):
            self.band = Band(self.atom, costs, self.weights)
            costs, shift = self.band.scaled, self.band.shift
        # Rockafellar and Uryasev's form of the tail's mean.
        edge, excess = cp.Variable((1, self.atom.size)), cp.Variable((count, self.atom.size))
        copies = np.ones((1, width // self.atom.size))
        to_columns = sp.kron(sp.eye_array(self.atom.size), copies, format="csc")
        room = (excess + np.ones((count, 1)) @ edge) @ to_columns
        self.constraints += [cp.NonNeg(excess), costs <= room]
        return edge[0] + self.weights @ excess + shift

    def weigh(self, weights: Array) -> None:
        tail = 1 - self.atom.level if isinstance(self.atom, CVaR) else 1.0
        self.weights.value = weights / tail


def _without(output: cp.Variable, variables: list[cp.Variable], form: ConeForm) -> Any:
    """The form's columns for `variables`, with zeros in those of `output`."""
    kept = np.concatenate([np.full(v.size, 0.0 if v is output else 1.0) for v in variables])
    return form.columns(*variables) @ sp.diags_array(kept)
