"""Where to draw: feasible points around a decision."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.setting import Setting


def scatter(setting: Setting, centre: Array, radius: Array, offsets: Array) -> Array:
    """Feasible points in the box of `radius` around `centre`.

    `offsets`, in [-1, 1], has a row a point and a column for each steered coordinate. They
    span the part of the box that lies within the bounds.
    """
    space, steered = setting.space, setting.steered
    low = np.maximum(centre - radius, space.lower)[steered]
    high = np.minimum(centre + radius, space.upper)[steered]
    points = np.tile(centre, (len(offsets), 1))
    points[:, steered] = (low + high) / 2 + offsets * (high - low) / 2
    return space.project(points, steered)
