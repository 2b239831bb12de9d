"""The dual values of the constraints on decisions alone.

The subproblem holds those as one scaled cone form, whose rows no longer match the user's. It does
give their total push on the decision, and a small problem shares that out among them.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.modeling.model import Model
from als_cvx.subproblem.feasible import FeasibleSet
from als_cvx.subproblem.solvers import SOLVED, solve_reliably
from als_cvx.task.interface import Step


def certain_duals(
    model: Model, feasible: FeasibleSet, step: Step, edges: Array
) -> list[list[Array]] | None:
    """For each of the model's `certain_constraints`, a value for each of its dual variables.

    `edges` are any further lower and upper bounds that `step` had to keep to.
    """
    unit = feasible.units(step.decision)
    point = cp.hstack([cp.vec(plain, order="C") for plain in model.plain(model.decisions)])
    move = cp.multiply(1 / unit, point - step.decision)
    push = step.gradient * unit
    size = np.abs(push).max() or 1.0

    constraints = list(model.feasibility)
    rows = sp.vstack([sp.eye_array(len(unit)), sp.csr_array(feasible.directions)], format="csr")
    for sign, ends in zip((-1, 1), np.hstack([edges, feasible.slab]), strict=True):
        finite = np.isfinite(ends)
        if finite.any():
            constraints.append(sign * (rows[finite] @ point - ends[finite]) <= 0)
    problem = cp.Problem(cp.Minimize(push / size @ move + cp.sum_squares(move)), constraints)
    if solve_reliably(problem, "find the dual values") != SOLVED:
        return None
    own = model.feasibility[: len(model.certain_constraints)]
    return [[size * dual.value for dual in constraint.dual_variables] for constraint in own]
