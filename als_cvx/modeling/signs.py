"""What is declared of an outcome's slopes: 1 rises, -1 falls, 0 no effect, NaN unknown."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array
from als_cvx.errors import ModelError
from als_cvx.modeling.slices import Slice

MEANINGS = "Use 1 for rises, -1 for falls, 0 for no effect at all, and np.nan for unknown."


def checked_signs(given: Any, name: str, shape: tuple[int, ...], slices: list[Slice]) -> Array:
    """`given` with a row for each entry of the outcome, and a column for each of the `slices`."""
    if not slices:
        raise ModelError(f"{name} has signs, but no depends_on. Say which decisions they are for.")
    signs = _numbers(given, name)
    wanted = (int(np.prod(shape)), sum(one.entries.size for one in slices))
    if not signs.shape:
        return np.broadcast_to(signs, wanted)
    unambiguous: list[tuple[int, ...]] = [wanted]
    if min(wanted) == 1:
        unambiguous.append((max(wanted),))
    if len(slices) == 1:
        unambiguous.append(shape + slices[0].entries.shape)
    if signs.shape not in unambiguous:
        raise ModelError(
            f"The signs of {name} have shape {signs.shape}. Give one number for all, or shape "
            f"{wanted}: a row for each entry of {name}, and a column for each entry of depends_on."
        )
    return signs.reshape(wanted)


def _numbers(given: Any, name: str) -> Array:
    try:
        array = np.asarray(given.toarray() if sp.issparse(given) else given)
        if array.dtype.kind not in "biufO":
            raise TypeError
        signs = array.astype(float)
    except (TypeError, ValueError):
        raise ModelError(f"The signs of {name} are {given!r:.60}. {MEANINGS}") from None
    if array.dtype.kind == "b":
        raise ModelError(
            f"The signs of {name} are True and False, which give no direction. {MEANINGS} "
            "For a mask of the decisions that matter, write np.where(mask, np.nan, 0)."
        )
    wrong = ~np.isin(signs, (-1, 0, 1)) & ~np.isnan(signs)
    if wrong.any():
        raise ModelError(f"The signs of {name} hold {signs[wrong][0]:g}. {MEANINGS}")
    return signs
