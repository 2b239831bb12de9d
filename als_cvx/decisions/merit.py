"""What a decision is worth under one response: its cost, and a price on missed constraints."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, along_axes
from als_cvx.response.belief import Response, Scenarios
from als_cvx.task.interface import Appraisal, Cost, Task
from als_cvx.task.local_model import LocalModel

NUMBERS_PER_CALL = 1e6  # outcomes and decisions, over all scenarios
STRICTNESS = 1e3  # times a random constraint's natural price, so that no miss pays
PRICE_FACTOR = 2  # a price is at least this many times its multiplier
PRICE_MEMORY = 0.7  # and at least this share of what it was
CHANCE_NUDGE = 1e-4  # of the scale: the step of the differences that give a chance its slope


@dataclass(frozen=True)
class Correction:
    """A linear function of the decision, added to each statistic."""

    anchor: Array
    level: Array
    slope: Array

    def __call__(self, decisions: Array) -> Array:
        return self.level + (decisions - self.anchor) @ self.slope.T

    def __add__(self, other: "Correction | None") -> "Correction":
        if other is None:
            return self
        return Correction(self.anchor, self.level + other(self.anchor), self.slope + other.slope)


@dataclass(frozen=True)
class Merit:
    """An exact penalty function: lower is better.

    Each random constraint is to hold with its `margin` to spare, and is missed at its price.
    """

    cost: Cost
    response: Response
    scenarios: Scenarios
    margin: Array
    prices: Array
    correction: Correction | None = None

    @staticmethod
    def plain(task: Task, response: Response, scenarios: Scenarios) -> "Merit":
        """With no margins. The subproblem must be compiled, as its scaling sets the prices."""
        prices = task.subproblem.miss_prices()
        return Merit(task.cost, response, scenarios, np.zeros(len(prices)), prices)

    def priced(self, multipliers: Array) -> "Merit":
        """A penalty is exact once its price is above the multiplier. Prices fall back slowly."""
        return replace(
            self, prices=np.maximum(PRICE_FACTOR * np.abs(multipliers), PRICE_MEMORY * self.prices)
        )

    def strict(self, task: Task) -> "Merit":
        """For a search that compares decisions without a step, and so has no multipliers."""
        return replace(self, prices=STRICTNESS * task.subproblem.miss_prices())

    def __call__(self, decisions: Array) -> Array:
        return self.of(self.appraise(decisions))

    def of(self, appraisal: Appraisal) -> Array:
        merit = appraisal.costs + self.shortfall(appraisal) @ self.prices
        return np.where(np.isnan(merit), np.inf, merit)

    def shortfall(self, appraisal: Appraisal) -> Array:
        excess = np.where(self.cost.equalities, np.abs(appraisal.excess), appraisal.excess)
        return np.maximum(excess + self.margin, 0)

    def appraise(self, decisions: Array, moments: Array | None = None) -> Appraisal:
        """At the response's own `moments` unless others are given."""
        moments = self.response.moments(decisions) if moments is None else moments
        numbers = len(self.scenarios) * (moments.shape[2] + decisions.shape[1])
        chunk = max(int(NUMBERS_PER_CALL // numbers), 1)
        parts = []
        for first in range(0, len(decisions), chunk):
            rows = slice(first, first + chunk)
            outcomes = self.response.carry(moments[:, rows], self.scenarios)
            shifts, chances = self._shifts(decisions[rows]), self.response.chances(decisions[rows])
            weights = self.scenarios.weights
            parts.append(self.cost.appraise(decisions[rows], outcomes, weights, shifts, chances))
        return joined(parts)

    def appraise_around(self, anchor: Array, steps: Array, centre: bool = True) -> Appraisal:
        """At `anchor` if `centre`, and then moved along each axis by each row of `steps`."""
        return joined([self.appraise(points) for points in self._around(anchor, steps, centre)])

    def local_model(self, anchor: Array, scale: Array) -> LocalModel:
        """What a step from `anchor` is taken on. `scale` is each coordinate's size."""
        local = replace(self.response.local_model(anchor, self.scenarios), margin=self.margin)
        regressed = self.response.chances.regressed
        places = [e.place for e in self.cost.events if e.level is None or e.place in regressed]
        shifts = self._shifts(anchor[None])
        if shifts is None and not places:
            return local
        count = len(self.cost.quantiles)
        level = np.zeros(count) if shifts is None else shifts[0].copy()
        slope = np.zeros((count, len(anchor)))
        if self.correction is not None:
            slope = self.correction.slope.copy()
        if places:  # a chance has no convex form, so the step gets its tangent
            nudges = CHANCE_NUDGE * scale
            values = self.appraise_around(anchor, np.array([nudges, -nudges])).statistics[:, places]
            values = np.where(np.isfinite(values), values, np.nan_to_num(values[0]))
            ahead, behind = np.split(values[1:], 2)
            level[places] = values[0]
            slope[places] = (ahead - behind).T / np.where(nudges == 0, 1, 2 * nudges)
        return replace(
            local, level_correction=level, slope_correction=slope, linearised=tuple(places)
        )

    def on(self, few: Scenarios, anchor: Array, nudges: Array) -> "Merit":
        """The merit on a `few` scenarios, corrected to have this one's level and slope at `anchor`.

        Evaluating is far cheaper than solving, so every draw has its say in a step that is solved
        on a few. This is the control variate of stochastic variance-reduced gradients.
        """
        if few is self.scenarios:
            return self
        bare = [replace(self, scenarios=one, correction=None) for one in (self.scenarios, few)]
        gaps = []
        for points in self._around(anchor, nudges, centre=True):
            moments = self.response.moments(points)
            whole, part = (merit.appraise(points, moments).statistics for merit in bare)
            with np.errstate(invalid="ignore"):
                gaps.append(whole - part)
        missed = np.vstack(gaps)
        missed = np.where(np.isfinite(missed).all(axis=0), missed, 0)
        # A quantile is in units of its spread, which a few scenarios may not show at all.
        missed[0] = np.where(self.cost.quantiles, missed[0].clip(-1, 1), missed[0])
        slope = (missed[1:] - missed[0]).T / np.where(nudges == 0, 1, nudges)
        slope[self.cost.quantiles] = 0  # the subproblem has a smoother slope of its own for these
        return replace(
            self, scenarios=few, correction=Correction(anchor, missed[0], slope) + self.correction
        )

    def _around(self, anchor: Array, steps: Array, centre: bool) -> Iterator[Array]:
        axes, flat = np.arange(steps.size) % len(anchor), steps.ravel()
        if centre:
            axes, flat = np.r_[0, axes], np.r_[0, flat]
        return along_axes(anchor, axes, flat, len(anchor) + self.scenarios.noise.shape[1])

    def _shifts(self, decisions: Array) -> Array | None:
        """What to add to each statistic at each decision, if anything."""
        continuity = self.response.chances.shifts
        shifts = None if self.correction is None else self.correction(decisions)
        if continuity and shifts is None:
            shifts = np.zeros((len(decisions), len(self.cost.quantiles)))
        if shifts is not None:
            shifts[:, list(continuity)] += list(continuity.values())
        return shifts


def joined(parts: list[Appraisal], join: Callable[..., Array] = np.concatenate) -> Appraisal:
    return Appraisal(
        join([part.costs for part in parts]),
        join([part.excess for part in parts]),
        join([part.statistics for part in parts]),
    )
