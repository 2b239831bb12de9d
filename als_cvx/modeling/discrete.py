"""Reads which values the decisions may take from `integer=`, `boolean=` and `cp.FiniteSet`."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import FiniteSet

from als_cvx.arrays import Array, dense
from als_cvx.errors import ModelError
from als_cvx.modeling.cvxpy_internals import LogicExpression
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.logic import joined_booleans
from als_cvx.modeling.trees import is_setting, marked, nodes, substituted
from als_cvx.task.lattice import Lattice

YES_OR_NO = np.array([0.0, 1.0])


def lattice_of(
    decisions: Layout, finite_sets: Sequence[FiniteSet], parts: Sequence[Any]
) -> Lattice:
    """A boolean is a menu of 0 and 1. An entry that is restricted twice keeps what both allow."""
    whole, boolean = (
        np.concatenate([marked(v, kind) for v in decisions]) for kind in ("integer", "boolean")
    )
    menus = {int(j): YES_OR_NO for j in np.flatnonzero(boolean)}
    for constraint in finite_sets:
        for j, values in _menus(decisions, constraint):
            if j in menus:
                values = values[np.isclose(values[:, None], menus[j], rtol=1e-12).any(axis=1)]
            menus[j] = values
    for j, values in menus.items():
        if whole[j]:
            menus[j] = np.round(values[np.isclose(values, np.round(values), rtol=0, atol=1e-9)])
            whole[j] = False
    return Lattice(whole, menus, joined_booleans(decisions, parts))


def _menus(decisions: Layout, constraint: FiniteSet) -> list[tuple[int, Array]]:
    """Each coordinate that `constraint` restricts, with its values."""
    expr, values = constraint.expre, dense(constraint.vec.value).ravel()
    if not (len(values) and np.isfinite(values).all()):
        raise ModelError(f"The FiniteSet on {expr} needs finite numbers, and has {values}.")
    if any(isinstance(node, LogicExpression) and not is_setting(node) for node in nodes([expr])):
        raise ModelError(
            f"A FiniteSet cannot hold logic, as the one on {expr} does. Write it with == instead."
        )
    coordinates = decisions.indices(expr.variables())
    offset = _value_at(decisions, expr, np.zeros(decisions.size))
    slopes = np.zeros((expr.size, len(coordinates)))
    for column, j in enumerate(coordinates):
        unit = np.where(np.arange(decisions.size) == j, 1.0, 0.0)
        slopes[:, column] = _value_at(decisions, expr, unit) - offset
    if (np.count_nonzero(slopes, axis=1) != 1).any():
        raise ModelError(
            f"Each entry of a FiniteSet must hold just one entry of a Variable, and {expr} does "
            "not. Put the FiniteSet on a new Variable, and tie that to it with an equality."
        )
    return [
        (int(coordinates[column]), np.unique((values - offset[row]) / slopes[row, column]))
        for row, column in zip(*np.nonzero(slopes), strict=True)
    ]


def _value_at(decisions: Layout, expr: cp.Expression, point: Array) -> Array:
    def replace(node: Any) -> Any | None:
        return cp.Constant(decisions.part(point, node)) if node in decisions else None

    return dense(substituted(expr, replace).value).ravel()
