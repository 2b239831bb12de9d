"""Estimates what a decision is worth: from draws held out there, or else from the posterior."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.modeling.evaluator import Sample
from als_cvx.response.belief import Belief, Scenarios, constant_source, has_enough, learn
from als_cvx.response.posterior import Posterior
from als_cvx.results.event_chances import EventChances
from als_cvx.results.measures import Measured, Measures
from als_cvx.results.result import Estimate
from als_cvx.task.dataset import Dataset

NUMBERS, SCENARIO_RANGE = 50_000, (200, 4000)  # outcomes in one set of scenarios, and its size
SAMPLES = 120  # from the posterior
WITH_RECOURSE = (64, 30)  # scenarios and samples, where each scenario takes a solve
SCENARIO_SETS = 5  # to go round, where one set is a sample of the draws
SLIGHT_REMAINDER = 0.01  # of the noise's variance: a fit still speaks for a point that far away

Fresh = Sequence[Array | None]  # each source's outcomes at a decision, drawn after it was chosen


class Valuation:
    """Values decisions of one model by the draws in `datasets`."""

    def __init__(
        self, compiled: CompiledModel, datasets: list[Dataset], rng: np.random.Generator
    ) -> None:
        self.compiled, self.datasets, self.rng = compiled, datasets, rng
        self.measures = Measures(compiled.model)
        affordable = int(np.clip(NUMBERS // compiled.model.outcomes.size, *SCENARIO_RANGE))
        self._scenarios, self._samples = (
            WITH_RECOURSE if compiled.model.has_recourse else (affordable, SAMPLES)
        )
        self._posteriors: dict[tuple[int, bytes], Posterior] = {}

    def belief(self, decision: Array, fresh: Fresh | None = None) -> Belief | None:
        """The posteriors around `decision`, or None if a source has too few draws.

        A source's `fresh` outcomes stand in for all its others.
        """
        datasets, posteriors = [], []
        for source, dataset in enumerate(self.datasets):
            key = (source, decision.tobytes())
            if fresh is not None and (outcomes := _usable(fresh[source])) is not None:
                dataset, posterior = constant_source(dataset, outcomes)
                posteriors.append(posterior)
            elif has_enough(dataset):
                if key not in self._posteriors:
                    self._posteriors[key] = self._learn(dataset, decision)
                posteriors.append(self._posteriors[key])
            else:
                return None
            datasets.append(dataset)
        return Belief(datasets, posteriors, self.compiled.cost.restricted)

    def measure(self, decision: Array, fresh: Fresh) -> Measured | None:
        """None if a source has too few draws, fresh or otherwise."""
        drawn = [some for some in map(_usable, fresh) if some is not None]
        if len(drawn) == len(fresh):
            count = min(map(len, drawn))
            outcomes = np.hstack([some[:count] for some in drawn])
            return self.measures.on_draws(self.compiled.evaluator.sample(decision, outcomes))
        belief = self.belief(decision, fresh)
        if belief is None:
            return None
        return self._measured(belief, *self._plausible_values(belief, decision[None]))

    def compare(self, decision: Array, start: Array) -> tuple[Measured, Estimate] | None:
        """The measures of `decision` and its gain over `start`, by the posterior around it.

        The errors at the two then partly cancel, and wholly where they are the same decision.
        None if that posterior does not speak for `start`.
        """
        belief = self.belief(decision)
        if belief is None:
            return None
        for dataset, posterior in zip(belief.datasets, belief.posteriors, strict=True):
            if not posterior.speaks_for(dataset.locate(start), SLIGHT_REMAINDER):
                return None
        sample, values, errors = self._plausible_values(belief, np.array([decision, start]))
        if not np.isfinite(values[1, 0]):  # the start may lie where the cost is undefined
            return None
        gain = float(self.compiled.cost.sign * (values[1, 0] - values[0, 0])) + 0.0
        error = _standard(errors[:, 1, :1] - errors[:, 0, :1])[0]
        margin = float(special.stdtrit(self._samples, 0.975) * error)
        measured = self._measured(belief, sample, values, errors)
        return measured, Estimate(gain, (gain - margin, gain + margin))

    def _measured(self, belief: Belief, sample: Sample, values: Array, errors: Array) -> Measured:
        """Of the first of the decisions that were valued."""
        rows = min(int(posterior.seen.sum(axis=0).min()) for posterior in belief.posteriors)
        return Measured(values[0], _standard(errors[:, 0]), self._samples, sample, rows, False)

    def _learn(self, dataset: Dataset, decision: Array) -> Posterior:
        space = self.compiled.feasible
        radius = space.units(decision)[dataset.inputs] if dataset.radius is None else dataset.radius
        last = dataset.posterior
        is_near = last is not None and last.speaks_for(dataset.locate(decision), np.inf)
        if dataset.live and not is_near:  # the draws near it may all be from another time
            radius = np.maximum(radius, space.units(decision)[dataset.inputs])
        # Not begun from the last fit, so that a reopened run gives the same report.
        return learn(dataset, space, decision, radius)

    def _plausible_values(self, belief: Belief, decisions: Array) -> tuple[Sample, Array, Array]:
        """The first decision's sample, each one's measures, and how samples of those stray."""
        rng = self.rng
        count = SCENARIO_SETS if belief.rows > self._scenarios else 1
        sets = [belief.scenarios(self._scenarios, rng) for _ in range(count)]
        outcomes = belief.response.outcomes(decisions, sets[0])
        chances = [EventChances(self.compiled, belief, one, rng) for one in decisions]
        samples = self._evaluate(belief, chances, outcomes, sets[0], None)
        values = np.array([self.measures.of(sample) for sample in samples])
        self.measures.require_finite(samples[0], values[0])
        misfit, plausible = np.hypot(belief.roughness(decisions), belief.bias(decisions)), []
        for index in range(self._samples):
            scenarios = belief.resampled(sets[index % count], rng)
            moments = belief.sample(rng).moments(decisions)
            moments[0] += misfit * rng.standard_normal(misfit.shape[1])
            outcomes = belief.response.carry(moments, scenarios)
            others = self._evaluate(belief, chances, outcomes, scenarios, chances[0].draw_seed())
            plausible.append([self.measures.of(sample) for sample in others])
        with np.errstate(invalid="ignore"):
            return samples[0], values, np.array(plausible) - values

    def _evaluate(
        self,
        belief: Belief,
        chances: list[EventChances],
        outcomes: Array,
        scenarios: Scenarios,
        seed: int | None,
    ) -> list[Sample]:
        """A sample for the decision of each of the `chances`."""
        evaluator, samples = self.compiled.evaluator, []
        for own, rows in zip(chances, evaluator.within_signs(outcomes), strict=True):
            decision, known = own.decision, own(rows, scenarios.weights, seed)
            sample = evaluator.sample(decision, rows, scenarios.weights)
            sample.chances = known
            if not np.isfinite(self.measures.of(sample)).all():
                # A carried outcome can leave the cost's domain where no real one ever did.
                sample = evaluator.sample(decision, rows.clip(*belief.extent), scenarios.weights)
                sample.chances = known
            samples.append(sample)
        return samples


def _usable(outcomes: Array | None) -> Array | None:
    return outcomes if outcomes is not None and len(outcomes) >= 2 else None


def _standard(errors: Array) -> Array:
    """For each column, the standard error that gives the same 95% range as these `errors`."""
    sizes = [np.abs(column[np.isfinite(column)]) for column in errors.T]
    ranges = [
        np.quantile(size, 0.95, method="weibull") if len(size) > 1 else np.inf for size in sizes
    ]
    return np.array(ranges) / special.ndtri(0.975)
