"""One run of `Auto` from one start: it draws, learns and moves its trust region, round by round."""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.decisions.optima import sample_optima
from als_cvx.decisions.samples import sampled_merits
from als_cvx.methods.auto.acquisition import Acquisition, Information, Question
from als_cvx.methods.auto.contrasts import sensitivity
from als_cvx.methods.auto.count_steps import refine_counts, settle_counts
from als_cvx.methods.auto.design import design
from als_cvx.methods.auto.event_steps import settle_events
from als_cvx.methods.auto.pool import Memory
from als_cvx.methods.auto.round import Round
from als_cvx.methods.auto.sites import is_steered
from als_cvx.methods.auto.space_filling import is_silent, space_filling
from als_cvx.methods.auto.trust_region import TrustRegion
from als_cvx.methods.interface import Iterate, Request
from als_cvx.response.belief import Belief
from als_cvx.response.learning import has_enough, learn
from als_cvx.task.dataset import Draws
from als_cvx.task.interface import Step, Task

BIASED = 3.0  # a t statistic of the residuals near the incumbent
HIDDEN_ERRORS = 10.0  # of the mean cost: a larger change across the region would have shown
SETTLED_MOVE = 2e-3  # of each range
SETTLED_GAIN = 0.05  # of the cost's posterior standard deviation


class Score(NamedTuple):
    """Ranks paths: those that meet the random constraints come first, and then the cheaper."""

    missed: bool
    cost: float  # with a charge for its uncertainty


