"""Walking and copying cvxpy expression trees."""

from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Indices, Mask
from als_cvx.errors import ModelError
from als_cvx.modeling.cvxpy_internals import (
    AffAtom,
    LogicExpression,
    get_id,
    nonneg_wrap,
    nonpos_wrap,
    nsd_wrap,
    sparse_entries,
)
from als_cvx.modeling.uncertain import Uncertain


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Each node under `roots` once, parents first."""
    seen, stack = set(), list(roots)[::-1]
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            if not isinstance(node, cp.Problem):
                stack.extend(node.args[::-1])


def contains(root: Any, kind: type | tuple[type, ...]) -> bool:
    return any(isinstance(node, kind) for node in nodes([root]))


def is_setting(node: Any) -> bool:
    """Whether `node` is a Parameter, or logic on those, which would refuse their values."""
    return isinstance(node, cp.Parameter | LogicExpression) and node.is_constant()


def is_product(node: Any, later: Container[int] = ()) -> bool:
    """Whether `node` multiplies or divides non-constants, of which one is not known in advance.

    That is an Uncertain, or a variable of a Recourse, whose ids are in `later`.
    """
    if not isinstance(node, AffAtom | cp.Prod) or node.is_atom_affine():
        return False
    variables = (part for part in nodes([node]) if isinstance(part, cp.Variable))
    return any(isinstance(v, Uncertain) or v.id in later for v in variables)


def entry_pairs(product: Any) -> list[Indices]:
    """For each multiplication in `product`, the flat entry of its left side, right side and own."""
    left, right = (np.arange(arg.size).reshape(arg.shape) for arg in product.args)
    own = np.arange(product.size).reshape(product.shape)
    if isinstance(product, cp.MulExpression) and not isinstance(product, cp.multiply):
        left = np.atleast_2d(left)[..., :, :, None]
        right = (right.reshape(-1, 1) if right.ndim < 2 else right)[..., None, :, :]
        *batch, height, _, width = np.broadcast_shapes(left.shape, right.shape)
        own = own.reshape(*batch, height, 1, width)
    return [entries.ravel() for entries in np.broadcast_arrays(left, right, own)]


def rebuilt(node: Any, args: list[cp.Expression]) -> Any:
    """An atom or a constraint like `node`, on other arguments."""
    if isinstance(node, cp.Power) and isinstance(node.p, cp.Parameter):
        return cp.power(args[0], float(node.p.value))
    copy = node.copy(args)
    if isinstance(copy, cp.Constraint):
        copy.id = get_id()  # cvxpy merges constraints that share an id
    return copy


def substituted(node: Any, replace: Callable[[Any], Any | None]) -> Any:
    """`node`, with each subtree for which `replace` returns something swapped for that."""
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            new = replace(node)
            if new is None:
                args = [visit(arg) for arg in node.args]
                same = all(a is b for a, b in zip(args, node.args, strict=True))
                new = node if same else rebuilt(node, args)
            done[id(node)] = new
        return done[id(node)]

    return visit(node)


def stand_in(original: cp.Expression) -> tuple[cp.Variable, cp.Expression]:
    """A free Variable to take `original`'s place, and a view of it that keeps its kind."""
    plain = view = cp.Variable(original.shape, name=str(original))
    attributes = getattr(original, "attributes", {})
    if original.is_nonneg():
        view = nonneg_wrap(view)
    elif original.is_nonpos():
        view = nonpos_wrap(view)
    if attributes.get("PSD"):
        view = cp.psd_wrap(view)
    elif attributes.get("NSD"):
        view = nsd_wrap(view)
    elif attributes.get("symmetric") or attributes.get("diag"):
        view = cp.symmetric_wrap(view)
    return plain, view


def marked(variable: cp.Variable, attribute: str) -> Mask:
    """The flat entries that are "integer" or "boolean". cvxpy takes indices for each axis."""
    given = variable.attributes[attribute]
    marks = np.full(variable.shape or 1, given is True)
    if given and given is not True:
        try:
            axes = tuple(np.asarray(axis).astype(int, casting="same_kind") for axis in given)
            if len(axes) != marks.ndim:
                raise IndexError  # NumPy would mark whole rows
            marks[axes] = True
        except (IndexError, TypeError, ValueError):
            raise ModelError(
                f"{attribute}={given} does not name entries of {variable}, whose shape is "
                f"{variable.shape}. Give True, or one sequence of indices for each axis: "
                "[(0, 2)] for x[0] and x[2], and [(0, 1), (2, 0)] for x[0, 2] and x[1, 0]."
            ) from None
    return marks.ravel()


def attribute_constraints(variable: cp.Variable, plain: cp.Variable) -> list[cp.Constraint]:
    """What the attributes of `variable` demand, written as constraints on `plain`."""

    def replace(node: Any) -> Any | None:
        if node is variable:
            return plain
        return cp.Constant(node.value) if is_setting(node) else None

    constraints = [substituted(constraint, replace) for constraint in variable.domain]
    attributes = variable.attributes
    if (attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]) and variable.size > 1:
        constraints.append(cp.upper_tri(plain) == cp.upper_tri(plain.T))
    if attributes["diag"] or sparse_entries(variable) is not None:
        zero = np.ones(variable.shape, dtype=bool)
        free = np.diag_indices(len(zero)) if attributes["diag"] else sparse_entries(variable)
        zero[free] = False
        if zero.any():
            constraints.append(plain[zero] == 0)
    return constraints
