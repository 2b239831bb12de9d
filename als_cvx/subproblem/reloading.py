"""Puts new Parameter values into a compiled problem quickly. This reads cvxpy's internals.

A compiled DPP problem holds linear maps from its Parameters to the solver's matrices. cvxpy
applies them through a dozen sparse-matrix conversions, which for a small subproblem take a
quarter as long as the solve. The matrices' patterns never change, so one product each will do.
"""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array


def fill(parameter: cp.Parameter, value: Any) -> None:
    """Sets a Parameter without cvxpy's checks, which take longer than a small solve."""
    parameter.save_value(np.array(value, dtype=float).reshape(parameter.shape))


def hasten(problem: cp.Problem) -> None:
    """Gives the solved `problem`, and no other, the quick way, if it reproduces cvxpy's own."""
    with suppress(AttributeError, TypeError, ValueError):  # another cvxpy may be laid out otherwise
        compiled = problem._cache.param_prog
        if not compiled.parameters or hasattr(compiled, "_offered_shortcut"):
            return
        compiled._offered_shortcut = True
        shortcut, curved = _Shortcut(compiled), compiled.P is not None
        pairs = zip(shortcut(quad_obj=curved), shortcut.usual(quad_obj=curved), strict=True)
        if all(abs(mine - usual).max() <= 1e-12 * abs(usual).max() for mine, usual in pairs):
            compiled.apply_parameters = shortcut


class _Shortcut:
    """Stands in for a compiled problem's `apply_parameters`."""

    def __init__(self, compiled: Any) -> None:
        self.usual = compiled.apply_parameters
        starts = compiled.param_id_to_col
        self._parameters = sorted(compiled.parameters, key=lambda parameter: starts[parameter.id])
        self._width, self._linear = compiled.x.size, sp.csr_array(compiled.q)
        self._constraints, self._quadratic = compiled.reduced_A, compiled.reduced_P

    def __call__(self, *others: Any, quad_obj: bool = False, **options: Any) -> Any:
        if others or options:
            return self.usual(*others, quad_obj=quad_obj, **options)
        values = np.concatenate([*(np.ravel(p.value, order="F") for p in self._parameters), [1.0]])
        linear = self._linear @ values
        parts = linear[:-1], linear[-1], *self._matrix(self._constraints, values)
        return (self._matrix(self._quadratic, values)[0], *parts) if quad_obj else parts

    def _matrix(self, reduced: Any, values: Array) -> tuple[sp.csc_array, Array]:
        """The variables' columns, and the column of constants that may follow them."""
        entries = reduced.reduced_mat @ values
        rows, starts, (height, _) = reduced.problem_data_index
        end, constants = starts[self._width], np.zeros(height)
        constants[rows[end:]] = entries[end:]
        arrays = entries[:end], rows[:end], starts[: self._width + 1]
        return sp.csc_array(arrays, shape=(height, self._width)), constants
