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
PENALTY_GROWTH = 4  # where nothing shows how much higher the penalty must be
PENALTY_MARGIN = 2  # over the steepest slope of the cost that was seen
NOTICEABLE = 1e-4  # less slack than this is the solver's rounding
TOLERANCE = 10 * NOTICEABLE  # the same for inputs and costs, which add up several errors
LEAST_TOLERANCE_SHARE = 0.01  # the tolerance on a saving shrinks with the slack, down to this
STEEP_EDGE = 0.05  # of an input's median: closer to zero, log and sqrt are too steep to match


def raised_penalty(penalty: float) -> float:
    return min(PENALTY_GROWTH * penalty, LARGEST_PENALTY)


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
                rises = (block > 0).sum(axis=0) > 0
                falls = (block < 0).sum(axis=0) > 0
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
        # Slack that only lifts an input to the margin is no sign of a low penalty.
        excused = np.clip(margin - movable, 0, np.maximum(used, 0))
        excused[:, self.signs < 0] = 0
        if (used - excused).max() <= NOTICEABLE or penalty >= LARGEST_PENALTY:
            return penalty
        rest = (used - excused).sum(axis=1)
        inputs = inputs.copy()
        rising = self.entries[self.signs > 0]
        inputs[:, rising] += excused[:, self.signs > 0]
        if self.recourse:  # the solver's slack falls short of zero by its tolerance
            lifted = inputs[:, rising]
            barely_negative = (lifted < 0) & (lifted > -TOLERANCE)
            inputs[:, rising] = np.where(barely_negative, 0.0, lifted)
        saved = (true_cost(inputs) - charged).max(axis=1) + penalty * excused.sum(axis=1)
        tolerance = TOLERANCE * (1 + np.abs(charged).max(axis=1))
        tolerance *= rest.clip(LEAST_TOLERANCE_SHARE, 1)
        undercut = np.isfinite(saved) & (rest > NOTICEABLE) & (saved > tolerance)
        if undercut.any():
            slope = penalty + (saved[undercut] / rest[undercut]).max()
            return min(PENALTY_MARGIN * float(slope), LARGEST_PENALTY)
        # A recourse problem with no solution is a real constraint on the decision.
        infeasible = self.recourse and np.isposinf(saved[rest > NOTICEABLE]).any()
        return raised_penalty(penalty) if infeasible else penalty
