"""The numbers that are reported for a decision: its objective, and its random constraints."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality
from scipy import special

from als_cvx import tails
from als_cvx.arrays import Array, show
from als_cvx.compiled import CompiledModel
from als_cvx.decisions.events import Events
from als_cvx.errors import ModelError
from als_cvx.modeling.atoms import Probability, Quantile, Recourse, Statistic
from als_cvx.modeling.cost import ModelCost
from als_cvx.modeling.evaluator import Sample
from als_cvx.modeling.model import Model
from als_cvx.modeling.trees import contains, nodes
from als_cvx.response.belief import Belief
from als_cvx.response.chances import Chances
from als_cvx.results.result import ConstraintEstimate, Evaluation
from als_cvx.task.interface import Appraisal

JACKKNIFE_GROUPS = 100


@dataclass(frozen=True)
class Measured:
    """Estimates in the order of `Measures.of`, with their standard errors."""

    values: Array
    errors: Array
    freedom: float  # the degrees of freedom of the errors
    sample: Sample
    rows: int  # how many draws they rest on
    counted: bool  # whether those were all made at the decision

    @property
    def margins(self) -> Array:
        return special.stdtrit(self.freedom, 0.975) * self.errors


class Measures:
    """Reads the objective and the random side of each random constraint off a sample."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sides = [_sides(constraint.original) for constraint in model.random_constraints]

    def of(self, sample: Sample) -> Array:
        values = [np.array([sample.objective()])]
        for random, _, _ in self.sides:
            if isinstance(random, Quantile):
                values.append(np.array([sample.chance(random)]))
            else:
                values.append(sample.value(random).ravel())
        return np.concatenate(values)

    def on_draws(self, sample: Sample) -> Measured:
        """The grouped jackknife, which for a plain mean gives Student's interval."""
        count = len(sample.weights)
        values, groups = self.of(sample), min(count, JACKKNIFE_GROUPS)
        self.require_finite(sample, values)
        kept = (np.arange(count) % groups != group for group in range(groups))
        without = np.array([self.of(sample.reweighted(rows / rows.sum())) for rows in kept])
        return Measured(
            values, without.std(axis=0) * np.sqrt(groups - 1), groups - 1, sample, count, True
        )

    def report(self, measured: Measured) -> Evaluation:
        values, margins = measured.values.tolist(), measured.margins.tolist()
        intervals = [(v - m, v + m) for v, m in zip(values, margins, strict=True)]
        if isinstance(self.model.objective.expr, Probability):
            intervals[0] = _chance_interval(measured, 0, intervals[0])
        constraints: list[ConstraintEstimate] = []
        for random, relation, bound in self.sides:
            if isinstance(random, Quantile):
                at = 1 + len(constraints)
                interval = _chance_interval(measured, at, intervals[at])
                constraints.append(
                    ConstraintEstimate(values[at], interval, random.name(), ">=", random.level)
                )
                continue
            bounds = measured.sample.value(bound)[0]
            bounds = np.broadcast_to(bounds, random.shape) if bounds.size == 1 else bounds
            for index in np.ndindex(random.shape):
                at, name = 1 + len(constraints), f"{random}{list(index) if index else ''}"
                if isinstance(random, Probability):
                    intervals[at] = _chance_interval(measured, at, intervals[at])
                limit = float(np.broadcast_to(bounds, random.shape)[index])
                constraints.append(
                    ConstraintEstimate(values[at], intervals[at], name, relation, limit)
                )
        return Evaluation(values[0], intervals[0], constraints)

    def require_finite(self, sample: Sample, values: Array) -> None:
        """Names the innermost expression that a real outcome leaves undefined."""
        if np.isfinite(values).all():
            return
        everything = nodes([self.model.objective, *self.model.constraints])
        for node in (n for n in everything if id(n) in sample.known):
            inputs = [sample.known.get(id(arg), np.zeros(1)) for arg in node.args]
            bad = ~np.isfinite(sample.rows(node)).all(axis=1)
            if bad.any() and all(np.isfinite(value).all() for value in inputs):
                outcome = ", ".join(
                    f"{u} = {show(sample.value(u)[bad.argmax()])}" for u in self.model.outcomes
                )
                fault = "is undefined", "Keep its argument within its domain"
                if isinstance(node, Recourse):
                    fault = "has no optimum", "Let it fall short at a price, so it always has one"
                raise ModelError(
                    f"{node} {fault[0]} for {bad.sum()} of {bad.size} draws at this decision, such "
                    f"as {outcome}, so the expected cost is not finite. {fault[1]}."
                )


