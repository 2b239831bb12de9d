"""The paper's Algorithm 1, with the user's own settings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from numbers import Real
from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError, require_choice, require_count
from als_cvx.estimators.base import Estimator
from als_cvx.estimators.local_model import LocalModel, joined
from als_cvx.estimators.local_polynomial import LocalLinear, LocalPolynomial
from als_cvx.estimators.location_scale import LocationScale
from als_cvx.methods.feed import Draws, Feed
from als_cvx.methods.output import Output, Rule, sampling_weights
from als_cvx.methods.schedules import Schedule, count_at, value_at
from als_cvx.methods.setting import Iterate, Method, Request, Search, Setting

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

    def budgets(self, setting: Setting) -> tuple[int, int | None]:
        if setting.starts not in (None, 1):
            raise OptionError("starts= needs Auto. With Classic, solve once from each start.")
        for feed in setting.feeds:
            self._estimator(feed, 1)
        first = self._rows(setting, 0)
        if self.iterations is None:
            return first, None
        if callable(self.scenarios) or callable(self.samples):
            return first, sum(self._rows(setting, t) for t in range(self.iterations))
        return first, first * self.iterations

    def search(self, setting: Setting) -> Search:
        weights = self._theorem_weights(self._iterations(setting))
        decision, unit = setting.start, setting.space.units(setting.start)
        # With a generator of its own, the rule does not change the path that it chooses from.
        output = Output(self.output, decision, setting.rng.spawn(1)[0])
        fixed = {
            i: LocationScale.learn_with_noise(
                self._estimator(feed, 1), feed.draws.points, feed.draws.outcomes, self.varying
            )
            for i, feed in enumerate(setting.feeds)
            if feed.oracle == "fixed"
        }
        first_samples, planned = self._counts(0)[1], 0
        for t in self._iterations(setting):
            scenarios, samples = self._counts(t)
            if samples != planned:
                estimators = [self._estimator(f, samples / first_samples) for f in setting.feeds]
                radius, planned = _radius(setting, estimators, unit, samples), samples
            reply = []
            if setting.drawing:
                reply = yield Request(_design(setting, decision, radius, scenarios, samples))
            local = self._local_model(setting, decision, estimators, reply, fixed, scenarios)
            if local is None:
                continue
            alpha = value_at("alpha", self.alpha, t)
            step = setting.cost.step(decision, local, alpha)
            # With a constant ρ, both it and τ cancel from equation 15.
            weight = 1 / alpha if weights is None else weights[t]
            best, decision = output.after_step(decision, step.decision, weight), step.decision
            yield Iterate(decision, step.value, best, step.missed)
        return "budget_spent"

    def _counts(self, t: int) -> tuple[int, int]:
        return count_at("scenarios", self.scenarios, t), count_at("samples", self.samples, t)

    def _rows(self, setting: Setting, t: int) -> int:
        scenarios, samples = self._counts(t)
        if samples <= setting.dimension:
            raise OptionError(
                f"samples is {samples} at iteration {t}, which cannot fix a slope in "
                f"{setting.dimension} dimensions. Use at least {setting.dimension + 1}."
            )
        return (scenarios + samples * (setting.dimension > 0)) * setting.drawing

    def _iterations(self, setting: Setting) -> Iterator[int]:
        """Those still to run that the budget pays for."""
        most = self.iterations or (np.inf if setting.drawing else DATA_ITERATIONS)
        left = setting.budget
        for t in count(setting.first_iteration):
            if t >= most or (setting.drawing and (left := left - self._rows(setting, t)) < 0):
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

    def _estimator(self, feed: Feed, growth: float) -> Estimator:
        """With any given bandwidth shrunk to suit `growth` times the first iteration's samples."""
        given = self.estimator
        if not (isinstance(given, LocalPolynomial) and len(feed.inputs)):
            return given
        widths = given.widths(len(feed.arguments) + len(feed.context))
        if widths is None:
            return given
        own, context = np.split(widths, [len(feed.arguments)])
        widths = np.concatenate([feed.free(own[None])[0], context])
        shrinkage = given.shrinkage(growth, len(widths) * (feed.oracle != "adaptive"))
        return LocalPolynomial(given.degree, widths * shrinkage)

    def _local_model(
        self,
        setting: Setting,
        decision: Array,
        estimators: list[Estimator],
        reply: list[Draws],
        fixed: dict[int, tuple[LocationScale, Array]],
        scenarios: int,
    ) -> LocalModel | None:
        """The learning step, or None if too many of the outcomes were reported missing."""
        parts = []
        for i, feed in enumerate(setting.feeds):
            if i in fixed:
                fit, pool = fixed[i]
                noise = pool[setting.rng.integers(len(pool), size=scenarios)]
            else:
                residual = reply[i][reply[i].rows < scenarios]
                samples = reply[i][reply[i].rows >= scenarios] if len(feed.inputs) else residual
                if not len(residual) or len(samples) <= len(feed.inputs):
                    return None
                fit = LocationScale.learn(
                    estimators[i], samples.points, samples.outcomes, self.varying
                )
                noise = fit.noise(residual.points, residual.outcomes)
            parts.append(feed.embed(fit.local_model(feed.locate(decision), noise)))
        return joined(parts)


def _radius(setting: Setting, estimators: list[Estimator], unit: Array, samples: int) -> Array:
    """How far from the iterate to draw: the bandwidth, or else a length with its rate in n."""
    radius = unit / 4 * samples ** (-1 / 6)
    for feed, estimator in zip(setting.feeds, estimators, strict=True):
        if feed.oracle != "adaptive" or not len(feed.inputs):
            continue
        if isinstance(estimator, LocalPolynomial) and estimator.bandwidth != "auto":
            widths = np.array(estimator.bandwidth)
            radius[feed.arguments] = widths.mean()  # for those that are tied to the free ones
            radius[feed.inputs] = widths
        feed.radius = radius[feed.inputs]
    return radius


def _design(setting: Setting, at: Array, radius: Array, scenarios: int, samples: int) -> Array:
    """Section 3.2.1's points: those of W at the iterate, then those of S uniformly around it."""
    shape = (samples * (setting.dimension > 0), len(setting.steered))
    around = setting.scatter(at, radius, setting.rng.uniform(-1, 1, shape))
    here = setting.space.project(at[None], setting.steered)
    return np.vstack([np.repeat(here, scenarios, axis=0), around])
