"""Short descents from several starts, which find the basin that `Auto` then refines."""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.descent import Descent
from als_cvx.methods.feed import Draws
from als_cvx.methods.setting import Cost, Iterate, Request, Setting
from als_cvx.methods.stepper import MANY

TRIAL_ROUNDS, TRIAL_SHARE = 10, 0.055  # one trial descent, and its share of the budget
AMPLE = 2  # smallest batches in a round, beyond which a trial takes less than that share
RACE_SHARE = 0.5  # all trials together
REPEATS = 2  # trials that find nothing new, for each one that did, before the race ends


def smallest_batch(setting: Setting) -> int:
    return max(2 * setting.dimension + 2, 6)


class Merit(NamedTuple):
    """How well a descent ended. Lower is better."""

    missed: bool  # whether the random constraints keep being missed
    cost: float
    error: float = 0.0

    def beats(self, leader: "Merit") -> bool:
        """A far noisier cost is often lower by luck alone, so it has to win beyond its noise."""
        noisier = self.error > 2 * leader.error > 0
        return (self.missed, self.cost + 2 * self.error * noisier) < (leader.missed, leader.cost)


UNJUDGED = Merit(True, np.inf)


class Race:
    """After `run`, `best` is the winning descent and `spent` the rows that the race took."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.best = Descent(setting, setting.start)
        self.merits: dict[Descent, Merit] = {}
        self.trials, self.rounds, self.rows = _plan(setting)

    @property
    def spent(self) -> int:
        return len(self.merits) * (self.rounds + 1) * self.rows

    def run(self) -> Generator[Request | Iterate, list[Draws], None]:
        """Left to itself, it stops once new starts keep ending where earlier ones did.

        Then either the basins have all been found, or the noise is too great to tell them apart.
        """
        setting, repeats = self.setting, 0
        for trial in range(self.trials):
            descent = Descent(setting, self._far_start(), self.best.extent) if trial else self.best
            leader = self.merits.get(self.best, UNJUDGED)
            yield from self._try(descent)
            merit = self.merits[descent]
            tied = abs(merit.cost - leader.cost) < 2 * merit.error
            repeats += tied or any(one.covers(descent.decision) for one in list(self.merits)[:-1])
            if setting.starts is None and repeats >= REPEATS * (trial + 1 - repeats):
                break

    def _try(self, descent: Descent) -> Generator[Request | Iterate, list[Draws], None]:
        for _ in range(self.rounds):
            if step := (yield from descent.round(self.rows)):
                yield Iterate(step.decision, step.value, self.best.decision, step.missed)
        self.merits[descent] = yield from self._merit(descent)
        if self.merits[descent].beats(self.merits[self.best]):
            self.best = descent

    def _merit(self, descent: Descent) -> Generator[Request, list[Draws], Merit]:
        """The fit pools many draws, but flatters a decision that it chose.

        So its estimate is kept within the noise of a batch of fresh draws at the decision.
        """
        cost, learners, decision = self.setting.cost, descent.learners, descent.decision
        fresh = (yield Request(np.tile(decision, (self.rows, 1)))) if self.rows else []
        if descent.stepper is None:
            return UNJUDGED
        local = learners.local_model(decision, learners.pick(MANY if cost.cheap else 100))
        outcomes = local.outcomes[np.arange(self.rows) % len(local.outcomes)]
        for feed, draws, columns in zip(self.setting.feeds, fresh, learners.columns, strict=False):
            if feed.oracle == "adaptive":
                outcomes = outcomes[: len(draws)]
                outcomes[:, columns] = draws.outcomes[: len(outcomes)]
        merit, error = cost.merit(decision, local), 0.0
        if measured := _measured(cost, decision, local, outcomes):
            mean, error = measured
            merit = min(max(merit, mean - 1.5 * error), mean + 1.5 * error)
        return Merit(descent.missed_rounds >= 3, merit, error)

    def _far_start(self) -> Array:
        """Of a few random points, the one farthest from where the descents began and ended."""
        setting, space, best = self.setting, self.setting.space, self.best
        inputs = np.concatenate([feed.arguments for feed in setting.feeds])
        extent = best.extent
        low = np.maximum(space.lower, best.decision - extent)
        high = np.minimum(space.upper, best.decision + extent)
        points = np.tile(best.decision, (4, 1))
        points[:, inputs] = setting.rng.uniform(low[inputs], high[inputs], (4, len(inputs)))
        visited = np.array([point for one in self.merits for point in (one.start, one.decision)])
        gaps = np.linalg.norm(((points[:, None] - visited) / extent)[..., inputs], axis=2)
        return space.project(points[[gaps.min(axis=1).argmax()]], inputs)[0]


def _measured(
    cost: Cost, decision: Array, local: LocalModel, outcomes: Array
) -> tuple[float, float] | None:
    """The cost on `outcomes` and its standard error, if there are enough of them to tell."""
    if len(outcomes) < 6 or cost.thinnest_tail < 1:
        return None
    merits = [
        cost.merit(decision, replace(local, outcomes=part, weights=np.ones(len(part)) / len(part)))
        for part in np.array_split(outcomes, min(len(outcomes), 10))
    ]
    if not np.isfinite(merits).all():
        return None
    return float(np.mean(merits)), float(np.std(merits, ddof=1) / np.sqrt(len(merits)))


def _plan(setting: Setting) -> tuple[int, int, int]:
    """The most trials, the rounds in each, and the rows in a round. One more round judges it."""
    allowed, smallest = int(RACE_SHARE * setting.budget), smallest_batch(setting)
    rounds = TRIAL_ROUNDS
    rows = max(smallest, int(TRIAL_SHARE * setting.budget / (rounds + 1)))
    if rows > AMPLE * smallest:  # more draws then buy more trials as much as better ones
        rows = int(np.sqrt(rows * AMPLE * smallest))
    trials = setting.starts or allowed // (rows * (rounds + 1))
    if trials <= 1 or (setting.starts is None and (trials < 3 or not setting.dimension)):
        return 0, 0, 0
    if not setting.drawing:
        return trials, rounds, 0
    if trials * (rounds + 1) * rows > allowed:
        rounds = int(np.clip(allowed // (trials * smallest) - 1, 1, rounds))
        rows = max(allowed // (trials * (rounds + 1)), setting.dimension + 2)
    return trials, rounds, rows
