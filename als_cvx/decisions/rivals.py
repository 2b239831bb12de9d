"""The decisions that may yet be better than the best one so far, and by how much."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.trust_region import TrustRegion
from als_cvx.response.belief import Belief, Response
from als_cvx.task.interface import Task

RIVALS = 6  # samples from the posterior that are optimised in each round
LENGTHS = np.array([0, 0.3, 1])  # tried along a rival's step


def find_rivals(
    descent: Descent, merit: Merit, samples: Sequence[Response], pool: Array
) -> tuple[Array, float]:
    """Thompson sampling: for each sample, the best of the `pool`, and then one step from there.

    Also returns their median gain over the first of the pool.
    """
    rivals, gains = [], []
    for sample in samples:
        believed = replace(merit, response=sample)
        values = believed(pool)
        anchor = pool[values.argmin()]
        line = anchor + np.outer(LENGTHS, descent.step(believed, anchor).decision - anchor)
        if descent.task.space.lattice.discrete.any():
            line[1:] = descent.task.space.project(line[1:])
        along = believed(line)
        rivals.append(line[along.argmin()])
        gains.append(gain(values[0], along.min()))
    return np.array(rivals), float(np.median(gains))


def descent_near(task: Task, belief: Belief, decision: Array, scenarios: int) -> Descent:
    """Steps on that many `scenarios`, within what the belief spans around `decision`."""
    region = TrustRegion(task, decision, 1.0)
    few = belief.scenarios(scenarios, task.rng)
    sizes = task.subproblem.sizes(decision, belief.response.local_model(decision, few))[1]
    return Descent(task, few, region.known_box(belief), region.scale(sizes, belief))


def gain(before: float, after: float) -> float:
    """The fall from one merit to another, or 0 if there is none or either is undefined."""
    return max(before - after, 0) if np.isfinite([before, after]).all() else 0.0
