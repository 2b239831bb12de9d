"""What one source's draws say of its outcomes at one decision, and how else they might have."""

from itertools import combinations

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.thinning import thin

ROWS_PER_TERM = 5
MOST_TERMS = 100
MOST_LEVERAGE = 0.25  # a correction noisier than this share of one draw's variance is a guess
PICKS = 5  # sets of scenarios to go round, where one set is a sample of the rows
LEAST_SCALE = 0.2


class Evidence:
    """Outcomes drawn at the decision itself. `scenarios` stands for them, or for a resample."""

    def __init__(
        self, outcomes: Array, weights: Array, count: int, rng: np.random.Generator
    ) -> None:
        self._values, self._weights, self._rng = outcomes, weights / weights.sum(), rng
        self.rows, self.freedom = len(outcomes), len(outcomes) - 1
        sets = PICKS if self.rows > count else 1
        standard = (outcomes - self._weights @ outcomes) / (outcomes.std(axis=0) + 1e-300)
        self._picks = [thin(standard, self._weights, count, rng) for _ in range(sets)]

    def scenarios(self, resample: bool) -> tuple[Array, Array]:
        """Outcomes and their weights. A resample weighs the draws at random."""
        rows, weights = self._picks[self._rng.integers(len(self._picks))]
        luck = self._rng.standard_exponential(self.rows) - 1 if resample else np.zeros(self.rows)
        weights = weights * (1 + luck[rows] * np.sqrt(len(rows) / self.rows))
        weights = weights / weights.sum()
        return self._placed(self._values[rows], weights, luck), weights

    def _placed(self, values: Array, weights: Array, luck: Array) -> Array:
        return values


class FittedEvidence(Evidence):
    """Draws from around the decision, carried to it by a fit.

    The fit that chose the decision shrinks its terms and picks its form, which biases it in
    ways that resampling would not show. So a plain polynomial, fitted to its residuals, corrects
    the level and the scale of the outcomes at the decision, and carries their error.

    Parameters
    ----------
    offsets
        Of each draw from the decision.
    noise
        The fit's standardised residuals.
    mean, spread
        The fit at the decision.
    """

    def __init__(
        self,
        offsets: Array,
        noise: Array,
        weights: Array,
        mean: Array,
        spread: Array,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._mean, self._spread, root = mean, spread, np.sqrt(weights)[:, None]
        basis, self._influence = _smoother(offsets, weights)
        # Each residual is smaller than its error, by the pull of its own draw on the fit.
        room = np.sqrt(np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), 0.1))

        def residuals(values: Array) -> Array:
            return (values - basis @ (basis.T @ (root * values)) / root) / room

        errors = residuals(noise)
        super().__init__(errors, weights, count, rng)
        self._level, self._size = self._influence @ noise, self._influence @ np.abs(errors)
        # Once more, as the jackknife has it: the few draws at an edge understate their error.
        self._level_errors, self._size_errors = errors / room, residuals(np.abs(errors)) / room
        self._least_size = LEAST_SCALE * self._weights @ np.abs(errors)
        carrying = (self._influence**2).sum() ** 2 / (self._influence**4).sum()
        self.freedom = max(round(min(carrying, self.rows - basis.shape[1])), 1)

    def _placed(self, values: Array, weights: Array, luck: Array) -> Array:
        level = self._level + (luck * self._influence) @ self._level_errors
        size = self._size + (luck * self._influence) @ self._size_errors
        centred = values - weights @ values
        scale = np.maximum(size, self._least_size) / (weights @ np.abs(centred) + 1e-300)
        return self._mean + self._spread * (level + scale * centred)


def _smoother(offsets: Array, weights: Array) -> tuple[Array, Array]:
    """The richest polynomial that the draws pin down at offset zero.

    Returns an orthonormal basis of its weighted terms, and each draw's weight in its value there.
    """
    centre = weights @ offsets / weights.sum()
    width = np.sqrt(weights @ (offsets - centre) ** 2 / weights.sum())
    points = ((np.vstack([offsets, 0 * centre]) - centre) / np.where(width > 0, width, np.inf)).T
    root, pairs = np.sqrt(weights), list(combinations(points, 2))
    most = min(weights.sum() / ROWS_PER_TERM, MOST_TERMS)
    for degree, crossed in ((3, pairs), (2, pairs), (2, []), (1, [])):
        if degree > 1 and 1 + degree * len(points) + len(crossed) > most:
            continue
        powers = [row**power for power in range(1, degree + 1) for row in points]
        terms = np.column_stack([np.ones(len(root) + 1), *powers, *(a * b for a, b in crossed)])
        basis, sizes, axes = np.linalg.svd(root[:, None] * terms[:-1], full_matrices=False)
        seen = sizes > 1e-8 * sizes[0]
        influence = root * (basis[:, seen] @ (axes[seen] @ terms[-1] / sizes[seen]))
        # With few distinct prices, some terms are left open, and must not matter at this one.
        determined = np.allclose(influence @ terms[:-1], terms[-1], atol=1e-4)
        if determined and influence @ influence <= MOST_LEVERAGE:
            break
    return basis[:, seen], influence
