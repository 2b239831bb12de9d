"""The learners of all sources together, as one model of the outcomes."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.estimators.local_model import LocalModel, joined
from als_cvx.methods.importance import importance
from als_cvx.methods.learner import Learner
from als_cvx.methods.setting import Setting

Picks = list[tuple[Indices, Array]]  # for each source, the rows that are scenarios, and weights
REMEMBERED = 0.7  # of the outcomes' importance, from one round to the next


def carried(learners: Sequence[Learner], picks: Picks, decision: Array, floor: Array) -> LocalModel:
    """Each source's picked draws, carried to `decision`, side by side.

    That can turn one negative, and under a log a single such scenario would rule a step.
    """
    models = [one.local_model(decision, p) for one, p in zip(learners, picks, strict=True)]
    return joined(models).raised_to(floor)


class Learners:
    """One `Learner` a source. `radius` is the first window where the method places the draws."""

    def __init__(self, setting: Setting, radius: Array) -> None:
        self.setting = setting
        self.all = [
            Learner(feed, radius[feed.inputs] if feed.oracle == "adaptive" else None)
            for feed in setting.feeds
        ]
        ends = np.cumsum([0, *(len(feed.moves) for feed in setting.feeds)])
        self.columns = [slice(*pair) for pair in pairwise(ends)]

    def __iter__(self) -> Iterator[Learner]:
        return iter(self.all)

    @property
    def rows(self) -> int:
        """The draws in the fullest window."""
        return max(len(learner.surface.noise) for learner in self)

    def radius(self, unit: Array) -> Array:
        """For each coordinate, the narrowest window of a source that depends on it."""
        radius = np.full(len(unit), np.inf)
        for learner in self:
            feed = learner.feed
            if learner.radius is not None and len(feed.inputs):
                own = learner.radius[: len(feed.inputs)]
                reach = np.full(len(unit), np.inf)
                # A coordinate that equalities tie to the others takes their average share.
                reach[feed.arguments] = (own / unit[feed.inputs]).mean() * unit[feed.arguments]
                reach[feed.inputs] = own
                radius = np.minimum(radius, reach)
        return radius

    def pick(self, count: int) -> Picks:
        return [learner.pick(count, self.setting.rng) for learner in self]

    def local_model(self, decision: Array, picks: Picks, count: int | None = None) -> LocalModel:
        """The picked draws, carried to `decision`, and repeated if need be to make `count`."""
        local = carried(self.all, picks, decision, self.setting.cost.floor)
        return local if count is None else local.select(np.arange(count) % len(local.weights))

    def whole_model(self, decision: Array, count: int) -> LocalModel:
        """At most `count` scenarios at `decision` alone, with every count a whole number."""
        rng = self.setting.rng
        return joined([one.whole_model(decision, one.pick(count, rng), rng) for one in self])

    def weigh_outcomes(self, decision: Array, local: LocalModel) -> None:
        """A cost that needs a solver is probed only a few times, so its rounds are pooled."""
        shares = importance(self.setting.cost, decision, local)
        for learner, columns in zip(self, self.columns, strict=True):
            own, known = shares[:, columns], learner.feed.importance
            if known is not None and not self.setting.cost.cheap:
                own = REMEMBERED * known + (1 - REMEMBERED) * own
            learner.feed.importance = own