class Path:
    """`step` holds the incumbent. The trust region may span `extent` of each range."""

    def __init__(
        self, task: Task, start: Array, extent: float, acquisition: type[Acquisition] = Information
    ) -> None:
        self.task, self.acquisition = task, acquisition
        first_radius = acquisition.first_radius if (task.starts or 1) == 1 else 1.0
        self.region = TrustRegion.around(task, start, extent, first_radius)
        self.failures, self.memory = FailureMap(task), Memory(start)
        self.step = Step(start, np.nan, False, np.zeros(len(task.cost.equalities)))
        self.wanted = start  # where the latest round would have gone, if draws never failed
        self.round: Round | None = None  # the latest
        self._score: Score | None = None  # of that round, once it is asked for
        self.regret = 0.0  # the rivals' median gain over the incumbent

    @property
    def decision(self) -> Array:
        return self.step.decision

    @property
    def score(self) -> Score:
        if self.round is None:
            return Score(missed=True, cost=np.inf)
        if self._score is None:
            self._score = Score(
                self.step.missed, float(self.round.cautious(self.decision[None])[0])
            )
        return self._score

    @property
    def is_settled(self) -> bool:
        """Whether the latest round hardly moved, or gained far less than the draws can show."""
        if self.round is None or (self.region.last_move <= SETTLED_MOVE * self.region.unit).all():
            return True
        before, after = self.round.merit(np.array([self.round.start, self.decision]))
        return bool(abs(before - after) <= SETTLED_GAIN * self.round.doubt(self.decision[None])[0])

    def advance(
        self, rows: int, leader: "Path | None" = None, final: bool = False
    ) -> Generator[Request | Iterate, list[Draws], None]:
        """One round on about `rows` new draws. A run that ends now returns `leader`'s decision."""
        self._avoid_failures()
        if rows := self.task.in_batches(rows):
            yield self._request(rows)
            self._avoid_failures()
        if all(map(has_enough, self.task.datasets)):
            now = self._improve(final)
            ahead = now if leader is None or leader.round is None else leader.round
            yield Iterate(
                self.decision,
                self.step.value,
                (leader or self).decision,
                self.step.missed,
                ahead.belief.radius,
                ahead.belief,
                ahead.forgone,
            )

    def _request(self, rows: int) -> Request:
        task, last = self.task, self.round
        if not any(map(is_steered, task.datasets)):
            here = task.space.project(self.decision[None], task.steered)
            return Request(np.tile(here, (rows, 1)))
        if last is None:
            request = space_filling(task, self.decision, self.region.reach, rows)
        elif self.acquisition.checks_earlier_data and not task.pace.spent:
            near = np.minimum(self.region.reach, self.acquisition.first_radius * self.region.unit)
            request = self.acquisition.explore(last, near, rows)
        elif any(map(is_silent, task.datasets)) or self._lacks_scale(last):
            self.region = self.region.widened()
            request = self.acquisition.explore(last, self.region.reach, rows)
        else:
            request = self._request_against_rivals(last, rows)
        self.memory.add_sites(request.decisions)
        probes = self.failures.probes(rows, self.decision, self.wanted, self.region.reach)
        kept = request.decisions[: rows - len(probes)]
        return Request(np.vstack([kept, probes]), min(request.pairs, len(kept) // 2))

    def _request_against_rivals(self, last: Round, rows: int) -> Request:
        """Finds new rivals, and the draws that best tell them from the incumbent."""
        samples = last.samples(self.acquisition.rivals)
        merits = sampled_merits(last.belief, last.quick, samples, self.decision)
        pool = np.vstack([self.decision, last.pool])
        self.memory.rivals, gains = sample_optima(last.descent, merits, pool, steps=1)
        self.regret = float(np.median(gains))
        box = last.belief.within(self.failures.box(self.region.centre, self.region.reach))
        question = Question(
            last, samples, np.vstack([self.decision, self.memory.rivals]), box, rows
        )
        request = design(question, self.acquisition(question))
        self.region = self.acquisition.next_region(self.region, question, request.decisions)
        return request

    def _lacks_scale(self, last: Round) -> bool:
        """Whether a decision has no range, and neither the outcomes nor the cost suggest one."""
        if self.task.bounded[self.task.steered].all():
            return False
        if last.belief.local_share or any(one.responds for one in last.belief.posteriors):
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
        """Learns where draws fail, and takes the incumbent out of there."""
        self.failures = FailureMap(self.task)
        moved = self.failures.working_sites(self.decision)[0]
        if (moved != self.decision).any():
            self.memory.reject(self.decision)
            self.step = replace(self.step, decision=moved)
            self.region = replace(self.region, centre=moved)
        if self.round is not None:
            self.round.step, self.round.failures = self.step, self.failures

    def _improve(self, final: bool) -> Round:
        """Learns from all draws, and moves to the best decision that they support."""
        belief = self._learn()
        if self._is_biased(belief):
            box = self.failures.box(self.region.centre, self.region.reach)
            self.region = self.region.narrowed(box)
            belief = self._learn()
        now = Round(self.region, self.failures, self.memory, belief, self.step, self.regret, final)
        self.round, self._score = now, None
        now.optimise()
        if final:
            refine_counts(now)
        now.choose()
        self.wanted = now.decision
        now.keep_to_working()
        if final:
            settle_counts(now)
            settle_events(now)
        self.step, self.region = now.step, now.region.after_step(now.decision)
        self.memory.visited.append(self.decision)
        return now

    def _learn(self) -> Belief:
        task, reach = self.task, self.region.reach
        warm = self.round.belief.fits(task.datasets) if self.round else [None] * len(task.datasets)
        posteriors = [
            learn(dataset, task.space, self.decision, reach, earlier)
            for dataset, earlier in zip(task.datasets, warm, strict=True)
        ]
        return Belief(task.datasets, posteriors, task.cost.restricted, reach)

    def _is_biased(self, belief: Belief) -> bool:
        """Whether the fit misses the draws near the incumbent, in a way that changes the cost."""
        if self.round is None or not len(self.task.steered):
            return False
        weights = sensitivity(self.round.quick, self.step.multipliers, self.decision)
        return any(
            posterior.central_bias(weights[columns]) > BIASED
            for dataset, posterior, columns in belief.by_source()
            if is_steered(dataset)
        )
