"""The range of a smooth expression, by interval arithmetic on the bounds of its variables."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, FiniteSet, Inequality, NonNeg

from als_cvx.arrays import Array, dense
from als_cvx.modeling.cvxpy_internals import (
    AffAtom,
    DivExpression,
    LogicExpression,
    nonneg_wrap,
    nonpos_wrap,
)
from als_cvx.modeling.numerics import kernel
from als_cvx.modeling.trees import entry_pairs, marked, rebuilt

ROUNDING = 1e-12  # of its terms: a sum this near zero is zero, as 0.3 - (0.1 + 0.2) should be


class ValueBounds:
    """Knows the variables' attributes, and those of `constraints` that bound single entries.

    A range is an array of two flat rows: the lowest values, and the highest.
    """

    def __init__(self, constraints: Sequence[cp.Constraint] = ()) -> None:
        self.constraints = constraints
        self._variables: dict[int, Array] = {}

    def sign(self, expr: cp.Expression) -> int:
        """1 if no entry can be negative, -1 if none can be positive, and otherwise 0."""
        lowest, highest = self.of(expr)
        if (lowest >= 0).all():
            return 1
        return -1 if (highest <= 0).all() else 0

    def of(self, expr: cp.Expression) -> Array:
        with np.errstate(all="ignore"):
            lowest, highest = self._unsigned(expr)
        # These also replace NaN, which shows that a range reached outside an atom's domain.
        signed = not any(map(_has_false_sign, expr.variables()))
        lowest = np.fmax(lowest, 0 if signed and expr.is_nonneg() else -np.inf)
        highest = np.fmin(highest, 0 if signed and expr.is_nonpos() else np.inf)
        return np.array([lowest, highest])

    def _unsigned(self, expr: Any) -> Array:
        if isinstance(expr, cp.Variable):
            if expr.id not in self._variables:
                self._variables[expr.id] = self._variable(expr)
            return self._variables[expr.id]
        if expr.is_constant() or _is_linear(expr):
            return self._affine(expr)
        if isinstance(expr, cp.MulExpression | DivExpression):
            return self._product(expr)
        if isinstance(expr, LogicExpression):
            return np.array([np.zeros(expr.size), np.ones(expr.size)])
        return self._monotone(expr)

    def _variable(self, variable: cp.Variable) -> Array:
        ends = (dense(getattr(end, "value", end)) for end in variable.bounds or (-np.inf, np.inf))
        lowest, highest = (np.broadcast_to(e, variable.shape).astype(float).ravel() for e in ends)
        boolean = marked(variable, "boolean")
        lowest[boolean], highest[boolean] = lowest[boolean].clip(0), highest[boolean].clip(None, 1)
        for constraint in self.constraints:
            if any(v is variable for v in constraint.variables()):
                entries, ends_found = _plain_bounds(constraint, variable)
                np.maximum.at(lowest, entries, ends_found[0])
                np.minimum.at(highest, entries, ends_found[1])
        return np.array([lowest, highest])

    def _affine(self, expr: cp.Expression) -> Array:
        offset, terms = _affine_terms(expr)
        ends = np.array([offset, offset])
        size = np.abs(ends)
        for leaf, matrix in terms:
            inner = self.of(leaf)
            rising, falling = matrix.maximum(0), matrix.minimum(0)
            for part, reach in ((rising, inner), (falling, inner[::-1])):
                part.eliminate_zeros()  # or zero times infinity would be NaN
                ends += (part @ reach.T).T
                size += (abs(part) @ np.abs(reach.T)).T
        return np.where(np.abs(ends) < ROUNDING * size, 0.0, ends)

    def _product(self, product: Any) -> Array:
        left, right = (self.of(arg) for arg in product.args)
        if isinstance(product, DivExpression):
            right = _reciprocal(right)
        left_entries, right_entries, entries = entry_pairs(product)
        corners = left[:, None, left_entries] * right[None, :, right_entries]
        corners = np.where(np.isnan(corners), 0.0, corners).reshape(4, -1)  # zero times infinity
        return np.array([np.bincount(entries, end) for end in (corners.min(0), corners.max(0))])

    def _monotone(self, atom: Any) -> Array:
        """A monotone atom has its extremes at the ends of its arguments' ranges."""
        signed = rebuilt(atom, [self._signed(arg) for arg in atom.args])
        ends = []
        for position, arg in enumerate(atom.args):
            reach = self.of(arg).reshape(2, *arg.shape)
            if arg.is_constant() or signed.is_incr(position):
                ends.append(reach)
            elif signed.is_decr(position):
                ends.append(reach[::-1])
            else:
                return np.full((2, atom.size), np.nan)
        return kernel(atom)(ends).reshape(2, -1)

    def _signed(self, expr: cp.Expression) -> cp.Expression:
        """`expr` with the sign that its range shows, on which an atom's direction may depend."""
        if expr.is_constant():
            return expr
        sign = self.sign(expr)
        if sign == 0:
            return expr
        return nonneg_wrap(expr) if sign > 0 else nonpos_wrap(expr)


