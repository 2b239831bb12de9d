"""The mean and the spread of the outcomes over one window of draws."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.estimators.basis import LINEAR, SQUARE, Basis
from als_cvx.estimators.links import LIMIT, Links
from als_cvx.estimators.local_model import LocalModel
from als_cvx.estimators.sparse_regression import Rows, sparse_regression

TIES = np.array([0.0, 0.5, 1.0])  # spread ∝ mean ** tie: added noise, counts, a random factor
SPREAD_RANGE = 3.0  # how far the log spread may stray from its average
CLEAR = 9.0  # a squared t statistic that chance rarely reaches
FLOOR = 0.03  # of the mean's size, below which a tied spread no longer follows it
QUIET = 0.2  # of the average spread: no draw is trusted as if it were quieter than this
GUARDED = 1000  # draws, beyond which both of these fall as the fit's error does
SCORING_STEPS = 2


@dataclass(frozen=True)
class Mean:
    """A polynomial for each outcome, on the scale of its link."""

    links: Links
    coefficients: Array
    strength: Array

    def __call__(self, design: Array) -> Array:
        return self.links.mean(design @ self.coefficients.T)

    @property
    def terms(self) -> Array:
        """Roughly how many terms each outcome uses."""
        return 1 + np.minimum(self.strength[:, 1:] / 4, 1).sum(axis=1)


class Surface:
    """`outcome = mean(x) + spread(x) * noise`, with sparse polynomials for mean and log spread.

    Attributes
    ----------
    noise, weights
        The standardised residual and the weight of each draw.
    strength
        The squared t statistic of each term, as [mean, spread] × outcomes × terms.
    """

    def __init__(
        self, points: Array, outcomes: Array, weights: Array, pairs: Indices, paid: bool = True
    ) -> None:
        weights = weights * weights.sum() / (weights**2).sum()  # they sum to the effective count
        self.points, self.outcomes, self.weights = points, outcomes, weights / weights.sum()
        self.rows = Rows(weights, pairs)
        self._guard = min(np.sqrt(GUARDED / weights.sum()), 1)
        self.basis = Basis(points, weights, outcomes.shape[1], paid)
        self.design = design = self.basis(points)
        self._steps = 1e-4 * np.diag(np.ptp(points, axis=0) + 1e-6 * np.abs(points[0]) + 1e-150)
        varies = np.ptp(outcomes, axis=0) > 0
        self._signed = ((outcomes >= 0).all(axis=0) | (outcomes <= 0).all(axis=0)) & varies
        size = np.copysign(self.weights @ np.abs(outcomes) + 1e-100, self.weights @ outcomes)
        binary = ((outcomes == 0) | (outcomes == 1)).all(axis=0) & varies
        plain = Links(np.zeros_like(binary), binary, size)

        self._tie: Array = np.zeros(len(size))
        self._mean = Mean(plain, *self._regress(outcomes, rough=True))
        self._fit_spread(first=True)
        self._mean = self._better_link()
        bends = self._fit_spread(first=False)
        self._mean = self._improved(self._mean.links, design @ self._mean.coefficients.T, False)
        self.strength = np.array([self._mean.strength, bends])

        mean, spread = self._both(design)
        # Residuals are smaller than errors, by the share of the draws that the fit used up.
        left = np.maximum(1 - self._mean.terms / weights.sum(), 0.5)
        self.noise = (outcomes - mean) / (spread * np.sqrt(left))
        self.noise -= self.weights @ self.noise

    @property
    def signal(self) -> Array:
        """For each coordinate, how far it moves the outcomes in the window, over their noise."""
        strength = self.strength.max(axis=(0, 1))
        slope, curve = (self.basis.by_coordinate(strength, group) for group in (LINEAR, SQUARE))
        return np.sqrt(np.fmax(np.fmax(slope, curve), 1e-9) / self.rows.weights.sum())

    @property
    def plateau(self) -> Mask:
        """The coordinates that show no effect, while some outcome has not moved at all."""
        unseen = self.signal**2 * self.rows.weights.sum() < CLEAR
        return unseen & (np.ptp(self.outcomes, axis=0) == 0).any()

    def predict(self, points: Array) -> Array:
        """The mean and the scale of the noise at `points`."""
        return self._both(self.basis(points))

    def local_model(self, at: Array, rows: Indices, weights: Array) -> LocalModel:
        """The draws in `rows`, carried to the point `at`."""
        both = self.predict(at + np.vstack([0 * at, self._steps, -self._steps]))
        rise = both[:, 1 : len(at) + 1] - both[:, len(at) + 1 :]
        slopes = rise.swapaxes(1, 2) / (2 * np.diag(self._steps))
        noise = self.noise[rows]
        return LocalModel(both[0, 0] + both[1, 0] * noise, weights, noise, slopes[0], slopes[1])

    def trend(self, values: Array, at: Array) -> tuple[Array, Array]:
        """How far other `values` of the draws lie above their average at `at`, and their slopes.

        Only terms that are clearly there count, so pure noise gives exactly zero for both.
        """
        coefficients, strength = self._regress(values)
        # A t statistic means nothing where a few draws make up nearly all the variance.
        squares = (values - self.weights @ values) ** 2
        squares /= squares.max(axis=0) + 1e-300
        draws = (self.rows.weights @ squares) ** 2 / (self.rows.weights @ squares**2 + 1e-300)
        strength *= (draws >= 20)[:, None]
        coefficients *= np.maximum(1 - CLEAR / np.maximum(strength, 1), 0)
        rise = self.basis(at + self._steps) - self.basis(at - self._steps)
        excess = self.basis(at[None])[0] - self.weights @ self.design
        return coefficients @ excess, coefficients @ rise.T / (2 * np.diag(self._steps))

    def _regress(
        self, targets: Array, spread: Array | None = None, rough: bool = False
    ) -> tuple[Array, Array]:
        return sparse_regression(self.design, self.basis.groups, targets, self.rows, spread, rough)

    def _both(self, design: Array) -> Array:
        mean = self._mean(design)
        spread = self._typical * np.exp(self._bend(design) + self._tie * self._log_level(mean))
        return np.array([mean, spread])

    def _improved(self, links: Links, level: Array, rough: bool = True) -> Mean:
        """One step of reweighted least squares from `level`, which is exact for a plain link."""
        level = np.where(links.curved, np.clip(level, -LIMIT, LIMIT), level)
        mean = links.mean(level)
        gain = links.gain(mean)
        working = level + (self.outcomes - mean) / gain
        return Mean(links, *self._regress(working, self._doubt / np.abs(gain), rough))

    def _better_link(self) -> Mean:
        """The plain or the curved link for each outcome, by Schwarz's criterion.

        Responses are often multiplicative. On the right scale they need fewer terms, and the
        window can stay wider.
        """
        rough = self._mean(self.design)
        plain = self._improved(self._mean.links, rough)
        if not self._signed.any():
            return plain
        links = replace(plain.links, curved=self._signed)
        level = links.level(rough)
        for _ in range(2):
            curved = self._improved(links, level)
            level = self.design @ curved.coefficients.T
        losses = np.array([self._criterion(mean) for mean in (plain, curved)])
        # Where the draws cannot tell: a line for added noise, and the logit for yes or no.
        losses[1] += 3 * (self._tie == 0) - 3 * links.binary
        chosen = self._signed & (_least_together(losses) == 1)
        return Mean(
            replace(links, curved=chosen),
            np.where(chosen[:, None], curved.coefficients, plain.coefficients),
            np.where(chosen[:, None], curved.strength, plain.strength),
        )

    def _criterion(self, mean: Mean) -> Array:
        errors = (self.outcomes - mean(self.design)) / self._doubt
        terms = np.clip((mean.strength[:, 1:] - 3) / 6, 0, 1).sum(axis=1)
        return self.rows.deviance(errors) + np.log(self.rows.weights.sum()) * terms

    def _log_level(self, mean: Array) -> Array:
        """The log of the mean's size, kept smoothly above a small floor."""
        links = self._mean.links
        share = np.where(links.binary, mean * (1 - mean), mean) / links.size
        floor = FLOOR * self._guard
        return self._signed * np.log((share + np.sqrt(share**2 + floor**2)) / 2 + floor / 10)

    def _bend(self, design: Array) -> Array:
        return np.clip(design @ self._log_spread.T, -SPREAD_RANGE, SPREAD_RANGE)

    def _fit_spread(self, first: bool) -> Array:
        """Local likelihood for the log spread, on absolute errors, which heavy tails upset less.

        The first pass regresses their logs, which is safe from anywhere. The second improves on
        it by Fisher scoring. Returns the strength of the terms.
        """
        mean, links = self._mean(self.design), self._mean.links
        errors = np.abs(self.outcomes - mean) + 1e-9 * np.abs(links.size)
        level = self._log_level(mean)
        previous = self._tie
        self._tie = np.where(links.binary, 0.5, self._best_tie(level, errors))
        errors = errors * np.exp(-self._tie * level)
        self._typical = self.weights @ errors
        errors /= self._typical
        if first:
            self._log_spread, strength = self._regress(np.log(errors + 0.1), rough=True)
        else:
            self._log_spread[self._tie != previous] = 0
        for left in range(0 if first else SCORING_STEPS, 0, -1):
            fitted = self._bend(self.design)
            ratio = errors * np.exp(-fitted)
            ratio = np.minimum(ratio / (self.weights @ ratio), 8)
            self._log_spread, strength = self._regress(
                fitted + ratio - self.weights @ ratio, rough=left > 1
            )
        # A binary outcome's mean fixes its spread.
        self._log_spread[:, 0] = self._log_spread[links.binary] = strength[links.binary] = 0
        # The quietest corner must not outvote the rest, in case the polynomial is off there.
        spread = self._both(self.design)[1]
        self._doubt = np.maximum(spread, QUIET * self._guard * (self.weights @ spread))
        return strength

    def _best_tie(self, level: Array, errors: Array) -> Array:
        """The likeliest power of the mean. Tied to it, the spread borrows the mean's slopes."""
        scaled = errors * np.exp(-TIES[:, None, None] * level)
        typical = self.weights @ scaled
        dispersion = (self.weights @ (scaled / typical[:, None] - 1) ** 2).min(axis=0) + 0.1
        loss = np.log(typical) + TIES[:, None] * (self.weights @ level)
        return TIES[_least_together(2 * loss * self.rows.weights.sum() / dispersion)]


def _least_together(deviance: Array) -> Indices:
    """The best row for each outcome. One source's outcomes are alike, so they break near ties."""
    excess = deviance - deviance.min(axis=0)
    shared = np.minimum(excess, 6).sum(axis=1, keepdims=True)
    return (excess + np.minimum(shared - shared.min(), 6)).argmin(axis=0)
