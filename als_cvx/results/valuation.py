"""Estimates what a decision is worth: from draws held out there, or else from the posterior."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.decisions.events import with_chances
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.samples import World, cost_samples, draw_samples, quantile_deviation
from als_cvx.methods.interface import Iterate
from als_cvx.response.belief import Belief, Scenarios, constant_source
from als_cvx.response.learning import has_enough, learn
from als_cvx.response.posterior import Posterior
from als_cvx.results.measures import ExactCost, Measured, Measures
from als_cvx.results.result import Estimate
from als_cvx.task.dataset import Dataset
from als_cvx.task.interface import Task

NUMBERS, SCENARIO_RANGE = 50_000, (200, 4000)  # outcomes in one set of scenarios, and its size
SAMPLES = 120  # from the posterior
WITH_RECOURSE = (64, 30)  # scenarios and samples, where each scenario takes a solve
SCENARIO_SETS = 5  # to go round, where one set is a sample of the draws
SLIGHT_REMAINDER = 0.01  # of the noise's variance: a fit still speaks for a point that far away
COVERAGE = 0.95

Fresh = Sequence[Array | None]  # each source's outcomes at a decision, drawn after it was chosen


@dataclass(frozen=True)
class Ensemble:
    """The samples and the scenarios behind all that a report says of one belief."""

    belief: Belief
    samples: list[World]
    scenarios: Scenarios
    others: list[Scenarios]

    def margins(self, plausible: Array, believed: Array) -> Array:
        """Half the width of a 95% interval, from a value under each sample."""
        factor = special.stdtrit(len(self.samples), (1 + COVERAGE) / 2)
        return np.asarray(factor * quantile_deviation(plausible, believed, COVERAGE))


class Valuation:
    """Values decisions by the draws in `datasets`, which a method `last` relied on as it says.

    No result depends on what was asked before.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        datasets: list[Dataset],
        seed: tuple[int, ...],
        last: Iterate | None = None,
    ) -> None:
        self.compiled, self.datasets, self.seed, self.last = compiled, datasets, seed, last
        self.measures = Measures(compiled.model)
        self._posteriors: dict[tuple[int, bytes], Posterior] = {}

    def on(self, fork: CompiledModel) -> "Valuation":
        """The same, with the posteriors that it has, on a fork of its model."""
        moved = copy(self)
        moved.compiled = fork
        return moved

    def belief(self, decision: Array, fresh: Fresh | None = None) -> Belief | None:
        """The posteriors around `decision`, or None if a source has too few draws.

        A source's `fresh` outcomes stand in for all its others.
        """
        datasets, posteriors = [], []
        radius = None if self.last is None else self.last.radius
        radius = self.compiled.feasible.units(decision) if radius is None else radius
        for source, dataset in enumerate(self.datasets):
            key = (source, decision.tobytes())
            if fresh is not None and (outcomes := _usable(fresh[source])) is not None:
                dataset, posterior = constant_source(dataset, outcomes)
                posteriors.append(posterior)
            elif has_enough(dataset):
                if key not in self._posteriors:
                    self._posteriors[key] = self._learn(source, decision, radius)
                posteriors.append(self._posteriors[key])
            else:
                return None
            datasets.append(dataset)
        return Belief(datasets, posteriors, self.compiled.cost.restricted, radius)

    def with_chances(self, task: Task, decision: Array) -> Belief:
        """The belief for steps from `decision`. There must be enough draws."""
        belief = self.belief(decision)
        assert belief is not None
        return with_chances(task.cost, task.space, belief, decision, task.rng)

    def ensemble(self, belief: Belief) -> Ensemble:
        model, rng = self.compiled.model, np.random.default_rng(self.seed)
        affordable = int(np.clip(NUMBERS // model.outcomes.size, *SCENARIO_RANGE))
        size, count = WITH_RECOURSE if model.has_recourse else (affordable, SAMPLES)
        sets = [
            belief.scenarios(size, rng) for _ in range(SCENARIO_SETS if belief.rows > size else 1)
        ]
        return Ensemble(belief, draw_samples(belief, count, rng), sets[0], sets[1:])

    def measure(self, decision: Array, fresh: Fresh) -> Measured | None:
        """None if a source has too few draws, fresh or otherwise."""
        drawn = [some for some in map(_usable, fresh) if some is not None]
        if len(drawn) == len(fresh):
            count = min(map(len, drawn))
            outcomes = np.hstack([some[:count] for some in drawn])
            return self.measures.on_draws(self.compiled.evaluator.sample(decision, outcomes))
        belief = self.belief(decision, fresh)
        return None if belief is None else self._measured(self.ensemble(belief), decision)[0]

    def compare(self, decision: Array, start: Array) -> tuple[Measured, Estimate] | None:
        """The measures of `decision` and its gain over `start`, by the posterior around it.

        The errors at the two then partly cancel, and wholly where they are the same decision.
        None if that posterior does not speak for `start`.
        """
        belief = self.belief(decision)
        if belief is None:
            return None
        for dataset, posterior, _ in belief.by_source():
            if not posterior.speaks_for(dataset.locate(start), SLIGHT_REMAINDER):
                return None
        ensemble = self.ensemble(belief)
        after, plausible_after = self._measured(ensemble, decision)
        before, plausible_before = self._measured(ensemble, start, must_be_finite=False)
        fall = before.values[0] - after.values[0]
        if not np.isfinite(fall):  # the start may lie where the cost is undefined
            return None
        with np.errstate(invalid="ignore"):
            margin = float(ensemble.margins(plausible_before - plausible_after, fall))
        gain = float(self.compiled.cost.sign * fall) + 0.0
        return after, Estimate(gain, (gain - margin, gain + margin))

    def _measured(
        self, ensemble: Ensemble, decision: Array, must_be_finite: bool = True
    ) -> tuple[Measured, Array]:
        """Also the objective under each sample."""
        belief, scenarios, here = ensemble.belief, ensemble.scenarios, decision[None]
        cost = ExactCost(self.compiled, self.measures, belief, decision, self.seed)
        merit = Merit(cost, cost.response, scenarios, np.zeros(0), np.zeros(0))
        outcomes = cost.response.outcomes(here, scenarios)[0]
        sample, values = cost.measured(outcomes, scenarios.weights, cost.response.chances(here))
        if must_be_finite:
            self.measures.require_finite(sample, values)
        plausible = cost_samples(belief, merit, ensemble.samples, here, ensemble.others).statistics
        errors = quantile_deviation(plausible[:, 0], values, COVERAGE)
        rows = min(int(posterior.seen.sum(axis=0).min()) for posterior in belief.posteriors)
        return Measured(values, errors, len(plausible), sample, rows, False), plausible[:, 0, 0]

    def _learn(self, source: int, decision: Array, radius: Array) -> Posterior:
        dataset, space = self.datasets[source], self.compiled.feasible
        belief = None if self.last is None else self.last.belief
        last = None if belief is None else belief.fits(self.datasets)[source]
        is_near = last is not None and last.speaks_for(dataset.locate(decision), np.inf)
        if dataset.live and not is_near:  # the draws near it may all be from another time
            radius = np.maximum(radius, space.units(decision))
        # Not begun from the last fit, so that a reopened run gives the same report.
        return learn(dataset, space, decision, radius)


def _usable(outcomes: Array | None) -> Array | None:
    return outcomes if outcomes is not None and len(outcomes) >= 2 else None
