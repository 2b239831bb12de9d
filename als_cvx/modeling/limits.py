"""The largest models that are taken. Past these, memory or time runs out after draws are paid."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.errors import ModelError
from als_cvx.modeling.atoms import Recourse
from als_cvx.modeling.slices import Slice
from als_cvx.modeling.trees import nodes
from als_cvx.modeling.uncertain import Uncertain

MOST_DECISIONS = 5_000
MOST_OUTCOMES = 5_000
MOST_SLOPES = 1_000_000  # outcomes times the decisions that they depend on


def require_within_limits(parts: Sequence[Any]) -> None:
    """Counts entries in the objective and the constraints, before anything is compiled."""
    everything = list(nodes(parts))
    uncertains = [node for node in everything if isinstance(node, Uncertain)]
    moving = {v.id: v for uncertain in uncertains for v in uncertain.depends_on}
    others = {v.id: v for v in everything if type(v) is cp.Variable}
    later = {v.id for node in everything if isinstance(node, Recourse) for v in node.over}

    outcomes = sum(uncertain.size for uncertain in uncertains)
    decisions = sum(v.size for key, v in (moving | others).items() if key not in later)
    slices = [one for uncertain in uncertains for one in uncertain.slices]
    slopes = outcomes * _distinct_entries(slices)
    for count, limit, what, remedy in (
        (outcomes, MOST_OUTCOMES, "outcomes", "Have the source add up those that the cost adds."),
        (decisions, MOST_DECISIONS, "decisions", "Write them in terms of fewer."),
        (slopes, MOST_SLOPES, "slopes, which is outcomes times the decisions that move any",
         "Use fewer of either, or solve parts of the model apart."),
    ):  # fmt: skip
        if count > limit:
            raise ModelError(f"The model has {count:,} {what}. The limit is {limit:,}. {remedy}")


def _distinct_entries(slices: list[Slice]) -> int:
    taken = {one.variable.id: np.zeros(one.variable.size, bool) for one in slices}
    for one in slices:
        taken[one.variable.id][one.entries] = True
    return sum(int(entries.sum()) for entries in taken.values())
