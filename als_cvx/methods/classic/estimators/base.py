"""The protocol that every estimator follows."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from als_cvx.arrays import Array, Indices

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


def shuffled(count: int) -> Indices:
    """Row numbers in a fixed random order. Every k-th row of a log may share one decision."""
    return np.random.default_rng(0).permutation(count)


def continued(response: Response, decisions: Array, points: Array) -> tuple[Array, Array]:
    """`response` within the range of `decisions`, and its tangent beyond that."""
    inside = np.clip(points, decisions.min(axis=0), decisions.max(axis=0))
    values, slopes = response(inside)
    return values + (slopes @ (points - inside)[..., None])[..., 0], slopes


def differenced(predict: Callable[[Array], Array], decisions: Array, share: float) -> Response:
    """A response from predictions alone, with secants over `share` of the half range.

    It asks for none beyond the range of the data, where a fit means little.
    """
    low, high = decisions.min(axis=0), decisions.max(axis=0)
    steps = np.diag(share * half_range(decisions))

    def respond(points: Array) -> tuple[Array, Array]:
        points = points[:, None]
        ahead, behind = np.minimum(points + steps, high), np.maximum(points - steps, low)
        probes = np.concatenate([points, ahead, behind], axis=1)
        values = predict(probes.reshape(-1, len(low))).reshape(*probes.shape[:2], -1)
        rise = values[:, 1 : len(low) + 1] - values[:, len(low) + 1 :]
        run = np.diagonal(ahead - behind, axis1=1, axis2=2)
        return values[:, 0], (rise / np.where(run > 0, run, np.inf)[..., None]).swapaxes(1, 2)

    return partial(continued, respond, np.array([low, high]))
