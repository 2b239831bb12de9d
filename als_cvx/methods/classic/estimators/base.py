"""The protocol that every estimator follows, and the helpers that they share."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import OptionError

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
    """Row numbers in a fixed random order. A regular stride could match a cycle in a log."""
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


def checked_fit(estimator: Estimator, points: Array, outcomes: Array) -> Response:
    """`estimator.fit`, with a clear error wherever it breaks the protocol."""
    width = outcomes.shape[1]
    if not points.shape[1]:
        level = outcomes.mean(axis=0)
        return lambda at: (np.tile(level, (len(at), 1)), np.zeros((len(at), width, 0)))
    response = estimator.fit(points.copy(), outcomes.copy())
    if not callable(response):
        raise OptionError(
            f"The fit method of {estimator!r} returned {response!r}. It must return a function "
            "that takes points, and gives their values and Jacobians."
        )

    def respond(at: Array) -> tuple[Array, Array]:
        answer = response(at.copy())
        if not isinstance(answer, tuple | list):
            answer = [answer]
        parts = [np.asarray(part, float) for part in answer]
        needed = (len(at), width, at.shape[1])
        if (shapes := [part.shape for part in parts]) != [needed[:2], needed]:
            raise OptionError(
                f"{estimator!r} gave shapes {shapes}. It must give values of shape {needed[:2]} "
                f"and Jacobians of shape {needed}."
            )
        if not all(np.isfinite(part).all() for part in parts):
            raise OptionError(f"{estimator!r} gave NaN or infinity. Try more samples.")
        return parts[0], parts[1]

    return respond
