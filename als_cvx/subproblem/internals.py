"""Ways round the slow parts of cvxpy's handling of Parameters. This reads its internals.

None of them changes cvxpy for any problem but the library's own.
"""

import copy
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.utilities import ReducedMat

from als_cvx.arrays import Array

CROWDED = 2e6  # variables times Parameter entries; cvxpy would spend 30 MB on that many


def fill(parameter: cp.Parameter, value: Any) -> None:
    """Sets a Parameter without cvxpy's checks, which take longer than a small solve."""
    parameter.save_value(np.array(value, dtype=float).reshape(parameter.shape))


def hasten(problem: cp.Problem) -> None:
    """Gives the solved `problem`, and no other, the quick way, if it reproduces cvxpy's own."""
    with suppress(AttributeError, TypeError, ValueError):  # another cvxpy may be laid out otherwise
        compiled = problem._cache.param_prog
        if not compiled.parameters or hasattr(compiled, "_offered_shortcut"):
            return
        compiled._offered_shortcut = True
        shortcut, curved = _Shortcut(compiled), compiled.P is not None
        pairs = zip(shortcut(quad_obj=curved), shortcut.usual(quad_obj=curved), strict=True)
        if all(abs(mine - usual).max() <= 1e-12 * abs(usual).max() for mine, usual in pairs):
            compiled.apply_parameters = shortcut
            chain = problem._cache.solving_chain
            if type(chain.solver) is CLARABEL:
                chain.solver = chain.reductions[-1] = _Clarabel()


class _Shortcut:
    """Stands in for a compiled problem's `apply_parameters`.

    cvxpy maps Parameters to the solver's matrices through a dozen sparse conversions, which can
    take as long as a small solve. The patterns never change, so one product a matrix will do.
    """

    def __init__(self, compiled: Any) -> None:
        self.usual = compiled.apply_parameters
        starts = compiled.param_id_to_col
        self._parameters = sorted(compiled.parameters, key=lambda parameter: starts[parameter.id])
        self._width, self._linear = compiled.x.size, sp.csr_array(compiled.q)
        self._constraints, self._quadratic = compiled.reduced_A, compiled.reduced_P
        self._patterns: dict[ReducedMat, sp.csc_array] = {}

    def __call__(self, *others: Any, quad_obj: bool = False, **options: Any) -> Any:
        if others or options:
            return self.usual(*others, quad_obj=quad_obj, **options)
        values = np.concatenate([*(np.ravel(p.value, order="F") for p in self._parameters), [1.0]])
        linear = self._linear @ values
        parts = linear[:-1], linear[-1], *self._matrix(self._constraints, values)
        return (self._matrix(self._quadratic, values)[0], *parts) if quad_obj else parts

    def _matrix(self, reduced: Any, values: Array) -> tuple[sp.csc_array, Array]:
        """The variables' columns, and the column of constants that may follow them."""
        entries = reduced.reduced_mat @ values
        rows, starts, (height, _) = reduced.problem_data_index
        end, constants = starts[self._width], np.zeros(height)
        constants[rows[end:]] = entries[end:]
        if reduced not in self._patterns:
            arrays = entries[:end], rows[:end], starts[: self._width + 1]
            self._patterns[reduced] = sp.csc_array(arrays, shape=(height, self._width))
        matrix = copy.copy(self._patterns[reduced])  # skips the constructor's checks
        matrix.data = entries[:end]
        return matrix, constants


class _Clarabel(CLARABEL):
    """cvxpy's interface, for one problem whose patterns are fixed."""

    _options: Any = None  # those that the cached solver was made with

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        solver, quadratic = solver_cache.get(self.name()), data.get("P")
        if warm_start and solver_opts == self._options and solver.is_data_update_allowed():
            entries = {"A": data["A"].data, "b": data["b"], "q": data["c"]}
            if quadratic is not None:
                columns = np.repeat(np.arange(len(data["c"])), np.diff(quadratic.indptr))
                entries["P"] = quadratic.data[quadratic.indices <= columns]
            solver.update(**{key: values.tolist() for key, values in entries.items()})
            return solver.solve()
        solution = super().solve_via_data(data, False, verbose, solver_opts, solver_cache)
        self._options = dict(solver_opts)
        return solution

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        wanted = ("status", "solve_time", "iterations", "obj_val")
        arrays = {"x": np.array(solution.x), "z": np.array(solution.z)}
        found = SimpleNamespace(**arrays, **{name: getattr(solution, name) for name in wanted})
        return super().invert(found, inverse_data)


def interface(name: str, problem: cp.Problem) -> Any:
    """What to pass as `solver=`: its name, or a leaner variant for a large problem with cones."""
    conic = any(isinstance(c, cp.SOC | cp.ExpCone | cp.PowCone3D) for c in problem.constraints)
    if not conic or name not in (cp.CLARABEL, cp.SCS):
        return name
    crowding = sum(v.size for v in problem.variables()) * sum(p.size for p in problem.parameters())
    return _lean(name) if crowding > CROWDED else name


@cache
def _lean(name: str) -> Any:
    """A custom solver that interleaves the rows of cones in memory that grows linearly.

    cvxpy does that in memory that grows with variables times Parameters, so with the square of
    the scenario count. Here it reorders only the rows' numbers, and the entries follow those.
    """

    class Lean(type(SOLVER_MAP_CONIC[name])):  # type: ignore[misc]
        def name(self) -> str:
            return f"LEAN_{name}"

        @classmethod
        def format_constraints(cls, problem: Any, exp_cone_order: Any) -> Any:
            tensor, height = sp.coo_array(problem.A), problem.constr_size
            numbered, rows = copy.copy(problem), np.arange(height)
            numbered.A = sp.coo_array((rows + 1.0, (rows, 0 * rows)), shape=(tensor.shape[0], 1))
            formatted = super().format_constraints(numbered, exp_cone_order)
            moved = sp.coo_array(formatted.A)
            order = np.argsort(np.abs(moved.data))
            place, sign = moved.row[order], np.sign(moved.data[order])
            column, row = np.divmod(tensor.row.astype(np.int64), height)
            entries = sign[row] * tensor.data, (column * height + place[row], tensor.col)
            formatted.A = sp.coo_array(entries, shape=tensor.shape)
            formatted.reduced_A = ReducedMat(formatted.A, problem.x.size)
            return formatted

    return Lean()
