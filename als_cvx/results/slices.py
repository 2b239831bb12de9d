"""The objective along one decision at a time, through the answer."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Mask, evenly
from als_cvx.decisions.merit import Merit
from als_cvx.modeling.layout import Layout
from als_cvx.response.belief import Belief
from als_cvx.results.followers import followed, followers_of
from als_cvx.results.optima import Optima
from als_cvx.results.peaks import student_margin
from als_cvx.task.interface import Task

LONGEST_SLICED = 4  # entries of a variable; a longer one is drawn as a profile
MOST_CANDIDATES, MOST_SLICES = 8, 4
POINTS, MOST_DOTS = 31, 300
LEAST_SCENARIOS = 64
SHOWN_RANGES = 2  # widths of its range, at least, on each side of a decision that moves no outcome
MISS = 1e-3  # of a random constraint's span along the slice: a smaller miss is not shown


@dataclass(frozen=True)
class Slice:
    coordinate: int
    values: Array  # of the decision, rising
    objective: Array
    margin: Array  # of the 95% band
    missed: Mask  # where a random constraint is expected to be missed
    tried: Array  # the decision's value in each of some draws
    drawn: Array | None  # the objective that each one's noise gives, if one draw can show it
    carried: bool  # whether those draws differed in more than this decision
    minimised: bool
    discrete: bool  # whether `values` are all the allowed ones in their stretch
    adjusted: bool  # whether other decisions leave the answer, to suit this one


def objective_slices(
    task: Task, layout: Layout, belief: Belief, optima: Optima, answer: Array, ends: Array
) -> list[Slice]:
    """Those along which the objective changes most. `ends` are those of the ranges."""
    box = optima.descent.box
    # Nothing bounds where a stock could be tried, but only its neighbourhood tells anything.
    reach = np.maximum(np.abs(answer), SHOWN_RANGES * (ends[1] - ends[0]))
    reach = np.where(np.isfinite(reach) & (reach > 0), reach, optima.descent.scale)
    box = np.where(task.moving, box, np.clip([answer - reach, answer + reach], *box))

    short = layout.indices(v for v in layout if v.size <= LONGEST_SLICED)
    short = short[box[0, short] < box[1, short]]
    chosen = short[np.argsort(~task.moving[short], kind="stable")][:MOST_CANDIDATES]
    if not len(chosen):
        return []
    count = max(len(optima.descent.few), LEAST_SCENARIOS)
    merit = replace(optima.merit, scenarios=belief.scenarios(count, task.rng))
    slices = []
    for j in chosen.tolist():
        points = _grid(task, answer, j, box[:, j])
        if task.moving[j] and len(followers_of(task)):
            points = followed(task, merit, points, optima.descent.scale)
        slices.append(_slice(task, belief, optima, merit, points, j))
    slices.sort(key=lambda one: -_span(one.objective))
    return sorted(slices[:MOST_SLICES], key=lambda one: one.coordinate)


def _grid(task: Task, answer: Array, j: int, ends: Array) -> Array:
    """Feasible points. The other decisions give way where a constraint ties them to this one."""
    values = task.space.lattice.menus.get(j, np.linspace(ends[0], ends[1], POINTS))
    points = np.tile(answer, (len(values), 1))
    points[:, j] = np.clip(values, *ends)
    points = np.unique(task.space.lattice.nearest(points), axis=0)
    points = np.vstack([answer, task.space.project(points, np.array([j]))])
    return points[np.unique(points[:, j], return_index=True)[1]]


def _slice(
    task: Task, belief: Belief, optima: Optima, merit: Merit, points: Array, j: int
) -> Slice:
    values, appraisal = points[:, j], merit.appraise(points)
    roughness, plausible = belief.roughness(points), []
    for sample in optima.samples:
        moments = sample.response.moments(points)
        moments[0] += roughness * task.rng.standard_normal(roughness.shape[1])
        costs = replace(merit, response=sample.response).appraise(points, moments).costs
        plausible.append(_objective(task, costs))
    excess = appraisal.excess[:, ~task.cost.equalities]
    with np.errstate(invalid="ignore"):
        missed = (excess > MISS * np.ptp(excess, axis=0)).any(axis=1)
    tried, drawn = _draws(task, belief, points, j)
    lattice = task.space.lattice
    others = np.arange(points.shape[1]) != j
    return Slice(
        coordinate=j,
        values=values,
        objective=_objective(task, appraisal.costs),
        margin=student_margin(np.array(plausible)),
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
        seen = posterior.residuals.seen  # a borrowed residual was never drawn
        whole = np.ones(len(rows), bool) if seen is None else seen[rows].all(axis=1)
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
