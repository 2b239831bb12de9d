"""Compiles a small cvxpy model to matrices once, and writes many copies of it at a stroke.

Copying the cost's expression for each scenario makes cvxpy's compiler the bottleneck. The
copies of a cone form are one sparse matrix, whatever atoms the cost was written with.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, Indices
from als_cvx.modeling.cvxpy_internals import cost_offset, first_columns
from als_cvx.modeling.layout import Layout
from als_cvx.silence import silenced


@dataclass(frozen=True)
class Cones:
    """Cones of one kind and size, with a row of `rows` for each."""

    kind: str  # "zero", "nonneg", "soc", "psd", "exp" or "power"
    rows: Indices
    exponents: Array | None = None


@dataclass(frozen=True)
class ConeForm:
    """`matrix @ v + offset` lies in `cones`, where v is the inputs and then auxiliary variables.

    The cost is `v @ quadratic @ v / 2 + linear @ v + constant`.
    """

    inputs: Layout
    matrix: Any
    offset: Array
    cones: list[Cones]
    linear: Array
    quadratic: Any
    constant: float

    @property
    def auxiliaries(self) -> int:
        return int(self.matrix.shape[1] - self.inputs.size)

    @property
    def is_linear(self) -> bool:
        curved = any(cones.kind not in ("zero", "nonneg") for cones in self.cones)
        return not curved and not self.quadratic.count_nonzero()

    def columns(self, *variables: cp.Variable) -> Any:
        """The matrix's columns for `variables`; zeros for those that the form does not use."""
        height = len(self.offset)
        blocks = [
            self.matrix[:, self.inputs[v]] if v in self.inputs else sp.csr_array((height, v.size))
            for v in variables
        ]
        return sp.hstack([sp.csr_array((height, 0)), *blocks], format="csr")

    def without(self, rows: Indices) -> "ConeForm":
        """The form with some of its linear rows left out."""
        cones = [replace(c, rows=c.rows[~np.isin(c.rows[:, 0], rows)]) for c in self.cones]
        kept = np.ones(len(self.offset))
        kept[rows] = 0
        matrix = sp.csr_array(sp.diags_array(kept) @ self.matrix)
        matrix.eliminate_zeros()
        offset = np.where(kept > 0, self.offset, 0.0)
        return replace(self, matrix=matrix, offset=offset, cones=[c for c in cones if len(c.rows)])

    def copies(
        self,
        count: int,
        own: Sequence[tuple[Any, cp.Expression]],
        shared: Sequence[tuple[Any, cp.Expression]] = (),
    ) -> list[cp.Constraint]:
        """The constraints of `count` copies.

        `own` and `shared` pair columns of the matrix with the vector that they multiply: for
        `own`, the copies' vectors end to end; for `shared`, one vector for all of them.
        """
        if not self.cones:
            return []
        blocks = [sp.kron(sp.eye_array(count), columns) for columns, _ in own]
        blocks += [sp.kron(np.ones((count, 1)), columns) for columns, _ in shared]
        matrix = sp.hstack(blocks, format="csr")
        matrix.eliminate_zeros()
        vector = cp.hstack([values for _, values in [*own, *shared]])
        offset = np.tile(self.offset, count)
        constraints = []
        for cones in self.cones:
            starts = np.arange(count)[:, None, None] * len(self.offset)
            rows = (starts + cones.rows).reshape(-1, cones.rows.shape[1])
            constraints += _membership(cones, rows, lambda r: matrix[r] @ vector + offset[r])
        return constraints

    def fresh_auxiliaries(self, count: int) -> list[tuple[Any, cp.Expression]]:
        """New auxiliary variables for `count` copies, as `copies` takes them."""
        if not self.auxiliaries:
            return []
        return [(self.matrix[:, self.inputs.size :], cp.Variable(count * self.auxiliaries))]


