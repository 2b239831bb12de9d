"""How much each outcome matters to the cost, so that a window is judged by what counts."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.setting import Cost

PROBES, DEAR_PROBES = 2048, 32  # evaluations of the cost, without and with a solver


def importance(cost: Cost, decision: Array, local: LocalModel) -> Array:
    """Two rows: each outcome's share of the cost's noise, and the part that is due to its spread.

    Each outcome in turn is moved halfway to its mean. The size of the cost's changes shows how
    much the outcome matters, and their average how much its spread does. Where there are too
    many outcomes to try alone, neighbours move together.
    """
    count, width = local.outcomes.shape
    probes = PROBES if cost.cheap else DEAR_PROBES
    groups = min(width, probes // 2)
    members = np.arange(width) * groups // width == np.arange(groups)[:, None]
    deviations = local.outcomes - local.weights @ local.outcomes
    count = min(count, probes // groups)
    moved = local.outcomes[:count] - members[:, None] * deviations[:count] / 2
    values = cost.inner_values(decision, np.vstack([local.outcomes[:count], *moved]))
    with np.errstate(invalid="ignore"):
        changes = values[count:].reshape(groups, count, -1) - values[:count]
    changes = np.nan_to_num(changes, posinf=0, neginf=0)
    effects = np.array([(changes**2).mean(axis=1), changes.mean(axis=1) ** 2])
    # Objective terms and constraints have units of their own, so each gets an equal say.
    shares = (effects / (effects[0].sum(axis=0) + 1e-300)).sum(axis=2)
    if cost.thinnest_tail < 1:  # a tail moves with the spread even where the cost is linear
        shares[1] = shares[0]
    variance = members * (local.weights @ deviations**2 + 1e-300)
    return shares @ (variance / variance.sum(axis=1, keepdims=True))
