"""The lattice as cvxpy constraints, for the solvers that take integer variables."""

import cvxpy as cp
import numpy as np

from als_cvx.subproblem.solvers import Solver
from als_cvx.task.lattice import Lattice

HIGHS_NODES = 2000  # in a step or a projection
_TANGENTS = np.geomspace(1e-3, 10, 20)  # between two of them, a square is at most 6% too low


def highs(nodes: int) -> Solver:
    """It comes with cvxpy, and takes linear problems."""
    return Solver(cp.HIGHS, {"mip_max_nodes": nodes, "mip_rel_gap": 0.0, "mip_abs_gap": 1e-5})


def on_lattice(point: cp.Expression, lattice: Lattice) -> list[cp.Constraint]:
    constraints = []
    if lattice.whole.any():
        whole = np.flatnonzero(lattice.whole)
        constraints.append(point[whole] == cp.Variable(len(whole), integer=True))
    for j, menu in lattice.menus.items():
        if len(menu) > 1:  # each boolean says whether the value is past one more gap
            past = cp.Variable(len(menu) - 1, boolean=True)
            gaps = np.diff(menu)
            constraints.append((point[j] - menu[0]) / gaps.min() == gaps / gaps.min() @ past)
            constraints += [past[1:] <= past[:-1]] if len(menu) > 2 else []
    return constraints


def linear_squares(vector: cp.Expression) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Each entry's square as the envelope of its tangents, which HiGHS takes beside integers."""
    squares, touching = cp.Variable(vector.size), np.r_[-_TANGENTS, 0, _TANGENTS][:, None]
    each = cp.reshape(squares, (1, vector.size), order="C")
    row = cp.reshape(vector, (1, vector.size), order="C")
    offsets = np.tile(touching**2, vector.size)
    return squares, [np.ones_like(touching) @ each >= 2 * touching @ row - offsets]
