"""The case's own cost, averaged over a model of its outcomes, and the search for its minimum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from models.benchmarks.cases import Case, Model
from models.benchmarks.cases.base import Array
from models.benchmarks.peers import BlackBox
from models.benchmarks.surrogates.design import sobol

Response = Callable[[Array], Array]  # rows of inputs -> rows of mean outcomes
SCREENED = 128  # Sobol points from which the descents' starts are picked
EVALUATIONS = 60  # in one descent
DIFFERENCE = 1e-6  # the step of a finite difference, in the unit cube


class Sample:
    """The draws of one run. Outcomes are flattened, and inputs are the decisions that move them."""

    def __init__(self, box: BlackBox, points: Array) -> None:
        self.box = box
        self.input_size = Model(box.case).variables[0].size
        self.points, outcomes = box.draw(points)
        self.shape = outcomes.shape[1:]
        self.outcomes = outcomes.reshape(len(points), -1)

    def extend(self, points: Array) -> None:
        points, outcomes = self.box.draw(points)
        self.points = np.vstack([self.points, points])
        self.outcomes = np.vstack([self.outcomes, outcomes.reshape(len(points), -1)])

    @property
    def inputs(self) -> Array:
        return self.points[:, : self.input_size]


@dataclass
class KnownCost:
    """The expected cost if each outcome is its fitted mean plus a residual of the fit."""

    sample: Sample
    response: Response
    most_scenarios: int | None = None

    def __post_init__(self) -> None:
        outcomes = self.sample.outcomes
        residuals = outcomes - self.response(self.sample.inputs)
        residuals = self.sample.box.rng.permutation(residuals)[: self.most_scenarios]
        self.residuals = residuals - residuals.mean(0)
        self.nonneg = (outcomes >= 0).all(0)
        self.least = np.where(self.nonneg, 0, -np.inf)
        self.most = np.where(np.isin(outcomes, (0, 1)).all(0), 1, np.inf)

    @property
    def case(self) -> Case:
        return self.sample.box.case

    def scenarios(self, means: Array) -> Array:
        """By decision, scenario and outcome. An outcome never seen below zero stays above it.

        Clipping alone would raise the mean of a small count, so the scenarios are scaled back.
        """
        means = means.clip(self.least, self.most)[:, None]
        clipped = np.maximum(means + self.residuals, self.least)
        raised = clipped.mean(1, keepdims=True)
        scale = np.divide(means, raised, out=np.ones_like(means), where=self.nonneg & (raised > 0))
        return clipped * scale

    def given(self, X: Array, means: Array) -> Array:
        """The expected cost of each decision, if its outcomes have these means."""
        outcomes = self.scenarios(means).reshape(-1, *self.sample.shape)
        costs = self.case.cost(X.repeat(len(self.residuals), axis=0), outcomes)
        return costs.reshape(len(X), -1).mean(1)

    def __call__(self, points: Array) -> Array:
        X = self.sample.box.decisions(points)
        inputs = self.case.to_unit(X)[:, : self.sample.input_size]
        return self.given(X, self.response(inputs))

    def minimiser(self, descents: int) -> Array:
        """The best end of descents from the most promising of the drawn and some Sobol points."""
        drawn = self.sample.points
        points = np.vstack([drawn, sobol(SCREENED, drawn.shape[1], self.sample.box.rng)])
        costs = self(points)
        unit = float(np.median(costs) - costs.min()) or 1.0
        ends = np.array([self.descend(u, unit) for u in points[np.argsort(costs)[:descents]]])
        return ends[self(ends).argmin()]

    def descend(self, start: Array, unit: float) -> Array:
        """L-BFGS-B on the cost in multiples of `unit`, so that its tolerances suit any case."""

        def value_and_slope(u: Array) -> tuple[float, Array]:
            steps = np.where(u < 0.5, DIFFERENCE, -DIFFERENCE)  # into the cube
            costs = self(np.vstack([u, u + np.diag(steps)])) / unit
            return costs[0], (costs[1:] - costs[0]) / steps

        return optimize.minimize(
            value_and_slope,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0, 1),
            options={"maxfun": EVALUATIONS},
        ).x
