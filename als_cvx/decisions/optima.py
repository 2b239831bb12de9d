"""The best decision under each of several plausible responses, as in Thompson sampling."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.minimise import LOOSE, minimise
from als_cvx.errors import SolveError
from als_cvx.task.interface import NoStep

FOLLOWING = 0.02  # of α: a stock must be free to follow a price, or their kink would hold both


def sample_optima(
    descent: Descent, merits: Sequence[Merit], pool: Array, steps: int
) -> tuple[Array, Array]:
    """For each merit, `steps` from the best of the `pool`, and the gain over its first."""
    descent, optima, gains = descent.loosened(FOLLOWING), [], []
    for merit in merits:
        start = pool[merit(pool).argmin()] if len(pool) > 1 else pool[0]
        step, merit = minimise(descent, merit, start, steps, rough=True)
        optima.append(step.decision)
        gains.append(gain(*merit(np.array([pool[0], step.decision]))))
    return np.array(optima), np.array(gains)


def followed(descent: Descent, merit: Merit, points: Array) -> Array:
    """Each of `points`, with the decisions that move no outcome at their best for the others."""
    fitted, moving = points.copy(), descent.task.moving
    for point in [] if moving.all() else fitted:
        held = descent.holding(moving, point).loosened(LOOSE)  # so one step is as good as exact
        # A constraint that ties the two kinds together may have pushed the point out of the box.
        held.box = np.array([np.minimum(held.box[0], point), np.maximum(held.box[1], point)])
        with suppress(NoStep, SolveError):  # with so much held, rounding alone can leave no room
            point[:] = held.step(merit, point, relaxed=False).decision
    return fitted


def gain(before: float, after: float) -> float:
    """The fall from one merit to another, or 0 if there is none or either is undefined."""
    return max(before - after, 0) if np.isfinite([before, after]).all() else 0.0
