"""The paper's rule for which iterate to return."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError


def output_weights(alpha: Array, rho: Array | None, tau: float | None) -> Array:
    """Theorem 2's probabilities for the iterates 0 to T (equation 15), up to a factor.

    `alpha` has T + 1 entries and `rho` one more. Without `rho` and `tau`, ρ is taken to be
    constant, and then both cancel.
    """
    if rho is None or tau is None:
        return 1 / alpha
    now, following = rho[:-1], rho[1:]
    for broken, condition in ((now <= tau, "rho > tau"), (alpha < now + tau, "alpha >= rho + tau")):
        if broken.any():
            t = int(np.argmax(broken))
            raise OptionError(
                f"Theorem 2 needs {condition}, but at iteration {t} alpha is {alpha[t]:.6g}, "
                f"rho is {rho[t]:.6g} and tau is {tau:.6g}. Raise {condition.split()[0]}."
            )
    weights = following * (now - tau) / alpha - (following - now)
    if weights[-1] <= 0:
        raise OptionError(
            "Theorem 2 needs rho[t+1] * (rho[t] - tau) > alpha[t] * (rho[t+1] - rho[t]) from some "
            f"iteration on, and it still fails at the last, {len(alpha) - 1}. "
            "Let rho grow more slowly, or run more iterations."
        )
    weights[: max(np.flatnonzero(weights <= 0), default=-1) + 1] = 0  # before the paper's t-bar
    return weights
