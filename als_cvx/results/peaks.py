"""Other local optima that the draws cannot show to be worse than the answer."""

import numpy as np
from scipy import special

from als_cvx.arrays import Array, Mask
from als_cvx.decisions.merit import Merit
from als_cvx.results.followers import followed
from als_cvx.results.optima import Optima
from als_cvx.task.interface import Task

POINTS = 16  # scattered over the box
MOST_CLIMBS, STEPS = 2, 3
BETWEEN = np.array([0.25, 0.5, 0.75])  # of the way between two points: where a barrier is sought
ROUNDING = 1e-6  # of the merit: a lower barrier is none


def rival_peaks(task: Task, optima: Optima, answer: Array) -> Array:
    """A row for each. The climbs start from the best points that a barrier cuts off."""
    descent, peaks = optima.descent, np.zeros((0, len(answer)))
    if not task.moving.any():  # the cost is then convex
        return peaks
    quick = descent.corrected(optima.merit, answer)
    starts = followed(task, quick, _scattered(task, answer, descent.box), descent.scale)
    top = answer
    for _ in range(MOST_CLIMBS):
        starts = starts[_cut_off(quick, starts, top)]
        if not len(starts):
            break
        best = quick(starts).argmin()
        step, _ = descent.run(optima.merit, starts[best], STEPS, 0)
        top = task.space.project(step.decision[None])[0]
        apart = _cut_off(quick, top[None], answer)[0]
        if apart and not step.missed and _may_win(optima, top):
            peaks = np.vstack([peaks, top])
        starts = np.delete(starts, best, axis=0)
        if not len(starts):
            break
    return peaks


def _scattered(task: Task, answer: Array, box: Array) -> Array:
    """A Latin hypercube over the decisions that move an outcome, made feasible."""
    moving, points = task.moving, np.tile(answer, (POINTS, 1))
    shares = np.tile(np.linspace(0, 1, POINTS)[:, None], moving.sum())
    low, high = box[:, moving]
    points[:, moving] = low + (high - low) * task.rng.permuted(shares, axis=0)
    return task.space.project(points, relaxed=True)


def _cut_off(merit: Merit, points: Array, top: Array) -> Mask:
    """Whether the way from each point to `top` leads through something worse than both."""
    values = merit(np.vstack([top, points]))
    worse_end = np.maximum(values[0], values[1:])
    way = top + BETWEEN[:, None, None] * (points - top)
    barrier = merit(way.reshape(-1, len(top))).reshape(len(BETWEEN), -1).max(axis=0)
    return np.asarray(barrier > worse_end + ROUNDING * np.abs(worse_end))


def _may_win(optima: Optima, peak: Array) -> bool:
    """Whether a lead over the answer's own peak lies in Student's interval from the samples."""
    pairs = zip(optima.samples, optima.decisions, strict=True)
    values = np.array([sample(np.array([own, peak])) for sample, own in pairs])
    if not np.isfinite(values).all():
        return False
    leads = values[:, 0] - values[:, 1]
    return bool(leads.mean() + student_margin(leads) > 0)


def student_margin(samples: Array) -> Array:
    """Half the width of a 95% interval for one more row like those of `samples`."""
    count = len(samples)
    spread = samples.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
    return np.asarray(special.stdtrit(count - 1, 0.975) * spread)
