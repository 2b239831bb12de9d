"""The draws' standardised errors, which stand for the noise at the centre of a fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from als_cvx.arrays import Array, Mask

NEAR_DRAWS, NEAR_SHARE = 300, 0.3  # the nearest draws, whichever are more, count almost in full
FARTHEST = 2.0  # times the largest error seen, at most, once carried to the centre
KEPT_QUANTILE = 0.99  # of the standardised errors' sizes: the limit is never set by less
LEAST_SIZE, LEAST_NORM = 1e-300, 1e-100  # guard divisions
MANY_OUTCOMES = 500  # with more, their matrix of correlations is slow to factor


@dataclass(frozen=True)
class Residuals:
    """`noise` has a row a draw. No entry lies further from zero than `limit`."""

    noise: Array
    weights: Array
    limit: Array
    seen: Mask | None = None  # if some entries are borrowed from other draws, the rest

    @staticmethod
    def as_drawn(noise: Array) -> "Residuals":
        """Where nothing moves the outcomes, the draws are their distribution."""
        count, width = noise.shape
        return Residuals(noise, np.full(count, 1 / count), np.full(width, np.inf))

    @staticmethod
    def carried(noise: Array, largest: Array, weights: Array, distances: Array) -> "Residuals":
        """For draws at squared `distances` from the centre, with `weights` for what they show.

        `largest` is the largest error, in units of the spread at the centre.
        """
        # Where the fit is near zero, a small miss is a huge multiple of the spread.
        high = np.quantile(np.abs(noise), KEPT_QUANTILE, axis=0)
        limit = FARTHEST * np.maximum(largest, high)
        noise = noise.clip(-limit, limit)
        centred = noise - np.average(noise, axis=0, weights=weights)
        size = np.average(np.abs(centred), axis=0, weights=weights)
        # The shape of the noise may change with the decision, so near draws count for more.
        near_share = min(max(NEAR_DRAWS / len(noise), NEAR_SHARE), 1)
        reach = np.quantile(distances, near_share)
        if reach > 0:
            weights = weights / (1 + (distances / reach) ** 2 / 2)
        weights = weights / weights.sum()
        noise = noise - weights @ noise
        # The new weights are to change the shape alone, so the size is put back.
        noise = noise * size / (weights @ np.abs(noise) + LEAST_SIZE)
        return Residuals(noise, weights, limit)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def effective_count(self) -> float:
        share = 1 if self.seen is None else self.seen.mean(axis=0).min()
        return float(share / (self.weights**2).sum())

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Standard normals, as outcomes × `count`, that are correlated as the outcomes are."""
        normals = self._root @ rng.standard_normal((self._root.shape[1], count))
        silent = ~self._root.any(axis=1)  # no noise shows how such an outcome is correlated
        normals[silent] = rng.standard_normal((silent.sum(), count))
        return normals

    @cached_property
    def _root(self) -> Array:
        scaled = self.noise * np.sqrt(self.weights)[:, None]
        if self.seen is not None:  # two fits share their errors only through the draws they share
            scaled *= self.seen
        scaled /= np.maximum(np.linalg.norm(scaled, axis=0), LEAST_NORM)
        if scaled.shape[1] > max(len(scaled), MANY_OUTCOMES):  # the draws are a smaller root
            return scaled.T
        correlation = scaled.T @ scaled
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(values.clip(0))
