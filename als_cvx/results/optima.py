"""The best decision near the answer under each of several samples from the posterior."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.rivals import descent_near, gain
from als_cvx.decisions.scenario_counts import FINAL_NUMBERS, numbers_per_scenario
from als_cvx.response.belief import TINY, Belief, Scenarios
from als_cvx.task.interface import Task

SAMPLES, MOST_SCENARIOS = 12, 1000
FOLLOWING = 0.02  # of α, along decisions that move no outcome
MOST_PROBES = 3  # directions along which the steps are extrapolated
PROBE = 2  # a probe's length over that of a usual step
SLIGHT = 1e-6  # of the scale: steps that spread no more than this show no direction
STEP_LENGTHS = np.array([0.25, 0.5, 1, 2, 4, 12])  # tried along a step
LIMIT_LENGTHS = np.array([0.5, 0.7, 0.85, 1, 1.2, 1.5, 2, 3])  # and towards its extrapolation


@dataclass(frozen=True)
class Optima:
    """A row of `decisions`, and a gain over the answer, for each of the `samples`."""

    decisions: Array
    gains: Array
    samples: list[Merit]
    merit: Merit  # of the posterior's best guess
    descent: Descent  # with the box that they were sought in


def plausible_optima(task: Task, belief: Belief, answer: Array, scenarios: int) -> Optima:
    """For each sample, one step on that many `scenarios`, its extrapolation, and a line search."""
    descent = descent_near(task, belief, answer, scenarios)
    many = _many_scenarios(task, belief, descent.few)
    _, merit = descent.run(Merit.plain(task, belief.response, many), answer, 1, 0)
    # A stock must be free to follow a price, or else their kink would hold both in place.
    descent.alpha = descent.alpha * np.where(task.nonconvex, 1, FOLLOWING)
    descent.box = np.where(task.moving, descent.box, [task.space.lower, task.space.upper])

    samples, steps = [], []
    for _ in range(SAMPLES):
        response, noise = belief.sample(task.rng), belief.resampled(many, task.rng)
        sample = replace(merit, response=response, scenarios=noise)
        step = descent.step(descent.corrected(sample, answer), answer)
        samples.append(sample.priced(step.multipliers))
        steps.append(step.decision - answer)
    limits = _extrapolated(descent, merit, answer, np.array(steps))

    ends, gains = [], []
    for sample, move, limit in zip(samples, steps, limits, strict=True):
        moves = np.vstack([np.outer(STEP_LENGTHS, move), np.outer(LIMIT_LENGTHS, limit)])
        points = np.vstack([answer, task.space.project(np.clip(answer + moves, *descent.box))])
        values = sample.of(sample.appraise(points, _moments(sample, belief, points)))
        ends.append(points[values.argmin()])
        gains.append(gain(values[0], values.min()))
    return Optima(np.array(ends), np.array(gains), samples, merit, descent)


def _moments(sample: Merit, belief: Belief, points: Array) -> Array:
    """Exact for each outcome that has never varied. Its samples differ only by rounding."""
    moments, (least, largest) = sample.response.moments(points), belief.extent
    exact = np.array([least, np.full_like(least, TINY)])[:, None]
    return np.where(least == largest, exact, moments)


def _many_scenarios(task: Task, belief: Belief, few: Scenarios) -> Scenarios:
    """As many as a gradient by differences can afford for all the samples together."""
    evaluations = SAMPLES * (len(task.start) + 1)
    affordable = int(FINAL_NUMBERS / (numbers_per_scenario(task) * evaluations))
    if affordable <= len(few):
        return few
    return belief.scenarios(min(affordable, MOST_SCENARIOS), task.rng)


def _extrapolated(descent: Descent, merit: Merit, answer: Array, steps: Array) -> Array:
    """Where each of the `steps` would lead if it were repeated, by Anderson's acceleration.

    One step falls far short along a valley, as between the prices of two substitutes. How the end
    of a step moves with its anchor is much the same for all samples, so a few probes serve all.
    """
    moving = descent.task.moving & (descent.scale > 0)
    if not moving.any():
        return steps
    scale = descent.scale[moving]
    _, sizes, directions = np.linalg.svd(steps[:, moving] / scale, full_matrices=False)
    sizes /= np.sqrt(len(steps))
    directions = directions[sizes > SLIGHT][:MOST_PROBES]
    if not len(directions):
        return steps
    # Probe on the side that the steps took, as there may be a bound on the other.
    directions *= np.copysign(1, directions @ (steps[:, moving].mean(axis=0) / scale))[:, None]
    anchors = np.tile(answer, (len(directions), 1))
    anchors[:, moving] += PROBE * sizes[0] * scale * directions
    anchors = np.clip(anchors, *descent.box)

    corrected = descent.corrected(merit, answer)
    ends = np.array([descent.step(corrected, anchor).decision for anchor in [answer, *anchors]])
    shifts = ends[1:] - ends[0]
    # The limit is `step + amounts @ shifts`, where the amounts express that limit in probes.
    in_probes = np.linalg.pinv((anchors - answer)[:, moving] / scale) / scale[:, None]
    feedback = np.eye(len(anchors)) - shifts[:, moving] @ in_probes
    amounts = steps[:, moving] @ in_probes @ np.linalg.pinv(feedback)
    return steps + amounts @ shifts
