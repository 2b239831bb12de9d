"""Bounds that the discrete decisions put on continuous ones, as `spend <= 15 * used` does."""

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.subproblem.cones import ConeForm

SOLVER_ERROR = 1e-6  # of a decision's range


class ImpliedBounds:
    """The linear rows of `form` that hold one continuous decision, and else only discrete ones."""

    def __init__(self, form: ConeForm, discrete: Mask) -> None:
        linear = [cones.rows[:, 0] for cones in form.cones if cones.kind in ("zero", "nonneg")]
        rows = np.concatenate([np.zeros(0, np.intp), *linear])
        is_free = np.r_[~discrete, np.ones(form.auxiliaries, bool)]
        matrix = form.matrix[rows]
        free = matrix[:, np.flatnonzero(is_free)].tocoo()
        is_alone = np.bincount(free.row, minlength=len(rows))[free.row] == 1
        columns = np.flatnonzero(is_free)[free.col]
        kept = is_alone & (columns < len(discrete))
        self._columns, self._slopes = columns[kept], free.data[kept]
        self._discrete = np.flatnonzero(discrete)
        self._matrix = matrix[free.row[kept]][:, self._discrete]
        self._offset = form.offset[rows[free.row[kept]]]

    def exact(self, points: Array, units: Array) -> Array:
        """`points`, with each decision put on any such bound that a solver has only come near.

        A source may test `spend > 0`, or look up a price that equals `menu @ chosen`.
        """
        bounds = 0.0 - (points[:, self._discrete] @ self._matrix.T + self._offset) / self._slopes
        errors = np.abs(points[:, self._columns] - bounds)
        rows, near = np.nonzero(errors <= SOLVER_ERROR * units[self._columns])
        exact = points.copy()
        exact[rows, self._columns[near]] = bounds[rows, near]
        return exact
