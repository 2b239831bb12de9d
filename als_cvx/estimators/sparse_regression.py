"""Least squares for many outputs, which shrinks coefficients that are within their noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from als_cvx.arrays import Array, Indices
from als_cvx.estimators.basis import LINEAR

# Replayed noise can make a difference exact. Trusting it further than this, relative to a single
# draw, would chase a bias that is already far below the error in the level.
DIFFERENCE_FLOOR = 0.1
# The prior chance that a constant, linear, square, cubic or cross term matters.
CHANCES = np.array([0.5, 0.7, 0.3, 0.1, 0.3])
PAIRING = 3.0  # log odds for entry i of a decision to move entry i of an outcome as long
CHUNK = 4_000_000  # numbers in one weighted copy of the design


@dataclass(frozen=True)
class Rows:
    """The weights of the draws, and those that share their noise with the next row."""

    weights: Array
    pairs: Indices

    def contrasts(self, values: Array) -> list[Array]:
        """Single rows, sums of pairs and their differences: three kinds of independent noise."""
        if not len(self.pairs):
            return [values]
        first, second = values[..., self.pairs, :], values[..., self.pairs + 1, :]
        single = np.delete(values, np.r_[self.pairs, self.pairs + 1], axis=-2)
        return [single, (first + second) / np.sqrt(2), (first - second) / np.sqrt(2)]

    def counts(self) -> Array:
        """The effective number of draws behind each kind of noise."""
        paired = self.weights[self.pairs].sum()
        return np.array([self.weights.sum() - 2 * paired, paired, paired][: 3 if paired else 1])

    def deviance(self, errors: Array) -> Array:
        """For each column, -2 log likelihood up to a constant, with a variance for each kind."""
        kinds, counts = self.contrasts(errors * np.sqrt(self.weights)[:, None]), self.counts()
        squares = np.array([(kind**2).sum(axis=0) for kind in kinds])
        floor = DIFFERENCE_FLOOR**2 * squares.sum(axis=0) / counts.sum() + 1e-300
        return counts @ np.log(squares / np.maximum(counts, 1)[:, None] + floor)


def sparse_regression(
    design: Array, groups: Indices, targets: Array, rows: Rows, spread: Array | None, rough: bool
) -> tuple[Array, Array]:
    """The coefficients and their squared t statistics, each outputs × terms.

    The columns of `design` are standardised, and the first is the constant. Terms of one of
    the `groups` share a prior chance of mattering. `spread` is each target's relative noise,
    given for a fit of the mean. A `rough` fit is quicker, and serves as a step to a better one.
    """
    if spread is not None:
        spread = np.minimum(spread / spread.min(axis=0), 1e12)
    trust = rows.weights[:, None] / (1 if spread is None else spread**2)
    level = (trust * targets).sum(axis=0) / trust.sum(axis=0)
    scale = (np.sqrt(trust) * np.abs(targets - level)).max(axis=0) + 1e-9 * np.abs(level) + 1e-150
    targets = (targets - level) / scale
    gram, moment = _standardised(_moments(design, targets, rows, spread), rows)
    coefficients, strength = _shrunk(
        gram, moment, groups, sweeps=1 if rough else 3, moved=spread is not None
    )
    coefficients *= scale[:, None]
    coefficients[:, 0] += level
    return coefficients, strength


def _moments(design: Array, targets: Array, rows: Rows, spread: Array | None) -> Array:
    """The cross products of [design, target], as kinds of noise × outputs × terms × terms."""
    root, (count, terms) = np.sqrt(rows.weights)[:, None], design.shape
    if spread is None:
        moments = []
        for x, y in zip(rows.contrasts(root * design), rows.contrasts(root * targets), strict=True):
            block = np.empty((y.shape[1], terms + 1, terms + 1))
            block[:, :-1, :-1], block[:, -1, -1] = x.T @ x, (y**2).sum(axis=0)
            block[:, -1, :-1] = block[:, :-1, -1] = y.T @ x
            moments.append(block)
        return np.array(moments)
    chunks, size = [], max(1, CHUNK // design.size)
    for start in range(0, targets.shape[1], size):
        part = slice(start, start + size)
        gain = (root / spread[:, part]).T
        both = np.empty((len(gain), count, terms + 1))
        np.multiply(design, gain[..., None], out=both[..., :-1])
        both[..., -1] = gain * targets[:, part].T
        chunks.append([kind.swapaxes(1, 2) @ kind for kind in rows.contrasts(both)])
    return np.concatenate(chunks, axis=1)


def _standardised(moments: Array, rows: Rows) -> tuple[Array, Array]:
    """The normal equations, with each kind of noise divided by its estimated variance."""
    counts = rows.counts()[:, None]
    variance = np.ones(moments.shape[:2])
    terms = moments.shape[-1] - 1
    for _ in range(min(len(moments), 2)):
        total = (moments / variance[..., None, None]).sum(axis=0)
        inverse = np.linalg.inv(_ridged(total[:, :-1, :-1]))
        residual = np.hstack([np.matvec(inverse, total[:, :-1, -1]), -np.ones((len(total), 1))])
        squares = np.maximum(np.vecdot(residual, np.matvec(moments, residual)), 0)
        used = (inverse * moments[..., :-1, :-1]).sum(axis=(2, 3)) / variance
        overall = squares.sum(axis=0) / max(counts.sum() - terms, 1) + 1e-12
        # Two pretended draws at the overall variance steady a kind that has few.
        variance = (squares + 2 * overall) / (np.maximum(counts - used, 0) + 2)
        variance = np.maximum(variance, DIFFERENCE_FLOOR**2 * overall)
    total = (moments / variance[..., None, None]).sum(axis=0)
    return _ridged(total[:, :-1, :-1]), total[:, :-1, -1]


def _ridged(gram: Array) -> Array:
    return gram + 1e-9 * gram[:, :1, :1] * np.diag(np.arange(gram.shape[1]) > 0)


def _shrunk(
    gram: Array, moment: Array, groups: Indices, sweeps: int, moved: bool
) -> tuple[Array, Array]:
    """Gives each coefficient the normal prior that reproduces its spike-and-slab posterior mean."""
    free = np.arange(len(groups)) > 0
    own = np.diagonal(gram, axis1=1, axis2=2)
    prior = 1e-3 * own * free / np.sqrt(own.max(axis=1, keepdims=True).clip(1))
    for sweep in range(sweeps):
        inverse = np.linalg.inv(gram + prior[..., None] * np.eye(len(groups)))
        posterior = 1 / np.diagonal(inverse, axis1=1, axis2=2)
        evidence = np.maximum(posterior - prior, 1e-9 * own)
        strength = (np.matvec(inverse, moment) * posterior) ** 2 / evidence
        keep = _kept_share(strength, groups, moved)
        wanted = evidence * (1 / keep - 1) * free
        # Damped, or two terms that explain each other are dropped and restored by turns.
        prior = wanted if sweep == 0 else np.sqrt(wanted * np.maximum(prior, 1e-2 * wanted))
    matrix = gram + prior[..., None] * np.eye(len(groups))
    return np.linalg.solve(matrix, moment[..., None])[..., 0], strength


def _kept_share(strength: Array, groups: Indices, moved: bool) -> Array:
    """The posterior mean over the estimate, under Johnstone and Silverman's quasi-Cauchy prior.

    The share of each group's terms that matter is estimated from the data, so a sparse
    Jacobian is thinned hard and a dense one is left nearly alone. With `moved`, each coordinate
    is taken to move at least one output.
    """
    strength = np.maximum(strength, 1e-4)
    tail = -np.expm1(-strength / 2)
    log_odds = strength / 2 + np.log(tail / strength)
    linear = groups == LINEAR
    if linear.sum() == len(strength) > 1:  # as with prices and their demands
        log_odds[:, linear] += PAIRING * np.eye(len(strength))
    members = (groups == np.unique(groups)[:, None]).astype(float)
    others = members.sum(axis=1) @ members * len(strength) - 1
    chance = expected = CHANCES[groups]
    for _ in range(10):
        matters = expit(log_odds + np.log(chance / (1 - chance)))
        chance = (members @ matters.sum(axis=0) @ members - matters + expected) / (others + 1)
    kept = matters * (1 / tail - 2 / strength)
    if moved:
        # A slope of zero is not neutral: the known part of the cost would then run to a bound.
        kept[:, linear] = np.maximum(kept[:, linear], softmax(log_odds[:, linear], axis=0))
    return np.clip(kept, 1e-3, 1 - 1e-12)
