"""Where the best decision may lie: near the answer under each sample, or at another peak."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from als_cvx.arrays import Array, Mask
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.minimise import minimise
from als_cvx.decisions.optima import followed, sample_optima
from als_cvx.decisions.samples import sampled_merits
from als_cvx.decisions.scenario_counts import FINAL_NUMBERS, numbers_per_scenario
from als_cvx.results.valuation import Ensemble

SAMPLES, MOST_SCENARIOS = 12, 1000
USUAL_STEPS, MOST_STEPS = 4, 8  # under each sample
MOST_FOLLOWERS = 4  # decisions that move no outcome; more stay where they are
AT_EDGE = 1e-4  # of the scale: this near to an edge is at it
MOST_AT_EDGE = 1  # of the plausible optima; if there are more, the best may well lie beyond

# The search for other peaks.
POINTS, MOST_CLIMBS = 16, 2
BETWEEN = np.array([0.25, 0.5, 0.75])  # of the way between two points: where a barrier is sought
ROUNDING = 1e-6  # of the merit: a lower barrier is none


@dataclass(frozen=True)
class Optima:
    """A row of `decisions`, and a gain over the answer, for each of the `samples`."""

    decisions: Array
    gains: Array
    samples: list[Merit]
    merit: Merit  # of the posterior's best guess
    descent: Descent  # with the box that they were sought in

    def followed(self, merit: Merit, points: Array) -> Array:
        """`points`, with any few decisions that move no outcome set to suit the others."""
        space = self.descent.task.space
        count = (~self.descent.task.moving & (space.lower < space.upper)).sum()
        return followed(self.descent, merit, points) if 0 < count <= MOST_FOLLOWERS else points


def plausible_optima(descent: Descent, ensemble: Ensemble, answer: Array) -> Optima:
    task, belief, many = descent.task, ensemble.belief, descent.few
    # As many scenarios as a gradient by differences can afford in all the steps together.
    evaluations = SAMPLES * USUAL_STEPS * (len(answer) + 1)
    if (affordable := int(FINAL_NUMBERS / (numbers_per_scenario(task) * evaluations))) > len(many):
        many = belief.scenarios(min(affordable, MOST_SCENARIOS), task.rng)
    merit = descent.tune(Merit.plain(task, belief.response, many), answer)
    descent.box = np.where(task.moving, descent.box, [task.space.lower, task.space.upper])
    samples = sampled_merits(belief, merit, ensemble.samples[:SAMPLES], answer)
    return Optima(
        *sample_optima(descent, samples, answer[None], MOST_STEPS), samples, merit, descent
    )


def range_ends(optima: Optima, answer: Array, bounds: Array) -> Array:
    """Student's interval for one more plausible optimum, and as much around each rival peak.

    It holds the `answer`, and keeps to the model's own `bounds`.
    """
    descent, peaks = optima.descent, rival_peaks(optima, answer)
    lattice, margin = descent.task.space.lattice, _student_margin(optima.decisions)
    centres = np.vstack([optima.decisions.mean(axis=0), peaks])
    ends = np.array([centres.min(axis=0) - margin, centres.max(axis=0) + margin])

    # The draws say nothing of what lies beyond the edge of the fit, so only a bound ends that.
    for side, edge in enumerate(lattice.inward(descent.box)):
        own, rivals = (
            np.abs(points - edge) <= AT_EDGE * descent.scale for points in (optima.decisions, peaks)
        )
        is_open = (own.sum(axis=0) > MOST_AT_EDGE) | rivals.any(axis=0)
        ends[side] = np.where(is_open, bounds[side], ends[side])

    ends = np.clip(ends, *bounds)
    finite = np.isfinite(ends)
    low, high = np.where(finite, lattice.nearest(np.where(finite, ends, answer)), ends)
    return np.array([np.minimum(low, answer), np.maximum(high, answer)])


def rival_peaks(optima: Optima, answer: Array) -> Array:
    """Other local optima that may beat the answer. Climbs start where a barrier cuts it off."""
    descent, task, peaks = optima.descent, optima.descent.task, np.zeros((0, len(answer)))
    if not task.moving.any():  # the cost is then convex
        return peaks
    starts, (low, high) = np.tile(answer, (POINTS, 1)), descent.box[:, task.moving]
    starts[:, task.moving] = task.rng.permuted(np.linspace(low, high, POINTS), axis=0)
    quick, top = descent.corrected(optima.merit, answer), answer
    starts = optima.followed(quick, task.space.project(starts, relaxed=True))
    for _ in range(MOST_CLIMBS):
        if not len(starts) or not len(starts := starts[_cut_off(quick, starts, top)]):
            break
        best = quick(starts).argmin()
        step, _ = minimise(descent, optima.merit, starts[best], USUAL_STEPS, rough=True)
        top, starts = step.decision, np.delete(starts, best, axis=0)
        if _cut_off(quick, top[None], answer)[0] and not step.missed and _may_win(optima, top):
            peaks = np.vstack([peaks, top])
    return peaks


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
    return bool(leads.mean() + _student_margin(leads) > 0)


def _student_margin(samples: Array) -> Array:
    """Half the width of a 95% interval for one more row like those of `samples`."""
    count = len(samples)
    spread = samples.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
    return np.asarray(special.stdtrit(count - 1, 0.975) * spread)
