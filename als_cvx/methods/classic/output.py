"""Which decision `Classic` returns."""

from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError
from als_cvx.methods.classic.schedules import ROUNDING

Rule = Literal["last", "average", "sampled"]


def sampling_weights(alpha: Array, rho: Array, tau: float) -> Array:
    """Theorem 2's probabilities for the iterates 0 to T (equation 15), up to a factor.

    `alpha` has T + 1 entries and `rho` one more. Schedules outside the theorem are refused.
    """
    _check_schedules(alpha, rho[:-1], tau)
    now, following = rho[:-1], rho[1:]
    weights = following * (now - tau) / alpha - (following - now)
    if weights[-1] <= 0:  # condition 14
        raise OptionError(
            "Theorem 2 needs rho[t+1] * (rho[t] - tau) > alpha[t] * (rho[t+1] - rho[t]) from some "
            f"iteration on, and it still fails at the last, {len(alpha) - 1}. "
            "Let rho grow more slowly, or run more iterations."
        )
    failing = np.flatnonzero(weights <= 0)
    if len(failing):
        weights[: failing[-1] + 1] = 0  # the iterates before the paper's t-bar
    return weights


def _check_schedules(alpha: Array, rho: Array, tau: float) -> None:
    """The two conditions that Theorem 2 puts on every iteration."""
    conditions = {"rho > tau": rho > tau, "alpha >= rho + tau": alpha * (1 + ROUNDING) >= rho + tau}
    for condition, holds in conditions.items():
        if not holds.all():
            t = int(np.argmin(holds))
            raise OptionError(
                f"Theorem 2 needs {condition}, but at iteration {t} alpha is {alpha[t]:.6g}, "
                f"rho is {rho[t]:.6g} and tau is {tau:.6g}. Raise {condition.split()[0]}."
            )


class Output:
    """Applies a rule as the run goes, so that it has an answer wherever the run is stopped."""

    def __init__(self, rule: Rule, start: Array, rng: np.random.Generator) -> None:
        self._rule, self._rng, self._chosen = rule, rng, start
        self._sums = [np.zeros_like(start)]
        self._weight = 0.0

    def after_step(self, before: Array, after: Array, weight: float) -> Array:
        """What to return, given one more step and the sampling weight of where it began."""
        if self._rule == "last":
            return after
        if self._rule == "average":
            self._sums.append(self._sums[-1] + after)
            steps = len(self._sums) - 1
            skipped = steps // 2
            return (self._sums[-1] - self._sums[skipped]) / (steps - skipped)
        # Reservoir sampling: in the end each iterate is chosen in proportion to its weight.
        self._weight += weight
        if self._rng.random() * self._weight <= weight:
            self._chosen = before
        return self._chosen
