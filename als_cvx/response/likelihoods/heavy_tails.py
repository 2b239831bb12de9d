"""Limits the pull of outlying draws on a fit, without biasing the mean of skewed outcomes.

If the noise has one distribution everywhere, a robust score finds the same slopes as least squares
does, and under heavy tails finds them better. Only the level differs. So the mean is fitted to
working outcomes: Huber's pseudo-observations, shifted to have the average of the real ones.
"""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response.likelihoods.base import Fitted, Likelihood, Working
from als_cvx.response.spread import LOG_RANGE

HUBER = 1.35  # robust standard deviations, at which the score levels off
NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal
WORTHWHILE = 0.8  # a robust score must cut the slopes' variance to this share
CLEAR_TREND = 3.5  # a t statistic
FEWEST_DRAWS = 20
MOST_REPEATED = 0.3  # an outcome that has one value in this share of the draws has no usual size

# A group's own robust size.
UNTRIMMED = 0.9  # of its deviations
LOG_SIZE_VARIANCE = 0.7  # times the number of draws, for normal noise
USED_DRAWS = 3  # by its own curve and the trimming
CLEAR_RATIO = 2.0  # standard errors, within which it is taken to be the common one

# An outlier lies beyond what the rest of its tail can explain.
TAIL_DRAWS = 1.5  # times the root of the number of draws: those that show a tail
TAIL_OFFSET = 2.0  # in robust standard deviations, added before the log on which tails decay
FALSE_ALARMS = 0.1  # the chance that the largest of the draws passes the bound
LEAST_BOUND = 5.0  # in robust standard deviations
HEAVIEST = 0.5  # Hill's index, past which a mean has no standard error to estimate
MOST_OUTLIERS = 2  # on each side; more than that are a recurring part of the outcome
TINY = 1e-300  # guards a division, or a log


@dataclass(frozen=True)
class _Scored(Working):
    scored: bool = False  # whether a robust score is in use
    refused: bool = False  # whether a fit with one has shown it to be biased, or of no use


class HeavyTails(Likelihood):
    """For a log, whose rows may hold mistakes and rare events."""

    def __init__(self, values: Array, logged: bool) -> None:
        self.reworks = HeavyTails.suits(values, logged)

    @staticmethod
    def suits(values: Array, logged: bool) -> bool:
        return logged and is_continuous(values)

    def working(self, fitted: Fitted, earlier: Working | None) -> Working:
        values, mean, spread, shown = (
            fitted.values,
            fitted.mean,
            fitted.spread,
            np.sqrt(fitted.room),
        )
        if fitted.groups is not None:
            spread = spread * _group_sizes((values - mean) / (spread * shown), fitted.groups)
        noise = (values - mean) / spread
        kept, outliers, skew = _winsorised(noise, shown)
        was_scored, refused = (
            (earlier.scored, earlier.refused) if isinstance(earlier, _Scored) else (False, False)
        )
        score = kept
        if not refused:
            regressors = np.column_stack([fitted.points, mean])
            score = _best_score(kept, mean / spread, fitted.power, shown, regressors)
        # A rare large draw that has not come yet would move the mean of a skewed outcome.
        variance = max(kept.var() - score.var(), 0) + skew**2 / len(noise)
        return _Scored(
            targets=values + spread * (score - noise),
            winsorised=values + spread * (kept - noise),
            outliers=outliers,
            level_error=float(np.sqrt(variance / len(noise))),
            scored=score is not kept,
            refused=refused or (was_scored and score is kept),
        )


