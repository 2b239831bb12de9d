"""One statistic inside the subproblem: a copy of its cost for each scenario, and their summary."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.modeling.evaluator import Evaluator
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.lifting import Epigraph
from als_cvx.subproblem.cones import ConeForm
from als_cvx.subproblem.slack import Slack
from als_cvx.task.local_model import LocalModel

Wiring = list[tuple[list[cp.Variable], cp.Expression]]  # stand-ins, and the vector they become


@dataclass(frozen=True)
class Term:
    """A statistic, ready to be copied."""

    epigraph: Epigraph
    form: ConeForm
    slack: Slack


class Block:
    """The constraints of one statistic over `count` scenarios, and its `value` in `unit`s."""

    def __init__(
        self,
        term: Term,
        form: ConeForm,
        count: int,
        unit: Array,
        random: Layout,
        own: Wiring,
        shared: Wiring,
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
        self._summary = self.atom.convex_form(self.costs, self.weights, unit)
        self.constraints += self._summary.constraints
        self.value = self._summary.value

    def weigh(self, evaluator: Evaluator, decision: Array, local: LocalModel) -> None:
        """Sets the summary's Parameters for a step from `decision`."""

        def present() -> Array | None:
            if evaluator.model.statistic_places[id(self.atom)] in local.linearised:
                return None
            outcomes = evaluator.within_signs(local.outcomes)
            return evaluator.sample(decision, outcomes, local.weights).rows(self.atom.args[0])

        self.weights.value = self._summary.weigh(local.weights, present)


def _without(output: cp.Variable, variables: list[cp.Variable], form: ConeForm) -> Any:
    """The form's columns for `variables`, with zeros in those of `output`."""
    kept = np.concatenate([np.full(v.size, 0.0 if v is output else 1.0) for v in variables])
    return form.columns(*variables) @ sp.diags_array(kept)
