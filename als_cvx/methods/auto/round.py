"""The optimisation in one round: steps on one belief, and the choice of the best decision."""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Mask, inside
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.events import with_chances
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.minimise import best_of, minimise
from als_cvx.decisions.optima import gain
from als_cvx.decisions.samples import World, cost_samples, deviation, draw_samples
from als_cvx.decisions.scenario_counts import few_count, many_scenarios
from als_cvx.decisions.shape import shape_correction
from als_cvx.methods.auto.pool import Memory, starting_pool
from als_cvx.methods.auto.trust_region import TrustRegion
from als_cvx.response.belief import Belief, Scenarios
from als_cvx.task.interface import NoStep, Step

STEPS, FINAL_STEPS = 5, 20
TOLERANCE, FINAL_TOLERANCE = 0.02, 1e-3  # of the regret: a step that gains less is idle
SAMPLES, CONSTRAINED_SAMPLES, FINAL_SAMPLES = 6, 24, 48  # from the posterior, to judge a doubt by
BACK_OFF = 1.0  # posterior standard deviations of margin in a random constraint
MOST_CHANCE_MARGIN = 0.25  # in spreads; with almost no spread, the back-off would be huge in them
CAUTION = 0.7  # posterior standard deviations that a decision is charged when one is chosen
FRACTIONS = (0.3, 0.6, 1.0)  # of the way from the optimum to each decision that competes with it
FARTHEST = 1e10  # a cost that still falls in a region this many units wide is unbounded


