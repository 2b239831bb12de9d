"""The objective along one decision at a time, through the answer."""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, evenly
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.samples import cost_samples
from als_cvx.response.belief import Belief
from als_cvx.results.findings import Findings
from als_cvx.results.optima import Optima
from als_cvx.results.valuation import Ensemble
from als_cvx.results.views import LONGEST_SLICED, MOST_SLICES, ObjectiveView
from als_cvx.task.interface import Task

MOST_CANDIDATES = 8
POINTS, MOST_DOTS = 31, 300
SHOWN_RANGES = 2  # widths of its range, at least, on each side of a decision that moves no outcome
MISS = 1e-3  # of a random constraint's span along the slice: a smaller miss is not shown


def objective_slices(
    findings: Findings, ensemble: Ensemble, optima: Optima, ends: Array
) -> list[ObjectiveView]:
    """Those along which the objective changes most. `ends` are those of the ranges."""
    task, answer, layout = findings.task, findings.answer, findings.compiled.model.decisions
    box = optima.descent.box
    # Nothing bounds where a stock could be tried, but only its neighbourhood tells anything.
    reach = np.maximum(
        np.abs(answer), SHOWN_RANGES * np.nan_to_num(ends[1] - ends[0], posinf=np.inf)
    )
    reach = np.where(np.isfinite(reach) & (reach > 0), reach, optima.descent.scale)
    box = np.where(task.moving, box, np.clip([answer - reach, answer + reach], *box))

    short = layout.indices(v for v in layout if v.size <= LONGEST_SLICED)
    short = short[box[0, short] < box[1, short]]
    chosen = short[np.argsort(~task.moving[short], kind="stable")][:MOST_CANDIDATES]
    merit = replace(optima.merit, scenarios=ensemble.scenarios)
    quick = _with_room(optima.descent.corrected(optima.merit, answer), ensemble, answer)
    paths = {j: _grid(task, answer, j, box[:, j]) for j in chosen.tolist()}
    spans = {j: _span(quick.appraise(paths[j]).costs) for j in paths}
    shown = sorted(sorted(spans, key=lambda j: -spans[j])[:MOST_SLICES])
    for points in (paths[j] for j in shown if task.moving[j]):
        moved = (points != answer).any(axis=1)  # the answer itself stays as it is reported
        points[moved] = optima.followed(quick, points[moved])
    return [_slice(task, ensemble, merit, paths[j], j) for j in shown]


def _with_room(merit: Merit, ensemble: Ensemble, answer: Array) -> Merit:
    """With the margin that the answer keeps in each random constraint, or it would look dear."""
    if not merit.cost.constrained:
        return merit
    excess = merit.appraise(answer[None]).excess
    plausible = cost_samples(ensemble.belief, merit, ensemble.samples, answer[None]).excess
    room = np.fmax(np.fmin(-excess, ensemble.margins(plausible, excess)), 0)[0]
    return replace(merit, margin=np.where(merit.cost.equalities | np.isinf(room), 0, room))


def _grid(task: Task, answer: Array, j: int, ends: Array) -> Array:
    """Feasible points. The other decisions give way where a constraint ties them to this one."""
    values = task.space.lattice.menus.get(j, np.linspace(ends[0], ends[1], POINTS))
    points = np.tile(answer, (len(values), 1))
    points[:, j] = np.clip(values, *ends)
    points = np.unique(task.space.lattice.nearest(points), axis=0)
    points = np.vstack([answer, task.space.project(points, np.array([j]))])
    return points[np.unique(points[:, j], return_index=True)[1]]


def _slice(task: Task, ensemble: Ensemble, merit: Merit, points: Array, j: int) -> ObjectiveView:
    belief, values, appraisal = ensemble.belief, points[:, j], merit.appraise(points)
    plausible = cost_samples(belief, merit, ensemble.samples, points, ensemble.others)
    excess = appraisal.excess[:, ~task.cost.equalities]
    with np.errstate(invalid="ignore"):
        missed = (excess > MISS * np.ptp(excess, axis=0)).any(axis=1)
    tried, drawn = _draws(task, belief, points, j)
    lattice = task.space.lattice
    others = np.arange(points.shape[1]) != j
    return ObjectiveView(
        coordinate=j,
        values=values,
        objective=_objective(task, appraisal.costs),
        margin=np.where(
            np.isfinite(appraisal.costs), ensemble.margins(plausible.costs, appraisal.costs), np.nan
        ),
        missed=missed,
        tried=tried,
        drawn=drawn,
        carried=any(posterior.points.shape[1] > 1 for posterior in belief.posteriors),
        minimised=task.cost.sign > 0,
        discrete=bool(lattice.discrete[j]) and len(points) < POINTS,
        adjusted=not np.allclose(points[:, others], points[0, others]),
    )


def _draws(task: Task, belief: Belief, path: Array, j: int) -> tuple[Array, Array | None]:
    """Partial residuals: each draw keeps its own value of this decision, and its own noise.

    A single draw shows no tail and no chance, so a model with those gets only the values tried.
    """
    for dataset, posterior, columns in belief.by_source():
        if j not in dataset.inputs:
            continue
        rows = evenly(len(posterior.points), MOST_DOTS)
        tried = posterior.points[rows, dataset.inputs.tolist().index(j)]
        within = (tried >= path[0, j]) & (tried <= path[-1, j])
        rows, tried = rows[within], tried[within]
        whole = posterior.seen[rows].all(axis=1)  # a borrowed residual was never drawn
        if task.cost.thinnest_tail < 1 or task.cost.events or not whole.any():
            return tried, None
        rows, tried = rows[whole], tried[whole]
        points = np.column_stack([np.interp(tried, path[:, j], column) for column in path.T])
        outcomes, spread = belief.response.moments(points)
        outcomes[:, columns] += spread[:, columns] * posterior.residuals.noise[rows]
        costs = task.cost.appraise(points, outcomes[:, None], np.ones(1)).costs
        return tried, _objective(task, costs)
    return np.zeros(0), None


def _objective(task: Task, costs: Array) -> Array:
    return np.where(np.isfinite(costs), task.cost.sign * costs, np.nan)


def _span(objective: Array) -> float:
    known = objective[np.isfinite(objective)]
    return float(np.ptp(known)) if len(known) else 0.0
