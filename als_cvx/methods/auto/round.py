"""The optimisation in one round: steps on one belief, and the choice of the best decision."""

from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.discrete_search import best_of, descend
from als_cvx.decisions.events import with_chances
from als_cvx.decisions.merit import Merit, deviation
from als_cvx.decisions.rivals import RIVALS
from als_cvx.decisions.scenario_counts import few_count, many_scenarios
from als_cvx.decisions.shape import shape_correction
from als_cvx.decisions.trust_region import TrustRegion, inside
from als_cvx.methods.auto.pool import History, starting_pool
from als_cvx.response.belief import Belief, Response, Scenarios
from als_cvx.task.interface import NoStep, Step, Task

STEPS, FINAL_STEPS = 5, 20
TOLERANCE, FINAL_TOLERANCE = 0.02, 1e-3  # of the regret: a step that gains less is idle
SAMPLES = 24  # from the posterior, where they set a margin or choose the final answer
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
        task: Task,
        region: TrustRegion,
        history: History,
        belief: Belief,
        step: Step,
        regret: float,
        final: bool,
    ) -> None:
        belief = with_chances(task.cost, task.space, belief, step.decision, task.rng)
        self.task, self.region, self.history, self.belief = task, region, history, belief
        self.step, self.regret, self.final = step, regret, final

        few = belief.scenarios(few_count(task), task.rng)
        self.descent = self._descent(few)
        box = self.descent.box
        self.pool = starting_pool(task, history, self.decision, box, task.nonconvex, len(few))
        self.start = self.pool[0]  # the decision, brought within the box

        merit = Merit.plain(task, belief.response, many_scenarios(task, belief, few, final))
        correction = shape_correction(belief, merit, self.start, None, task.rng)
        self.merit = replace(merit, correction=correction)

        count = SAMPLES if task.cost.constrained or final else RIVALS
        self.samples = [belief.sample(task.rng) for _ in range(count)]
        if task.cost.constrained:
            margin = self._margin(self.merit, self.samples, self.start)
            self.merit = replace(self.merit, margin=margin).priced(step.multipliers)

    @property
    def decision(self) -> Array:
        return self.step.decision

    def optimise(self) -> None:
        """Descends from the start, and from the best of the pool if that is another point."""
        merit = self.descent.corrected(self.merit, self.start)
        best = self.pool[merit(self.pool).argmin()]
        self._descend([self.start] if (best == self.start).all() else [best, self.start])
        # No draws are needed to go further with a decision that no outcome depends on.
        while (self.region.pressed(self.decision) & ~self.region.moving).any():
            width = self.region.stretch(self.decision)
            if width > FARTHEST:
                raise NoStep("unbounded")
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
        best = int(self.cautious_merit(candidates).argmin())
        if best != 0:
            steps = FINAL_STEPS if self.final else 1
            held, few = self.task.nonconvex, self.descent.few
            self.descend_holding(held, self.merit, few, candidates[best], steps)

    def keep_to_working(self) -> None:
        """If draws at the decision may fail, moves to the best point at which one has worked."""
        if self.region.failures.trusts(self.decision):
            return
        sites = self.region.failures.working_sites(self.decision)
        fitted = inside(sites, self.region.known_box(self.belief))
        sites = sites[fitted] if fitted.any() else sites[:1]
        best = sites[self.descent.corrected(self.merit, self.decision)(sites).argmin()]
        self.step = replace(self.step, missed=True)  # so that any other step replaces it
        steps = FINAL_STEPS if self.final else STEPS
        self.descend_holding(self.task.moving, self.merit, self.descent.few, best, steps)

    def cautious_merit(self, decisions: Array) -> Array:
        """The merit of each decision, plus a charge for its posterior standard deviation."""
        rng, multipliers = self.task.rng, self.step.multipliers
        merit = self.descent.corrected(self.merit, self.decision)
        believed = merit.appraise(decisions).lagrangian(multipliers)
        roughness = self.belief.roughness(decisions)
        plausible = []
        for sample in self.samples:
            moments = sample.moments(decisions)
            moments[0] += roughness * rng.standard_normal(roughness.shape[1])
            resampled = replace(merit, scenarios=self.belief.resampled(merit.scenarios, rng))
            plausible.append(resampled.appraise(decisions, moments).lagrangian(multipliers))
        return self.merit(decisions) + CAUTION * deviation(np.array(plausible), believed)

    def descend_holding(
        self, held: Mask, merit: Merit, few: Scenarios, start: Array, steps: int
    ) -> None:
        """Steps from `start`, with the coordinates `held` kept where they are.

        The result is dropped if it misses random constraints that the present step meets.
        """
        box = np.where(held, start, self.descent.box)
        descent = Descent(self.task, few, box, self.descent.scale)
        step, _ = descend(descent, merit, start, steps, FINAL_TOLERANCE * self.regret)
        if self.step.missed or not step.missed:
            self.step = step

    def with_margin(self, merit: Merit, belief: Belief, decision: Array) -> Merit:
        """`merit` with the margin that another `belief` calls for at `decision`."""
        if not self.task.cost.constrained:
            return merit
        samples = [belief.sample(self.task.rng) for _ in range(SAMPLES)]
        return replace(merit, margin=self._margin(merit, samples, decision))

    def _descent(self, few: Scenarios) -> Descent:
        local = self.belief.response.local_model(self.decision, few)
        # The subproblem compiles here. Padding it to full size saves compiling again later.
        padded = local.select(np.arange(few_count(self.task)) % len(few))
        _, sizes = self.task.subproblem.sizes(self.decision, padded)
        return Descent(self.task, few, self.region.box(), self.region.scale(sizes, self.belief))

    def _margin(self, merit: Merit, samples: list[Response], decision: Array) -> Array:
        """The room to leave in each random constraint, for the uncertainty of its value."""
        cost, here = self.task.cost, decision[None]
        plausible = []
        for sample in samples:
            scenarios = self.belief.resampled(merit.scenarios, self.task.rng)
            sampled = replace(merit, response=sample, scenarios=scenarios)
            plausible.append(sampled.appraise(here).excess[0])
        error = deviation(np.array(plausible), merit.appraise(here).excess)
        margin = BACK_OFF * np.where(cost.equalities | np.isinf(error), 0, error)
        return np.where(cost.chances, np.minimum(margin, MOST_CHANCE_MARGIN), margin)

    def _descend(self, starts: list[Array]) -> None:
        """Steps from each of `starts`, and keeps the best end."""
        steps = FINAL_STEPS if self.final else STEPS
        tolerance = (FINAL_TOLERANCE if self.final else TOLERANCE) * self.regret
        ends = []
        for start in starts:
            end, self.merit = descend(self.descent, self.merit, start, steps, tolerance)
            ends.append(end)
        self.step = ends[0]
        if len(ends) > 1:
            # They may lie in different basins, so compare them as precisely as a final answer.
            many = many_scenarios(self.task, self.belief, self.descent.few, final=True)
            self.step = best_of(ends, replace(self.merit, scenarios=many))

    def _candidates(self) -> Array:
        """The decision, then points towards those visited, their mean and the rivals' mean."""
        here = self.decision
        visited = np.reshape(self.history.visited, (-1, len(here)))
        visited = visited[inside(visited, self.descent.box)]
        means = [group.mean(axis=0) for group in (visited, self.history.rivals) if len(group)]
        towards = np.vstack([visited, *means]) - here
        candidates = np.vstack([here, *(here + fraction * towards for fraction in FRACTIONS)])
        if self.final and self.belief.has_counts:
            settled = ~self.region.moving  # these already rest on whole counts
            candidates[:, settled] = here[settled]
        if self.task.space.lattice.discrete.any():
            candidates[1:] = self.task.space.project(candidates[1:])
        return candidates
