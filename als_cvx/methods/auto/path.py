"""One path of `Auto` from a start: its best decision, its trust region, and one round of work."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.methods.auto import design
from als_cvx.methods.auto.acceptance import Ledger
from als_cvx.methods.auto.belief import Belief, Response, Scenarios, has_enough, learn
from als_cvx.methods.auto.best_site import best_site
from als_cvx.methods.auto.descent import Descent
from als_cvx.methods.auto.merit import Merit, deviation
from als_cvx.methods.auto.rivals import find_rivals
from als_cvx.methods.auto.shape import shape_correction, whole_belief
from als_cvx.methods.auto.trust_region import TrustRegion, inside
from als_cvx.methods.dataset import Draws
from als_cvx.methods.interface import Iterate, NoStep, Request, Step, Task
from als_cvx.posterior.checks import central_bias

MOST_SCENARIOS, TAIL_SCENARIOS = 100, 10  # in the subproblem; and in its thinnest tail
NUMBERS, FINAL_NUMBERS = 3e5, 5e6  # outcomes and decisions in one gradient, over all scenarios
MANY, FINAL_MANY = 2000, 20_000  # scenarios that are evaluated, and never solved for
STEPS, FINAL_STEPS = 5, 20
TOLERANCE, FINAL_TOLERANCE = 0.02, 1e-3  # of the rivals' gain: a step that gains less is idle
RIVALS, SAMPLES = 6, 24  # samples from the posterior: that are optimised, and in all
POOL = 160
BACK_OFF = 1.0  # standard deviations of room in a random constraint
MOST_SPREADS = 0.25  # of room in a chance constraint, whose scale is lost where nothing varies
BIASED = 3.0  # a t statistic, of residuals that the fit has already made small
CAUTION = 0.7  # standard deviations that a decision is charged when the answer is chosen
FARTHEST = 1e10  # units from the start, beyond which a cost that still falls has no floor


def scenario_count(task: Task) -> int:
    """As many as solve in milliseconds, and more where a tail has to show."""
    cost, rows = task.cost, task.subproblem.rows_per_scenario
    affordable = int(np.clip(2500 // max(rows, 1), 10, MOST_SCENARIOS))
    tail = min(cost.thinnest_tail, 0.05) if cost.constrained else cost.thinnest_tail
    return int(np.clip(TAIL_SCENARIOS / tail, affordable, 20 * affordable))


@dataclass
class Round:
    """What the draws so far support."""

    belief: Belief
    merit: Merit
    descent: Descent
    samples: list[Response]
    pool: Array


class Path:
    """`step` holds the best decision so far, and `rivals` others that may yet be better."""

    def __init__(self, task: Task, start: Array, share: float) -> None:
        self.task = task
        self.region = TrustRegion(task, start, share)
        self.step = Step(start, np.nan, False, np.zeros(len(task.cost.equalities)))
        self.visited, self.ledger = [start], Ledger(task)
        self.rivals = self.asked = np.zeros((0, len(start)))
        self.round: Round | None = None
        self.regret = 0.0  # the rivals' usual gain
        self.score = (True, np.inf)  # whether constraints are missed, and the cost with its doubt

    @property
    def decision(self) -> Array:
        return self.step.decision

    @property
    def local_share(self) -> float:
        """The share of the outcomes that no polynomial fits over the whole of their box."""
        if self.round is None:
            return 0.0
        return float(np.concatenate([one.is_local for one in self.round.belief.posteriors]).mean())

    def advance(
        self, rows: int, leader: "Path | None" = None, final: bool = False
    ) -> Generator[Request | Iterate, list[Draws], None]:
        """One round on `rows` new draws. A run that ends now returns the decision of `leader`."""
        if rows:
            self._accept((yield self._request(rows)))
        if all(map(has_enough, self.task.datasets)):
            self._improve(final)
            best = (leader or self).decision
            yield Iterate(self.decision, self.step.value, best, self.step.missed)

    def _request(self, rows: int) -> Request:
        task, region, last = self.task, self.region, self.round
        if not any(
            len(dataset.inputs) for dataset in task.datasets if dataset.oracle == "adaptive"
        ):
            here = task.space.project(self.decision[None], task.steered)
            return Request(np.tile(here, (rows, 1)))
        if last is None:
            request = design.space_filling(task, self.decision, region.radius, rows)
        elif any(map(design.silent, task.datasets)) or self._lacks_scale(last.belief):
            region.widen()
            request = design.space_filling(task, self.decision, region.radius, rows)
        else:
            merit = last.descent.corrected(last.merit, self.decision)
            pool = np.vstack([self.decision, last.pool])
            self.rivals, self.regret = find_rivals(last.descent, merit, last.samples[:RIVALS], pool)
            plausible, box = np.vstack([self.decision, self.rivals]), region.known_box(last.belief)
            request = design.informative(
                task, last.belief, merit, self.step.multipliers, plausible, box, rows
            )
            region.follow(request.decisions, self.local_share > 0)
        self.asked = np.vstack([self.asked, np.unique(request.decisions, axis=0)])
        return request

    def _accept(self, batch: list[Draws]) -> None:
        """Goes back to an earlier decision if the draws made at the two clearly favour it."""
        entry = self.ledger.enter(self.decision, batch)
        better = None if entry is None else self.ledger.clearly_better(entry)
        if better is not None and not self.region.is_near(better.decision):
            self.visited = [one for one in self.visited if one is not self.decision]
            self.region.retreat(better.decision)
            self.step = replace(self.step, decision=better.decision)
            self.rivals = self.rivals[:0]

    def _lacks_scale(self, belief: Belief) -> bool:
        """Whether a decision has no range, and no outcome has responded yet."""
        unbounded = not self.region.bounded[self.task.steered].all()
        return unbounded and not any(
            one.responds or one.is_local.any() for one in belief.posteriors
        )

    def _improve(self, final: bool) -> None:
        """Learns from all draws, and moves to the best decision that they support."""
        belief = self._learn()
        if self._is_biased(belief):
            self.region.narrow()
            belief = self._learn()
        self.round = now = self._prepare(belief, final)
        if self.local_share > 0 and not final:
            quick = now.descent.corrected(now.merit, now.pool[0])
            site = best_site(self.task, belief, quick, now.pool[0])
            if site is not None and inside(site[None], now.descent.box)[0]:
                self.step, self.region.centre = replace(self.step, decision=site), site
                self.visited.append(site)
                self.round = now = self._prepare(self._learn(), final)
        here = now.pool[0]
        best = now.pool[now.descent.corrected(now.merit, here)(now.pool).argmin()]
        self._descend(now, [here] if (best == here).all() else [best, here], final)
        # No draws are needed to go further with a decision that no outcome depends on.
        while (self.region.pressed(self.decision) & ~self.region.moving).any():
            if self.region.stretch(self.decision) > FARTHEST:
                raise NoStep("unbounded")
            now.descent = self._descent(now.belief, now.descent.few)
            self._descend(now, [self.decision], final)
        if final:
            self._refine_counts(now)
        self._choose(now, FINAL_STEPS if final else 1, final and now.belief.has_counts)
        if final:
            self._settle_counts(now)
        self.region.move(self.decision)
        self.visited.append(self.decision)
        self.score = self.step.missed, float(self._cautious(now, self.decision[None])[0])

    def _is_biased(self, belief: Belief) -> bool:
        """Whether the draws near the decision belie the fit, in a way that matters to the cost."""
        if self.round is None or not len(self.task.steered):
            return False
        merit = replace(self.round.merit, scenarios=self.round.descent.few, correction=None)
        weights = design.sensitivity(merit, self.step.multipliers, self.decision)
        sources = zip(belief.datasets, belief.posteriors, belief.columns, strict=True)
        return any(
            central_bias(posterior, weights[columns]) > BIASED
            for dataset, posterior, columns in sources
            if dataset.oracle == "adaptive" and len(dataset.inputs)
        )

    def _learn(self) -> Belief:
        task, posteriors = self.task, []
        for source, dataset in enumerate(task.datasets):
            earlier = None if self.round is None else self.round.belief.posteriors[source]
            dataset.radius = self.region.radius[dataset.inputs]
            posteriors.append(learn(dataset, task.space, self.decision, dataset.radius, earlier))
        return Belief(task.datasets, posteriors, task.cost.restricted)

    def _prepare(self, belief: Belief, final: bool) -> Round:
        cost, rng = self.task.cost, self.task.rng
        descent = self._descent(belief, belief.scenarios(scenario_count(self.task), rng))
        pool = self._pool(descent.box, len(descent.few))
        here = pool[0]
        merit = Merit.plain(self.task, belief.response, self._many(belief, descent.few, final))
        merit = replace(merit, correction=shape_correction(belief, merit, here, None, rng))
        samples = [
            belief.sample(rng) for _ in range(SAMPLES if cost.constrained or final else RIVALS)
        ]
        if cost.constrained:
            plausible = [
                replace(merit, response=s, scenarios=belief.resampled(merit.scenarios, rng))
                for s in samples
            ]
            excess = np.array([one.appraise(here[None]).excess[0] for one in plausible])
            doubt = deviation(excess, merit.appraise(here[None]).excess)
            margin = BACK_OFF * np.where(cost.equalities | np.isinf(doubt), 0, doubt)
            margin = np.where(cost.chances, np.minimum(margin, MOST_SPREADS), margin)
            merit = replace(merit, margin=margin).priced(self.step.multipliers)
        return Round(belief, merit, descent, samples, pool)

    def _descent(self, belief: Belief, few: Scenarios) -> Descent:
        local = belief.response.local_model(self.decision, few)
        # The subproblem compiles here, and only once if it gets its full size at once.
        sizes = self.task.subproblem.sizes(
            self.decision, local.select(np.arange(scenario_count(self.task)) % len(few))
        )
        return Descent(self.task, few, self.region.box(), self.region.scale(sizes[1], belief))

    def _many(self, belief: Belief, few: Scenarios, final: bool) -> Scenarios:
        width = len(self.decision) + len(self.task.cost.restricted)
        numbers, most = (FINAL_NUMBERS, FINAL_MANY) if final else (NUMBERS, MANY)
        count = min(int(numbers / (width * (len(self.decision) + 1))), most)
        return belief.scenarios(count, self.task.rng) if min(count, belief.rows) > len(few) else few

    def _pool(self, box: Array, scenarios: int) -> Array:
        """Decisions to start from: the best, those visited, drawn at or plausible, and some new."""
        task, rng, moving = self.task, self.task.rng, self.region.moving
        numbers = scenarios * (len(self.decision) + len(task.cost.restricted))
        size = int(np.clip(NUMBERS / numbers, 20, POOL)) if moving.any() else 0
        asked = self.asked[inside(self.asked[:, moving], box[:, moving])]
        asked = asked[rng.permutation(len(asked))[: 2 * size // 3]]
        here = np.clip(self.decision, *box)
        others = np.tile(here, (size, 1))
        others[:, moving] = rng.uniform(box[0, moving], box[1, moving], (size, moving.sum()))
        others[: len(asked), moving] = asked[:, moving]
        known = np.vstack([*self.visited, self.rivals])
        return np.vstack([here, known[inside(known, box)], task.space.project(others)])

    def _descend(self, now: Round, starts: list[Array], final: bool) -> None:
        steps, tolerance = (FINAL_STEPS, FINAL_TOLERANCE) if final else (STEPS, TOLERANCE)
        found = []
        for start in starts:
            step, now.merit = now.descent.run(now.merit, start, steps, tolerance * self.regret)
            found.append(step)
        self.step = found[0]
        if len(found) > 1:  # the choice of a basin is worth every draw
            merit = replace(now.merit, scenarios=self._many(now.belief, now.descent.few, True))
            self.step = found[int(merit(np.array([step.decision for step in found])).argmin())]

    def _choose(self, now: Round, steps: int, settled: bool) -> None:
        """The posterior's own optimum flatters itself where it knows least.

        So it competes with all decisions visited, the start included, and with points between.
        """
        known = np.reshape(self.visited, (-1, len(self.decision)))
        known = known[inside(known, now.descent.box)]
        others = [known, *(some.mean(axis=0) for some in (known, self.rivals) if len(some))]
        towards = np.vstack(others) - self.decision
        candidates = self.decision + np.vstack(
            [0 * self.decision, 0.3 * towards, 0.6 * towards, towards]
        )
        if settled:
            candidates[:, ~self.region.moving] = self.decision[~self.region.moving]
        if best := int(self._cautious(now, candidates).argmin()):
            self._hold(
                self.region.moving, now.merit, now.descent.few, now.descent, candidates[best], steps
            )

    def _cautious(self, now: Round, decisions: Array) -> Array:
        merit, multipliers = now.descent.corrected(now.merit, self.decision), self.step.multipliers
        believed = merit.appraise(decisions).lagrangian(multipliers)
        roughness, plausible = now.belief.roughness(decisions), []
        for sample in now.samples:
            moments = sample.moments(decisions)
            moments[0] += roughness * self.task.rng.standard_normal(roughness.shape[1])
            resampled = replace(
                merit, scenarios=now.belief.resampled(merit.scenarios, self.task.rng)
            )
            plausible.append(resampled.appraise(decisions, moments).lagrangian(multipliers))
        return now.merit(decisions) + CAUTION * deviation(np.array(plausible), believed)

    def _refine_counts(self, now: Round) -> None:
        """Counts are kept whole for the last steps. The two kinds of decision take turns."""
        for _ in range(2 if now.belief.has_counts else 0):
            self._settle_counts(now)
            here, rng = self.decision, self.task.rng
            correction = shape_correction(
                now.belief, now.merit, here, now.descent.nudges(here), rng
            )
            now.merit = replace(now.merit, correction=correction)
            self._hold(~self.region.moving, now.merit, now.descent.few, now.descent, here, STEPS)

    def _settle_counts(self, now: Round) -> None:
        """Decisions that no outcome depends on are settled against whole numbers."""
        if now.belief.has_counts and not self.region.moving.all():
            belief = whole_belief(now.belief, self.decision, self.task.rng)
            few = belief.scenarios(len(now.descent.few), self.task.rng)
            many = self._many(belief, few, True)
            merit = replace(now.merit, response=belief.response, scenarios=many, correction=None)
            self._hold(self.region.moving, merit, few, now.descent, self.decision, FINAL_STEPS)

    def _hold(
        self,
        held: Mask,
        merit: Merit,
        few: Scenarios,
        descent: Descent,
        decision: Array,
        steps: int,
    ) -> None:
        """Steps from `decision`, with the coordinates `held` kept where they are."""
        descent = Descent(self.task, few, np.where(held, decision, descent.box), descent.scale)
        step = descent.run(merit, decision, steps, FINAL_TOLERANCE * self.regret)[0]
        if self.step.missed or not step.missed:
            self.step = step
