"""What als_cvx needs of cvxpy beyond its public names. Look here first when cvxpy changes.

Other files also walk and extend expression trees by members that have no underscore, but are
barely documented: `args`, `id`, `copy`, `get_data`, `numeric`, `attributes`, `dual_variables` and
`canonicalize`.
"""

import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap, nsd_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.transforms.partial_optimize import PartialProblem

from als_cvx.arrays import Array

__all__ = [
    "AffAtom",  # to find products, and the atoms that are one matrix
    "Atom",  # to tell an atom from a leaf or a constraint
    "DivExpression",  # the node of a / b
    "Elementwise",  # its atoms take all draws in one call
    "LogicExpression",  # the base of cp.logic's atoms, which get a linear form
    "NegExpression",  # the node of -a
    "PartialProblem",  # what cp.partial_optimize makes, which is refused
    "SuppFuncAtom",  # what cp.suppfunc makes, which is refused
    "Wrap",  # the identity, as a base for marking curvature
    "get_id",  # a copy needs an id of its own, from cvxpy's counter
    "index",  # the node of x[1:3]
    "nonneg_wrap",  # gives a stand-in the sign of its original
    "nonpos_wrap",  # likewise
    "nsd_wrap",  # likewise: cvxpy exports only psd_wrap
    "special_index",  # the node of x[[0, 2]]
]


class AtomWithoutGradient(Atom):
    """cvxpy makes no atom that lacks the private `_grad`."""

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)


def own_domain(atom: Atom) -> list[cp.Constraint]:
    """The public `domain` adds those of all its arguments."""
    return list(atom._domain())


def rename(variable: cp.Variable, name: str) -> None:
    """A name cannot be set in public once the id, which it may hold, is known."""
    variable._name = name


def set_unchecked(leaf: cp.Variable | cp.Parameter, value: Array | None) -> None:
    """Setting `value` checks it against the attributes, and refuses some that are right."""
    leaf.save_value(value)


def sparse_entries(variable: cp.Variable) -> Any:
    """The indices that `sparsity=` leaves free, or None. `attributes` has them only as given."""
    return variable.sparse_idx


def first_columns(data: dict[str, Any]) -> dict[int, int]:
    """Where each variable begins, by id, which `get_problem_data` shows in no other way."""
    return dict(data[cp.settings.PARAM_PROB].var_id_to_col)


def cost_offset(inverse_data: list[Any]) -> float:
    """The cost's constant, which `get_problem_data` keeps from the solver."""
    return float(inverse_data[-1][cp.settings.OFFSET])


def is_unknown_status(error: ValueError) -> bool:
    """Only its wording tells a solver's unknown status from any other ValueError."""
    return "Cannot unpack invalid solution" in str(error)


def lean_solver(name: str) -> Any:
    """A custom solver that has cvxpy reorder the rows' numbers, and moves the entries itself.

    No option lowers the memory that this takes. The imports are here so that
    `subproblem/lean_cones.py` can do without it if they fail.
    """
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
    from cvxpy.reductions.utilities import ReducedMat

    class Lean(type(SOLVER_MAP_CONIC[name])):  # type: ignore[misc]
        def name(self) -> str:
            return f"LEAN_{name}"

        @classmethod
        def format_constraints(cls, problem: Any, exp_cone_order: Any) -> Any:
            # The tensor has a row for each entry of [A b], column by column, and a column for
            # each Parameter entry.
            tensor, height = sp.coo_array(problem.A), problem.constr_size

            # Format a stand-in whose only column holds 1, 2, 3, ..., to see where each row goes.
            rows = np.arange(height)
            numbers = rows + 1.0, (rows, np.zeros_like(rows))
            numbered = copy.copy(problem)
            numbered.A = sp.coo_array(numbers, shape=(tensor.shape[0], 1))
            formatted = super().format_constraints(numbered, exp_cone_order)
            moved = sp.coo_array(formatted.A)
            order = np.argsort(np.abs(moved.data))
            new_row, sign = moved.row[order], np.sign(moved.data[order])

            column, row = np.divmod(tensor.row.astype(np.int64), height)
            entries = sign[row] * tensor.data, (column * height + new_row[row], tensor.col)
            formatted.A = sp.coo_array(entries, shape=tensor.shape)
            formatted.reduced_A = ReducedMat(formatted.A, problem.x.size)
            return formatted

    return Lean()
