"""Products of which only one factor is linearised, such as `price * minimum(demand, stock)`.

The other side, the operand, has a kink or is chosen in a Recourse, so it must stay as it is. With
the factor a held at its present value, a(x₀) g(x) + g(x₀) ∇a(x₀)ᵀ(x − x₀) agrees with a(x) g(x)
to first order, and keeps the curvature of g as long as a keeps its sign.
"""

from collections.abc import Container
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.errors import ModelError
from als_cvx.modeling.cvxpy_internals import Atom, DivExpression, LogicExpression
from als_cvx.modeling.ranges import ValueBounds
from als_cvx.modeling.trees import entry_pairs, is_product, nodes, rebuilt, stand_in, substituted


class HeldProduct:
    """`factor` times `operand`, which the lifted model sees as `scaled + drift`. All are flat.

    Attributes
    ----------
    sign
        1 or -1, the factor's sign, or 0 if the operand is affine and any sign will do.
    recourse
        The outermost Recourse that it stands in, or None.
    bound, scaled, drift
        Stand-ins for the operand, for that times the held factor, and for what the factor's
        change adds.
    no_drift
        What `drift` stands for in the user's own model: zero.
    """

    def __init__(self, node: Any, side: int, sign: int, recourse: Any) -> None:
        """`side` is the operand's place among the arguments of `node`."""
        self.node, self.sign, self.recourse = node, sign, recourse
        factor = node.args[1 - side]
        if isinstance(node, DivExpression):
            factor = DivExpression(cp.Constant(np.ones(factor.shape)), factor)
        # A node of its own, so that a sample can hold it still while the decision moves.
        self.factor = cp.reshape(factor, (factor.size,), order="C")
        self.operand = node.args[side]
        *entries, self.product_entries = entry_pairs(node)
        self.factor_entries, self.operand_entries = entries[1 - side], entries[side]
        pairs = np.arange(len(self.product_entries))
        self.total = sp.csr_array((np.ones(len(pairs)), (self.product_entries, pairs)))
        self.bound = cp.Variable(self.operand.size)
        self.scaled, self.drift = cp.Variable(node.size), cp.Variable(node.size)
        self.no_drift = cp.Constant(np.zeros(node.size))

    @property
    def stand_ins(self) -> list[cp.Variable]:
        return [self.bound, self.scaled, self.drift]

    def times(self, factors: Array, operands: Array) -> Array:
        """The product for each row of values."""
        pairs = factors[:, self.factor_entries] * operands[:, self.operand_entries]
        return np.asarray(pairs @ self.total.T)

    def within_sign(self, factors: Array) -> Array:
        """An estimated outcome can have a sign that no real one has."""
        if self.sign == 0:
            return factors
        return self.sign * np.maximum(self.sign * factors, 0)


def rough_part(expr: cp.Expression, later: Container[int]) -> Any | None:
    """The first part of `expr` that cannot be linearised: a kink, or a variable in `later`."""
    for node in nodes([expr]):
        if isinstance(node, cp.Variable):
            if node.id in later:
                return node
        elif not (node.is_constant() or _is_smooth(node)):
            return node
    return None


def _is_smooth(node: Any) -> bool:
    return isinstance(node, cp.Power | LogicExpression) or (
        isinstance(node, Atom) and node.is_atom_smooth()
    )


def operand_side(product: Any, later: Container[int]) -> int | None:
    """Which argument of `product` cannot be linearised, or None if all can."""
    rough = [rough_part(arg, later) for arg in product.args]
    sides = [side for side, part in enumerate(rough) if part is not None]
    if not sides:
        return None
    reasons = " and ".join(_reason(rough[side]) for side in sides)
    if len(sides) > 1:
        raise ModelError(
            f"{product} is not convex, and neither factor can be linearised: {reasons}. "
            "Make one factor a smooth expression of decisions and outcomes."
        )
    if isinstance(product, DivExpression) and sides == [1]:
        numerator, denominator = product.args
        raise ModelError(
            f"{product} is not convex, and its denominator cannot be linearised: {reasons}. "
            f"If that is positive and concave, multiply {numerator} by cp.inv_pos({denominator})."
        )
    if not isinstance(product, cp.MulExpression | DivExpression):
        raise ModelError(
            f"{product} is not convex, and cannot be linearised: {reasons}. "
            "Write it with *, @ or cp.multiply, with the smooth factors on one side."
        )
    return sides[0]


def _reason(part: Any) -> str:
    if isinstance(part, cp.Variable):
        return f"{part} is chosen in a Recourse"
    return f"{part} is not smooth"


def as_linearised(expr: cp.Expression, later: Container[int] = ()) -> cp.Expression:
    """`expr` with the curvature that its products have once their smooth factors are linearised.

    Only attributes give a factor its sign here, as an expression knows of no constraints.
    """

    def replace(node: Any) -> Any | None:
        if not is_product(node, later):
            return None
        rough = [side for side, arg in enumerate(node.args) if rough_part(arg, later) is not None]
        if not rough:
            return stand_in(node)[1]
        if len(rough) > 1 or len(node.args) != 2:
            return node
        (side,) = rough
        factor, operand = node.args[1 - side], as_linearised(node.args[side], later)
        sign = 1 if operand.is_affine() else ValueBounds().sign(factor)
        if sign == 0:
            return node
        constant = cp.Constant(np.full(factor.shape, sign))
        return rebuilt(node, [operand, constant] if side == 0 else [constant, operand])

    return substituted(expr, replace)
