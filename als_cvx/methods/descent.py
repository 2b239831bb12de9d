"""One path of `Auto` from one start: draw, fit, take a few proximal steps, and again."""

from collections.abc import Generator

import numpy as np

from als_cvx.arrays import Array
from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.design import batch_around
from als_cvx.methods.feed import Draws
from als_cvx.methods.learner import Learner
from als_cvx.methods.learners import Learners
from als_cvx.methods.radius import FIRST_RADIUS, radius_in_range, radius_without_range
from als_cvx.methods.setting import Request, Setting, Step
from als_cvx.methods.stepper import Stepper, scenario_count
from als_cvx.methods.tilts import shape_tilt

MOST_RETREATS = 3


class Descent:
    """The state of one path. A later path is given the `unit` that an earlier one has shown."""

    def __init__(self, setting: Setting, start: Array, unit: Array | None = None) -> None:
        self.setting, self.start, self.decision = setting, start, start
        self.bounded = np.isfinite(setting.space.upper - setting.space.lower)
        self.unit = setting.space.units(start) if unit is None else unit
        self.learners = Learners(setting, FIRST_RADIUS * self.unit)
        self.stepper: Stepper | None = None
        self.missed_rounds = 0  # in a row, in which the random constraints could not be met
        self.retreats = 0
        self.stride = self.unit  # how far a round may move a coordinate that has no window
        self.move = np.zeros(len(start))
        self.trust = np.ones(len(start))  # the share of the window that a round may cross
        self.streak = np.zeros(len(start))  # signed: rounds in a row that went far one way
        self.speeding_rounds = np.zeros(len(start))  # in a row, that went further than the last

    @property
    def radius(self) -> Array:
        return self.learners.radius(self.unit)

    @property
    def extent(self) -> Array:
        """Each coordinate's range, or where it has none, the scale that this path has shown."""
        shown = [self.unit, np.abs(self.decision), 2 * np.nan_to_num(self.radius, posinf=0)]
        return np.where(self.bounded, self.unit, np.max(shown, axis=0))

    def covers(self, decision: Array) -> bool:
        """Whether `decision` lies within this path's windows."""
        return bool((np.abs(decision - self.decision) <= self.radius).all())

    def round(self, rows: int, final: bool = False) -> Generator[Request, list[Draws], Step | None]:
        """Spends `rows` draws and moves. Returns None while there are too few draws to fit."""
        setting, learners = self.setting, self.learners
        if rows:
            yield batch_around(setting, self.decision, self.radius, rows)
        if not all(learner.ready for learner in learners):
            return None
        if not final:
            self._leave_plateau()
        centre = self.decision
        for learner in learners:
            learner.fit(centre)
        scenarios = scenario_count(setting.cost)
        picks = learners.pick(scenarios)
        local = learners.local_model(centre, picks, scenarios)
        self.stepper = self.stepper or self._first_stepper(local)
        learners.weigh_outcomes(centre, local)

        window = np.where(np.isfinite(self.radius), self.radius, self.stride)
        box = self._box(self.trust * window)
        tilt = None
        if setting.cost.cheap or final:
            tilt = shape_tilt(learners, centre, local, box, final)
        step = self.stepper.descend(centre, picks, box, tilt)
        if final:
            step = self._finish(self.stepper, step, box, tilt)
        self.decision, self.missed_rounds = step.decision, (self.missed_rounds + 1) * step.missed
        self._note_move(step.decision - centre, window)
        for learner in learners:
            if learner.feed.oracle == "adaptive":
                self._resize(learner, self.stepper)
            learner.feed.radius = learner.radius
        return step

    def _leave_plateau(self) -> None:
        """Goes back to where the outcomes respond, a few times at most: the plateau may be best."""
        for learner in self.learners:
            inputs, placed = learner.feed.inputs, learner.feed.oracle == "adaptive"
            if placed and len(inputs) and self.retreats < MOST_RETREATS:
                edge, point = learner.edge_of_plateau(self.decision), self.decision.copy()
                if edge is not None:
                    point[inputs] = edge
                    self.decision = self.setting.space.project(point[None])[0]
                    self.retreats, self.streak = self.retreats + 1, 0 * self.streak
                    self.stepper = None  # its α was set by a cost that did not move

    def _finish(self, stepper: Stepper, step: Step, box: Array, tilt: Array | None) -> Step:
        """The last steps, which need no new draws."""
        step, unsteered = stepper.average(step.decision, box, tilt), np.isinf(self.radius)
        counts = any(learner.counts.any() for learner in self.learners)
        if unsteered.all() or not unsteered.any() or not counts:
            return step
        step = stepper.meet_counts(step, box, unsteered)
        if self.setting.cost.constrained:  # smeared counts would misjudge the constraint again
            return step
        picks, held = self.learners.pick(stepper.scenarios), np.where(unsteered, step.decision, box)
        local = self.learners.local_model(step.decision, picks)
        tilt = shape_tilt(self.learners, step.decision, local, held, final=True)
        step = stepper.descend(step.decision, picks, held, tilt)
        return stepper.average(step.decision, held, tilt)

    def _first_stepper(self, local: LocalModel) -> Stepper:
        """Takes the first proximal weights from the sizes of the cost and of the decisions."""
        cost_size, sizes = self.setting.cost.sizes(self.decision, local)
        self.stride = np.where(self.bounded, np.minimum(sizes, self.unit), sizes)
        alpha = cost_size / np.where(np.isfinite(self.radius), self.unit, self.stride) ** 2
        least = np.where(self.bounded, 1e-8, 1e-23) * cost_size / self.unit**2
        return Stepper(self.setting, self.learners, alpha, least)

    def _box(self, reach: Array) -> Array:
        """Where the fit can be trusted: within reach, and no further out than a stream has been."""
        box = np.array([self.decision - reach, self.decision + reach])
        for feed in (feed for feed in self.setting.feeds if feed.oracle == "static"):
            seen = feed.draws.points
            box[:, feed.inputs] = box[:, feed.inputs].clip(seen.min(axis=0), seen.max(axis=0))
        return box

    def _note_move(self, move: Array, window: Array) -> None:
        """A coordinate that bounces between the edges of its box is given a smaller one.

        A fit with too few draws for curvature cannot stop the steps short by itself.
        """
        pressed, onward = np.abs(move) > 0.98 * self.trust * window, move * self.move >= 0
        self.stride = self.stride * np.where(pressed & onward, 4, 1)
        factor = np.where(pressed & np.isfinite(self.radius), np.where(onward, 1.5, 0.5), 1)
        self.trust = np.clip(self.trust * factor, 0.05, 1)
        heading = np.sign(move) * (np.abs(move) > window / 4)
        self.streak = np.where(heading * self.streak > 0, self.streak, 0) + heading
        speeding = onward & (np.abs(move) > 1.2 * np.abs(self.move))
        self.speeding_rounds, self.move = (self.speeding_rounds + 1) * speeding, move

    def _resize(self, learner: Learner, stepper: Stepper) -> None:
        """Lets the misfit set the window. Where that has no range, α follows its growth."""
        inputs, before = learner.feed.inputs, learner.radius
        assert before is not None
        factor, bounded = learner.widening(), self.bounded[inputs]
        travelling = np.abs(self.streak[inputs]) > 1
        ranged = radius_in_range(learner.surface, before, factor, self.unit[inputs])
        size = np.maximum(self.unit, np.abs(self.decision))[inputs]
        free = radius_without_range(
            learner.surface, before, factor, self.unit[inputs], size, travelling
        )
        learner.radius = np.where(bounded, ranged, free)
        stepper.alpha[inputs] /= np.where(bounded, 1, free / before).clip(min=1) ** 2
