"""The scale on which each outcome's mean is a polynomial."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from als_cvx.arrays import Array, Indices, Mask

PLAIN, LOG, LOGIT = range(3)
LOWEST = -20.0  # on the log scale, where a mean stops following its polynomial
HEADROOM = 3.0  # likewise above: this times the largest outcome, as exp would run wild
ODDS_UNIT = 3.0  # the log odds that take a chance from even to nearly sure
NEAREST = 1e-3  # of the scale: how close to an end of its range a mean is taken to start
ONE_SIGN = 0.8  # the size of the mean over the mean size, above which one sign prevails
CONSTANT_SCALE = 1e-6  # of its size: the scale of an outcome that has never varied


@dataclass(frozen=True)
class Link:
    """The mean at a level is `offset + scale * f(level)`, with f the identity, exp or expit."""

    kind: Indices
    offset: Array
    scale: Array
    highest: Array  # the cap on the level, under the log link

    @staticmethod
    def of_kind(kind: int, offset: Array, scale: Array, highest: Array) -> "Link":
        """The same kind of link for every outcome."""
        return Link(np.full(len(scale), kind, np.intp), offset, scale, highest)

    @staticmethod
    def chosen(links: list["Link"], choice: Indices) -> "Link":
        """Each outcome's link from the entry of `links` that `choice` names."""
        fields = zip(*(vars(link).values() for link in links), strict=True)
        return Link(*(np.choose(choice, field) for field in fields))

    def mean(self, level: Array) -> Array:
        value = level
        if (self.kind == LOG).any():
            value = np.where(self.kind == LOG, np.exp(np.clip(level, LOWEST, self.highest)), value)
        if (self.kind == LOGIT).any():
            value = np.where(self.kind == LOGIT, expit(ODDS_UNIT * level), value)
        return self.offset + self.scale * value

    def level(self, mean: Array) -> Array:
        """The inverse of `mean`, for a mean that may have strayed from the link's range."""
        value = (mean - self.offset) / self.scale
        curved = np.where(
            self.kind == LOG,
            np.log(np.maximum(value, NEAREST)),
            logit(np.clip(value, NEAREST, 1 - NEAREST)) / ODDS_UNIT,
        )
        return np.where(self.kind == PLAIN, value, curved)

    def gain(self, mean: Array) -> Array:
        """The derivative of the mean by the level."""
        curved = np.where(self.kind == LOG, mean, ODDS_UNIT * mean * (1 - mean / self.scale))
        return np.where(self.kind == PLAIN, self.scale, curved)


def links_for(outcomes: Array, chances: Mask) -> list[tuple[Link, Mask]]:
    """The plain, log and logit link, each with the outcomes that it could suit.

    The means of those that are `chances` must stay between zero and one.
    """
    average, size = outcomes.mean(axis=0), np.abs(outcomes).mean(axis=0)
    varies = np.ptp(outcomes, axis=0) > 0
    sign = np.where(average < 0, -1.0, 1.0)
    size = np.where(size > 0, size, 1.0)
    one_sign = (sign * outcomes >= 0).all(axis=0)
    deviation = np.where(varies, outcomes.std(axis=0), CONSTANT_SCALE * size)
    ceiling = np.where(varies, np.abs(outcomes).max(axis=0), 1.0)
    highest = np.log(HEADROOM * ceiling / size)
    zero = np.zeros(len(size))
    suits_log = varies & mostly_one_sign(outcomes) & ~chances
    return [
        (Link.of_kind(PLAIN, average, deviation, highest), ~chances),
        (Link.of_kind(LOG, zero, sign * size, highest), suits_log),
        (Link.of_kind(LOGIT, zero, sign * ceiling, highest), varies & one_sign),
    ]


def mostly_one_sign(outcomes: Array) -> Mask:
    """The outcomes whose values of the other sign are few or small, as noise may make them."""
    return np.abs(outcomes.mean(axis=0)) > ONE_SIGN * np.abs(outcomes).mean(axis=0)
