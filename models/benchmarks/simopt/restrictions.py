"""Deterministic constraints: stated in cvxpy for Auto, and met by a repair for Optuna."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from models.benchmarks.cases.base import Array


@dataclass(frozen=True)
class Capacity:
    """Whole numbers of items, whose sizes add up to at most `total`."""

    sizes: tuple[int, ...]
    total: int

    def constraint(self, x: cp.Variable) -> cp.Constraint:
        return np.array(self.sizes) @ x <= self.total

    def repair(self, x: Array) -> Array:
        """Scales down a decision that does not fit."""
        used = x @ self.sizes
        return x if used <= self.total else x * self.total // used


@dataclass(frozen=True)
class Descending:
    """No entry is above the one before it."""

    def constraint(self, x: cp.Variable) -> cp.Constraint:
        return x[:-1] >= x[1:]

    def repair(self, x: Array) -> Array:
        return np.sort(x)[::-1]
