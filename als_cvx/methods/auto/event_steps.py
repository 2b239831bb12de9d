"""The last steps of a run with an event such as `demand <= stock` on counts.

Its chance jumps wherever the stock passes a value of the count, so the best stock rests on such
a value. This climbs from one to the next, and fits the other decisions to each.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.events import Events
from als_cvx.decisions.minimise import minimise
from als_cvx.methods.auto.round import FINAL_TOLERANCE, STEPS, Round
from als_cvx.task.interface import Event, Step

MOST_TRIALS = 40  # each takes a regression and a descent
LEAST_JUMP = 0.05  # in spreads, for an event that also holds continuous outcomes
NUDGE = 1e-6  # of a decision's scale
DOWN, STAY, UP = -1, 0, 1


@dataclass(frozen=True, order=True)
class Trial:
    """Those that meet the random constraints rank first, and then the cheaper."""

    shortfall: float
    cost: float
    step: Step = field(compare=False)


def settle_events(now: Round) -> None:
    if not now.task.cost.events:
        return
    climb = _Climb(now)
    if not climb.entries:
        return
    point = now.decision
    for event, entry in climb.entries:
        point = climb.moved(point, event, entry, STAY)
    best = climb.trial(point)
    while True:
        before = best
        for event, entry in climb.entries:
            for direction in (UP, DOWN):
                best = climb.onward(best, event, entry, direction)
        if best is before:
            break
    now.step = best.step


class _Climb:
    """Moves the `held` decisions, one entry of one event at a time."""

    def __init__(self, now: Round) -> None:
        self.now, self.task = now, now.task
        self.events = self._events(now.decision)
        self.held = np.zeros(len(now.decision), bool)
        self.entries: list[tuple[Event, int]] = []
        for event in self.events.on_counts:
            if (outside := self.events.outside(event)).any():
                self.held |= outside
                width = self._excess(event, now.decision).shape[1]
                self.entries += [(event, entry) for entry in range(width)]
        self._trials: dict[bytes, Trial] = {}

    def onward(self, best: Trial, event: Event, entry: int, direction: int) -> Trial:
        """Goes on in one `direction` for as long as that helps."""
        while len(self._trials) < MOST_TRIALS:
            trial = self.trial(self.moved(best.step.decision, event, entry, direction))
            if not trial < best:
                break
            best = trial
        return best

    def moved(self, point: Array, event: Event, entry: int, direction: int) -> Array:
        """`point` with `entry` just covering the next value, the last covered or the one before."""
        excess, scale = self._excess(event, point)[:, entry], self.now.descent.scale
        gap = LEAST_JUMP * excess.std()
        if direction == UP:
            beyond = excess[excess > gap]
            wanted = beyond.min() if len(beyond) else 0.0
        else:
            within = excess[excess < (-gap if direction == DOWN else gap)]
            wanted = within.max() if len(within) else 0.0
        edge = np.abs(excess - wanted).argmin()  # the scenario that is to be just covered
        slope = np.zeros(len(point))  # in units of the scale
        for j in np.flatnonzero(self.events.outside(event)):
            nudged = point.copy()
            nudged[j] += NUDGE * scale[j]
            slope[j] = (self._excess(event, nudged)[edge, entry] - excess[edge]) / NUDGE
        if not slope @ slope > 0:
            return point
        moved = point - wanted * scale * slope / (slope @ slope)  # Newton's step
        # Its rounding error would make a stock of 7 into 6.999999999, which int() takes for 6.
        is_whole = (slope != 0) & (np.abs(moved - moved.round()) <= NUDGE * scale)
        moved = np.where(is_whole, moved.round(), moved)
        lattice = self.task.space.lattice
        if direction != STAY and lattice.discrete.any():  # rounding must not undo the move
            down, up = lattice.adjacent(point)
            at_least = np.where(moved > point, np.maximum(moved, up), np.minimum(moved, down))
            moved = np.where(lattice.discrete & (slope != 0), at_least, moved)
        return self.task.space.project(moved[None], np.flatnonzero(self.held))[0]

    def trial(self, point: Array) -> Trial:
        """The best that the other decisions can do, with the held ones as in `point`."""
        now = self.now
        key = (point / np.maximum(now.descent.scale, NUDGE))[self.held].round(6).tobytes()
        if key not in self._trials:
            belief = self._events(point).attached(held=True)
            merit = now.with_margin(replace(now.merit, response=belief.response), point)
            tolerance = FINAL_TOLERANCE * now.regret
            step, merit = minimise(now.descent, merit, point, STEPS, tolerance, self.held)
            appraisal = merit.appraise(step.decision[None])
            shortfall = merit.shortfall(appraisal).sum() if step.missed else 0.0
            self._trials[key] = Trial(float(shortfall), float(appraisal.costs[0]), step)
        return self._trials[key]

    def _events(self, point: Array) -> Events:
        return Events(self.task.cost, self.task.space, self.now.belief, point, self.task.rng)

    def _excess(self, event: Event, point: Array) -> Array:
        outcomes = self.events.rounded(self.events.outcomes).clip(*self.now.belief.extent)
        return self.task.cost.event_excess(event, point, outcomes)
