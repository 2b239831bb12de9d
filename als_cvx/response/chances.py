"""The chances of events on counts, as functions of the decision. `events.py` learns them."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.response.posterior import Posterior
from als_cvx.response.surface import Surface
from als_cvx.tails import probit
from als_cvx.task.dataset import Dataset


@dataclass(frozen=True)
class Indicator:
    """The regression of whether an event held, on the draws of one source."""

    dataset: Dataset
    posterior: Posterior
    surface: Surface  # the posterior's best guess, or a sample from it

    def __call__(self, decisions: Array) -> Array:
        return self.surface(self.dataset.locate(decisions))[0, :, 0]


@dataclass(frozen=True)
class Chance:
    """One event's chance. Each indicator was learned with the other sources at `anchor`."""

    indicators: list[Indicator]
    anchor: Array

    def __call__(self, decisions: Array) -> Array:
        """With several sources, their effects are added on the probit scale."""
        if len(self.indicators) == 1:
            return self.indicators[0](decisions).clip(0, 1)
        points = np.vstack([self.anchor, decisions])
        scores = probit(np.array([indicator(points) for indicator in self.indicators]))
        changes = scores[:, 1:] - scores[:, :1]
        return np.asarray(special.ndtr(scores[:, 0].mean() + changes.sum(axis=0)))

    def sample(self, rng: np.random.Generator) -> "Chance":
        sampled = [replace(one, surface=one.posterior.sample(rng)) for one in self.indicators]
        return replace(self, indicators=sampled)


@dataclass(frozen=True)
class Chances:
    """What stands in for the scenarios, or corrects them, by the place of an event's statistic."""

    regressed: dict[int, Chance] = field(default_factory=dict)
    shifts: dict[int, float] = field(default_factory=dict)  # continuity corrections

    def __call__(self, decisions: Array) -> dict[int, Array]:
        return {place: chance(decisions) for place, chance in self.regressed.items()}

    def sample(self, rng: np.random.Generator) -> "Chances":
        sampled = {place: chance.sample(rng) for place, chance in self.regressed.items()}
        return replace(self, regressed=sampled)