def _has_false_sign(variable: cp.Variable) -> bool:
    """cvxpy 1.9.0 takes all of a variable for nonneg if some of its entries are boolean."""
    given = variable.attributes
    if isinstance(given["boolean"], bool) or given["nonneg"] or given["pos"]:
        return False
    return bool(variable.is_nonneg())


def _reciprocal(ends: Array) -> Array:
    lowest, highest = ends
    positive = 1 / np.abs(ends[::-1])
    unknown = np.array([[-np.inf], [np.inf]])
    return np.where(lowest >= 0, positive, np.where(highest <= 0, -positive, unknown))


def _plain_bounds(constraint: cp.Constraint, variable: cp.Variable) -> tuple[Any, Array]:
    """The entries of `variable` that a row of `constraint` bounds alone, and their ranges."""
    if isinstance(constraint, FiniteSet):
        values = dense(constraint.vec.value).ravel()
        expr, allowed = constraint.expre, [values.min(initial=np.inf), values.max(initial=-np.inf)]
    elif isinstance(constraint, Inequality):
        expr, allowed = constraint.expr, [-np.inf, 0]
    elif isinstance(constraint, NonNeg):
        expr, allowed = constraint.expr, [0, np.inf]
    elif isinstance(constraint, Equality):
        expr, allowed = constraint.expr, [0, 0]
    else:
        return np.zeros(0, int), np.zeros((2, 0))
    offset, terms = _affine_terms(expr)
    own = next((matrix for leaf, matrix in terms if leaf is variable), sp.csr_array((1, 1)))
    leaves_in_row = np.sum([np.diff(matrix.indptr) for _, matrix in terms], axis=0)
    rows, entries, slopes = sp.find(own)
    alone = leaves_in_row[rows] == 1
    ends = (np.array(allowed)[:, None] - offset[rows]) / slopes
    ends = np.where(np.isnan(ends), np.array(allowed)[:, None] / slopes, ends)  # an infinite bound
    return entries[alone], np.sort(ends, axis=0)[:, alone]


def _is_linear(node: Any) -> bool:
    return isinstance(node, AffAtom) and node.is_atom_affine()


def _affine_terms(expr: cp.Expression) -> tuple[Array, list[tuple[Any, Any]]]:
    """Flat `expr` as an offset plus a sparse matrix times each variable or curved part in it."""
    leaves: dict[int, Any] = {}

    def values(node: Any, moved: Any) -> Array:
        """A row with every leaf at zero, and then one for each unit vector of the leaf `moved`."""
        if node.is_constant():
            # Infinity is a bound that is not there, and would hide the slopes beside it.
            value = dense(node.value)[None]
            return value if moved is None else np.where(np.isinf(value), 0.0, value)
        if _is_linear(node):
            return kernel(node)([values(arg, moved) for arg in node.args])
        leaves[id(node)] = node
        if node is moved:
            return np.eye(node.size + 1, node.size, -1).reshape(-1, *node.shape)
        return np.zeros((1, *node.shape))

    offset = values(expr, None).ravel().astype(float)
    terms = []
    for leaf in list(leaves.values()):
        rows = values(expr, leaf).reshape(leaf.size + 1, -1)
        terms.append((leaf, sp.csr_array((rows[1:] - rows[0]).T)))
    return offset, terms
