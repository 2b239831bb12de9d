"""Learns the chance of an event on counts, which `mean + spread * noise` would smear.

Where one value of a count is common, whether the event held is regressed as a yes or no. That
assumes no family, and does not depend on how the event is written. Where a count takes many
values, its mean and spread use the draws better, and the scenarios need only be rounded.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from als_cvx import tails
from als_cvx.arrays import Array, Mask
from als_cvx.decisions.shape import whole_outcomes
from als_cvx.response.belief import Belief, Scenarios
from als_cvx.response.chances import Chance, Chances, Indicator
from als_cvx.response.gaps import with_stand_ins
from als_cvx.response.learning import learn
from als_cvx.task.dataset import Dataset, Draws
from als_cvx.task.interface import Cost, Event, Space

SCENARIOS = 2000  # on which an event is looked at


class Events:
    """The model's events as `belief` sees them from `decision`."""

    def __init__(
        self, cost: Cost, space: Space, belief: Belief, decision: Array, rng: np.random.Generator
    ) -> None:
        self.cost, self.space, self.belief = cost, space, belief
        self.decision, self.rng = decision, rng
        self._moving = np.zeros(len(self.belief.integral), bool)
        for _, posterior, columns in belief.by_source():
            self._moving[columns] = posterior.points.size > 0
        self.on_counts = [event for event in cost.events if self._is_smeared(event)]

    def outside(self, event: Event) -> Mask:
        """The decisions in `event` that none of its outcomes depends on, such as a stock."""
        outside = event.decisions & (self.space.lower < self.space.upper)
        for dataset, _ in self._sources(event):
            outside[dataset.coordinates] = False
        return outside

    def attached(self, held: bool = False) -> Belief:
        """The belief, with the chances of the events on counts.

        A chance rises by jumps with a stock, which no step can follow. So an event with such a
        decision in it stays smeared, unless those are `held` where they are.
        """
        regressed, shifts = {}, {}
        for event in self.on_counts:
            if self.outside(event).any() and not held:
                continue
            if (chance := self.regressed(event, follow=True)) is not None:
                regressed[event.place] = chance
            else:
                shifts[event.place] = self._continuity_correction(event)
        return self.belief.with_chances(Chances(regressed, shifts))

    def regressed(self, event: Event, follow: bool) -> Chance | None:
        """The regression of `event`, or None if the scenarios serve better.

        With `follow`, each draw is judged at the decision that it was made at, which gives the
        chance at any decision. Without, all are judged at this one, and the chance is right here.
        """
        sources = self._sources(event)
        if event.nested or not sources or not self._is_coarse(event):
            return None
        indicators, followed = [], np.full(len(self.decision), follow)
        for dataset, columns in sources:
            read = dataset.draws.outcomes[:, event.outcomes[columns]]
            draws = dataset.draws[np.flatnonzero(~np.isnan(read).any(axis=1))]
            if len(draws) < dataset.dimension + 2:  # its outcomes were seldom seen together
                return None
            holds = self._holds(event, dataset, draws, columns, followed)
            if follow and not holds.any():  # then only the scenarios show which way to go
                return None
            indicators.append(self._indicator(dataset, draws, holds))
            followed[dataset.inputs] = False  # or two sources would both count its effect
        return Chance(indicators, self.decision)

    def rounded(self, outcomes: Array) -> Array:
        return np.where(self.belief.integral, outcomes.round(), outcomes)

    @cached_property
    def outcomes(self) -> Array:
        """Scenarios at the decision, with counts still smeared."""
        return self.belief.response.outcomes(self.decision[None], self._scenarios)[0]

    @cached_property
    def _scenarios(self) -> Scenarios:
        return self.belief.scenarios(SCENARIOS, self.rng)

    @cached_property
    def _whole_outcomes(self) -> list[Array]:
        return whole_outcomes(self.belief, self.decision, self.rng)

    def _sources(self, event: Event) -> list[tuple[Dataset, slice]]:
        """Those of the event's sources whose outcomes move, each with its columns."""
        pairs = zip(self.belief.datasets, self.belief.columns, strict=True)
        return [
            (dataset, own) for dataset, own in pairs if (event.outcomes & self._moving)[own].any()
        ]

    def _is_smeared(self, event: Event) -> bool:
        """Outcomes that do not move are exact, but a chance as an expression is smoothed too."""
        exact = event.level is not None and not self._sources(event)
        return not exact and self._reads(event, self.belief.integral)

    def _is_coarse(self, event: Event) -> bool:
        """A count that has never varied is left out, unless the event holds nothing else."""
        columns = self.belief.coarse
        varies = self.belief.extent[0] < self.belief.extent[1]
        return self._reads(event, columns & varies) or not self._reads(event, ~columns)

    def _reads(self, event: Event, columns: Mask) -> bool:
        """Whether `event` changes with these outcomes. It may read only part of a vector."""
        columns = columns & event.outcomes
        if not columns.any():
            return False
        # Unequal changes, which cannot cancel in a difference of two counts.
        changes = np.where(columns, np.sqrt(np.arange(len(columns)) + 2), 0)
        before, after = (
            self.cost.event_excess(event, self.decision, outcomes)
            for outcomes in (self.outcomes, self.outcomes + changes)
        )
        return not np.array_equal(before, after, equal_nan=True)

    def _holds(
        self, event: Event, dataset: Dataset, draws: Draws, columns: slice, followed: Mask
    ) -> Mask:
        """Whether `event` holds for each draw, beside outcomes of the other sources from here."""
        outcomes = np.tile(self.outcomes[0], (len(draws), 1))
        outcomes[:, columns] = with_stand_ins(draws.outcomes)
        for source, (_, posterior, own) in enumerate(self.belief.by_source()):
            if own != columns and event.outcomes[own].any():
                pool = self._whole_outcomes[source]
                outcomes[:, own] = self.rng.choice(pool, len(draws), p=posterior.residuals.weights)
        decisions = np.tile(self.decision, (len(draws), 1))
        decisions[:, dataset.inputs] = draws.points[:, : len(dataset.inputs)]
        decisions = np.where(followed, decisions, self.decision)
        return tails.holds(self.cost.event_excess(event, decisions, outcomes))

    def _indicator(self, source: Dataset, draws: Draws, holds: Mask) -> Indicator:
        moves = np.atleast_2d(source.moves.any(axis=0))
        dataset = Dataset(source.oracle, source.inputs, source.inputs, moves, source.replays)
        dataset.context, dataset.group = source.context, source.group
        dataset.add(replace(draws, outcomes=holds[:, None].astype(float)))
        posterior = learn(dataset, self.space, self.decision, self.belief.radius)
        return Indicator(dataset, posterior, posterior.surface)

    def _continuity_correction(self, event: Event) -> float:
        """What rounding the counts adds to the event's statistic."""
        weights = self._scenarios.weights
        smeared, rounded = (
            self.cost.event_excess(event, self.decision, outcomes)
            for outcomes in (self.outcomes, self.rounded(self.outcomes))
        )
        chance = weights @ tails.holds(rounded)
        if event.level is None:
            return float(chance - tails.smooth_chance(smeared, weights))
        chances = np.array([weights @ tails.holds(smeared), chance])
        # A share of 0 or 1 says only that the chance is too extreme for the scenarios to show.
        before, after = tails.probit(chances.clip(1 / len(weights), 1 - 1 / len(weights)))
        return float(before - after)


def with_chances(
    cost: Cost, space: Space, belief: Belief, decision: Array, rng: np.random.Generator
) -> Belief:
    """`belief` for steps from `decision`."""
    return Events(cost, space, belief, decision, rng).attached() if cost.events else belief
