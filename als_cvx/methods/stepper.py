"""The proximal steps that `Auto` takes between two batches of draws, and their weights α."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.learners import Learners, Picks
from als_cvx.methods.setting import Cost, Setting, Step
from als_cvx.methods.tilts import missed_slope, nudge_within

MANY = 20_000  # scenarios that are evaluated, and never solved for
MOST_SCENARIOS, TAIL_SCENARIOS = 100, 10
DAMPING = 1.5  # α over the curvature, so that steps fall short and never overshoot
IDLE = 0.8  # α falls by this where steps are too short to show any curvature
CYCLES = 5  # of two steps and a look ahead, at most, between batches
TRIES = 4  # at most, of a step that the fit does not bear out


def scenario_count(cost: Cost) -> int:
    """As many as solve in milliseconds, and more where a tail has to show."""
    affordable = int(np.clip(2500 // max(cost.rows_per_scenario, 1), 10, MOST_SCENARIOS))
    tail = min(cost.thinnest_tail, 0.05) if cost.constrained else cost.thinnest_tail
    return int(np.clip(TAIL_SCENARIOS / tail, affordable, 20 * affordable))


class Stepper:
    """Steps on the learners' present fit. `alpha` has an entry for each coordinate."""

    def __init__(self, setting: Setting, learners: Learners, alpha: Array, least: Array) -> None:
        self.setting, self.cost, self.learners = setting, setting.cost, learners
        self.alpha, self.least_alpha = alpha, least
        self.scenarios = scenario_count(self.cost)
        # Evaluating must be cheap, and a slope without its level would mislead a constraint.
        self.consults_all = self.cost.cheap and not self.cost.constrained

    def descend(self, decision: Array, picks: Picks, box: Array, tilt: Array | None) -> Step:
        """A few steps on one set of scenarios, so that their pattern shows curvature, not noise."""
        step_from = self._stepping(decision, picks, box, tilt)
        for _ in range(CYCLES if self.cost.cheap else 1):
            first, before = step_from(decision, 1), self.alpha
            second = step_from(first.decision, 1)
            if not second.missed:
                self._adapt_alpha(np.array([decision, first.decision, second.decision]), box)
            if self.cost.cheap and (self.alpha > 2.5 * before).any():
                continue  # the steps overshot, so take them again
            decision, leap = self._look_ahead(decision, second.decision, box)
            if leap < 2:
                break
        return step_from(decision, 1)

    def average(self, decision: Array, box: Array, tilt: Array | None) -> Step:
        """Draws are dear and solves are cheap: goes through the draws once more, and averages."""
        steps, most = [], 6 if self.consults_all else 32
        for _ in range(int(np.clip(2 * self.learners.rows / self.scenarios, 3, most))):
            step_from = self._stepping(decision, self.learners.pick(self.scenarios), box, tilt)
            steps.append(step_from(decision, 2))
            decision = steps[-1].decision
        return Step(
            np.mean([step.decision for step in steps], axis=0),
            float(np.mean([step.value for step in steps])),
            all(step.missed for step in steps),
        )

    def meet_counts(self, step: Step, box: Array, unsteered: Mask) -> Step:
        """Settles the decisions that no outcome depends on, against whole numbers.

        Carrying counts from one decision to another smears them, and with them the kinks on
        which a stock or a capacity should come to rest.
        """
        cost, held, found = self.cost, np.where(unsteered, box, step.decision), [step]
        few = self.learners.whole_model(step.decision, self.scenarios)
        few = few.select(np.arange(self.scenarios) % len(few.weights))
        many = self.learners.whole_model(step.decision, MANY) if self.consults_all else None
        for _ in range(3):
            anchor, nudge = found[-1].decision, nudge_within(held, self.setting.rng)
            tilt = None if many is None else missed_slope(cost, anchor, few, many, nudge)
            found.append(cost.step(anchor, replace(few, tilt=tilt), self.alpha / 100, held))
        if many is not None:  # a few scenarios can tip a stock onto the wrong count
            return min(found[1:], key=lambda one: cost.merit(one.decision, many))
        return step if found[-1].missed else found[-1]

    def _stepping(
        self, anchor: Array, picks: Picks, box: Array, tilt: Array | None
    ) -> Callable[[Array, float], Step]:
        """The step on the scenarios `picks`, as a function of where it starts and a factor on α."""
        learners, cost = self.learners, self.cost
        if self.consults_all and learners.rows > self.scenarios:
            # Evaluating is far cheaper than solving, so every draw can have its say.
            few, many = (learners.local_model(anchor, one) for one in (picks, learners.pick(MANY)))
            nudge = nudge_within(box, self.setting.rng)
            tilt = missed_slope(cost, anchor, few, many, nudge) + (0 if tilt is None else tilt)

        def model(decision: Array) -> LocalModel:
            return learners.local_model(decision, picks, self.scenarios)

        @cache  # one step's end is the next one's start
        def fitted(*decision: float) -> float:
            return cost.merit(np.array(decision), model(np.array(decision)))

        def step_from(decision: Array, factor: float) -> Step:
            local = replace(model(decision), tilt=tilt)
            for _ in range(TRIES):
                step = cost.step(decision, local, factor * self.alpha, box)
                if cost.cheap or (after := fitted(*step.decision)) <= (before := fitted(*decision)):
                    break
                move = step.decision - decision
                promised = cost.merit(step.decision, replace(local, outcomes=local.after(move)))
                growth = _backtrack(before, promised, after, factor * float(self.alpha @ move**2))
                if growth == 1:
                    break
                self.alpha = growth * self.alpha
            return step

        return step_from

    def _adapt_alpha(self, path: Array, box: Array) -> None:
        """The secant rule: steps that shrink by the ratio q show a curvature of α (1 - q)."""
        width = box[1] - box[0]
        first, second = np.diff(path, axis=0) / np.where(width > 0, width, 1)
        shown = first**2 / (first**2 + 0.1 * np.mean(first**2) + 1e-14)
        secant = np.clip(DAMPING * (1 - first * second / (first**2 + 1e-16)), 0.25, 4)
        factor = secant**shown * IDLE ** (1 - shown)
        blocked = (np.abs(path[-1] - box) <= 1e-6 * width).any(axis=0)
        factor = np.where(blocked, np.maximum(factor, 1), factor)
        self.alpha = np.maximum(self.alpha * factor, self.least_alpha)

    def _look_ahead(self, origin: Array, decision: Array, box: Array) -> tuple[Array, float]:
        """The best of a few leaps onward from `decision`, and its length in moves.

        Steps zigzag down a narrow valley, but two of them together point along it.
        """
        if not self.consults_all:
            return decision, 0
        picks = self.learners.pick(MANY)

        def merit(point: Array) -> float:
            return self.cost.merit(point, self.learners.local_model(point, picks))

        best, least = (decision, 0.0), merit(decision)
        for leap in (0.5, 2, 6, 18):
            point = np.clip(decision + leap * (decision - origin), *box)
            point = self.setting.space.project(point[None])[0]
            if not (value := merit(point)) < least:
                break
            best, least = (point, leap), value
        return best


def _backtrack(before: float, promised: float, after: float, proximal: float) -> float:
    """The factor on α for a step that raised the fitted cost from `before` to `after`.

    The subproblem `promised` less, as it sees the outcomes as straight lines. That is fine while
    the `proximal` term covers the error: a constraint or a tilt may call for a step uphill. An
    infinite error is no guide: along a curved edge of feasibility, the shortest step has one.
    """
    error = after - promised
    allowed = max(proximal, 0.9 * (before - promised)) + 1e-7 * abs(promised)
    if not allowed < error < np.inf:
        return 1
    return float(np.clip(2 * error / (proximal + 1e-300), 2, 8))
