"""The paper's Algorithm 1, with the user's own settings."""

from dataclasses import dataclass, field
from itertools import count
from typing import Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError, require_choice, require_count, require_positive
from als_cvx.estimators.base import Estimator
from als_cvx.estimators.local_model import LocalModel, joined
from als_cvx.estimators.local_polynomial import LocalLinear, LocalPolynomial
from als_cvx.estimators.location_scale import LocationScale
from als_cvx.methods.design import scatter
from als_cvx.methods.feed import Draws, Feed
from als_cvx.methods.output import output_weights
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
        The most steps to take. By default, as many as the budget pays for.
    estimator
        Learns the mean, the spread and their slopes. A numeric bandwidth holds at the first
        iteration's n, and shrinks at the paper's rate as n grows.
    noise
        "constant", or "varying" if the decision moves the spread too.
    output
        The "last" iterate, one "sampled" with Theorem 2's probabilities, or their "average"
        with those probabilities as weights.
    tau, rho
        Theorem 2's modulus of weak convexity and envelope schedule. Give both or neither.
    """

    alpha: Schedule
    scenarios: Schedule
    samples: Schedule = 10
    iterations: int | None = None
    estimator: Estimator = field(default_factory=LocalLinear)
    noise: Literal["constant", "varying"] = "constant"
    output: Literal["last", "average", "sampled"] = "last"
    tau: float | None = None
    rho: Schedule | None = None

    def __post_init__(self) -> None:
        value_at("alpha", self.alpha, 0)
        self._counts(0)
        require_choice("noise", self.noise, ("constant", "varying"))
        require_choice("output", self.output, ("last", "average", "sampled"))
        if isinstance(self.estimator, type) or not isinstance(self.estimator, Estimator):
            raise OptionError(
                f"estimator must be an object such as LocalLinear(), not {self.estimator!r}."
            )
        if hasattr(self.estimator, "predict"):
            raise OptionError(f"Wrap a scikit-learn model: Regressor({self.estimator!r}).")
        if (self.tau is None) != (self.rho is None):
            raise OptionError("Theorem 2 needs both tau and rho. Give both, or neither.")
        if self.tau:
            require_positive("tau", self.tau)
        if self.iterations is not None:
            self._weights(require_count("iterations", self.iterations))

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
        if self._counts(0)[1] <= setting.dimension:
            raise OptionError(
                f"samples={self._counts(0)[1]} cannot fix a slope in {setting.dimension} "
                f"dimensions. Use at least {setting.dimension + 1}."
            )
        for feed in setting.feeds:
            self._bandwidth(feed, 0)
        rows = [self._rows(setting, t) for t in range(int(self.iterations or 1))]
        return rows[0], None if self.iterations is None else sum(rows)

    def search(self, setting: Setting) -> Search:
        first, last = setting.first_iteration, self._last_iteration(setting)
        weights = self._weights(max(last, 1))
        decision = best = setting.start
        unit, total = setting.space.units(decision), 0.0
        fixed = {
            i: self._learn(feed, feed.draws, 0)
            for i, feed in enumerate(setting.feeds)
            if feed.oracle == "fixed"
        }
        for t in range(first, last):
            reply = []
            if setting.drawing:
                reply = yield Request(self._design(setting, decision, unit, t))
            local = self._local_model(setting, decision, reply, fixed, t)
            if local is None:
                continue
            step = setting.cost.step(decision, local, value_at("alpha", self.alpha, t))
            # Theorem 2 chooses among the iterates that steps are taken from.
            total += weights[t]
            share = weights[t] / total if total else 1.0
            if self.output == "last":
                best = step.decision
            elif self.output == "average":
                best = best + share * (decision - best)
            elif setting.rng.random() < share:
                best = decision
            decision = step.decision
            yield Iterate(decision, step.value, best, step.missed)
        return "budget_spent"

    def _counts(self, t: int) -> tuple[int, int]:
        return count_at("scenarios", self.scenarios, t), count_at("samples", self.samples, t)

    def _rows(self, setting: Setting, t: int) -> int:
        scenarios, samples = self._counts(t)
        return (scenarios + samples * (setting.dimension > 0)) * setting.drawing

    def _last_iteration(self, setting: Setting) -> int:
        if not setting.drawing:
            return int(self.iterations or DATA_ITERATIONS)
        left = setting.budget
        for t in count(setting.first_iteration):
            left -= self._rows(setting, t)
            if left < 0 or t >= (self.iterations or np.inf):
                break
        return t

    def _weights(self, iterations: int) -> Array:
        alpha = np.array([value_at("alpha", self.alpha, t) for t in range(iterations)])
        if self.rho is None or self.output == "last":
            return output_weights(alpha, None, None)
        rho = np.array([value_at("rho", self.rho, t) for t in range(iterations + 1)])
        return output_weights(alpha, rho, self.tau)

    def _bandwidth(self, feed: Feed, t: int) -> Array | None:
        """The given bandwidth, at the rate of proposition 5 or of appendix B.1."""
        if not (isinstance(self.estimator, LocalPolynomial) and len(feed.inputs)):
            return None
        widths = self.estimator.widths(len(feed.arguments) + len(feed.context))
        if widths is None:
            return None
        own, context = np.split(widths, [len(feed.arguments)])
        widths = np.concatenate([feed.free(own[None])[0], context])
        order = 2 * self.estimator.degree + 4 + len(widths) * (feed.oracle == "static")
        return widths * (self._counts(t)[1] / self._counts(0)[1]) ** (-1 / order)

    def _design(self, setting: Setting, decision: Array, unit: Array, t: int) -> Array:
        """The points of W, at the iterate, and then those of S, uniform around it."""
        scenarios, samples = self._counts(t)
        radius = unit / 4 * samples ** (-1 / 6)
        for feed in setting.feeds:
            if feed.oracle == "adaptive" and (widths := self._bandwidth(feed, t)) is not None:
                radius[feed.arguments] = widths.mean()
                radius[feed.inputs] = widths
            if feed.oracle == "adaptive":
                feed.radius = radius[feed.inputs]
        shape = (self._rows(setting, t) - scenarios, len(setting.steered))
        around = scatter(setting, decision, radius, setting.rng.uniform(-1, 1, shape))
        here = setting.space.project(decision[None], setting.steered)
        return np.vstack([np.repeat(here, scenarios, axis=0), around])

    def _learn(self, feed: Feed, draws: Draws, t: int) -> LocationScale:
        estimator, widths = self.estimator, self._bandwidth(feed, t)
        if widths is not None and isinstance(estimator, LocalPolynomial):
            estimator = LocalPolynomial(estimator.degree, widths)
        return LocationScale(estimator, draws.points, draws.outcomes, self.varying)

    def _local_model(
        self,
        setting: Setting,
        decision: Array,
        reply: list[Draws],
        fixed: dict[int, LocationScale],
        t: int,
    ) -> LocalModel | None:
        """The learning step, or None if too many of the outcomes were reported missing."""
        scenarios, parts = self._counts(t)[0], []
        for i, feed in enumerate(setting.feeds):
            if i in fixed:
                fit = fixed[i]
                residual = feed.draws[setting.rng.integers(len(feed.draws), size=scenarios)]
            else:
                residual = reply[i][reply[i].rows < scenarios]
                samples = reply[i][reply[i].rows >= scenarios] if len(feed.inputs) else residual
                if not len(residual) or len(samples) <= len(feed.inputs):
                    return None
                fit = self._learn(feed, samples, t)
            local = fit.local_model(feed.locate(decision), residual.points, residual.outcomes)
            parts.append(feed.embed(local))
        return joined(parts)
