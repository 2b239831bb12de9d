"""Chooses which of one source's draws to learn from: the window around the decision."""

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.estimators import misfit
from als_cvx.estimators.counts import carried_counts
from als_cvx.estimators.local_model import LocalModel
from als_cvx.estimators.local_polynomial import evenly
from als_cvx.estimators.surface import Surface
from als_cvx.estimators.thinning import thin
from als_cvx.methods.feed import Feed

# The squared t statistic at which each sign of misfit holds the window steady. Cubic terms are
# fitted, so what they leave out is smaller than they are.
TOLERATED_CUBIC, TOLERATED_BUMP, TOLERATED_TWINS = 5.0, 7.0, 2.5
MOST_ROWS = 100_000  # beyond this, the sampling error is far below the smoothing bias


class Learner:
    """One source's window. `radius` has an entry for each column of its points."""

    def __init__(self, feed: Feed, radius: Array | None = None) -> None:
        self.feed, self.radius = feed, radius

    @property
    def ready(self) -> bool:
        return len(self.feed.draws) >= len(self.feed.inputs) + 2

    @property
    def counts(self) -> Mask:
        """The outcomes in the window that vary, and have only been whole numbers."""
        outcomes = self.surface.outcomes
        return (outcomes % 1 == 0).all(axis=0) & (np.ptp(outcomes, axis=0) > 0)

    def fit(self, decision: Array) -> Surface:
        """Fits the window. Draws that the method cannot place get a window that suits them."""
        if self.radius is None:
            self.radius = self._span()
        self._fit(decision)
        for _ in range(8 * (self.feed.oracle != "adaptive")):
            factor = self.widening()
            self.radius = np.minimum(self.radius * factor, self._span())
            if (factor > 0.85).all():
                break
            self._fit(decision)
        return self.surface

    def widening(self) -> Array:
        """The factor that moves each radius towards where misfit is just visible.

        Holding its t statistic steady as draws accumulate shrinks the bias along with the noise.
        """
        assert self.radius is not None
        surface, importance = self.surface, self._importance()
        cubic = misfit.cubic_terms(surface, importance) / TOLERATED_CUBIC
        offsets = (surface.points - self.at) / self.radius
        bump = misfit.central_bump(surface, importance, offsets) / TOLERATED_BUMP
        twins = misfit.twins(surface, importance, self._twins()) / TOLERATED_TWINS
        # With too few draws for cubic terms, there are no grounds to widen.
        excess = np.maximum(np.nan_to_num(cubic, nan=1), bump).clip(min=max(twins, 1e-9))
        return np.clip(excess**-0.25, 0.7, 1.25)

    def edge_of_plateau(self, decision: Array) -> Array | None:
        """The nearest draw where the outcomes differ, if they are all one value near `decision`.

        No slope leads off a plateau, and a polynomial that spans its edge invents one. So the
        window is also narrowed, to suit the draws that are not on it.
        """
        assert self.radius is not None
        draws, at = self.feed.draws, self.feed.locate(decision)
        distance = np.linalg.norm((draws.points - at) / self.radius, axis=1)
        differ = (draws.outcomes != draws.outcomes[distance.argmin()]).any(axis=1)
        nearer = distance < distance[differ].min(initial=np.inf)
        # Rare events also leave runs of one value, but seldom all on one side like this.
        if differ.sum() < 2 or nearer.sum() < 6 or (1 - nearer.mean()) ** differ.sum() > 1e-4:
            return None
        elsewhere = draws.points[differ]
        self.radius = np.clip(1.5 * elsewhere.std(axis=0), 1e-3 * self.radius, self.radius)
        return elsewhere[distance[differ].argmin()]

    def _importance(self) -> Array:
        known = self.feed.importance
        if known is None or not known[0].any():
            known = np.ones((2, self.surface.noise.shape[1]))
        return known / known[0].sum()

    def _twins(self) -> Indices:
        """Rows drawn at the same decision as the next, with noise of their own."""
        draws = self.window[0]
        same = (draws.points[1:] == draws.points[:-1]).all(axis=1)
        placed = self.feed.oracle == "adaptive"
        return np.flatnonzero(placed & same & (draws.noise[1:] != draws.noise[:-1]))

    def pick(self, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        return thin(self.surface.noise, self.surface.weights, count, rng)

    def local_model(self, decision: Array, picked: tuple[Indices, Array]) -> LocalModel:
        return self.feed.embed(self.surface.local_model(self.feed.locate(decision), *picked))

    def whole_model(
        self, decision: Array, picked: tuple[Indices, Array], rng: np.random.Generator
    ) -> LocalModel:
        """The scenarios at `decision` alone, with every count a whole number."""
        counts = carried_counts(self.surface, self.feed.locate(decision), rng)
        local = self.local_model(decision, picked).rounded(self.counts)
        return local.fixed({column: values[picked[0]] for column, values in counts.items()})

    def _span(self) -> Array:
        span = np.ptp(self.feed.draws.points, axis=0)
        return np.where(span > 0, span, 1.0)

    def _fit(self, decision: Array) -> None:
        draws, self.at = self.feed.draws, self.feed.locate(decision)
        weights = self._weights(draws.points - self.at)
        rows = np.flatnonzero(weights)
        rows = rows[evenly(len(rows), MOST_ROWS)]
        draws, weights = draws[rows], weights[rows]
        pairs = np.flatnonzero(draws.noise[1:] == draws.noise[:-1])
        weights[pairs] = weights[pairs + 1] = np.minimum(weights[pairs], weights[pairs + 1])
        self.window = draws, weights
        paid = self.feed.oracle != "fixed"
        self.surface = Surface(draws.points, draws.outcomes, weights, pairs, paid)

    def _weights(self, offsets: Array) -> Array:
        """Full weight within the radius, fading fast beyond. A thin window is widened."""
        assert self.radius is not None
        count, dimension = offsets.shape
        if not dimension:
            return np.ones(count)
        placed = self.feed.oracle == "adaptive"
        least, radius = min(count, dimension + 2 if placed else 20 * (dimension + 1)), self.radius
        overall = offsets.std(axis=0) * (np.ptp(offsets, axis=0) > 0)
        while True:
            weights = 1 / np.maximum(
                np.square(np.square(np.square(offsets / radius))).mean(axis=1), 1
            )
            weights[weights < 0.02] = 0
            total = weights.sum()
            if total >= least:
                mean = weights @ offsets / total
                variance = weights @ (offsets - mean) ** 2 / total
                # Rows at a single price fix no slope, however many they are.
                narrow = variance < np.minimum(0.1 * radius, 0.5 * overall) ** 2
                if placed or not narrow.any() or weights.min() == 1:
                    break
            radius = 1.3 * radius
        if not placed:
            self.radius = radius
        return weights