def _group_sizes(noise: Array, groups: Indices) -> Array:
    """For each draw, how many times as noisy as the rest its group is, if that is clear.

    It goes by a trimmed mean of the deviations, as one outlier would inflate a small group's.
    """
    _, of, counts = np.unique(groups, return_inverse=True, return_counts=True)
    variances = LOG_SIZE_VARIANCE / np.maximum(counts - USED_DRAWS, TINY)
    firsts, kept = counts.cumsum() - counts, np.maximum((UNTRIMMED * counts).astype(int), 1)
    ordered = noise[np.lexsort([noise, of])]
    medians = (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2
    deviations = np.abs(noise - medians[of])
    sums = np.r_[0, deviations[np.lexsort([deviations, of])].cumsum()]
    own = np.log((sums[firsts + kept] - sums[firsts]) / kept + TINY)
    logs = own - np.median(own[of])
    clear = np.maximum(logs**2 - CLEAR_RATIO**2 * variances, 0) / (logs**2 + TINY)  # a garrote
    return np.asarray(np.exp(np.clip(clear * logs, -LOG_RANGE, LOG_RANGE))[of])


def is_continuous(values: Array) -> bool:
    repeats = np.unique(values, return_counts=True)[1].max()
    return len(values) >= FEWEST_DRAWS and bool(repeats < MOST_REPEATED * len(values))


def _robust_moments(values: Array, shown: Array) -> tuple[float, float]:
    """The median, and a standard deviation that outliers do not move."""
    middle = float(np.median(values))
    return middle, float(np.median(np.abs(values - middle) / shown)) / NORMAL_MAD + TINY


def _winsorised(noise: Array, shown: Array) -> tuple[Array, Mask, float]:
    """`noise` with its outliers pulled in, which those are, and how much longer one tail is."""
    middle, size = _robust_moments(noise, shown)
    standard = (noise - middle) / (size * shown)
    (low, lowest, low_reach), (high, highest, high_reach) = (
        _tail_bound(-standard),
        _tail_bound(standard),
    )
    outliers = (standard < -low) | (standard > high)
    pulled = middle + size * shown * standard.clip(-max(low, lowest), max(high, highest))
    return np.where(outliers, pulled, noise), outliers, size * (high_reach - low_reach)


def _tail_bound(standard: Array) -> tuple[float, float, float]:
    """What the largest draw should stay below, the largest that cannot be an outlier, and the
    same bound for a tail that is no heavier than a finite variance allows.

    The bound comes from Hill's estimate of a Pareto tail, with the possible outliers censored.
    """
    count = int(TAIL_DRAWS * np.sqrt(len(standard)))
    tail = np.sort(standard)[-count - 1 :]
    trusted = tail[-MOST_OUTLIERS - 1]
    logs = np.log(tail.clip(0, max(trusted, 0)) + TAIL_OFFSET)
    decay = (logs[1:] - logs[0]).sum() / (count - MOST_OUTLIERS)
    decays = np.array([decay, min(decay, HEAVIEST)])
    bounds = np.exp(logs[0] + decays * np.log(count / FALSE_ALARMS)) - TAIL_OFFSET
    return max(bounds[0], LEAST_BOUND), trusted, max(bounds[1], LEAST_BOUND)


def _best_score(noise: Array, mean: Array, power: float, shown: Array, regressors: Array) -> Array:
    """`noise` itself, or else the pseudo-noise that pins the slopes down best and is not biased.

    `mean` is in spreads. A rate is how fast a residual falls as its mean, and so its spread, rises.
    """
    residuals = [(noise, np.ones_like(noise))]
    if (mean > 0).all() or (mean < 0).all():
        logs = np.log(np.maximum(1 + noise / mean, TINY))
        residuals = [(noise, 1 + power * noise / mean), (mean * logs, 1 + (power - 1) * logs)]
    best, least = noise, WORTHWHILE * noise.var()
    for values, rates in residuals:
        middle, size = _robust_moments(values, shown)
        score = np.clip(values - middle, -HUBER * size * shown, HUBER * size * shown)
        rate = np.mean(np.where(score == values - middle, rates, 0))
        if rate > 0:
            pseudo = (score - score.mean()) / rate + noise.mean()
            if pseudo.var() < least and not _trends(noise - pseudo, regressors):
                best, least = pseudo, pseudo.var()
    return best


def _trends(left_out: Array, regressors: Array) -> bool:
    """Whether the outliers go with a regressor or its square, and so belong to the response.

    The statistic has White's standard error, so that it takes many draws to make it large.
    """
    centred = regressors - regressors.mean(axis=0)
    columns = np.hstack([centred, centred**2 - centred.var(axis=0)])
    products = columns * left_out[:, None]
    return bool((products.sum(axis=0) ** 2 > CLEAR_TREND**2 * (products**2).sum(axis=0)).any())
