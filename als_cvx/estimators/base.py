"""The protocol that every estimator follows."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from als_cvx.arrays import Array

Response = Callable[[Array], tuple[Array, Array]]


@runtime_checkable
class Estimator(Protocol):
    """Learns a smooth function from noisy values. `Classic` uses it for the mean and the spread."""

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        """Fits `outcomes` (n × outputs) on `decisions` (n × inputs).

        Returns a function that takes points (q × inputs), and gives the values there
        (q × outputs) and the Jacobians (q × outputs × inputs).
        """


def half_range(decisions: Array) -> Array:
    """Half of each column's range, or 1 where it has none."""
    half = np.ptp(decisions, axis=0) / 2
    return np.where(half > 0, half, 1.0)


def differenced(predict: Callable[[Array], Array], decisions: Array, share: float) -> Response:
    """A response from predictions alone, with secants over `share` of the half range.

    Both stay within the range of the data, since a fit means little beyond it.
    """
    low, high = decisions.min(axis=0), decisions.max(axis=0)
    steps = np.diag(share * half_range(decisions))

    def respond(points: Array) -> tuple[Array, Array]:
        points = np.clip(points, low, high)[:, None]
        ahead, behind = np.minimum(points + steps, high), np.maximum(points - steps, low)
        probes = np.concatenate([points, ahead, behind], axis=1)
        values = predict(probes.reshape(-1, len(low))).reshape(*probes.shape[:2], -1)
        rise = values[:, 1 : len(low) + 1] - values[:, len(low) + 1 :]
        run = np.diagonal(ahead - behind, axis1=1, axis2=2)
        return values[:, 0], (rise / np.where(run > 0, run, np.inf)[..., None]).swapaxes(1, 2)

    return respond