def _membership(cones: Cones, rows: Indices, values: Any) -> list[cp.Constraint]:
    if cones.kind == "zero":
        return [cp.Zero(values(rows.ravel()))]
    if cones.kind == "nonneg":
        return [cp.NonNeg(values(rows.ravel()))]
    if cones.kind == "soc":
        sides = cp.reshape(values(rows[:, 1:].ravel()), rows[:, 1:].shape[::-1], order="F")
        return [cp.SOC(values(rows[:, 0]), sides, axis=0)]
    if cones.kind == "psd":
        return [_symmetric(values(cone)) >> 0 for cone in rows]
    x, y, z = (values(column) for column in rows.T)
    if cones.exponents is None:
        return [cp.ExpCone(x, y, z)]
    return [cp.PowCone3D(x, y, z, np.resize(cones.exponents, len(rows)))]


def _symmetric(packed: cp.Expression) -> cp.Expression:
    """Unpacks SCS's lower triangle, which runs column by column with √2 off the diagonal."""
    side = int(np.sqrt(2 * packed.size))
    position = np.zeros((side, side), dtype=int)
    position[np.triu_indices(side)] = np.arange(packed.size)
    position = np.maximum(position, position.T)
    gain = np.where(np.eye(side), 1, np.sqrt(0.5))
    return cp.multiply(gain, cp.reshape(packed[position.ravel()], (side, side), order="F"))


def cone_form(
    constraints: Sequence[cp.Constraint],
    candidates: Sequence[cp.Variable],
    cost: cp.Expression | None = None,
    *,
    keep_unused: bool = False,
) -> ConeForm:
    """Compiles `constraints` and `cost`. The `candidates` that occur in them become inputs."""
    anchor = cp.Variable()  # cvxpy compiles no problem that lacks a variable or a constraint
    objective = cp.Minimize(0 if cost is None else cost)
    with silenced():  # advice on speed, meant for whoever wrote this problem
        problem = cp.Problem(objective, [anchor == 0, *constraints])
        data, _, inverse = problem.get_problem_data(cp.SCS, ignore_dpp=True)
    first_column = first_columns(data)
    inputs = Layout(v for v in candidates if keep_unused or v.id in first_column)

    # For each of the form's columns, the one of cvxpy's that it comes from. An unused input
    # points at the anchor's, and gets zeros.
    source = np.full(inputs.size, first_column[anchor.id])
    for variable in inputs:
        if variable.id in first_column:
            by_column = np.arange(variable.size).reshape(variable.shape, order="F")
            source[inputs[variable]] = first_column[variable.id] + by_column.ravel()
    width = len(data["c"])
    auxiliaries = np.setdiff1d(np.arange(width), [*source, first_column[anchor.id]])
    source = np.r_[source, auxiliaries]
    used = np.where(source == first_column[anchor.id], 0.0, 1.0)
    pick = sp.csr_array((used, (source, np.arange(len(source)))), shape=(width, len(source)))

    matrix = sp.csr_array(-data["A"] @ pick)
    quadratic = sp.csr_array(pick.T @ data.get("P", sp.csr_array((width, width))) @ pick)
    constant = cost_offset(inverse)
    form = ConeForm(
        inputs, matrix, data["b"], _cones(data["dims"]), data["c"] @ pick, quadratic, constant
    )
    anchor_rows = data["A"][:, [first_column[anchor.id]]].nonzero()[0]
    return form.without(np.r_[anchor_rows, np.flatnonzero(np.isposinf(data["b"]))])


def _cones(dims: Any) -> list[Cones]:
    """SCS's cones, in the order of its rows."""
    sizes = [("zero", 1)] * dims.zero + [("nonneg", 1)] * dims.nonneg
    sizes += [("soc", size) for size in dims.soc]
    sizes += [("psd", side * (side + 1) // 2) for side in dims.psd]
    sizes += [("exp", 3)] * dims.exp + [("power", 3)] * len(dims.p3d)
    starts: dict[tuple[str, int], list[int]] = {}
    row = 0
    for kind, size in sizes:
        starts.setdefault((kind, size), []).append(row)
        row += size
    return [
        Cones(
            kind,
            np.array(first)[:, None] + np.arange(size),
            np.array(dims.p3d) if kind == "power" else None,
        )
        for (kind, size), first in starts.items()
    ]
