"""Keeps cvxpy's ids in order when a model is copied. They fix where each variable's entries lie."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from als_cvx.modeling.cvxpy_internals import get_id
from als_cvx.modeling.trees import nodes
from als_cvx.modeling.uncertain import Uncertain


def keep_creation_order(parts: Sequence[Any], copies: Sequence[Any]) -> None:
    """cvxpy numbers deep copies as it meets them, so this numbers them as the originals were."""
    pairs = zip(_variables(parts), _variables(copies), strict=True)
    for original, copy in sorted(pairs, key=lambda pair: pair[0].id):
        copy.id, copy._first_id = get_id(), first_id(original)


def first_id(variable: cp.Variable) -> int:
    """The id that a variable shares with its original and its copies."""
    return getattr(variable, "_first_id", variable.id)


def reserve_ids(parts: Sequence[Any]) -> None:
    """An unpickled model brings its ids along, and nothing new in this process may get them."""
    taken = [getattr(node, "id", 0) for node in [*nodes(parts), *_variables(parts)]]
    highest = max(taken)
    while get_id() < highest:
        pass


def _variables(parts: Sequence[Any]) -> list[cp.Variable]:
    shown = [node for node in nodes(parts) if isinstance(node, cp.Variable)]
    hidden = [v for node in shown if isinstance(node, Uncertain) for v in node.depends_on]
    return list({id(variable): variable for variable in shown + hidden}.values())
