"""The points that the optimal design picks its sites from."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.task.interface import Task

SCALES = np.array([1, 0.6, 0.35, 0.2, 0.1, 0.04])  # of the radius
RELATIVE_SHARE = 0.2  # of the pairs take their centre's own size for the radius, if that is less
MIRRORED_SHARE = 0.5  # of the pairs lie opposite each other, as in a central difference


def candidate_sites(task: Task, plausible: Array, box: Array, count: int) -> Array:
    """Rows 2i and 2i + 1 are a pair, which may be drawn at with the same noise.

    The first pairs join the incumbent, `plausible[0]`, to each plausible decision. The `count`
    points that follow lie around those decisions, at all scales.
    """
    rng, steered = task.rng, task.steered
    incumbent, pairs = plausible[0], count // 2

    picked = rng.integers(len(plausible), size=pairs)
    around_incumbent = rng.integers(2, size=pairs) == 0
    centres = plausible[np.where(around_incumbent, 0, picked)]

    radius = np.maximum(incumbent - box[0], box[1] - incumbent)[steered]
    scales = rng.choice(SCALES, (pairs, 1))
    relative = rng.random((pairs, 1)) < RELATIVE_SHARE
    radius = np.where(relative, np.minimum(radius, np.abs(centres[:, steered])), radius)

    # The arcsine distribution favours the ends, as optimal designs for polynomials do.
    offsets = scales * radius * np.cos(np.pi * rng.random((2, pairs, len(steered))))
    mirrored = rng.random(pairs) < MIRRORED_SHARE
    offsets[1, mirrored] = -offsets[0, mirrored]
    around = np.repeat(centres, 2, axis=0)
    around[:, steered] += offsets.swapaxes(0, 1).reshape(len(around), -1)

    spacing = task.space.lattice.spacing(incumbent)[steered]
    if spacing.any():  # rounding at random, or else small offsets would all round to nothing
        around[:, steered] += spacing * rng.uniform(-0.5, 0.5, (len(around), len(steered)))

    direct = np.repeat(plausible, 2, axis=0)
    direct[::2] = incumbent
    return task.space.project(np.vstack([direct, np.clip(around, *box)]), steered)
