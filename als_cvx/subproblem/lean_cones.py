"""Compiles a large problem with cones in less memory than cvxpy's own way takes.

cvxpy puts the rows of cones in the solver's order in memory that grows with variables times
Parameter entries, so with the square of the scenario count. A default solve with a norm and a
logistic loss of 200 outcomes peaks at 0.94 GB that way, and at 0.20 GB this way.

`lean_solver` relies on cvxpy's internals. It is tried on a small problem first, and is used
only if it gives the same matrices as cvxpy's own way.
"""

from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.modeling.cvxpy_internals import lean_solver

LARGE = 2e6  # variables times Parameter entries; cvxpy would spend 30 MB on that many


def interface(name: str, problem: cp.Problem) -> Any:
    """What to pass as `solver=`: its name, or a lean variant for a large problem with cones."""
    conic = any(isinstance(c, cp.SOC | cp.ExpCone | cp.PowCone3D) for c in problem.constraints)
    if not conic or name not in (cp.CLARABEL, cp.SCS):
        return name
    variables = sum(variable.size for variable in problem.variables())
    entries = sum(parameter.size for parameter in problem.parameters())
    return _checked_lean_solver(name) if variables * entries > LARGE else name


@cache
def _checked_lean_solver(name: str) -> Any:
    """The lean variant of a solver, or just its name if that does not work with this cvxpy."""
    try:
        lean = lean_solver(name)
        agrees = np.array_equal(_trial_constraints(lean), _trial_constraints(name))
    except Exception:  # changed internals could raise anything
        return name
    return lean if agrees else name


def _trial_constraints(solver: Any) -> Any:
    """The matrix `[A b]` that `solver` is given for a small problem with several kinds of cone."""
    x = cp.Variable(6)
    gains = cp.Parameter(6, value=np.arange(1.0, 7.0))
    y = cp.multiply(gains, x) + gains
    constraints = [
        cp.sum(y) == 1,
        y >= 0,
        cp.SOC(y[:2], cp.reshape(y[2:], (2, 2), order="F")),
        cp.ExpCone(y[:2], y[2:4], y[4:]),
        cp.PowCone3D(y[:2], y[2:4], y[4:], [0.3, 0.6]),
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
    data, _, _ = problem.get_problem_data(solver, enforce_dpp=True)
    return np.column_stack([data["A"].toarray(), data["b"]])
