"""Limits the pull of outlying draws on a fit, without biasing the mean of skewed outcomes.

If the noise has one distribution everywhere, a robust score finds the same slopes as least squares
does, and under heavy tails finds them better. Only the level differs. So the mean is fitted to
working outcomes: Huber's pseudo-observations, shifted to have the average of the real ones.
"""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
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

# A freak lies beyond what the rest of its tail can explain.
TAIL_DRAWS = 1.5  # times the root of the number of draws: those that show a tail
TAIL_OFFSET = 2.0  # in robust standard deviations, added before the log on which tails decay
FALSE_ALARMS = 0.1  # the chance that the largest of the draws passes the bound
LEAST_BOUND = 5.0  # in robust standard deviations
MOST_FREAKS = 2  # on each side; more than that are a recurring part of the outcome
TINY = 1e-300  # guards a division, or a log


@dataclass(frozen=True)
class Screened:
    """Each field has a column an outcome."""

    limited: Array  # the outcomes, with freaks pulled in
    working: Array  # what the mean and the spread are fitted to
    freaks: Mask
    level_error: Array  # in spreads: the standard error that a fit to `working` leaves out
    scored: Mask  # the outcomes for which a robust score is in use
    refused: Mask  # those for which a fit with one has shown it to be biased, or of no use

    @staticmethod
    def as_drawn(outcomes: Array) -> "Screened":
        none, width = np.zeros(outcomes.shape, bool), outcomes.shape[1]
        return Screened(outcomes, outcomes, none, np.zeros(width), none[0], none[0])

    def renewed(
        self, points: Array, outcomes: Array, fitted: Array, tie: Array, room: Array
    ) -> "Screened":
        """`fitted` has each draw's mean and spread, and `tie` the power that joins the two.

        `room` is the share of each draw's noise that shows in its residual.
        """
        limited, working, freaks = outcomes.copy(), outcomes.copy(), np.zeros(outcomes.shape, bool)
        level_error, scored = np.zeros(len(tie)), np.zeros(len(tie), bool)
        for j in np.flatnonzero(is_continuous(outcomes)):
            mean, spread = fitted[..., j]
            noise, shown = (outcomes[:, j] - mean) / spread, np.sqrt(room[:, j])
            kept, freaks[:, j], skew = _without_freaks(noise, shown)
            score = kept
            if not self.refused[j]:
                regressors = np.column_stack([points, mean])
                score = _best_score(kept, mean / spread, tie[j], shown, regressors)
            scored[j] = score is not kept
            limited[:, j] += spread * (kept - noise)
            working[:, j] += spread * (score - noise)
            # A rare large draw that has not come yet would move the mean of a skewed outcome.
            variance = max(kept.var() - score.var(), 0) + skew**2 / len(noise)
            level_error[j] = np.sqrt(variance / len(noise))
        refused = self.refused | (self.scored & ~scored)
        return Screened(limited, working, freaks, level_error, scored, refused)


def group_sizes(noise: Array, groups: Indices) -> Array:
    """For each draw, how many times as noisy as the rest its group is, if that is clear.

    It goes by a trimmed mean of the deviations, since one freak would inflate a small group's mean.
    """
    _, of, counts = np.unique(groups, return_inverse=True, return_counts=True)
    variances = LOG_SIZE_VARIANCE / np.maximum(counts - USED_DRAWS, TINY)
    firsts, kept = counts.cumsum() - counts, np.maximum((UNTRIMMED * counts).astype(int), 1)
    sizes = np.ones_like(noise)
    for j, column in enumerate(noise.T):
        ordered = column[np.lexsort([column, of])]
        medians = (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2
        deviations = np.abs(column - medians[of])
        sums = np.r_[0, deviations[np.lexsort([deviations, of])].cumsum()]
        own = np.log((sums[firsts + kept] - sums[firsts]) / kept + TINY)
        logs = own - np.median(own[of])
        clear = np.maximum(logs**2 - CLEAR_RATIO**2 * variances, 0) / (logs**2 + TINY)  # a garrote
        sizes[:, j] = np.exp(np.clip(clear * logs, -LOG_RANGE, LOG_RANGE))[of]
    return sizes


def is_continuous(outcomes: Array) -> Mask:
    repeats = [np.unique(column, return_counts=True)[1].max() for column in outcomes.T]
    return (np.array(repeats) < MOST_REPEATED * len(outcomes)) & (len(outcomes) >= FEWEST_DRAWS)


def _robust_moments(values: Array, shown: Array) -> tuple[float, float]:
    """The median, and a standard deviation that outliers do not move."""
    middle = float(np.median(values))
    return middle, float(np.median(np.abs(values - middle) / shown)) / NORMAL_MAD + TINY


def _without_freaks(noise: Array, shown: Array) -> tuple[Array, Mask, float]:
    """`noise` with its freaks pulled in, which those are, and how much longer one tail is."""
    middle, size = _robust_moments(noise, shown)
    standard = (noise - middle) / (size * shown)
    (low, lowest), (high, highest) = _tail_bound(-standard), _tail_bound(standard)
    freaks = (standard < -low) | (standard > high)
    pulled = middle + size * shown * standard.clip(-max(low, lowest), max(high, highest))
    return np.where(freaks, pulled, noise), freaks, size * (high - low)


def _tail_bound(standard: Array) -> tuple[float, float]:
    """What the largest draw should stay below, and the largest that cannot be a freak.

    The bound comes from Hill's estimate of a Pareto tail, with the possible freaks censored.
    """
    count = int(TAIL_DRAWS * np.sqrt(len(standard)))
    tail = np.sort(standard)[-count - 1 :]
    trusted = tail[-MOST_FREAKS - 1]
    logs = np.log(tail.clip(0, max(trusted, 0)) + TAIL_OFFSET)
    decay = (logs[1:] - logs[0]).sum() / (count - MOST_FREAKS)
    bound = np.exp(logs[0] + decay * np.log(count / FALSE_ALARMS)) - TAIL_OFFSET
    return max(bound, LEAST_BOUND), trusted


def _best_score(noise: Array, mean: Array, tie: float, shown: Array, regressors: Array) -> Array:
    """`noise` itself, or else the pseudo-noise that pins the slopes down best and is not biased.

    `mean` is in spreads. A rate is how fast a residual falls as its mean, and so its spread, rises.
    """
    residuals = [(noise, np.ones_like(noise))]
    if (mean > 0).all() or (mean < 0).all():
        logs = np.log(np.maximum(1 + noise / mean, TINY))
        residuals = [(noise, 1 + tie * noise / mean), (mean * logs, 1 + (tie - 1) * logs)]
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
