"""Choosing, checking and calling cvxpy's solvers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from als_cvx.errors import OptionError, SolveError
from als_cvx.modeling.cvxpy_internals import is_unknown_status
from als_cvx.silence import silenced
from als_cvx.subproblem.lean_cones import interface

SOLVED, FAILED = "solved", "failed"
UNFINISHED = "unfinished"  # a search among integers has a solution, and stopped at its limit
PROVED = (cp.INFEASIBLE, cp.UNBOUNDED)
SUSPECTED = (cp.INFEASIBLE_INACCURATE, cp.UNBOUNDED_INACCURATE)
HIGHS_HAS_SOLUTION = 2  # its kSolutionStatusFeasible
# A problem that is scaled already needs no equilibration. Without that and presolve, Clarabel
# can keep its symbolic factorisation, and no solve leaves a trace in the next.
REUSING = {
    "warm_start": True,
    "equilibrate_enable": False,
    "presolve_enable": False,
    "iterative_refinement_enable": False,  # refining takes 40% of the solver's time
}
CONE_NAMES = {
    "soc": "second-order cones",
    "exp": "exponential cones",
    "psd": "semidefinite cones",
    "power": "power cones",
}


@dataclass(frozen=True)
class Solver:
    """A cvxpy solver with its options."""

    name: str = cp.CLARABEL
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def takes_integers(self) -> bool:
        try:
            cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).get_problem_data(self.name)
        except cp.SolverError:
            return False
        return True

    def solve(self, problem: cp.Problem, fast_options: Mapping[str, Any] | None = None) -> str:
        """Returns SOLVED, UNFINISHED, FAILED, or a status that is PROVED or only SUSPECTED.

        Clarabel tries `fast_options` first. All but a clean optimum is solved again without them.
        """
        is_clarabel = self.name == cp.CLARABEL
        if is_clarabel and fast_options and self._status(problem, **fast_options) == cp.OPTIMAL:
            return SOLVED
        status = self._status(problem)
        # Clarabel's "inaccurate" still meets looser tolerances. From the others, it is whatever
        # they had reached when the iterations ran out.
        if status == cp.OPTIMAL or (is_clarabel and status == cp.OPTIMAL_INACCURATE):
            return SOLVED
        if status == cp.USER_LIMIT and self.name == cp.HIGHS and problem.is_mixed_integer():
            found = problem.solver_stats.extra_stats.primal_solution_status == HIGHS_HAS_SOLUTION
            return UNFINISHED if found else FAILED
        return status if status in PROVED or (is_clarabel and status in SUSPECTED) else FAILED

    def _status(self, problem: cp.Problem, **defaults: Any) -> str:
        try:
            self._call(problem, **defaults)
        except cp.SolverError:
            return FAILED
        except ValueError as error:
            if is_unknown_status(error):
                return FAILED
            raise
        return str(problem.status)

    def _call(self, problem: cp.Problem, **defaults: Any) -> None:
        # A warm solver would keep the first solve's scaling.
        options = {"warm_start": False, **defaults, **self.options}
        with silenced():  # the status says what matters
            problem.solve(solver=interface(self.name, problem), enforce_dpp=True, **options)

    def check(self, cones: Collection[str]) -> None:
        """Raises unless this solver, with these options, takes a subproblem with `cones`."""
        if self == Solver():
            return
        if not _takes(self.name, cones):
            needs = ["a quadratic term", *(CONE_NAMES[c] for c in sorted(cones) if c in CONE_NAMES)]
            installed = self.name in cp.installed_solvers()
            fault = f"cannot take a subproblem with {' and '.join(needs)}"
            raise SolveError(
                f"The solver {self.name} {fault if installed else 'is not installed'}. "
                f"Set solver= to one that can solve this model: {', '.join(able_solvers(cones))}."
            )
        try:
            self._call(_specimen(cones))
        except (TypeError, ValueError, AttributeError, OverflowError, cp.SolverError) as error:
            if isinstance(error, cp.SolverError) and error.__context__ is None:
                return  # it took the options, and only failed to converge with them
            raise OptionError(
                f"{self.name} refused solver_options={dict(self.options)}: {error} "
                "Check the names against the solver's documentation."
            ) from error


def able_solvers(cones: Collection[str]) -> list[str]:
    return [name for name in cp.installed_solvers() if _takes(name, cones)]


def solve_reliably(problem: cp.Problem, purpose: str, **first_options: Any) -> str:
    """Solves one of the library's own side problems, with a second opinion on failure."""
    for solver in (Solver(), Solver(cp.SCS, {"eps": 1e-8}), Solver(cp.SCS)):
        status = solver.solve(problem, first_options)
        if status == SOLVED or status in PROVED:
            return status
    raise SolveError(
        f"Clarabel and SCS both failed to {purpose}. Look for constants of very different "
        "sizes in the model, and for constraints that barely leave room."
    )


def _takes(name: str, cones: Collection[str]) -> bool:
    try:
        _specimen(cones).get_problem_data(name)
    except cp.SolverError:
        return False
    return True


def _specimen(cones: Collection[str]) -> cp.Problem:
    """The smallest problem of the same class as the subproblem."""
    x = cp.Variable(3)
    examples = {
        "soc": cp.SOC(x[1], x[2:]),
        "exp": cp.ExpCone(x[2], x[0], x[1]),
        "power": cp.PowCone3D(x[0], x[1], x[2], 0.5),
        "psd": cp.diag(x[:2]) >> 0,
    }
    constraints = [x[0] >= 1, *(examples[kind] for kind in cones if kind in examples)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
