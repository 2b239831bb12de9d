"""One path of `Auto` from one start: draw, fit, take a few proximal steps, and again."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.estimators.local_model import LocalModel, joined
from als_cvx.methods.design import scatter
from als_cvx.methods.feed import Draws
from als_cvx.methods.importance import importance
from als_cvx.methods.learner import Learner
from als_cvx.methods.setting import Request, Setting, Step
from als_cvx.methods.tilts import carried_costs, sampling_tilt

FIRST_RADIUS = 0.25  # of each decision's range
STEPS_PER_ROUND = 3
DAMPING = 1.5
TWIN_SHARE = 0.1
VISIBLE = 2.0
TAIL, INHERIT = 10, 1.3
UP, DOWN, REST = 1.5, 0.5, 1.0
MANY, NUDGE = 20_000, 1e-3
MOST_SCENARIOS = 100
SAMPLING, SHAPE = True, True
PAIRED_SHARE = 0.5  # of the draws; the rest bring fresh noise for the level
Picks = list[tuple[Indices, Array]]


def scenario_count(setting: Setting) -> int:
    """As many as solve in milliseconds, and enough for a tail to hold a few dozen."""
    cost = setting.cost
    affordable = int(np.clip(2500 // max(cost.rows_per_scenario, 1), 10, MOST_SCENARIOS))
    tail = min(cost.thinnest_tail, 0.05) if cost.constrained else cost.thinnest_tail
    return int(np.clip(TAIL / tail, affordable, 20 * affordable))


class Descent:
    """The state of one path."""

    def __init__(self, setting: Setting, start: Array, guide: "Descent | None" = None) -> None:
        self.setting, self.start, self.decision = setting, start, start
        self.unit = setting.space.units(setting.start) if guide is None else guide.extent()
        self.bounded = np.isfinite(setting.space.upper - setting.space.lower)
        radius = FIRST_RADIUS * self.unit
        if guide is not None:
            radius = np.clip(INHERIT * guide._radius(), radius / 3, radius)
        self.learners = [
            Learner(feed, radius[feed.inputs] if feed.oracle == "adaptive" else None)
            for feed in setting.feeds
        ]
        self.scenarios = scenario_count(setting)
        self.last: Step | None = None
        self.missed_rounds = 0
        self.corrects = SAMPLING and setting.cost.cheap and not setting.cost.constrained
        self.share = np.ones(len(start))
        self.pressed_rounds, self.move = np.zeros((2, len(start)))

    def round(self, rows: int, final: bool = False) -> Generator[Request, list[Draws], Step | None]:
        """Spends `rows` draws and moves. Returns None while there are too few draws to fit."""
        if rows:
            yield self._request(rows)
        if not all(learner.ready for learner in self.learners):
            return None
        for learner in self.learners:
            learner.fit(self.decision)
        picks = self._pick()
        local = self._local_model(self.decision, picks)
        if self.last is None:
            self._calibrate(local)
        centre, reach = self.decision, self._reach()
        box = self._box(centre, reach)
        self._weigh_outcomes(local)
        self.shape_tilt = self._shape_tilt(local, final)
        self.last = self._descend(picks, box)
        if final:
            self.last = self._average(box)
        self.decision = self.last.decision
        self.missed_rounds = (self.missed_rounds + 1) * self.last.missed
        move = self.decision - centre
        pressed, onward = np.abs(move) > 0.98 * reach, move * self.move >= 0
        self._resize(pressed & onward & (self.share >= 1))
        self.share = np.clip(self.share * np.where(pressed, np.where(onward, UP, DOWN), REST), 0.05, 1)
        self.move = move
        return self.last

    def merit(self, rows: int) -> Generator[Request, list[Draws], tuple[bool, float]]:
        """Lower is better: whether the random constraints are missed, and then the cost.

        The fit pools many draws, but flatters a decision that it chose. So its estimate is
        kept within the noise of `rows` fresh draws at the decision.
        """
        cost = self.setting.cost
        fresh = (yield Request(np.tile(self.decision, (rows, 1)))) if rows else []
        if self.last is None:
            return True, np.inf
        picks = self._pick(MANY if cost.cheap else 100)
        local = joined([one.local_model(self.decision, p) for one, p in zip(self.learners, picks)])
        estimate, measured = cost.merit(self.decision, local), []
        outcomes = local.outcomes[np.arange(rows) % len(local.outcomes)]
        for learner, draws, at in zip(self.learners, fresh, self._columns()):
            if learner.feed.oracle == "adaptive":
                outcomes = outcomes[: len(draws)]
                outcomes[:, at : at + draws.outcomes.shape[1]] = draws.outcomes[: len(outcomes)]
        if len(outcomes) >= 6 and cost.thinnest_tail == 1:
            for group in np.array_split(outcomes, min(len(outcomes), 10)):
                weights = np.full(len(group), 1 / len(group))
                measured.append(cost.merit(self.decision, replace(local, outcomes=group, weights=weights)))
            if np.isfinite(measured).all():
                error = np.std(measured, ddof=1) / np.sqrt(len(measured))
                estimate = float(np.clip(estimate, np.mean(measured) - error, np.mean(measured) + error))
        return self.missed_rounds >= 3, estimate

    def covers(self, decision: Array) -> bool:
        """Whether `decision` lies within this path's windows."""
        inputs = np.concatenate([learner.feed.inputs for learner in self.learners])
        return bool((np.abs(decision - self.decision) <= self._radius())[inputs].all())

    def extent(self) -> Array:
        """Each coordinate's range, or where it has none, the scale that this path has shown."""
        radius = np.nan_to_num(self._radius(), posinf=0)
        shown = np.max([self.unit, np.abs(self.decision), 2 * radius], axis=0)
        return np.where(self.bounded, self.unit, shown)

    def _radius(self) -> Array:
        """For each coordinate, the narrowest window of a source that depends on it."""
        radius = np.full(len(self.decision), np.inf)
        for learner in self.learners:
            feed = learner.feed
            if learner.radius is not None and len(feed.inputs):
                own = learner.radius[: len(feed.inputs)]
                share = np.full(len(radius), np.inf)
                # A coordinate that equalities tie to the others takes their average share.
                share[feed.arguments] = (own / self.unit[feed.inputs]).mean() * self.unit[
                    feed.arguments
                ]
                share[feed.inputs] = own
                radius = np.minimum(radius, share)
        return radius

    def _request(self, rows: int) -> Request:
        """Points crowd the window's edges, as suits a polynomial, in mirrored or replayed pairs."""
        setting = self.setting
        replays = any(feed.replays and len(feed.inputs) for feed in setting.feeds)
        offsets = np.cos(np.pi * setting.rng.random((rows, len(setting.steered))))
        if not replays and rows >= 2 * setting.dimension:
            offsets[1::2] = -offsets[: rows - 1 : 2]
        twins = round(TWIN_SHARE * rows) * (rows >= 2 * setting.dimension)
        if twins:
            last = rows - rows % 2 - 2 * np.arange(1, twins + 1)
            offsets[last + 1] = offsets[last]
        points = scatter(setting, self.decision, self._radius(), offsets)
        return Request(points, int(PAIRED_SHARE * rows / 2) * replays)

    def _pick(self, count: int | None = None) -> Picks:
        count = count or self.scenarios
        return [learner.pick(count, self.setting.rng) for learner in self.learners]

    def _columns(self) -> Indices:
        return np.cumsum([0, *(len(learner.feed.moves) for learner in self.learners)])

    def _weigh_outcomes(self, local: LocalModel) -> None:
        shares = importance(self.setting.cost, self.decision, local)
        for learner, own in zip(self.learners, np.hsplit(shares, self._columns()[1:-1])):
            learner.feed.importance = own

    def _shape_tilt(self, local: LocalModel, final: bool) -> Array | None:
        cost, tilt = self.setting.cost, None
        if not SHAPE or not (cost.cheap or final or SHAPE == 2):
            return None
        for learner, at in zip(self.learners, self._columns()):
            feed = learner.feed
            if len(feed.inputs):
                values = carried_costs(cost, self.decision, local, learner, at)
                slopes, strength = learner.surface.trend(values, feed.locate(self.decision))
                tilt = np.zeros((len(slopes), len(self.decision))) if tilt is None else tilt
                tilt[:, feed.inputs] += slopes[:, : len(feed.inputs)]
                learner.shape_strength = strength.max(axis=0)
                self.note = f"shape {strength[:,1:].max(initial=0):.0f}"
        return tilt

    def _tilt(self, decision: Array, picks: Picks) -> Array | None:
        draws = max(len(learner.surface.noise) for learner in self.learners)
        if not self.corrects or draws <= self.scenarios:
            return self.shape_tilt
        few = self._local_model(decision, picks)
        many = joined([one.local_model(decision, p) for one, p in zip(self.learners, self._pick(MANY))])
        tilt = sampling_tilt(self.setting.cost, decision, few, many, NUDGE * self._reach())
        return tilt if self.shape_tilt is None else tilt + self.shape_tilt

    def _local_model(self, decision: Array, picks: Picks) -> LocalModel:
        parts = [one.local_model(decision, p) for one, p in zip(self.learners, picks, strict=True)]
        local = joined(parts)
        return local.select(np.arange(self.scenarios) % len(local.weights))

    def _calibrate(self, local: LocalModel) -> None:
        """Takes the first proximal weights from the sizes of the cost and of the decisions."""
        cost_size, sizes = self.setting.cost.sizes(self.decision, local)
        self.stride = np.where(self.bounded, np.minimum(sizes, self.unit), sizes)
        self.alpha = cost_size / np.where(np.isfinite(self._radius()), self.unit, self.stride) ** 2
        self.least_alpha = 1e-3 * self.alpha * (self.bounded + 1e-20)

    def _reach(self) -> Array:
        radius = self._radius()
        return np.where(np.isfinite(radius), self.share * radius, self.stride)

    def _box(self, centre: Array, reach: Array) -> Array:
        """Where the fit can be trusted: the window, and no further out than a stream has been."""
        box = np.array([centre - reach, centre + reach])
        for feed in (feed for feed in self.setting.feeds if feed.oracle == "static"):
            seen = np.vstack([feed.draws.points, feed.locate(centre)])
            box[:, feed.inputs] = box[:, feed.inputs].clip(seen.min(axis=0), seen.max(axis=0))
        return box

    def _descend(self, picks: Picks, box: Array) -> Step:
        """A few steps on one set of scenarios, so that their pattern shows curvature, not noise."""
        decision, previous, tilt = self.decision, None, self._tilt(self.decision, picks)
        for _ in range(STEPS_PER_ROUND):
            local = replace(self._local_model(decision, picks), tilt=tilt)
            step = self.setting.cost.step(decision, local, self.alpha, box)
            move = (step.decision - decision) / (box[1] - box[0] + 1e-12 * self.unit)
            if previous is not None and not step.missed:
                blocked = np.isclose(step.decision, box, rtol=0, atol=1e-6 * (box[1] - box[0]))
                self._adapt_alpha(previous, move, blocked.any(axis=0))
            decision, previous = step.decision, move
        return step

    def _adapt_alpha(self, first: Array, second: Array, blocked: Mask) -> None:
        """The secant rule: steps that shrink by the ratio q show a curvature of α (1 - q)."""
        moved = first**2 + 0.1 * np.mean(first**2) + 1e-10
        factor = np.clip(DAMPING * (1 - first * second / (first**2 + 1e-12)), 0.25, 4) ** (first**2 / moved)
        self.alpha = np.maximum(
            self.alpha * np.where(blocked, np.maximum(factor, 1), factor), self.least_alpha
        )

    def _average(self, box: Array) -> Step:
        """Draws are dear and solves are cheap: goes through the draws once more, and averages."""
        assert self.last is not None
        draws = max(len(learner.surface.noise) for learner in self.learners)
        steps, decision = [], self.last.decision
        for _ in range(int(np.clip(2 * draws / self.scenarios, 3, 8 if self.corrects else 32))):
            picks = self._pick()
            local = replace(self._local_model(decision, picks), tilt=self._tilt(decision, picks))
            steps.append(self.setting.cost.step(decision, local, 2 * self.alpha, box))
            decision = steps[-1].decision
        return Step(
            np.mean([step.decision for step in steps], axis=0),
            float(np.mean([step.value for step in steps])),
            all(step.missed for step in steps),
        )

    def _resize(self, pressed: Mask) -> None:
        self.pressed_rounds = (self.pressed_rounds + 1) * pressed
        self.stride = self.stride * np.where(pressed, 4, 1)
        # With no bound to go by, a window grows with the decision, or until it sees a slope.
        widest = np.where(self.bounded, self.unit, np.maximum(self.unit, np.abs(self.decision)))
        for learner in self.learners:
            inputs, before = learner.feed.inputs, learner.radius
            if learner.feed.oracle == "adaptive" and before is not None:
                free = ~self.bounded[inputs]
                wanted = before * np.clip(VISIBLE / (learner.surface.visibility + 1e-9), 0, 3)
                wanted = np.minimum(wanted, 1e4 * self.unit[inputs]) * free
                learner.resize(pressed[inputs], np.maximum(widest[inputs], wanted))
                grown = np.maximum(wanted, np.where(free & pressed[inputs], 2 * before, 0))
                fits = learner.radius >= before
                learner.radius = np.where(fits, np.maximum(learner.radius, grown), learner.radius)
            learner.feed.radius = learner.radius
