"""Proximal steps on one response, with weights α that come from its curvature."""

from copy import copy
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.decisions.merit import PRICE_FACTOR, Merit
from als_cvx.response.belief import Belief, Scenarios
from als_cvx.task.interface import Step, Task

PROBE = 0.05  # of the scale: the step of the second differences
NUDGE = 1e-3  # likewise, of the first differences
LENGTHS = np.array([0.0, 0.1, 0.3, 0.6, 1, 1.5, 2.5, 5, 12])  # of a step, in the line search
FULL_STEP = LENGTHS.tolist().index(1)
LEAPS = np.array([0.3, 1, 3, 8, 20])  # likewise, onward along the last two steps together
IDLE_STEPS = 2  # in a row end a descent
ROUGH_GAIN = 0.01  # of the gain so far: a rough step that adds less is idle
CURVATURE_PERIOD = 4  # steps between measurements of the curvature
LEAST_CURVATURE = 1e-3  # of the mean over the coordinates
FLAT_CURVATURE = 1e-6  # of the cost's size, where no coordinate shows any

# The weights α are the curvature times a damping factor.
DAMPING_RANGE = (0.01, 1e4)
KEPT_DAMPING_RANGE = (0.3, 3)  # for single steps after a descent
CLOSING_DAMPING = 3  # extra, so that a closing step stays near the line search's point
FASTEST_FALL, FASTEST_RISE = 0.3, 6  # factors on the damping in one step
ERROR_COVER = 1.2  # the proximal term aims at this multiple of the subproblem's error


