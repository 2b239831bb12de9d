"""Each constraint's dual value, with cvxpy's signs, at the posterior's optimum near the answer."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from als_cvx import tails
from als_cvx.arrays import Array, Indices
from als_cvx.compiled import CompiledModel
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.minimise import minimise
from als_cvx.errors import ModelError, SolveError
from als_cvx.modeling.atoms import Quantile
from als_cvx.modeling.cvxpy_internals import set_unchecked
from als_cvx.results.findings import Findings
from als_cvx.results.valuation import Valuation
from als_cvx.subproblem.duals import certain_duals
from als_cvx.task.dataset import Dataset
from als_cvx.task.interface import NoStep, Step
from als_cvx.task.ties import SOLVER_ERROR

STEPS, SCENARIOS = 8, 4000
LOOSE_SHARE = 0.2  # of a decision's spread, which must be free of its tie for that to have a price
Duals = dict[int, list[Array]]  # by the constraint's place in the model: its dual variables' values


def shadow_prices(findings: Findings, valuation: Valuation) -> Duals:
    """Empty if the steps that would show them fail, and as in cvxpy for discrete decisions."""
    compiled, task = findings.compiled, findings.task
    model = compiled.model
    if not model.constraints or model.lattice.discrete.any():
        return {}
    with suppress(SolveError, NoStep, ModelError):
        belief = valuation.with_chances(task, findings.answer)
        descent = Descent.compiled_near(
            task, belief, findings.answer, compiled.subproblem.scenarios
        )
        merit = Merit.plain(task, belief.response, belief.scenarios(SCENARIOS, task.rng))
        step, merit = minimise(descent, merit, findings.answer, STEPS)
        if step.missed or np.isnan(step.gradient).any():
            return {}
        values = _of_random(compiled, merit, step) | _of_certain(compiled, descent, step)
        for constraint in _never_left(compiled, task.datasets):
            values.pop(constraint.id, None)
        return {i: values[c.id] for i, c in enumerate(model.constraints) if c.id in values}
    return {}


def assign_duals(constraints: list[cp.Constraint], duals: Duals) -> None:
    """A constraint that `duals` lacks is left with no value."""
    for place, constraint in enumerate(constraints):
        for index, variable in enumerate(constraint.dual_variables):
            set_unchecked(variable, duals[place][index] if place in duals else None)


def _never_left(compiled: CompiledModel, datasets: list[Dataset]) -> list[cp.Constraint]:
    """The constraints that tie down decisions which move an outcome.

    The draws kept close to them, so nothing shows how the outcome would respond to their loosening.
    """
    layout, (lower, upper) = compiled.model.decisions, compiled.own_box
    tied = np.zeros(layout.size, bool)
    for dataset in datasets:
        tied[_held_to_ties(dataset)] = True
    pinned, found = tied & (lower == upper), []
    for constraint in compiled.model.certain_constraints:
        culprits = tied if isinstance(constraint, Equality | cp.Zero) else pinned
        if culprits[layout.indices(constraint.variables())].any():
            found.append(constraint)
    return found


def _held_to_ties(dataset: Dataset) -> Indices:
    """The tied decisions that the draws kept to their ties, or moved only with the context."""
    ties, draws = dataset.ties, dataset.draws
    if ties is None or len(dataset.inputs) == len(dataset.free):
        return np.setdiff1d(dataset.coordinates, dataset.free)
    context = np.column_stack([np.ones(len(draws)), draws.points[:, len(dataset.inputs) :]])
    misses, tied = ties.misses(dataset.decisions), dataset.decisions[:, ~ties.free]
    left = misses - context @ np.linalg.lstsq(context, misses)[0]
    slight = LOOSE_SHARE * tied.std(axis=0) + SOLVER_ERROR * np.abs(tied).max(axis=0)
    varied = left.std(axis=0) > slight
    return dataset.coordinates[~ties.free][~varied]


def _of_certain(compiled: CompiledModel, descent: Descent, step: Step) -> dict[int, list[Array]]:
    model = compiled.model
    if not model.certain_constraints:
        return {}
    # An edge of the data or of the fit bears some of the push, which is not the model's own.
    edges = np.where(descent.box == compiled.own_box, [[-np.inf], [np.inf]], descent.box)
    values = certain_duals(model, compiled.feasible, step, edges)
    return {c.id: v for c, v in zip(model.certain_constraints, values or [], strict=False)}


def _of_random(compiled: CompiledModel, merit: Merit, step: Step) -> dict[int, list[Array]]:
    values, first = {}, 0
    for constraint in (one.original for one in compiled.model.random_constraints):
        own = step.multipliers[first : first + constraint.size].reshape(constraint.shape)
        first += constraint.size
        if isinstance(constraint.args[0], Quantile):
            own = own * _quantile_slope(compiled, constraint.args[0], merit, step.decision)
        values[constraint.id] = [own[()]]
    return values


def _quantile_slope(
    compiled: CompiledModel, atom: Quantile, merit: Merit, decision: Array
) -> float:
    """How fast the quantile rises with its level, which turns its price into the level's."""
    if compiled.model.statistic_places[id(atom)] in merit.response.chances.regressed:
        return float(np.sqrt(2 * np.pi) * np.exp(tails.probit(atom.level) ** 2 / 2))  # a normal's
    weights = merit.scenarios.weights
    outcomes = merit.response.outcomes(decision[None], merit.scenarios)[0]
    rows = compiled.evaluator.sample(decision, outcomes, weights).rows(atom.args[0])
    worst = tails.worst(rows, weights)
    band = min(atom.level, 1 - atom.level) / 2
    low, high = (tails.quantile(worst, weights, atom.level + side) for side in (-band, band))
    return (high - low) / (2 * band)
