"""One run of `Auto` from one start: it draws, learns and moves its trust region, round by round."""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.decisions.rivals import RIVALS, find_rivals
from als_cvx.decisions.trust_region import TrustRegion, inside
from als_cvx.methods.auto import optimal_design
from als_cvx.methods.auto.acceptance import AcceptanceTest
from als_cvx.methods.auto.best_site import best_site
from als_cvx.methods.auto.contrasts import sensitivity
from als_cvx.methods.auto.count_steps import refine_counts, settle_counts
from als_cvx.methods.auto.design import is_steered
from als_cvx.methods.auto.event_steps import settle_events
from als_cvx.methods.auto.pool import History
from als_cvx.methods.auto.round import CAUTION, Round
from als_cvx.methods.auto.space_filling import is_silent, space_filling
from als_cvx.methods.interface import Iterate, Request
from als_cvx.response.belief import Belief, has_enough, learn
from als_cvx.response.checks import central_bias
from als_cvx.task.dataset import Draws
from als_cvx.task.interface import Step, Task

BIAS_THRESHOLD = 3.0  # on the t statistic of the residuals near the decision
HIDDEN_ERRORS = 10.0  # of the mean cost: a larger change across the region would have shown
SETTLED_MOVE = 2e-3  # of each range
SETTLED_GAIN = 0.05  # of the cost's posterior standard deviation


class Score(NamedTuple):
    """Ranks paths: those that meet the random constraints come first, and then the cheaper."""

    missed: bool
    cost: float  # with a charge for its uncertainty


