"""A path that counts the cost of every draw."""

import math

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.rivals import find_rivals
from als_cvx.methods.auto import thrifty_design
from als_cvx.methods.auto.design import is_steered
from als_cvx.methods.auto.path import Path
from als_cvx.methods.auto.round import Round
from als_cvx.methods.auto.space_filling import is_silent, space_filling
from als_cvx.methods.interface import Request
from als_cvx.task.interface import Task

FIRST_RADIUS = 0.25  # of each range, unless several starts are wanted
RIVALS = 16  # more than a design needs, since a rare large regret can be most of the mean
HORIZON = 6  # in batches of the present size


class ThriftyPath(Path):
    """Learns and steps as any path does."""

    def __init__(self, task: Task, start: Array, share: float) -> None:
        super().__init__(task, start, share)
        if (task.starts or 1) == 1:
            self.region.begin_within(FIRST_RADIUS)

    def _request(self, rows: int) -> Request:
        task, last = self.task, self.round
        if not any(map(is_steered, task.datasets)):
            return super()._request(rows)
        if last is None:
            decisions = space_filling(task, self.decision, self.region.reach, rows).decisions
        elif not task.pace.spent:
            decisions = self._checking(last, rows)
        elif any(map(is_silent, task.datasets)) or self._lacks_scale(last):
            decisions = self._scouting(last, rows)
        else:
            decisions = self._worthwhile(last, rows)
        decisions = task.space.project(decisions)  # a step is feasible only to a tolerance
        self.history.add_sites(decisions)
        failures, reach = self.region.failures, self.region.reach
        return failures.probing(Request(decisions), self.decision, self.wanted, reach)

    def _checking(self, last: Round, rows: int) -> Array:
        """Earlier data may be stale, and draws at the best decision would never test its slopes."""
        radius = np.minimum(self.region.reach, FIRST_RADIUS * self.region.unit)
        return self._spread(last, radius, rows, rows)

    def _scouting(self, last: Round, rows: int) -> Array:
        """With no response in sight, the posterior cannot say what a draw is worth.

        So a few draws search the whole region: the square root of those to come, which is how
        the trials that pay grow with the horizon where a response is known.
        """
        self.region.widen()
        count = min(rows, math.isqrt(self.task.left - rows))
        return self._spread(last, self.region.reach, count, rows)

    def _spread(self, last: Round, radius: Array, count: int, rows: int) -> Array:
        """At most `count` trials fill the box of `radius`. The other `rows` are at the leader."""
        leader = np.tile(self.decision, (rows, 1))
        if not count:
            return leader
        points = space_filling(self.task, self.decision, radius, count).decisions
        merit = last.descent.corrected(last.merit, self.decision)
        trials = thrifty_design.as_trials(last.descent, merit, self.decision, points)
        return np.vstack([trials, leader])[:rows]

    def _worthwhile(self, last: Round, rows: int) -> Array:
        merit = last.descent.corrected(last.merit, self.decision)
        samples = [last.belief.sample(self.task.rng) for _ in range(RIVALS)]
        pool = np.vstack([self.decision, last.pool])
        self.history.rivals, self.regret = find_rivals(last.descent, merit, samples, pool)
        plausible = np.vstack([self.decision, self.history.rivals])
        box = self.region.known_box(last.belief)
        self.region.make_room(self.history.rivals)
        # What only the far future needs can be learned later, around a better leader.
        later = min(self.task.left - rows, HORIZON * rows)
        return thrifty_design.worthwhile(last, merit, samples, plausible, box, rows, later)
