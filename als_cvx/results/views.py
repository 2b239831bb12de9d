"""The numbers behind a result's pictures."""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices, Mask, evenly
from als_cvx.modeling.model import Model
from als_cvx.response.belief import Belief
from als_cvx.response.posterior import Posterior
from als_cvx.task.dataset import Dataset

MOST_VIEWS, MOST_DOTS, GRID = 4, 2000, 60
MOST_SLICES = 4
LONGEST_SLICED = 4  # entries of a variable; a longer one is drawn as a profile


@dataclass(frozen=True)
class Entries:
    """The entries of the decision: their names, where they began and where they ended."""

    names: list[str]
    variables: dict[str, Indices]  # the entries of each, in its own shape
    start: Array
    answer: Array
    ends: Array  # of the range for the best decision; NaN where there is none
    discrete: Mask

    @staticmethod
    def of(model: Model, start: Array, answer: Array, ends: Array | None) -> "Entries":
        layout = model.decisions
        places = (layout.indices([v]).reshape(v.shape) for v in layout)
        variables = dict(zip(layout.names(), places, strict=True))
        ends = np.full((2, len(answer)), np.nan) if ends is None else ends
        return Entries(layout.entry_names(), variables, start, answer, ends, model.lattice.discrete)


@dataclass(frozen=True)
class ObjectiveView:
    """The objective along one decision."""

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


@dataclass(frozen=True)
class ResponseView:
    """One outcome against the one or two decisions that move it."""

    names: list[str]
    outcome: str
    points: Array
    values: Array
    at: Array  # the returned decision, and then any context
    label: str  # of the draws
    axes: list[Array]  # of a grid over what the fit speaks for
    mean: Array  # on that grid


def response_views(model: Model, belief: Belief, answer: Array) -> list[ResponseView]:
    """The first few outcomes that one or two decisions move."""
    views, names = [], model.decisions.entry_names()
    for signature, (dataset, posterior, _) in zip(
        model.signatures, belief.by_source(), strict=True
    ):
        if (count := len(dataset.inputs)) not in (1, 2):
            continue
        adjusted = len(dataset.context) > 0 or dataset.group is not None
        points, outcomes = _adjusted_draws(dataset, posterior) if adjusted else _draws(dataset)
        label = "draws, adjusted for the rest" if adjusted else "draws"
        ends = posterior.box.clip(points.min(axis=0), points.max(axis=0))[:, :count]
        axes, at = list(np.linspace(ends[0], ends[1], GRID).T), dataset.locate(answer)
        grid = np.tile(at, (GRID**count, 1))
        grid[:, :count] = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
        means = posterior.surface(grid)[0].T[:MOST_VIEWS].reshape(-1, *[GRID] * count).copy()
        moved = [names[j] for j in dataset.inputs]
        for name, values, mean in zip(
            signature.outcomes.entry_names(), outcomes.T, means, strict=False
        ):
            views.append(ResponseView(moved, name, points, values.copy(), at, label, axes, mean))
    return views[:MOST_VIEWS]


def _draws(dataset: Dataset) -> tuple[Array, Array]:
    draws = dataset.draws[evenly(len(dataset.draws), MOST_DOTS)]
    return draws.points, draws.outcomes


def _adjusted_draws(dataset: Dataset, posterior: Posterior) -> tuple[Array, Array]:
    """Partial residuals: each keeps its decision and its noise, in the context decided for."""
    rows = evenly(len(posterior.points), MOST_DOTS)
    points = posterior.points[rows]
    points[:, len(dataset.inputs) :] = dataset.context
    mean, spread = posterior.surface(points)
    outcomes = mean + spread * posterior.residuals.noise[rows]
    return points, np.where(posterior.seen[rows], outcomes, np.nan)