class Path:
    """`step` holds the best decision so far. The first radius is `share` of each range."""

    def __init__(self, task: Task, start: Array, share: float) -> None:
        self.task = task
        self.region = TrustRegion(task, start, share)
        self.acceptance = AcceptanceTest(task)
        self.history = History(start)
        self.step = Step(start, np.nan, False, np.zeros(len(task.cost.equalities)))
        self.wanted = start  # where the latest round would have gone, if draws never failed
        self.round: Round | None = None  # the latest
        self.regret = 0.0  # the rivals' median gain over the decision
        self.score = Score(missed=True, cost=np.inf)

    @property
    def decision(self) -> Array:
        return self.step.decision

    @property
    def local_share(self) -> float:
        """The share of the outcomes that no polynomial fits over the whole of their box."""
        if self.round is None:
            return 0.0
        is_local = np.concatenate([one.is_local for one in self.round.belief.posteriors])
        return float(is_local.mean())

    @property
    def is_settled(self) -> bool:
        """Whether the latest round hardly moved, or gained far less than the draws can show."""
        if self.round is None or (self.region.last_move <= SETTLED_MOVE * self.region.unit).all():
            return True
        before, after = self.round.merit(np.array([self.round.start, self.decision]))
        deviation = (self.score.cost - after) / CAUTION
        return bool(abs(before - after) <= SETTLED_GAIN * deviation)

    def advance(
        self, rows: int, leader: "Path | None" = None, final: bool = False
    ) -> Generator[Request | Iterate, list[Draws], None]:
        """One round on about `rows` new draws. A run that ends now returns `leader`'s decision."""
        self._avoid_failures()
        if rows := self.task.in_batches(rows):
            batch = yield self._request(rows)
            self._accept_or_retreat(batch)
            self._avoid_failures()
        if all(map(has_enough, self.task.datasets)):
            self._improve(final)
            best = (leader or self).decision
            yield Iterate(self.decision, self.step.value, best, self.step.missed)

    def _request(self, rows: int) -> Request:
        task, region, last = self.task, self.region, self.round
        if not any(map(is_steered, task.datasets)):
            here = task.space.project(self.decision[None], task.steered)
            return Request(np.tile(here, (rows, 1)))
        if last is None:
            request = space_filling(task, self.decision, region.reach, rows)
        elif any(map(is_silent, task.datasets)) or self._lacks_scale(last):
            region.widen()
            request = space_filling(task, self.decision, region.reach, rows)
        else:
            request = self._request_against_rivals(last, rows)
            region.follow(request.decisions, local=self.local_share > 0)
        self.history.add_sites(request.decisions)
        return region.failures.probing(request, self.decision, self.wanted, region.reach)

    def _request_against_rivals(self, last: Round, rows: int) -> Request:
        """Finds new rivals, and the draws that best tell them from the decision."""
        merit = last.descent.corrected(last.merit, self.decision)
        pool = np.vstack([self.decision, last.pool])
        rivals, self.regret = find_rivals(last.descent, merit, last.samples[:RIVALS], pool)
        self.history.rivals = rivals
        plausible = np.vstack([self.decision, rivals])
        box = self.region.known_box(last.belief)
        return optimal_design.informative(
            self.task, last.belief, merit, self.step.multipliers, plausible, box, rows
        )

    def _lacks_scale(self, last: Round) -> bool:
        """Whether a decision has no range, and neither the outcomes nor the cost suggest one."""
        if self.region.bounded[self.task.steered].all():
            return False
        if any(one.responds or one.is_local.any() for one in last.belief.posteriors):
            return False
        return self.step.missed or not self._edges_cost_more(last)

    def _edges_cost_more(self, last: Round) -> bool:
        """Whether every open edge of the region costs more than a hidden response could repay."""
        here, few = self.decision, last.descent.few
        outcomes = last.belief.response.outcomes(here[None], few)[0]
        each = self.task.cost.appraise(np.tile(here, (len(few), 1)), outcomes[:, None], np.ones(1))
        with np.errstate(invalid="ignore"):
            hidden = HIDDEN_ERRORS * each.costs.std() / np.sqrt(last.belief.rows)
            rises = last.merit(self.region.open_edges()) - last.merit(here[None])
        return bool(hidden > 0 and (rises > hidden).all())

    def _avoid_failures(self) -> None:
        """Learns where draws fail, and takes the decision out of there."""
        self.region.failures = FailureMap(self.task)
        moved = self.region.failures.working_sites(self.decision)[0]
        if (moved != self.decision).any():
            self.history.reject(self.decision)
            self.region.centre, self.step = moved, replace(self.step, decision=moved)

    def _accept_or_retreat(self, batch: list[Draws]) -> None:
        """Goes back to an earlier decision if the draws made at the two clearly favour it."""
        current = self.acceptance.measure(self.decision, batch)
        if current is None:
            return
        better = self.acceptance.clearly_better(current)
        if better is None or self.region.is_near(better.decision):
            return
        self.history.reject(self.decision)
        self.region.retreat(better.decision)
        self.step = replace(self.step, decision=better.decision)

    def _improve(self, final: bool) -> None:
        """Learns from all draws, and moves to the best decision that they support."""
        belief = self._learn()
        if self._is_biased(belief):
            self.region.narrow()
            belief = self._learn()
        now = self._begin_round(belief, final)
        if self.local_share > 0 and not final:
            now = self._jump_to_best_site(now)
        now.optimise()
        if final:
            refine_counts(now)
        now.choose()
        self.wanted = now.decision
        now.keep_to_working()
        if final:
            settle_counts(now)
            settle_events(now)
        self.step = now.step
        self.region.move(self.decision)
        self.history.visited.append(self.decision)
        cost = now.cautious_merit(self.decision[None])[0]
        self.score = Score(self.step.missed, float(cost))

    def _learn(self) -> Belief:
        task, posteriors = self.task, []
        for source, dataset in enumerate(task.datasets):
            earlier = None
            if self.round and dataset.has_columns_of(self.round.belief.datasets[source]):
                earlier = self.round.belief.posteriors[source]
            dataset.radius = self.region.reach[dataset.inputs]
            posteriors.append(learn(dataset, task.space, self.decision, dataset.radius, earlier))
            dataset.posterior = posteriors[-1]
        return Belief(task.datasets, posteriors, task.cost.restricted)

    def _is_biased(self, belief: Belief) -> bool:
        """Whether the fit misses the draws near the decision, in a way that changes the cost."""
        if self.round is None or not len(self.task.steered):
            return False
        merit = replace(self.round.merit, scenarios=self.round.descent.few, correction=None)
        weights = sensitivity(merit, self.step.multipliers, self.decision)
        return any(
            central_bias(posterior, weights[columns]) > BIAS_THRESHOLD
            for dataset, posterior, columns in belief.by_source()
            if is_steered(dataset)
        )

    def _begin_round(self, belief: Belief, final: bool) -> Round:
        self.round = Round(
            self.task, self.region, self.history, belief, self.step, self.regret, final
        )
        return self.round

    def _jump_to_best_site(self, now: Round) -> Round:
        """The round begun again at a site whose own draws beat the decision, or else `now`.

        It may lie anywhere in the whole box: narrowing doubts the fit, and not the draws.
        """
        merit = now.descent.corrected(now.merit, now.start)
        site = best_site(self.task, now.belief, merit, now.start)
        if site is None or not inside(site[None], self.region.box(whole=True))[0]:
            return now
        self.step = replace(self.step, decision=site)
        self.region.centre = site
        self.history.visited.append(site)
        return self._begin_round(self._learn(), final=False)
