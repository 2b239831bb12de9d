"""Where the adaptive oracle draws: section 3.2.1."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.classic.estimators.base import Estimator
from als_cvx.methods.classic.estimators.local_polynomial import LocalPolynomial
from als_cvx.task.interface import Task

RANGE_SHARE = 1 / 4  # of each decision's range: the radius at n = 1, if no bandwidth is given
RADIUS_RATE = -1 / 6  # the power of n that proposition 5 leads to


def regressors(task: Task) -> int:
    """The most decisions in one fit to new draws. Classic fits them all, whatever their signs."""
    return max((len(one.free) for one in task.datasets if one.oracle != "fixed"), default=0)


def design_radius(task: Task, estimators: list[Estimator], unit: Array, samples: int) -> Array:
    """How far from the iterate to draw: the bandwidth, or else a length with its rate in n."""
    radius = RANGE_SHARE * unit * samples**RADIUS_RATE
    for dataset, estimator in zip(task.datasets, estimators, strict=True):
        if dataset.oracle != "adaptive" or not len(dataset.free):
            continue
        if isinstance(estimator, LocalPolynomial) and estimator.bandwidth != "auto":
            widths = np.array(estimator.bandwidth)
            radius[dataset.coordinates] = widths.mean()  # for those that are tied to the free ones
            radius[dataset.inputs] = widths
    return radius


def design_points(task: Task, at: Array, radius: Array, scenarios: int, samples: int) -> Array:
    """The points of the set W, at the iterate, and then those of S, uniformly around it."""
    if regressors(task) == 0:  # there is no slope to learn
        samples = 0
    offsets = task.rng.uniform(-1, 1, (samples, len(task.steered)))
    around = task.scatter(at, radius, offsets)
    here = task.space.project(at[None], task.steered)
    return np.vstack([np.repeat(here, scenarios, axis=0), around])
