"""The parametric self-dual simplex method, on many small linear programs at once.

A solver that is called for each program spends far longer setting up than pivoting. This method
starts from any basis, so all the programs can take their pivots together.
"""

import numpy as np

from als_cvx.arrays import Array, Indices, Mask

TOLERANCE = 1e-9  # the programs are scaled, so that their entries are near 1
PIVOTS_PER_LINE = 3  # of a tableau's rows and columns; a program that needs more is given up


def minima(tableaux: Array) -> Array:
    """The least `z + c @ x` with `x >= 0` and `b + A @ x >= 0`, or NaN where none was found.

    `tableaux` is rows × columns × programs, and each program is `[[z, c], [b, A]]`.
    """
    height, width, count = tableaux.shape
    # A last column and row hold what is added to b and c, μ times over. A large μ makes the first
    # basis optimal, and pivots keep it so as μ falls to zero. Uneven amounts break ties.
    rng = np.random.default_rng(0)
    work = np.zeros((height + 1, width + 1, count))
    work[:-1, :-1] = tableaux
    work[1:-1, -1] = rng.uniform(1, 2, (height - 1, 1))
    work[-1, 1:-1] = rng.uniform(1, 2, (width - 1, 1))
    found, unsolved = np.full(count, np.nan), np.arange(count)
    for _ in range(PIVOTS_PER_LINE * (height + width)):
        with np.errstate(divide="ignore", invalid="ignore"):
            row, column, optimal = _next_pivots(work)
        found[unsolved[optimal]] = work[0, 0, optimal]
        going = ~optimal & (row > 0) & (column > 0)
        if not going.any():
            break
        if not going.all():
            work = work.compress(going, axis=2)
        unsolved = unsolved[going]
        _pivot(work, row[going], column[going])
    return found


def _next_pivots(work: Array) -> tuple[Indices, Indices, Mask]:
    """Each program's pivot, with row or column 0 if it has none, and whether it is optimal."""
    programs = np.arange(work.shape[2])
    levels, level_shifts = work[1:-1, 0], work[1:-1, -1]
    costs, cost_shifts = work[0, 1:-1], work[-1, 1:-1]
    row, row_mu = _largest(-levels / np.abs(level_shifts), levels < -TOLERANCE)
    column, column_mu = _largest(-costs / np.abs(cost_shifts), costs < -TOLERANCE)
    mu = np.maximum(row_mu, column_mu)

    falls = -work[1:-1, column, programs]
    room = np.maximum(levels + mu * level_shifts, TOLERANCE)
    leaving, _ = _largest(falls / room, falls > TOLERANCE)
    rises = work[row, 1:-1, programs].T
    room = np.maximum(costs + mu * cost_shifts, TOLERANCE)
    entering, _ = _largest(rises / room, rises > TOLERANCE)

    primal = column_mu > row_mu
    return np.where(primal, leaving, row), np.where(primal, column, entering), mu == 0


def _largest(scores: Array, eligible: Mask) -> tuple[Indices, Array]:
    """Each program's best eligible line, counted from 1, and its score. Both are 0 for none."""
    padded = np.zeros((len(scores) + 1, scores.shape[1]))
    np.copyto(padded[1:], scores, where=eligible)
    return padded.argmax(axis=0), padded.max(axis=0)


def _pivot(work: Array, row: Indices, column: Indices) -> None:
    """In each program, swaps the slack of `row` with the variable of `column`."""
    programs = np.arange(work.shape[2])
    pivot = work[row, column, programs]
    new_row = -work[row, :, programs].T / pivot
    old_column = work[:, column, programs]
    work += old_column[:, None] * np.ascontiguousarray(new_row)
    work[row, :, programs] = new_row.T
    work[:, column, programs] = old_column / pivot
    work[row, column, programs] = 1 / pivot
