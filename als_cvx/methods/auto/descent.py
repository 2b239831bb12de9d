"""Proximal steps on one response, with weights α that come from its curvature."""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.auto.belief import Scenarios
from als_cvx.methods.auto.merit import Merit
from als_cvx.methods.interface import Step, Task

PROBE = 0.05  # of the scale: the step of the second differences
NUDGE = 1e-3  # likewise, of the first differences
LENGTHS = np.array([0.0, 0.1, 0.3, 0.6, 1, 1.5, 2.5, 5, 12])  # tried along a step
LEAPS = np.array([0.3, 1, 3, 8, 20])  # and onward from the anchor before last
LEAST_DAMPING, MOST_DAMPING = 0.01, 1e4


class Descent:
    """Steps within `box`, each solved on the scenarios `few`. `scale` is each coordinate's size."""

    def __init__(self, task: Task, few: Scenarios, box: Array, scale: Array) -> None:
        self.task, self.few, self.box = task, few, box
        self.scale = np.minimum(scale, box[1] - box[0])
        self.alpha = np.ones(len(scale))

    def run(self, merit: Merit, start: Array, steps: int, tolerance: float) -> tuple[Step, Merit]:
        """The best of at most `steps`, and the merit with the prices that they called for.

        It ends early once two in a row gain less than `tolerance`.
        """
        anchor = before = start
        found: list[Step] = []
        damping, idle = 1.0, 0
        for index in range(steps):
            corrected = self.corrected(merit, anchor)
            if index % 4 == 0:
                curvature = self._curvature(corrected, anchor, found[-1] if found else None)
            self.alpha = damping * curvature
            found.append(step := self.step(corrected, anchor))
            merit = merit.priced(step.multipliers)
            points = self._line(before, anchor, step.decision)
            appraisal = merit.appraise(points)
            values, end = merit.of(appraisal), int(np.argmax(LENGTHS == 1))
            damping = self._damping(
                damping, merit, step, anchor, appraisal.costs[end], appraisal.excess[end]
            )
            best = int(values.argmin()) if np.isfinite(values.min()) else end
            with np.errstate(invalid="ignore"):
                settled = (
                    values[0] - values[best] <= tolerance and values[end] - values[0] <= tolerance
                )
            idle = idle + 1 if settled else 0
            before, anchor = anchor, points[best]
            if idle == 2:
                break
        if best != end and not idle:  # what is returned must solve a subproblem
            self.alpha = max(damping, 1.0) * 3 * curvature
            found.append(self.step(self.corrected(merit, anchor), anchor))
        self.alpha = np.clip(damping, 0.3, 3) * curvature
        values = merit(np.array([step.decision for step in found[::-1]]))
        return found[-1 - int(values.argmin())], merit

    def corrected(self, merit: Merit, anchor: Array) -> Merit:
        """The merit on the few scenarios, with the level and slope at `anchor` of all its own."""
        return merit.on(self.few, anchor, self.nudges(anchor))

    def nudges(self, anchor: Array) -> Array:
        """For one-sided differences. Random signs keep them off any one side of a kink."""
        nudges = NUDGE * self.scale * self.task.rng.choice([-1, 1], len(anchor))
        outside = (anchor + nudges < self.box[0]) | (anchor + nudges > self.box[1])
        return np.where(outside, -nudges, nudges)

    def step(self, merit: Merit, anchor: Array) -> Step:
        """The exact solution of the subproblem at `anchor`, on the merit's own scenarios."""
        local = replace(merit.response.local_model(anchor, merit.scenarios), margin=merit.margin)
        if merit.correction is not None:
            local = replace(
                local,
                slope_correction=merit.correction.slope,
                level_correction=merit.correction(anchor),
            )
        return self.task.subproblem.step(anchor, local, self.alpha, self.box)

    def _line(self, before: Array, anchor: Array, end: Array) -> Array:
        """Points along the step. Steps zigzag down a valley, but two together point along it."""
        points = np.vstack(
            [anchor + np.outer(LENGTHS, end - anchor), end + np.outer(LEAPS, end - before)]
        )
        beyond = np.r_[LENGTHS > 1, LEAPS > 0]
        points[beyond] = self.task.space.project(np.clip(points[beyond], *self.box))
        return points

    def _curvature(self, merit: Merit, anchor: Array, last: Step | None) -> Array:
        """The Lagrangian's along each coordinate, or what keeps a step within the scale."""
        probes = PROBE * self.scale
        middle = np.clip(anchor, self.box[0] + probes, self.box[1] - probes) - anchor
        points = anchor + np.vstack([np.diag(middle + side * probes) for side in (-1, 0, 1)])
        appraisal = merit.appraise(points)
        multipliers = merit.prices / 2 if last is None else last.multipliers
        with np.errstate(invalid="ignore", divide="ignore"):
            low, centre, high = appraisal.lagrangian(multipliers).reshape(3, -1)
            bend = np.abs(low - 2 * centre + high) / PROBE**2
            rise = np.abs(high - low) / (2 * PROBE)
        size = np.maximum(bend, rise / 2)
        known = np.isfinite(size) & (size > 0)
        usual = size[known].mean() if known.any() else 1e-6 * self._cost_size(merit, anchor)
        size = np.where(np.isfinite(size), np.maximum(size, 1e-3 * usual), usual)
        return size / np.where(self.scale > 0, self.scale, 1) ** 2

    def _cost_size(self, merit: Merit, anchor: Array) -> float:
        return self.task.subproblem.sizes(
            anchor, merit.response.local_model(anchor, merit.scenarios)
        )[0]

    def _damping(
        self, damping: float, merit: Merit, step: Step, anchor: Array, cost: float, excess: Array
    ) -> float:
        """The proximal term should just cover what the subproblem's straight lines leave out."""
        proximal = self.alpha @ (step.decision - anchor) ** 2 / 2
        if step.missed or not proximal > 0:
            return damping
        with np.errstate(invalid="ignore"):
            error = cost - merit.cost.sign * step.value + step.multipliers @ (excess + merit.margin)
        factor = np.clip(1.2 * error / proximal, 0.3, 6) if np.isfinite(error) else 6
        return float(np.clip(damping * factor, LEAST_DAMPING, MOST_DAMPING))
