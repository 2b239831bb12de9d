"""What a draw is worth, for each of `Auto`'s aims."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.decisions.failure_map import HOPELESS
from als_cvx.decisions.optima import followed, gain
from als_cvx.decisions.samples import World, cost_samples
from als_cvx.methods.auto.candidates import candidate_sites
from als_cvx.methods.auto.round import Round
from als_cvx.methods.auto.sites import can_pair, picked_count
from als_cvx.methods.auto.space_filling import space_filling
from als_cvx.methods.auto.trust_region import TrustRegion
from als_cvx.methods.interface import Request
from als_cvx.response.belief import TINY

CANDIDATES = 240  # at least
FITTED_CANDIDATES = 40  # where each needs a solve, for the decisions that move no outcome
INCUMBENT_SHARE = 0.06  # of the draws are at the incumbent, so that a wrong fit shows itself there
CHECK_SHARE = 0.15  # of the sites lie near it, whatever the posterior says, for the same reason
LEAST_VARIANCE = 1e-12  # of a contrast, relative to the largest
HORIZON = 6  # in batches of the present size


@dataclass(frozen=True)
class Question:
    """Which of the `plausible` decisions is best: the incumbent, or the rival of some sample?"""

    last: Round
    samples: list[World]
    plausible: Array
    box: Array  # to draw in
    rows: int


class Acquisition(ABC):
    """Scores the `candidates` for one batch. The first of them is the incumbent."""

    rivals: int  # samples from the posterior that are optimised for it
    first_radius: float  # of each range: how far from the start a path first draws
    checks_earlier_data: bool  # whether the first batch tests its slopes, in place of trusting them
    repeats: bool  # whether a candidate may be picked again

    candidates: Array
    sites: int  # to pick
    at_incumbent = 0  # rows, beside those of the sites
    paired = False  # whether candidates 2i and 2i + 1 may be drawn at with the same noise
    given: Indices = np.zeros(0, np.intp)  # picked whatever they score
    assumed: Indices = np.zeros(0, np.intp)  # taken as drawn, though they are not picked
    costs: Array | float = 0.0  # of a draw at each

    @abstractmethod
    def __init__(self, question: Question) -> None: ...

    @abstractmethod
    def worth(self, first: Array, variances: Array, reductions: Array) -> Array:
        """Of each experiment, given its `reductions` in the contrasts' `variances`.

        Those were `first` before any pick.
        """

    @staticmethod
    @abstractmethod
    def explore(last: Round, radius: Array, rows: int) -> Request:
        """A batch within `radius`, where the posterior cannot say what a draw is worth."""

    @staticmethod
    @abstractmethod
    def next_region(region: TrustRegion, question: Question, points: Array) -> TrustRegion:
        """Once the design has chosen these `points`."""


class Information(Acquisition):
    """For the best final answer: a Bayesian L-optimal design on the contrasts."""

    rivals, first_radius, checks_earlier_data, repeats = 6, 1.0, False, False

    def __init__(self, question: Question) -> None:
        task, box, rows = question.last.task, question.box, question.rows
        self.at_incumbent = int(INCUMBENT_SHARE * rows + task.rng.random())  # rounded without bias
        self.sites = picked_count(task, rows - self.at_incumbent)
        self.paired = can_pair(task) and self.sites > 1
        points = candidate_sites(task, question.plausible, box, max(CANDIDATES, 2 * self.sites))
        widths = np.where(box[1] > box[0], box[1] - box[0], 1)
        distances = (((points - question.plausible[0]) / widths) ** 2).sum(axis=1)
        near = task.rng.permutation(np.argsort(distances)[: len(points) // 2])
        near = near[: int(CHECK_SHARE * self.sites)]
        success = question.last.failures.success(points)
        self.candidates, self.given = points, near[success[near] >= 1 - HOPELESS]

    def worth(self, first: Array, variances: Array, reductions: Array) -> Array:
        """The fall in the summed standard deviations, up to a factor."""
        return 1 / np.sqrt(variances + LEAST_VARIANCE * variances.max() + TINY) @ reductions

    @staticmethod
    def explore(last: Round, radius: Array, rows: int) -> Request:
        return space_filling(last.task, last.decision, radius, rows)

    @staticmethod
    def next_region(region: TrustRegion, question: Question, points: Array) -> TrustRegion:
        return region.after_design(points, local=question.last.belief.local_share > 0)


class CumulativeRegret(Acquisition):
    """For the best total: a draw is worth the regret that it spares later ones, less its own.

    Near a smooth optimum, the gain of a rival is in proportion to the variance of its contrast
    with the incumbent, so the regret falls as those variances do.
    """

    # More rivals than a design needs, since a rare large regret can be most of the mean.
    rivals, first_radius, checks_earlier_data, repeats = 16, 0.25, True, True

    def __init__(self, question: Question) -> None:
        last, plausible, rows = question.last, question.plausible, question.rows
        task, merit = last.task, last.quick
        points = np.unique(candidate_sites(task, plausible, question.box, CANDIDATES), axis=0)
        # One that would fail earns nothing, whatever the fit expects there.
        points = points[[last.failures.trusts(one) for one in points]]
        if not task.moving.all():
            points = task.rng.permutation(points)[:FITTED_CANDIDATES]
        self.candidates = task.space.project(np.vstack([last.decision, _trials(last, points)]))
        self.sites = picked_count(task, rows)
        self.assumed = np.zeros(self.sites, np.intp)  # what those show is not worth paying for

        valued = np.vstack([plausible, self.candidates])
        sampled = cost_samples(last.belief, merit, question.samples, valued)
        lagrangians = sampled.lagrangian(last.step.multipliers)
        regrets = [gain(own[0], own[rival]) for rival, own in enumerate(lagrangians, 1)]
        # What only the far future needs can be learned later, around a better incumbent.
        self._stakes = min(task.left - rows, HORIZON * rows) * np.array(regrets) / len(regrets)
        # The best guess overlooks what may go wrong far from the draws, and a few samples may
        # favour a candidate by luck. So it is charged the larger of their two losses.
        values = np.array([merit(self.candidates), merit.of(sampled)[:, len(plausible) :].mean(0)])
        with np.errstate(invalid="ignore"):
            losses = np.r_[0, (values - values[:, :1]).max(axis=0)[1:]]
        self.costs = np.where(np.isfinite(losses), losses, np.inf)

    def worth(self, first: Array, variances: Array, reductions: Array) -> Array:
        rivals = slice(1, 1 + len(self._stakes))  # among the contrasts
        whole = first[rivals, None]
        return np.asarray(self._stakes @ (np.clip(reductions[rivals], 0, whole) / (whole + TINY)))

    @staticmethod
    def explore(last: Round, radius: Array, rows: int) -> Request:
        """After the first batch, the trials are the square root of the draws to come.

        That is how those that pay grow with the horizon where a response is known.
        """
        task, points = last.task, np.tile(last.decision, (rows, 1))
        if count := min(rows, math.isqrt(task.left - rows)) if task.pace.spent else rows:
            trials = _trials(last, space_filling(task, last.decision, radius, count).decisions)
            points[: len(trials)] = trials
        return Request(task.space.project(points))  # a step is feasible only to a tolerance

    @staticmethod
    def next_region(region: TrustRegion, question: Question, points: Array) -> TrustRegion:
        return region.after_rivals(question.plausible[1:])


def _trials(last: Round, points: Array) -> Array:
    """Those of `points` that keep the random constraints as well as the incumbent does.

    The decisions that move no outcome teach nothing, so each point gets the best ones for it.
    Any trial misses a random equality, which is left to its price in the merit.
    """
    merit = last.quick
    points = np.vstack([last.decision, followed(last.descent, merit, points)])
    shortfall = merit.shortfall(merit.appraise(points))
    return points[1:][((shortfall[1:] <= shortfall[0]) | merit.cost.equalities).all(axis=1)]
