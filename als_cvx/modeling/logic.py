"""cvxpy's logic on booleans, as arithmetic. Its own atoms refuse a stand-in as an argument.

Each operator is a sum of a, b and ab. That is smooth between 0 and 1, where a relaxed step goes.
In a convex problem, linear constraints take the place of ab, and fix it wherever a and b are whole.
"""

from collections.abc import Callable, Sequence
from operator import mul
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.errors import ModelError
from als_cvx.modeling.cvxpy_internals import LogicExpression, nonneg_wrap
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.trees import marked, nodes

# Of a + b, and of ab.
_WEIGHTS = {cp.logic.And: (0, 1), cp.logic.Or: (1, -1), cp.logic.Xor: (1, -2)}


def arithmetic(atom: Any, args: Sequence[Any], times: Callable[[Any, Any], Any] = mul) -> Any:
    """`atom` of these arrays or expressions."""
    if isinstance(atom, cp.logic.Not):
        return 1 - args[0]
    (of_sum, of_product), result = _WEIGHTS[type(atom)], args[0]
    for arg in args[1:]:
        result = of_sum * (result + arg) + of_product * times(result, arg)
    return result


def linear_form(
    atom: Any, args: Sequence[cp.Expression]
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """An affine expression, and the constraints under which it is `atom` of `args`."""
    constraints: list[cp.Constraint] = []

    def times(a: cp.Expression, b: cp.Expression) -> cp.Expression:
        both = cp.Variable((a + b).shape)
        constraints.extend([both >= 0, both <= a, both <= b, both >= a + b - 1])
        return both

    return nonneg_wrap(arithmetic(atom, args, times)), constraints


def joined_booleans(decisions: Layout, parts: Sequence[Any]) -> list[tuple[int, ...]]:
    """The coordinates that each entry of each formula holds, where they are several."""
    flat, groups = np.arange(decisions.size, dtype=float), set[tuple[int, ...]]()
    for atom in (node for node in nodes(parts) if isinstance(node, LogicExpression)):
        places = [np.broadcast_to(decisions.part(flat, v), atom.shape) for v in atom.variables()]
        if len(places) > 1:
            groups.update(zip(*(map(int, place.ravel()) for place in places), strict=True))
    return sorted(groups)


def require_booleans(parts: Sequence[Any]) -> None:
    """cvxpy lets logic take a variable of which only some entries are boolean."""
    for atom in (node for node in nodes(parts) if isinstance(node, LogicExpression)):
        for arg in atom.args:
            if isinstance(arg, cp.Variable) and not marked(arg, "boolean").all():
                raise ModelError(
                    f"{atom} needs booleans, and only some entries of {arg} are. "
                    "Make those a Variable of their own, with boolean=True."
                )
