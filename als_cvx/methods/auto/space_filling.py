"""Where to draw while the draws say nothing yet: all over the trust region."""

import numpy as np
from scipy.stats import qmc

from als_cvx.arrays import Array
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.methods.auto.sites import can_pair, deal_rows, is_steered, site_count
from als_cvx.methods.interface import Request
from als_cvx.response.gaps import with_stand_ins
from als_cvx.task.dataset import Dataset
from als_cvx.task.interface import Task

ROWS_PER_CENTRE_DRAW = 10
SITES_PER_PAIR = 4  # so half of the sites are paired, where noise can be replayed
ENOUGH_RESPONSES = 8  # a source is not silent once this many draws differ from its usual outcome,
DRAWS_PER_RESPONSE = 10  # or one in this many
DECADES = 4  # how much closer to a bound a silent source is searched, in powers of ten


def space_filling(task: Task, centre: Array, radius: Array, rows: int) -> Request:
    """A Latin hypercube within `radius` of `centre`, and some draws at `centre` itself."""
    sites = min(rows, 2 * site_count(task, rows))
    unit = qmc.LatinHypercube(len(task.steered), seed=task.rng).random(sites)
    points = task.scatter(centre, radius, 2 * unit - 1, FailureMap(task).proven_box)
    if any(map(is_silent, task.datasets)):
        points = _towards_bounds(task, points)
    here = task.space.project(centre[None], task.steered)
    at_centre = max(rows // ROWS_PER_CENTRE_DRAW, 1)
    pairs = sites // SITES_PER_PAIR if can_pair(task) else 0
    return deal_rows(points[: 2 * pairs], points[2 * pairs :], here, at_centre, rows)


def is_silent(dataset: Dataset) -> bool:
    """Whether nearly all of its draws have given one and the same outcome."""
    outcomes = with_stand_ins(dataset.draws.outcomes)
    if not is_steered(dataset) or not len(outcomes):
        return False
    responses = (outcomes != np.median(outcomes, axis=0)).any(axis=1).sum()
    return bool(responses < min(ENOUGH_RESPONSES, len(outcomes) / DRAWS_PER_RESPONSE))


def _towards_bounds(task: Task, points: Array) -> Array:
    """`points`, with every other one moved towards a bound by a log-uniform factor.

    A range may be far wider than the part of it in which the source responds.
    """
    space, steered = task.space, task.steered
    use_lower = np.isfinite(space.lower) & ((space.upper > 0) | ~np.isfinite(space.upper))
    bound = np.where(use_lower, space.lower, space.upper)
    bounded = steered[np.isfinite(bound[steered])]
    distances = points[::2, bounded] - bound[bounded]
    shrink = 10.0 ** (-DECADES * task.rng.random((len(distances), 1)))
    points[::2, bounded] = bound[bounded] + distances * shrink
    return space.project(points, steered)
