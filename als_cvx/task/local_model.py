"""The one value that passes from statistics to optimisation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class LocalModel:
    """Scenarios of the outcomes at a decision, and how each moves with a step from there.

    After a step, scenario i is `outcomes[i] + mean_slope @ step + noise[i] * (spread_slope @
    step)`. This is the argument of the cost in the paper's equation 9, with a diagonal Q.
    """

    outcomes: Array  # scenarios × outcomes
    weights: Array  # one a scenario, summing to one
    noise: Array  # scenarios × outcomes: the standardised residuals
    mean_slope: Array  # outcomes × decisions
    spread_slope: Array  # outcomes × decisions
    # What these scenarios miss of each statistic, as measured on many more:
    slope_correction: Array | None = None  # statistics × decisions
    level_correction: Array | None = None  # one a statistic
    margin: Array | None = None  # for each random constraint: the room to leave
    linearised: tuple[int, ...] = ()  # the statistics that their corrections alone stand for

    def after(self, step: Array) -> Array:
        return self.outcomes + self.mean_slope @ step + self.noise * (self.spread_slope @ step)

    def with_unit_noise(self) -> "LocalModel":
        """The same model, with large noise divided by its size, and the spread's slope times it.

        Where a fitted spread is near zero, the two can be too far apart for a solver.
        """
        size = np.maximum(np.sqrt((self.noise**2).mean(axis=0)), 1)
        return replace(
            self, noise=self.noise / size, spread_slope=self.spread_slope * size[:, None]
        )

    def select(self, rows: Indices) -> "LocalModel":
        """The model with only these scenarios. One that is repeated shares its weight."""
        weights = self.weights[rows] / np.bincount(rows)[rows]
        outcomes, noise = self.outcomes[rows], self.noise[rows]
        return replace(self, outcomes=outcomes, noise=noise, weights=weights / weights.sum())

    def fixed(self, columns: dict[int, Array]) -> "LocalModel":
        """The model with these values for some outcomes, which then no longer move."""
        outcomes = self.outcomes.copy()
        mean_slope, spread_slope = self.mean_slope.copy(), self.spread_slope.copy()
        for column, values in columns.items():
            outcomes[:, column] = values
            mean_slope[column] = spread_slope[column] = 0
        return replace(self, outcomes=outcomes, mean_slope=mean_slope, spread_slope=spread_slope)

    def rounded(self, which: Mask) -> "LocalModel":
        """The model with whole numbers for the outcomes `which`, and nearly the same means."""
        outcomes = self.outcomes.copy()
        for column in np.flatnonzero(which):
            outcomes[:, column], remainders = np.divmod(outcomes[:, column], 1)
            order = np.argsort(-remainders)
            midpoints = np.cumsum(self.weights[order]) - self.weights[order] / 2
            outcomes[order[midpoints < self.weights @ remainders], column] += 1
        return replace(self, outcomes=outcomes)


def joined(parts: Sequence[LocalModel]) -> LocalModel:
    """The model of independent sources together. Each part must be in random order."""
    if len(parts) == 1:
        return parts[0]
    count = max(len(part.weights) for part in parts)
    parts = [part.select(np.arange(count) % len(part.weights)) for part in parts]
    weights = np.prod([part.weights * count for part in parts], axis=0)
    return LocalModel(
        np.hstack([part.outcomes for part in parts]),
        weights / weights.sum(),
        np.hstack([part.noise for part in parts]),
        np.vstack([part.mean_slope for part in parts]),
        np.vstack([part.spread_slope for part in parts]),
    )