class Round:
    """Improves `step` on one belief, without new draws.

    `regret` is what a better decision is expected to gain, and scales the steps' tolerance.
    The `final` round gives the answer, so it takes more steps, scenarios and samples.
    """

    def __init__(
        self,
        region: TrustRegion,
        failures: FailureMap,
        memory: Memory,
        belief: Belief,
        step: Step,
        regret: float,
        final: bool,
    ) -> None:
        self.task = task = region.task
        self.belief = belief = with_chances(task.cost, task.space, belief, step.decision, task.rng)
        self.region, self.failures, self.memory = region, failures, memory
        self.step, self.regret, self.final = step, regret, final
        self.forgone = 0.0  # the gain that the best guess expects of what caution turned down
        usual = CONSTRAINED_SAMPLES if task.cost.constrained else SAMPLES
        self._sample_count = FINAL_SAMPLES if final else usual
        self._samples: list[World] = []
        self._quick: tuple[Step, Merit, Merit] | None = None

        few = belief.scenarios(few_count(task), task.rng)
        # At its full size, the subproblem need not be compiled again when there are more draws.
        local = belief.response.local_model(self.decision, few)
        task.subproblem.compile(self.decision, local.select(np.arange(few_count(task)) % len(few)))
        self.descent = self._descent(few)
        box = self.descent.box
        self.pool = starting_pool(task, memory, self.decision, box, task.nonconvex, len(few))
        self.start = self.pool[0]  # the decision, brought within the box

        merit = Merit.plain(task, belief.response, many_scenarios(task, belief, few, final))
        merit = replace(
            merit, correction=shape_correction(belief, merit, self.start, None, task.rng)
        )
        self.merit = merit
        if task.cost.constrained:
            self.merit = self.with_margin(merit, self.start).priced(step.multipliers)

    @property
    def decision(self) -> Array:
        return self.step.decision

    @property
    def quick(self) -> Merit:
        """The merit on the few scenarios, corrected at the decision."""
        if (
            self._quick is None
            or self._quick[0] is not self.step
            or self._quick[1] is not self.merit
        ):
            self._quick = self.step, self.merit, self.descent.corrected(self.merit, self.decision)
        return self._quick[2]

    def samples(self, count: int) -> list[World]:
        """The first `count` of the round's samples from the posterior."""
        self._samples += draw_samples(
            self.belief, max(count - len(self._samples), 0), self.task.rng
        )
        return self._samples[:count]

    def optimise(self) -> None:
        """Descends from the start, and from the best of the pool if that is another point."""
        best = self.pool[self.quick(self.pool).argmin()]
        self._descend([self.start] if (best == self.start).all() else [best, self.start])
        # No draws are needed to go further with a decision that no outcome depends on.
        while (pressed := self.region.pressed(self.decision) & ~self.task.moving).any():
            self.region = self.region.stretched(pressed)
            if (self.region.radius > FARTHEST * self.region.unit)[pressed].any():
                raise NoStep("unbounded")
            local = self.belief.response.local_model(self.decision, self.descent.few)
            self.task.subproblem.compile(self.decision, local)
            self.descent = self._descent(self.descent.few)
            self._descend([self.decision])

    def choose(self) -> None:
        """Moves to the candidate with the best cautious merit.

        The posterior's optimum tends to lie where its errors are favourable (the optimiser's
        curse), so it competes with decisions that are better known.
        """
        if self.step.missed:  # it is the closest to meeting the constraints, which comes first
            return
        candidates = self._candidates()
        if best := int(self.cautious(candidates).argmin()):
            self.hold(self.task.nonconvex, candidates[best], FINAL_STEPS if self.final else 1)
            self.forgone = gain(*self.merit(np.array([self.decision, candidates[0]])))

    def keep_to_working(self) -> None:
        """If draws at the decision may fail, moves to the best point at which one has worked."""
        if self.failures.trusts(self.decision):
            return
        sites = self.failures.working_sites(self.decision)
        fitted = inside(sites, self.belief.within(self.descent.box))
        sites = sites[fitted] if fitted.any() else sites[:1]
        best = sites[self.quick(sites).argmin()]
        self.step, self.forgone = replace(self.step, missed=True), 0.0  # so any step replaces it
        self.hold(self.task.moving, best, FINAL_STEPS if self.final else STEPS)

    def cautious(self, decisions: Array) -> Array:
        """The merit of each decision, plus a charge for its uncertainty."""
        return self.merit(decisions) + CAUTION * self.doubt(decisions)

    def doubt(self, decisions: Array) -> Array:
        """The posterior standard deviation of each decision's Lagrangian."""
        merit, multipliers = self.quick, self.step.multipliers
        samples = self.samples(self._sample_count)
        # The bias is largest at a kink, so a charge for it would shun the best decision there.
        plausible = cost_samples(self.belief, merit, samples, decisions, with_bias=False)
        believed = merit.appraise(decisions)
        return deviation(plausible.lagrangian(multipliers), believed.lagrangian(multipliers))

    def hold(
        self, held: Mask, start: Array, steps: int, on: tuple[Merit, Descent] | None = None
    ) -> None:
        """Steps from `start` with the coordinates `held` kept there, by default `on` its own merit.

        The result is dropped if it misses random constraints that the present step meets.
        """
        merit, descent = on or (self.merit, self.descent)
        step, _ = minimise(descent, merit, start, steps, FINAL_TOLERANCE * self.regret, held)
        if self.step.missed or not step.missed:
            self.step = step

    def with_margin(self, merit: Merit, decision: Array) -> Merit:
        """`merit`, with room in each random constraint for the uncertainty of its value."""
        cost, here = self.task.cost, decision[None]
        if not cost.constrained:
            return merit
        plausible = cost_samples(self.belief, merit, self.samples(self._sample_count), here).excess
        error = deviation(plausible, merit.appraise(here).excess)[0]
        margin = BACK_OFF * np.where(cost.equalities | np.isinf(error), 0, error)
        return replace(
            merit, margin=np.where(cost.chances, margin.clip(max=MOST_CHANCE_MARGIN), margin)
        )

    def _descent(self, few: Scenarios) -> Descent:
        centre, reach = self.region.centre, self.region.reach
        box = self.failures.box(centre, reach)
        return Descent.within(self.task, self.belief, centre, few, box, reach)

    def _descend(self, starts: list[Array]) -> None:
        """Steps from each of `starts`, and keeps the best end."""
        steps = FINAL_STEPS if self.final else STEPS
        tolerance = (FINAL_TOLERANCE if self.final else TOLERANCE) * self.regret
        ends = []
        for start in starts:
            end, self.merit = minimise(self.descent, self.merit, start, steps, tolerance)
            ends.append(end)
        self.step = ends[0]
        if len(ends) > 1:
            # They may lie in different basins, so compare them as precisely as a final answer.
            many = many_scenarios(self.task, self.belief, self.descent.few, final=True)
            self.step = best_of(ends, replace(self.merit, scenarios=many))

    def _candidates(self) -> Array:
        """The decision, then points towards those visited, their mean and the rivals' mean."""
        here = self.decision
        visited = np.reshape(self.memory.visited, (-1, len(here)))
        visited = visited[inside(visited, self.descent.box)]
        means = [group.mean(axis=0) for group in (visited, self.memory.rivals) if len(group)]
        towards = np.vstack([visited, *means]) - here
        candidates = np.vstack([here, *(here + fraction * towards for fraction in FRACTIONS)])
        if self.final and self.belief.has_counts:
            settled = ~self.task.moving  # these already rest on whole counts
            candidates[:, settled] = here[settled]
        if self.task.space.lattice.discrete.any():
            candidates[1:] = self.task.space.project(candidates[1:])
        return candidates
