"""A linear recourse problem whose coefficients vary, as a simplex tableau for each outcome."""

import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.lifting import Epigraph
from als_cvx.subproblem.cones import ConeForm
from als_cvx.subproblem.simplex import TOLERANCE, minima

ENTRIES_PER_PASS = 200_000  # of the tableaux that are pivoted together, so that they stay in cache
MOST_COLUMNS = 200  # of the cone form: a larger problem is quicker with a sparse solver


def suits_tableaux(form: ConeForm) -> bool:
    return form.is_linear and form.matrix.shape[1] <= MOST_COLUMNS


class Tableaux:
    """The problem in the scaled `form`. With a `distance_price`, the `given` inputs may move.

    One table holds the cost, the constraints, and the operand of each multiplication, as rows. Its
    columns are the unknowns, the given inputs with a constant, and the multiplications' results.
    """

    def __init__(
        self, epigraph: Epigraph, form: ConeForm, given: Layout, distance_price: float | None
    ) -> None:
        self.sense, held = epigraph.sense, epigraph.held
        width = form.matrix.shape[1]
        columns, axes = np.arange(width), np.eye(width)
        inputs = form.inputs.indices(given)
        results = np.concatenate([columns[form.inputs[p.scaled]][p.product_entries] for p in held])
        operands = np.concatenate([columns[form.inputs[p.bound]][p.operand_entries] for p in held])
        unknowns = np.setdiff1d(columns, [*inputs, *results])
        rows = np.concatenate([cones.rows.ravel() for cones in form.cones])
        equal = np.concatenate([np.full(c.rows.size, c.kind == "zero") for c in form.cones])

        cost = self.sense * axes[form.inputs[epigraph.output]]
        table = np.vstack([cost, sp.csr_array(form.matrix)[rows].toarray(), axes[operands]])
        constant = np.r_[0, form.offset[rows], np.zeros(len(operands))]
        table = np.c_[table[:, unknowns], table[:, inputs], constant, table[:, results]]
        unknown, known = _with_signed_unknowns(table, len(unknowns), equal, len(operands))
        if distance_price is not None:
            moves = np.hstack([known[:, : len(inputs)], -known[:, : len(inputs)]])
            moves[0] += distance_price
            unknown = np.hstack([unknown, moves])

        height = len(unknown) - len(operands)
        self._fixed, self._operands = np.vsplit(unknown, [height])
        self._levels, self._operand_levels = np.vsplit(known[:, : len(inputs) + 1], [height])
        self._results = known[:height, len(inputs) + 1 :]

    def optima(self, inputs: Array, gains: Array) -> Array:
        """For each row of inputs and of gains, one a multiplication; NaN where none was found."""
        size = len(self._fixed) * (1 + self._fixed.shape[1])
        passes = 1 + len(inputs) * size // ENTRIES_PER_PASS
        parts = zip(np.array_split(inputs, passes), np.array_split(gains, passes), strict=True)
        return self.sense * np.concatenate([minima(self._tableaux(*part)) for part in parts])

    def _tableaux(self, inputs: Array, gains: Array) -> Array:
        known = np.vstack([inputs.T, np.ones(len(inputs))])
        levels = self._levels @ known + self._results @ (gains.T * (self._operand_levels @ known))
        by_gain = self._results[:, None, :] * self._operands.T
        slopes = self._fixed[:, :, None] + by_gain @ gains.T
        return np.concatenate([levels[:, None], slopes], axis=1)


def _with_signed_unknowns(
    table: Array, unknowns: int, equal: Mask, pairs: int
) -> tuple[Array, Array]:
    """The table with nonnegative unknowns and only inequalities, split after the unknowns.

    Each free unknown is swapped for the slack of a constraint, once for all outcomes. One that
    cannot be is the difference of two nonnegative ones. There are `pairs` multiplications.
    """
    table, constraints = table.copy(), 1 + np.arange(len(equal))
    equalities, inequalities = constraints[equal], constraints[~equal]
    free, signed = list(range(unknowns)), []
    for candidates in (equalities, inequalities):
        for column in list(free):
            row = _pivot_row(table, candidates, column, pairs)
            if row is not None:
                shares = table[:, column] / table[row, column]
                table -= np.outer(shares, table[row])
                table[np.abs(table) < TOLERANCE] = 0
                table[:, column] = shares
                table[row] = 0  # its slack is now an unknown
                free.remove(column)
                if candidates is inequalities:
                    signed.append(column)
    table[:, np.setdiff1d(np.arange(unknowns), free + signed)] = 0  # the slacks of equalities
    left = np.vstack([table[constraints], -table[equalities]])
    table = np.vstack([table[0], left[left.any(axis=1)], table[-pairs:]])
    return np.hstack([table[:, signed + free], -table[:, free]]), table[:, unknowns:]


def _pivot_row(table: Array, candidates: Indices, column: int, pairs: int) -> int | None:
    """The constraint that best fixes the unknown of `column`, if any does."""
    rows = candidates[table[candidates, column] != 0]
    if table[-pairs:, column].any():  # an operand must not come to depend on a result
        rows = rows[~table[rows, -pairs:].any(axis=1)]
    if not len(rows):
        return None
    weights = np.abs(table[rows, column]) / np.abs(table[rows]).sum(axis=1)
    return int(rows[weights.argmax()])
