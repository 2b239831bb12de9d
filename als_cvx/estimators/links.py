"""The scale on which each outcome's mean is a polynomial."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from als_cvx.arrays import Array, Mask

LIMIT = 12.0  # on the log or logit scale, where a mean stops following its polynomial


@dataclass(frozen=True)
class Links:
    """Plain for most outcomes. The `curved` ones use the logit if `binary`, or else the log."""

    curved: Mask
    binary: Mask
    size: Array  # the signed typical value, which the log is taken relative to

    def mean(self, level: Array) -> Array:
        if not self.curved.any():
            return level
        held = np.clip(level, -LIMIT, LIMIT)
        bent = np.where(self.binary, expit(held), self.size * np.exp(held))
        return np.where(self.curved, bent, level)

    def level(self, mean: Array) -> Array:
        """The inverse of `mean`, for a mean that may have strayed from the outcome's range."""
        odds = logit(np.clip(mean, 0.02, 0.98))
        bent = np.where(self.binary, odds, np.log(np.maximum(mean / self.size, 0.05)))
        return np.where(self.curved, bent, mean)

    def gain(self, mean: Array) -> Array:
        """The derivative of the mean by the level."""
        return np.where(self.curved, np.where(self.binary, mean * (1 - mean), mean), 1.0)
