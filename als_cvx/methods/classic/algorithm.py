"""The paper's Algorithm 1, with the user's own settings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from numbers import Real
from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError, require_choice, require_count
from als_cvx.methods.classic.estimators.base import Estimator
from als_cvx.methods.classic.estimators.local_polynomial import LocalLinear, LocalPolynomial
from als_cvx.methods.classic.location_scale import LocationScale
from als_cvx.methods.classic.output import Output, Rule, sampling_weights
from als_cvx.methods.classic.schedules import Schedule, count_at, value_at
from als_cvx.methods.dataset import Dataset, Draws
from als_cvx.methods.interface import Iterate, Method, Request, Search, Task
from als_cvx.methods.local_model import LocalModel, joined

DATA_ITERATIONS = 200  # with fixed data, no budget ends the run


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
        for dataset in task.datasets:
            self._estimator(dataset, 1)
        first = self._rows(task, 0)
        if self.iterations is None:
            return first, None
        if callable(self.scenarios) or callable(self.samples):
            return first, sum(self._rows(task, t) for t in range(self.iterations))
        return first, first * self.iterations

    def search(self, task: Task) -> Search:
        weights = self._theorem_weights(self._iterations(task))
        decision, unit = task.start, task.space.units(task.start)
        # With a generator of its own, the rule does not change the path that it chooses from.
        output = Output(self.output, decision, task.rng.spawn(1)[0])
        fixed = {
            i: LocationScale.learn_with_noise(
                self._estimator(dataset, 1),
                dataset.draws.points,
                dataset.draws.outcomes,
                self.varying,
            )
            for i, dataset in enumerate(task.datasets)
            if dataset.oracle == "fixed"
        }
        first_samples, planned = self._counts(0)[1], 0
        for t in self._iterations(task):
            scenarios, samples = self._counts(t)
            if samples != planned:
                estimators = [self._estimator(f, samples / first_samples) for f in task.datasets]
                radius, planned = _radius(task, estimators, unit, samples), samples
            reply = []
            if task.drawing:
                reply = yield Request(_design(task, decision, radius, scenarios, samples))
            local = self._local_model(task, decision, estimators, reply, fixed, scenarios)
            if local is None:
                continue
            alpha = value_at("alpha", self.alpha, t)
            step = task.subproblem.step(decision, local, alpha)
            # With a constant ρ, both it and τ cancel from equation 15.
            weight = 1 / alpha if weights is None else weights[t]
            best, decision = output.after_step(decision, step.decision, weight), step.decision
            yield Iterate(decision, step.value, best, step.missed)
        return "budget_spent"

    def _counts(self, t: int) -> tuple[int, int]:
        return count_at("scenarios", self.scenarios, t), count_at("samples", self.samples, t)

    def _rows(self, task: Task, t: int) -> int:
        scenarios, samples = self._counts(t)
        if samples <= task.dimension:
            raise OptionError(
                f"samples is {samples} at iteration {t}, which cannot fix a slope in "
                f"{task.dimension} dimensions. Use at least {task.dimension + 1}."
            )
        return (scenarios + samples * (task.dimension > 0)) * task.drawing

    def _iterations(self, task: Task) -> Iterator[int]:
        """Those still to run that the budget pays for."""
        most = self.iterations or (np.inf if task.drawing else DATA_ITERATIONS)
        left = task.budget
        for t in count(task.first_iteration):
            if t >= most or (task.drawing and (left := left - self._rows(task, t)) < 0):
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
        widths = given.widths(len(dataset.coordinates) + len(dataset.context))
        if widths is None:
            return given
        own, context = np.split(widths, [len(dataset.coordinates)])
        widths = np.concatenate([dataset.free(own[None])[0], context])
        shrinkage = given.shrinkage(growth, len(widths) * (dataset.oracle != "adaptive"))
        return LocalPolynomial(given.degree, widths * shrinkage)

    def _local_model(
        self,
        task: Task,
        decision: Array,
        estimators: list[Estimator],
        reply: list[Draws],
        fixed: dict[int, tuple[LocationScale, Array]],
        scenarios: int,
    ) -> LocalModel | None:
        """The learning step, or None if too many of the outcomes were reported missing."""
        parts = []
        for i, dataset in enumerate(task.datasets):
            if i in fixed:
                fit, pool = fixed[i]
                noise = pool[task.rng.integers(len(pool), size=scenarios)]
            else:
                residual = reply[i][reply[i].rows < scenarios]
                samples = reply[i][reply[i].rows >= scenarios] if len(dataset.inputs) else residual
                if not len(residual) or len(samples) <= len(dataset.inputs):
                    return None
                fit = LocationScale.learn(
                    estimators[i], samples.points, samples.outcomes, self.varying
                )
                noise = fit.noise(residual.points, residual.outcomes)
            parts.append(dataset.embed(fit.local_model(dataset.locate(decision), noise)))
        return joined(parts)


def _radius(task: Task, estimators: list[Estimator], unit: Array, samples: int) -> Array:
    """How far from the iterate to draw: the bandwidth, or else a length with its rate in n."""
    radius = unit / 4 * samples ** (-1 / 6)
    for dataset, estimator in zip(task.datasets, estimators, strict=True):
        if dataset.oracle != "adaptive" or not len(dataset.inputs):
            continue
        if isinstance(estimator, LocalPolynomial) and estimator.bandwidth != "auto":
            widths = np.array(estimator.bandwidth)
            radius[dataset.coordinates] = widths.mean()  # for those that are tied to the free ones
            radius[dataset.inputs] = widths
        dataset.radius = radius[dataset.inputs]
    return radius


def _design(task: Task, at: Array, radius: Array, scenarios: int, samples: int) -> Array:
    """Section 3.2.1's points: those of W at the iterate, then those of S uniformly around it."""
    shape = (samples * (task.dimension > 0), len(task.steered))
    around = task.scatter(at, radius, task.rng.uniform(-1, 1, shape))
    here = task.space.project(at[None], task.steered)
    return np.vstack([np.repeat(here, scenarios, axis=0), around])