class Descent:
    """Steps within `box`, each solved on the scenarios `few`. `scale` is each coordinate's size.

    Discrete decisions move as if they were continuous. `minimise.py` rounds them.
    """

    def __init__(self, task: Task, few: Scenarios, box: Array, scale: Array) -> None:
        self.task, self.few, self.box = task, few, box
        self.scale = np.minimum(scale, box[1] - box[0])
        self.alpha = np.ones(len(scale))

    @staticmethod
    def within(
        task: Task, belief: Belief, centre: Array, few: Scenarios, box: Array, reach: Array
    ) -> "Descent":
        """Scaled by the length over which the cost changes, of which a bound of 1e9 says nothing.

        The subproblem must be compiled.
        """
        scale = np.where(
            task.moving, np.inf, np.maximum(task.subproblem.sizes()[1], np.abs(centre))
        )
        for dataset, posterior, _ in belief.by_source():
            lengths = posterior.lengths(dataset.locate(centre))[: len(dataset.inputs)]
            scale[dataset.inputs] = np.minimum(scale[dataset.inputs], lengths)
        return Descent(task, few, box, np.minimum(reach, scale))

    @staticmethod
    def compiled_near(task: Task, belief: Belief, decision: Array, scenarios: int) -> "Descent":
        """Steps on that many `scenarios`, within what the belief spans around `decision`."""
        few = belief.scenarios(scenarios, task.rng)
        task.subproblem.compile(decision, belief.response.local_model(decision, few))
        reach = np.maximum(task.space.units(decision), task.space.lattice.spacing(decision))
        box = belief.within(FailureMap(task).box(decision, reach))
        return Descent.within(task, belief, decision, few, box, reach)

    def run(
        self, merit: Merit, start: Array, steps: int, tolerance: float, rough: bool = False
    ) -> tuple[Step, Merit]:
        """The best of at most `steps`, and the merit with its prices updated by them.

        It ends early once `IDLE_STEPS` in a row gain less than `tolerance`. A `rough` descent is
        for a response like that of the last run: it keeps α, and ends where its line search does.
        """
        anchor = before = start
        found: list[Step] = []
        damping, idle, curvature, gained = 1.0, 0, self.alpha, 0.0
        for index in range(steps):
            corrected = self.corrected(merit, anchor)
            if index % CURVATURE_PERIOD == 0 and not rough:
                curvature = self._curvature(corrected, anchor, found[-1] if found else None)
            self.alpha = damping * curvature
            step = self.step(corrected, anchor)
            found.append(step)
            merit = merit.priced(step.multipliers)
            points = self._line(before, anchor, step.decision, onward=steps > 1)
            appraisal = merit.appraise(points)
            values = merit.of(appraisal)
            cost, excess = appraisal.costs[FULL_STEP], appraisal.excess[FULL_STEP]
            damping = self._damping(damping, merit, step, anchor, cost, excess)
            best = int(values.argmin()) if np.isfinite(values.min()) else FULL_STEP
            with np.errstate(invalid="ignore"):
                gain = values[0] - values[best]
                overshoot = values[FULL_STEP] - values[0]
            if rough and np.isfinite(gain):
                gained += gain
                tolerance = ROUGH_GAIN * gained
            idle = idle + 1 if gain <= tolerance and overshoot <= tolerance else 0
            before, anchor = anchor, points[best]
            if idle == IDLE_STEPS:
                break
        if rough:
            self.alpha = curvature
            return replace(step, decision=anchor), merit
        if best != FULL_STEP and idle == 0:  # what is returned must solve a subproblem
            self.alpha = max(damping, 1.0) * CLOSING_DAMPING * curvature
            found.append(self.step(self.corrected(merit, anchor), anchor))
        self.alpha = np.clip(damping, *KEPT_DAMPING_RANGE) * curvature
        found.reverse()  # so that the latest wins a tie
        values = merit(np.array([step.decision for step in found]))
        return found[int(values.argmin())], merit

    def tune(self, merit: Merit, point: Array) -> Merit:
        """Finds α for rough descents near `point`, and returns the merit with its prices."""
        return self.run(merit, point, 1, 0)[1]

    def corrected(self, merit: Merit, anchor: Array) -> Merit:
        """The merit on the few scenarios, corrected to keep its level and slope at `anchor`."""
        return merit.on(self.few, anchor, self.nudges(anchor))

    def nudges(self, anchor: Array) -> Array:
        """For one-sided differences. Random signs keep them off any one side of a kink."""
        nudges = NUDGE * self.scale * self.task.rng.choice([-1, 1], len(anchor))
        outside = (anchor + nudges < self.box[0]) | (anchor + nudges > self.box[1])
        return np.where(outside, -nudges, nudges)

    def holding(self, held: Mask, point: Array) -> "Descent":
        """The same descent, with the coordinates `held` kept at those of `point`."""
        descent = Descent(self.task, self.few, np.where(held, point, self.box), self.scale)
        descent.alpha = self.alpha
        return descent

    def loosened(self, factor: float) -> "Descent":
        """With α times `factor` along the decisions in which the cost is convex."""
        descent = copy(self)
        descent.alpha = self.alpha * np.where(self.task.nonconvex, 1, factor)
        return descent

    def step(self, merit: Merit, anchor: Array, relaxed: bool = True) -> Step:
        """The exact solution of the subproblem at `anchor`, on the merit's own scenarios."""
        local = merit.local_model(anchor, self.scale)
        return self.task.subproblem.step(anchor, local, self.alpha, self.box, relaxed)

    def _line(self, before: Array, anchor: Array, end: Array, onward: bool) -> Array:
        """Points along the step. Steps zigzag down a valley, but two together point along it."""
        if not onward:
            return anchor + np.outer(LENGTHS[: FULL_STEP + 1], end - anchor)
        points = np.vstack(
            [anchor + np.outer(LENGTHS, end - anchor), end + np.outer(LEAPS, end - before)]
        )
        beyond = np.r_[LENGTHS > 1, LEAPS > 0]
        points[beyond] = self.task.space.project(np.clip(points[beyond], *self.box), relaxed=True)
        return points

    def _curvature(self, merit: Merit, anchor: Array, last: Step | None) -> Array:
        """The Lagrangian's curvature by coordinate, raised to keep a step near the scale."""
        probes = PROBE * self.scale
        middle = np.clip(anchor, self.box[0] + probes, self.box[1] - probes) - anchor
        steps = middle + np.outer([-1, 0, 1], probes)
        appraisal = merit.appraise_around(anchor, steps, centre=False)
        multipliers = merit.prices / PRICE_FACTOR if last is None else last.multipliers
        with np.errstate(invalid="ignore", divide="ignore"):
            low, centre, high = appraisal.lagrangian(multipliers).reshape(3, -1)
            bend = np.abs(low - 2 * centre + high) / PROBE**2
            rise = np.abs(high - low) / (2 * PROBE)
        size = np.maximum(bend, rise / 2)
        known = np.isfinite(size) & (size > 0)
        usual = (
            size[known].mean() if known.any() else FLAT_CURVATURE * self.task.subproblem.sizes()[0]
        )
        size = np.where(np.isfinite(size), np.maximum(size, LEAST_CURVATURE * usual), usual)
        return size / np.where(self.scale > 0, self.scale, 1) ** 2

    def _damping(
        self, damping: float, merit: Merit, step: Step, anchor: Array, cost: float, excess: Array
    ) -> float:
        """The next damping: the proximal term should just cover the error of linearising."""
        proximal = self.alpha @ (step.decision - anchor) ** 2 / 2
        if step.missed or not proximal > 0:
            return damping
        with np.errstate(invalid="ignore"):
            error = cost - merit.cost.sign * step.value + step.multipliers @ (excess + merit.margin)
        factor = ERROR_COVER * error / proximal if np.isfinite(error) else FASTEST_RISE
        factor = np.clip(factor, FASTEST_FALL, FASTEST_RISE)
        return float(np.clip(damping * factor, *DAMPING_RANGE))
