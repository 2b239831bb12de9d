"""Lets a linearised outcome leave the cost's domain, at a price.

Real demand is never negative, but its linearisation can be, and `0 <= served <= demand` would
then block the step. So the cost may see an outcome moved by a slack, and pays a penalty for
each unit. Above the cost's steepest slope, the penalty changes nothing inside the domain; far
above it, it blocks the step again. So it starts low, and rises only when it is seen to be low.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.lifting import Epigraph
from als_cvx.subproblem.cones import cone_form

# All in the subproblem's scaled units, where outcomes and slopes are near 1.
FIRST_PENALTY, LARGEST_PENALTY = 1e-2, 1e4
NOTICEABLE = 1e-4
STEEP_EDGE = 0.05  # of an input's median: closer to zero, log and sqrt are too steep to match


@dataclass(frozen=True)
class Slack:
    """Which random inputs of one statistic may be moved, and which way."""

    entries: Indices
    signs: Array
    recourse: bool

    @classmethod
    def needed_by(cls, term: Epigraph, random: Layout, recourse: bool) -> "Slack":
        """An input gets slack upwards if a lower value could leave the domain, and the reverse."""
        up, down = np.zeros((2, random.size), dtype=bool)
        if term.domain:
            form = cone_form(term.domain, random.variables)
            columns = form.columns(*random)
            for cones in form.cones:
                block = columns[cones.rows.ravel()]
                rises, falls = (block > 0).sum(axis=0) > 0, (block < 0).sum(axis=0) > 0
                one_sided = cones.kind == "nonneg"
                up |= rises if one_sided else rises | falls
                down |= falls if one_sided else rises | falls
        entries = np.concatenate([np.flatnonzero(up), np.flatnonzero(down)])
        return cls(entries, np.repeat([1.0, -1.0], [up.sum(), down.sum()]), recourse)

    def penalty_needed(
        self,
        penalty: float,
        inputs: Array,
        used: Array,
        charged: Array,
        true_cost: Callable[[Array], Array],
    ) -> float:
        """`penalty`, or a higher one if the solution used slack to undercut the true cost.

        `inputs` are the linearised random inputs, `used` the slack, and `charged` the cost
        that the solution paid, penalty included; each has a row a scenario.
        """
        movable = inputs[:, self.entries]
        margin = 0.0 if self.recourse else STEEP_EDGE * np.median(np.abs(movable), axis=0)
        excused = np.clip(margin - movable, 0, np.maximum(used, 0))
        excused *= self.signs > 0
        if (used - excused).max() <= NOTICEABLE or penalty >= LARGEST_PENALTY:
            return penalty
        rest = (used - excused).sum(axis=1)
        inputs = inputs.copy()
        rising = self.entries[self.signs > 0]
        inputs[:, rising] += excused[:, self.signs > 0]
        if self.recourse:  # the solver's slack falls short of zero by its tolerance
            barely = (inputs[:, rising] < 0) & (inputs[:, rising] > -10 * NOTICEABLE)
            inputs[:, rising] *= ~barely
        saved = (true_cost(inputs) - charged).max(axis=1) + penalty * excused.sum(axis=1)
        noticeable = 10 * NOTICEABLE * (1 + np.abs(charged).max(axis=1))
        undercut = (
            np.isfinite(saved) & (rest > NOTICEABLE) & (saved > noticeable * rest.clip(0.01, 1))
        )
        if undercut.any():
            slope = penalty + (saved[undercut] / rest[undercut]).max()
            return min(2 * float(slope), LARGEST_PENALTY)
        # A recourse problem with no solution is a real constraint on the decision.
        infeasible = self.recourse and np.isposinf(saved[rest > NOTICEABLE]).any()
        return min(4 * penalty, LARGEST_PENALTY) if infeasible else penalty
