"""The paper's Algorithm 1, with the user's own settings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from numbers import Real
from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError, require_choice, require_count
from als_cvx.methods.classic.design import design_points, design_radius, regressors
from als_cvx.methods.classic.estimators.base import Estimator
from als_cvx.methods.classic.estimators.local_polynomial import LocalLinear, LocalPolynomial
from als_cvx.methods.classic.location_scale import LocationScale
from als_cvx.methods.classic.output import Output, Rule, sampling_weights
from als_cvx.methods.classic.schedules import Schedule, count_at, value_at
from als_cvx.methods.interface import Iterate, Method, Request, Search
from als_cvx.task.dataset import Dataset, Draws
from als_cvx.task.interface import Task
from als_cvx.task.local_model import LocalModel, joined

DATA_ITERATIONS = 200  # with fixed data, no budget ends the run

# For each fixed data set, by its position: its one fit, and its rows of noise.
FixedFits = dict[int, tuple[LocationScale, Array]]


@dataclass(frozen=True, kw_only=True)
class Classic(Method):
    """The paper's algorithm, in the user's own units.

    Parameters
    ----------
    alpha, scenarios, samples
        The paper's α, m and n: a number, a `Power`, or a function of the iteration.
        With fixed data every row is a sample, whatever `samples` is.
    iterations
        The most steps to take. By default, as many as the budget pays for, or 200 on fixed data.
    estimator
        Learns the mean, the spread and their slopes. A numeric bandwidth holds at the first
        iteration's n, and shrinks at the paper's rate as n grows.
    noise
        "constant", or "varying" if the decision moves the spread too.
    output
        The "last" iterate, the "average" of the last half of them, or one "sampled" with
        Theorem 2's probabilities.
    tau, rho
        Theorem 2's modulus of weak convexity and envelope schedule. With them, "sampled"
        refuses schedules that the theorem does not cover. Without, it takes ρ to be constant.
    """

    alpha: Schedule
    scenarios: Schedule
    samples: Schedule = 10
    iterations: int | None = None
    estimator: Estimator = field(default_factory=LocalLinear)
    noise: Literal["constant", "varying"] = "constant"
    output: Rule = "last"
    tau: float | None = None
    rho: Schedule | None = None

    def __post_init__(self) -> None:
        value_at("alpha", self.alpha, 0)
        self._counts(0)
        require_choice("noise", self.noise, ("constant", "varying"))
        require_choice("output", self.output, ("last", "average", "sampled"))
        if hasattr(self.estimator, "get_params") and hasattr(self.estimator, "predict"):
            raise OptionError(f"Wrap a scikit-learn model: Regressor({self.estimator!r}).")
        if isinstance(self.estimator, type) or not isinstance(self.estimator, Estimator):
            raise OptionError(
                f"estimator must be an object such as LocalLinear(), not {self.estimator!r}."
            )
        if (self.tau is None) != (self.rho is None):
            raise OptionError("Theorem 2 needs both tau and rho. Give both, or neither.")
        if self.rho is not None:
            value_at("rho", self.rho, 0)
            if not (isinstance(self.tau, Real) and 0 <= float(self.tau) < np.inf):
                raise OptionError(f"tau must be a number of at least 0, not {self.tau!r}.")
        if self.iterations is not None:
            object.__setattr__(self, "iterations", require_count("iterations", self.iterations))
            self._theorem_weights(iter(range(self.iterations)))

    @property
    def varying(self) -> bool:
        return self.noise == "varying"

    def envelope_weight(self, iterations: int) -> float:
        if self.rho is not None:
            return value_at("rho", self.rho, iterations)
        return value_at("alpha", self.alpha, 0)

    def budgets(self, task: Task) -> tuple[int, int | None]:
        if task.starts not in (None, 1):
            raise OptionError("starts= needs Auto. With Classic, solve once from each start.")
        if any(task.space.lattice.discrete[dataset.free].any() for dataset in task.datasets):
            raise OptionError(
                "Classic learns a slope from draws close to the decision, so it cannot take an "
                "integer, boolean or menu decision that moves an outcome. Use the default method."
            )
        if any(event.level is None for event in task.cost.events):
            raise OptionError(
                "Classic takes a Probability only as Probability(a <= b) >= level. Write it so, "
                "or use the default method."
            )
        for dataset in task.datasets:
            self._estimator(dataset, growth=1)  # refuses a bandwidth of the wrong length
        first = self._rows(task, 0)
        if self.iterations is None:
            return first, None
        if callable(self.scenarios) or callable(self.samples):
            return first, sum(self._rows(task, t) for t in range(self.iterations))
        return first, first * self.iterations

    def first_scenarios(self, task: Task) -> int:
        return self._counts(0)[0]

    def search(self, task: Task) -> Search:
        """Algorithm 1."""
        weights = self._theorem_weights(self._iterations(task))
        decision, unit = task.start, task.space.units(task.start)
        # With a generator of its own, the rule does not change the path that it chooses from.
        output = Output(self.output, decision, task.rng.spawn(1)[0])
        fixed = self._fit_fixed_data(task)
        _, first_samples = self._counts(0)
        last_samples = 0
        for t in self._iterations(task):
            scenarios, samples = self._counts(t)
            if samples != last_samples:
                growth = samples / first_samples
                estimators = [self._estimator(dataset, growth) for dataset in task.datasets]
                radius = design_radius(task, estimators, unit, samples)
                last_samples = samples

            # Simulation.
            reply = []
            if task.drawing:
                reply = yield Request(design_points(task, decision, radius, scenarios, samples))

            # Learning.
            local = self._local_model(task, decision, growth, reply, fixed, scenarios)
            if local is None:
                continue

            # Optimisation: the next iterate minimises the surrogate of equation 8.
            alpha = value_at("alpha", self.alpha, t)
            step = task.subproblem.step(decision, local, alpha)

            # With a constant ρ, both it and τ cancel from equation 15.
            weight = 1 / alpha if weights is None else weights[t]
            best = output.after_step(decision, step.decision, weight)
            decision = step.decision
            yield Iterate(decision, step.value, best, step.missed, radius)
        return "budget_spent"

    def _fit_fixed_data(self, task: Task) -> FixedFits:
        fits = {}
        for i, dataset in enumerate(task.datasets):
            if dataset.oracle == "fixed":
                estimator, draws = self._estimator(dataset, growth=1), dataset.draws
                fits[i] = LocationScale.learn_with_noise(
                    estimator, draws.points, draws.outcomes, self.varying
                )
        return fits

    def _counts(self, t: int) -> tuple[int, int]:
        return count_at("scenarios", self.scenarios, t), count_at("samples", self.samples, t)

    def _rows(self, task: Task, t: int) -> int:
        """The draws that iteration `t` pays for."""
        scenarios, samples = self._counts(t)
        dimension = regressors(task)
        if samples <= dimension:
            raise OptionError(
                f"samples is {samples} at iteration {t}, which cannot fix a slope in "
                f"{dimension} dimensions. Use at least {dimension + 1}."
            )
        if not task.drawing:
            return 0
        return scenarios + samples if dimension > 0 else scenarios

    def _iterations(self, task: Task) -> Iterator[int]:
        """Those still to run that the budget pays for."""
        most = self.iterations or (np.inf if task.drawing else DATA_ITERATIONS)
        left = task.budget
        for t in count(task.first_iteration):
            if t >= most:
                return
            if task.drawing:
                left -= self._rows(task, t)
                if left < 0:
                    return
            yield t

    def _theorem_weights(self, iterations: Iterator[int]) -> Array | None:
        """Equation 15's weights up to the last of `iterations`, if they rest on τ and ρ."""
        if self.output != "sampled" or self.rho is None or self.tau is None:
            return None
        steps = max(iterations, default=0) + 1
        alpha = np.array([value_at("alpha", self.alpha, t) for t in range(steps)])
        rho = np.array([value_at("rho", self.rho, t) for t in range(steps + 1)])
        return sampling_weights(alpha, rho, self.tau)

    def _estimator(self, dataset: Dataset, growth: float) -> Estimator:
        """With any given bandwidth shrunk to suit `growth` times the first iteration's samples."""
        given = self.estimator
        if not (isinstance(given, LocalPolynomial) and len(dataset.inputs)):
            return given
        features = len(dataset.context) if dataset.oracle == "fixed" else 0
        widths = given.widths(len(dataset.coordinates) + features)
        if widths is None:
            return given
        own, context = np.split(widths, [len(dataset.coordinates)])
        widths = np.concatenate([dataset.select(own[None])[0], context])
        # Adaptive draws close in with the bandwidth, so the dimension drops out: proposition 5.
        dimension = 0 if dataset.oracle == "adaptive" else len(widths)
        shrinkage = given.shrinkage(growth, dimension)
        return LocalPolynomial(given.degree, widths * shrinkage)

    def _local_model(
        self,
        task: Task,
        decision: Array,
        growth: float,
        reply: list[Draws],
        fixed: FixedFits,
        scenarios: int,
    ) -> LocalModel | None:
        """The learning step, or None if too many of the outcomes were reported missing."""
        parts = []
        for i, dataset in enumerate(task.datasets):
            if i in fixed:
                fit, pool = fixed[i]
                noise = pool[task.rng.integers(len(pool), size=scenarios)]
                at = dataset.locate(decision)
            else:
                dataset = dataset.of_batch(reply[i][reply[i].complete])
                draws, estimator = dataset.draws, self._estimator(dataset, growth)
                residual = draws[draws.rows < scenarios]  # the set W
                samples = draws[draws.rows >= scenarios]  # the set S
                if not len(dataset.free):
                    samples = residual
                if not len(residual) or len(samples) <= len(dataset.inputs):
                    return None
                fit = LocationScale.learn(estimator, samples.points, samples.outcomes, self.varying)
                noise = fit.noise(residual.points, residual.outcomes)
                at = decision[dataset.inputs]
            parts.append(dataset.embed(fit.local_model(at, noise)))
        return joined(parts)
