"""Evaluates a model at many decisions at once, each on scenarios of its own."""

from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.modeling.atoms import Recourse
from als_cvx.modeling.evaluator import Evaluator, RecourseSolver, Sample


class Comparison(Sample):
    """The values of what stands outside the statistics, with a row for each decision.

    `outcomes` is decisions × scenarios × outcomes. `shifts` holds, by the id of a statistic,
    what to add to it at each decision. `regressed` likewise holds the chances of some events,
    which take the place of what the scenarios show.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        decisions: Array,
        outcomes: Array,
        weights: Array,
        shifts: dict[int, Array],
        regressed: dict[int, Array],
        solve_recourse: RecourseSolver,
    ) -> None:
        layout, count = evaluator.model.decisions, len(decisions)
        known = {id(v): layout.part(decisions, v) for v in layout}
        super().__init__(evaluator, known, np.full(count, 1 / count))
        self.shifts, self.regressed, self.solve_recourse = shifts, regressed, solve_recourse
        self.scenario_weights = weights
        repeated = decisions if count == 1 else np.repeat(decisions, len(weights), axis=0)
        flat = evaluator.sample(repeated, outcomes.reshape(count * len(weights), -1))
        self._known_by_scenario = flat.known

    def by_scenario(self, expr: Any) -> Array:
        """`expr` as decisions × scenarios × entries."""
        rows = _Scenarios(self, self._known_by_scenario).rows(expr)
        return rows.reshape(len(self.weights), len(self.scenario_weights), -1)

    def _recourse(self, atom: Recourse) -> Array:
        return self.solve_recourse(atom, self._value)

    def _statistic(self, atom: Any) -> Array:
        if id(atom) in self.regressed:
            values = atom.from_chances(self.regressed[id(atom)][:, None])
        else:
            values = atom.on_samples(self.by_scenario(atom.args[0]), self.scenario_weights)
        return values + self.shifts.get(id(atom), 0)


class _Scenarios(Sample):
    """What stands inside the statistics, with a row for each scenario of each decision."""

    def __init__(self, outer: Comparison, known: dict[int, Array]) -> None:
        weights = np.outer(outer.weights, outer.scenario_weights).ravel().astype(float)
        super().__init__(outer.evaluator, known, weights)
        self.outer = outer

    def _recourse(self, atom: Recourse) -> Array:
        return self.outer.solve_recourse(atom, self._value)

    def _statistic(self, atom: Any) -> Array:
        return np.repeat(self.outer.rows(atom), len(self.outer.scenario_weights), axis=0)
