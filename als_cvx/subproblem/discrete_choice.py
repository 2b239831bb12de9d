"""Chooses the discrete decisions of one step, once the cached problem holds its numbers."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from als_cvx.arrays import Array
from als_cvx.subproblem.branching import Nodes, Search, Solution, branch_and_bound
from als_cvx.subproblem.mixed_integer import HIGHS_NODES, highs
from als_cvx.subproblem.program import Program
from als_cvx.subproblem.solvers import SOLVED, UNFINISHED, Solver

NODES = Nodes(without=5000, with_one=100)  # after which the best solution so far has to do


def discrete_choice(
    program: Program,
    decision: Array,
    relaxed: Array,
    alpha: Array,
    box: Array,
    solve: Callable[[], tuple[str, float]],
    integer_solver: Solver | None,
) -> Search:
    """An allowed point that solves the subproblem at `decision`, whose optimum is `relaxed`.

    It takes the user's `integer_solver` if there is one, else HiGHS if all is linear, and else
    branches on the relaxation, for which `solve` gives the status and the optimal value.
    """
    feasible = program.parts.feasible
    lattice, linear = feasible.lattice, all(form.is_linear for form in program.parts.forms)
    statuses = set()

    def solution() -> Array:
        return np.asarray(decision + program.step.value * program.size)

    def relaxation(within: Array) -> Solution | None:
        program.restrain(decision, alpha, *within)
        status, value = solve()
        statuses.add(status)
        return Solution(value, solution()) if status == SOLVED else None

    known, status = [], None
    solver = integer_solver or (highs(HIGHS_NODES) if linear else None)
    if solver is not None:
        program.restrain(decision, alpha, *box)
        status = solver.solve(program.mixed_integer_problem(linear=solver.name == cp.HIGHS))
        if status in (SOLVED, UNFINISHED):
            known.append(lattice.nearest(np.clip(solution(), *box)))
            if status == SOLVED and not feasible.breaks(known[0]):
                return Search(known[0], True)
    # However soon the search stops, the step is no worse than staying.
    known += [feasible.project(relaxed[None])[0], lattice.nearest(np.clip(decision, *box))]
    pinned = (np.where(lattice.discrete, one, box) for one in known if not feasible.breaks(one))
    first = min(filter(None, map(relaxation, pinned)), key=lambda one: one.value, default=None)
    point, complete = branch_and_bound(relaxation, lattice, feasible.breaks, box, NODES, first)
    complete &= statuses <= {SOLVED, cp.INFEASIBLE}  # a failed node may hide anything
    return Search(point, complete or status == cp.INFEASIBLE)
