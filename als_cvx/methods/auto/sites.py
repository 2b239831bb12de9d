"""How many sites a batch has, and how its rows are dealt among them.

A site is a point that is drawn at. The incumbent is the best decision so far.
"""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.interface import Request
from als_cvx.task.capacity import most_sites
from als_cvx.task.dataset import Dataset
from als_cvx.task.interface import Task

BASE_SITES = 25
SITES_PER_SLOPE = 5
MOST_SPARE_SITES = 100  # beyond the base, and one for each slope
BATCHES_PER_FIT = 20  # whose picked sites one fit must be able to hold


def is_steered(dataset: Dataset) -> bool:
    """Whether the method chooses where its draws are taken."""
    return dataset.oracle == "adaptive" and len(dataset.free) > 0


def can_pair(task: Task) -> bool:
    """Whether some source can replay its noise at two different decisions."""
    return any(dataset.replays and len(dataset.free) for dataset in task.datasets)


def site_count(task: Task, rows: int) -> int:
    """Past this many, more draws at the same sites do as well as more sites, and fit faster."""
    for_slopes = min(SITES_PER_SLOPE * task.dimension, MOST_SPARE_SITES + task.dimension)
    return min(rows, BASE_SITES + for_slopes)


def picked_count(task: Task, rows: int) -> int:
    """The same for sites that are picked by their worth. Each one stays in every later fit."""
    room = most_sites(len(task.steered), len(task.cost.restricted))
    return min(site_count(task, rows), room // BATCHES_PER_FIT)


def deal_rows(
    pairs: Array, singles: Array, incumbent: Array, at_incumbent: int, rows: int
) -> Request:
    """Cycles through the sites until there are `rows`: pairs, then the incumbent, then singles.

    Each two neighbouring rows of `pairs` share their noise.
    """
    left = rows - at_incumbent
    sites = max(len(pairs) + len(singles), 1)
    pair_count = int(left * len(pairs) / sites) // 2
    if not len(singles):
        singles = incumbent
    parts = [(pairs, 2 * pair_count), (incumbent, at_incumbent), (singles, left - 2 * pair_count)]
    decisions = [points[np.arange(count) % len(points)] for points, count in parts if count]
    return Request(np.vstack(decisions), pair_count)