class ExactCost(ModelCost):
    """The cost at one `decision` as it is reported, with the measures for its statistics.

    A search makes do with smoothed chances and with estimates of a Recourse. This solves each one,
    and takes the chance of an event on counts from a regression at this very decision.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        measures: Measures,
        belief: Belief,
        decision: Array,
        seed: tuple[int, ...],
    ) -> None:
        super().__init__(compiled.evaluator)
        self._measures, self._decision, self._extent = measures, decision, belief.extent
        self._events = Events(
            compiled.cost, compiled.feasible, belief, decision, np.random.default_rng(seed)
        )
        fits = {
            one.place: self._events.regressed(one, follow=False) for one in self._events.on_counts
        }
        regressed = {place: fit for place, fit in fits.items() if fit is not None}
        self.response = belief.with_chances(Chances(regressed)).response

    def appraise(
        self,
        decisions: Array,
        outcomes: Array,
        weights: Array,
        shifts: Array | None = None,
        chances: dict[int, Array] | None = None,
    ) -> Appraisal:
        values = self.measured(outcomes[0], weights, chances or {})[1][None]
        return Appraisal(self.sign * values[:, 0], np.zeros((1, 0)), values)

    def measured(
        self, outcomes: Array, weights: Array, regressed: dict[int, Array]
    ) -> tuple[Sample, Array]:
        outcomes, chances = self.evaluator.within_signs(outcomes), {}
        for event in self._events.on_counts:
            excess = self.event_excess(event, self._decision, self._events.rounded(outcomes))
            chance = (
                regressed[event.place][0]
                if event.place in regressed
                else weights @ tails.holds(excess)
            )
            chances[id(self.atoms[event.place])] = float(chance)
        # A carried outcome can leave the cost's domain where no real one ever did.
        for rows in (outcomes, outcomes.clip(*self._extent)):
            sample = self.evaluator.sample(self._decision, rows, weights)
            sample.chances = chances
            if np.isfinite(values := self._measures.of(sample)).all():
                break
        return sample, values


def _sides(constraint: cp.Constraint) -> tuple[Any, str, cp.Expression]:
    """The random side, the relation and the certain side."""
    left, right = constraint.args
    relation = "==" if isinstance(constraint, Equality) else "<="
    if not contains(left, Statistic):
        left, right, relation = right, left, relation.replace("<", ">")
    if contains(right, Statistic) or right.size > left.size:
        return left - right, relation, cp.Constant(0)
    return left, relation, right


def _chance_interval(
    measured: Measured, at: int, usual: tuple[float, float]
) -> tuple[float, float]:
    low, high = _wilson(float(measured.values[at]), measured.rows)
    if not measured.counted:  # a fit adds its error, and cannot see past its rows
        low, high = min(low, usual[0]), max(high, usual[1])
    return max(low, 0.0), min(high, 1.0)


def _wilson(share: float, count: int) -> tuple[float, float]:
    """Wilson's interval, which keeps a width when every draw passes."""
    z = float(special.ndtri(0.975))
    centre = (share + z**2 / (2 * count)) / (1 + z**2 / count)
    half = z * np.sqrt(max(share * (1 - share), 0) / count + (z / (2 * count)) ** 2)
    return centre - half / (1 + z**2 / count), centre + half / (1 + z**2 / count)
