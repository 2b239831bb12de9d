"""The values of cvxpy's atoms for many draws at once.

Every array here has a leading axis: one row a draw, or a single row shared by all draws.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from als_cvx.arrays import Array, dense
from als_cvx.modeling.cvxpy_internals import (
    AffAtom,
    DivExpression,
    Elementwise,
    LogicExpression,
    NegExpression,
    own_domain,
)
from als_cvx.modeling.logic import arithmetic

Kernel = Callable[[list[Array]], Array]

ROUNDING = 1e-9  # how far below zero the argument of a power may lie, and count as zero

_BROADCASTING: dict[type, Callable[..., Array]] = {
    cp.AddExpression: lambda *terms: reduce(np.add, terms),
    NegExpression: np.negative,
    cp.maximum: lambda *terms: reduce(np.maximum, terms),
    cp.minimum: lambda *terms: reduce(np.minimum, terms),
    cp.abs: np.abs,
    cp.multiply: np.multiply,
    DivExpression: np.divide,
}
_REDUCTIONS: dict[type, Callable[..., Array]] = {
    cp.max: np.max,
    cp.min: np.min,
    cp.norm1: lambda x, axis: np.abs(x).sum(axis),
    cp.norm_inf: lambda x, axis: np.abs(x).max(axis),
    cp.log_sum_exp: logsumexp,
}


def kernel(atom: Any) -> Kernel:
    """The function from the values of `atom`'s arguments to its own."""
    kind = type(atom)
    if kind in _BROADCASTING:
        function = _BROADCASTING[kind]
        if all(arg.ndim == atom.ndim for arg in atom.args):
            return lambda values: function(*values)
        return lambda values: function(*_aligned(atom, values))
    if kind is cp.MulExpression and max(arg.ndim for arg in atom.args) <= 2:
        return lambda values: _matmul(atom, *values)
    if isinstance(atom, LogicExpression):
        return lambda values: arithmetic(atom, _aligned(atom, values))
    if isinstance(atom, Elementwise):
        return lambda values: _elementwise(atom, values)
    if isinstance(atom, AffAtom) and atom.is_atom_affine():
        return _affine(atom)
    if kind in _REDUCTIONS:
        return lambda values: _reduced(atom, _REDUCTIONS[kind], values[0])
    if isinstance(atom, cp.Pnorm) and atom.p == 2:
        return lambda values: np.sqrt(_reduced(atom, np.sum, values[0] ** 2))
    if kind is cp.quad_over_lin:
        return lambda values: np.divide(
            *_aligned(atom, [_reduced(atom, np.sum, values[0] ** 2), values[1].ravel()])
        )
    return lambda values: _row_by_row(atom, values)


def _flat(value: Array) -> Array:
    return value.reshape(len(value), -1)


def _aligned(atom: Any, values: list[Array]) -> list[Array]:
    """The values with axes inserted after the first, so that NumPy broadcasts as cvxpy does."""
    aligned = []
    for value in values:
        new_axes = (1,) * (atom.ndim + 1 - value.ndim)
        aligned.append(value.reshape(len(value), *new_axes, *value.shape[1:]))
    return aligned


def _matmul(atom: Any, left: Array, right: Array) -> Array:
    if len(right) == 1 and left.ndim == 2:  # one product of matrices, not one for each draw
        return left @ right[0]
    if len(left) == 1 and right.ndim == 2:
        return right @ left[0].T
    left = left[:, None, :] if left.ndim == 2 else left
    right = right[:, :, None] if right.ndim == 2 else right
    return np.matmul(left, right).reshape(-1, *atom.shape)


def _elementwise(atom: Any, values: list[Array]) -> Array:
    flat = [v.ravel() for v in np.broadcast_arrays(*_aligned(atom, values))]
    if isinstance(atom, cp.Power) and flat[0].min() < 0 and own_domain(atom):
        # NumPy is happy with 1 / -2, which is outside inv_pos's domain.
        flat[0] = np.where(flat[0] < -ROUNDING, np.nan, np.maximum(flat[0], 0))
    return np.reshape(atom.numeric(flat), (-1, *atom.shape))


def _reduced(atom: Any, reduction: Callable[..., Array], value: Array) -> Array:
    axis = getattr(atom, "axis", None)
    axes = range(value.ndim - 1) if axis is None else np.atleast_1d(axis) % (value.ndim - 1)
    return reduction(value, axis=tuple(int(a) + 1 for a in axes)).reshape(-1, *atom.shape)


def _row_by_row(atom: Any, values: list[Array]) -> Array:
    count = max(map(len, values))
    rows = [dense(atom.numeric([v[i % len(v)] for v in values])) for i in range(count)]
    return np.reshape(rows, (count, *atom.shape))


def _affine(atom: Any) -> Kernel:
    """Finds the atom's matrices once, from its values at unit vectors."""
    origin = [dense(a.value) if a.is_constant() else np.zeros(a.shape) for a in atom.args]
    offset = dense(atom.numeric(origin)).flatten()
    matrices = {}
    for position, arg in enumerate(atom.args):
        if arg.is_constant():
            continue
        rows, entries = [], []
        for index in np.ndindex(arg.shape):
            origin[position][index] = 1
            change = dense(atom.numeric(origin)).ravel() - offset
            origin[position][index] = 0
            rows.append(np.flatnonzero(change))
            entries.append(change[rows[-1]])
        starts = np.cumsum([0, *map(len, rows)])
        data = (np.concatenate(entries), np.concatenate(rows), starts)
        matrices[position] = sp.csc_array(data, shape=(atom.size, arg.size)).tocsr()

    shape = (-1, *atom.shape)
    if len(matrices) == 1 and not offset.any():
        ((position, matrix),) = matrices.items()
        if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():  # it only picks
            return lambda values: _flat(values[position])[:, matrix.indices].reshape(shape)
        if atom.size == 1 and matrix.nnz == matrix.shape[1]:  # a sum, of every entry
            return lambda values: (_flat(values[position]) @ matrix.data).reshape(shape)

    def apply(values: list[Array]) -> Array:
        total = offset[:, None]
        for position, matrix in matrices.items():
            total = total + matrix @ _flat(values[position]).T
        return total.T.reshape(shape)

    return apply
