"""The numbers behind a result's pictures, which are kept so that they can be drawn later."""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices, Mask, evenly
from als_cvx.modeling.model import Model
from als_cvx.response.belief import Belief
from als_cvx.response.posterior import Posterior
from als_cvx.response.surface import Surface
from als_cvx.task.dataset import Dataset

MOST_VIEWS, MOST_DOTS = 4, 2000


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
class ResponseView:
    """One outcome against the one or two decisions that move it."""

    names: list[str]
    outcome: str
    points: Array
    values: Array
    at: Array  # the returned decision, and then any context
    adjusted: bool  # whether the draws were moved to that context, or to one group
    box: Array  # that the fit speaks for
    surface: Surface
    column: int

    def grid(self, *axes: Array) -> Array:
        """The learned mean on a grid of the decisions."""
        mesh = np.meshgrid(*axes)
        points = np.tile(self.at, (mesh[0].size, 1))
        points[:, : len(axes)] = np.column_stack([axis.ravel() for axis in mesh])
        return self.surface(points)[0, :, self.column].reshape(mesh[0].shape)

    def window(self, j: int) -> Array:
        """The stretch of decision `j` that the fit speaks for."""
        low, high = self.box[:, j].clip(self.points[:, j].min(), self.points[:, j].max())
        return np.linspace(low, high, 60)

    @property
    def label(self) -> str:
        return "draws, adjusted for the rest" if self.adjusted else "draws"


def response_views(model: Model, belief: Belief, answer: Array) -> list[ResponseView]:
    """The first few outcomes that one or two decisions move."""
    views = []
    names = model.decisions.entry_names()
    sources = zip(model.signatures, belief.datasets, belief.posteriors, strict=True)
    for signature, dataset, posterior in sources:
        if len(dataset.inputs) in (1, 2):
            adjusted = len(dataset.context) > 0 or dataset.group is not None
            points, outcomes = _adjusted_draws(dataset, posterior) if adjusted else _draws(dataset)
            axes, at = [names[j] for j in dataset.inputs], dataset.locate(answer)
            fit = posterior.box, posterior.surface
            views += [
                ResponseView(axes, name, points, outcomes[:, j], at, adjusted, *fit, j)
                for j, name in enumerate(signature.outcomes.entry_names()[:MOST_VIEWS])
            ]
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
