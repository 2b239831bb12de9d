"""Chooses the discrete decisions of one step, once the cached problem holds its numbers."""

from collections.abc import Callable

import numpy as np

from als_cvx.arrays import Array
from als_cvx.subproblem.branching import Solution, branch_and_bound
from als_cvx.subproblem.mixed_integer import HIGHS
from als_cvx.subproblem.program import Program
from als_cvx.subproblem.solvers import SOLVED, Solver

NODES = 100  # of branch and bound, after which the best solution so far has to do


def discrete_choice(
    program: Program,
    decision: Array,
    relaxed: Array,
    alpha: Array,
    box: Array,
    solve: Callable[[], float | None],
    integer_solver: Solver | None,
) -> Array:
    """An allowed point that solves the subproblem at `decision`, whose optimum is `relaxed`.

    It takes the user's `integer_solver` if there is one, else HiGHS if all is linear, and else
    branches on the relaxation, for which `solve` gives the optimal value.
    """
    feasible = program.parts.feasible
    lattice, linear = feasible.lattice, all(form.is_linear for form in program.parts.forms)

    def solution() -> Array:
        return np.asarray(decision + program.step.value * program.size)

    def relaxation(within: Array) -> Solution | None:
        program.restrain(decision, alpha, *within)
        value = solve()
        return None if value is None else Solution(value, solution())

    solver = integer_solver or (HIGHS if linear else None)
    if solver is not None:
        program.restrain(decision, alpha, *box)
        problem = program.mixed_integer_problem(linear=solver.name == HIGHS.name)
        if solver.solve(problem) == SOLVED:
            return lattice.nearest(np.clip(solution(), *box))
    rounded = feasible.project(relaxed[None])[0]
    first = relaxation(np.where(lattice.discrete, rounded, box))
    best = branch_and_bound(relaxation, lattice, box, NODES, first)
    return rounded if best is None else lattice.nearest(best.point)
