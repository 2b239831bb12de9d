"""Moves the origin to inputs that lie far from zero, where the model only uses their differences.

A frequency of 1e6 ± 1 that should match a target has a cost near 1, but terms near 1e12, beside
which the cost is below any solver's tolerance. Scaling alone cannot mend that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.modeling.layout import Layout
from als_cvx.subproblem.cones import ConeForm
from als_cvx.subproblem.scaling import APART

Origins = Mapping[int, Array]  # by the input's id
ROUNDING = 1e-13  # of a level


def is_far(level: Array, variation: Array) -> Mask:
    """Whether each entry is large beside a variation that is more than rounding."""
    return (np.abs(level) > APART * variation) & (variation > ROUNDING * np.abs(level))


def flat(origins: Origins, layout: Layout) -> Array:
    return np.concatenate([[], *(origins.get(v.id, np.zeros(v.size)) for v in layout)])


def cancelling(forms: Sequence[ConeForm], proposed: Origins) -> Origins:
    """`proposed`, with zero for each entry whose move would leave a large constant in some row."""
    kept = {key: origin for key, origin in proposed.items() if origin.any()}
    if not kept:
        return kept
    for form in forms:
        matrix, origin = form.matrix[:, : form.inputs.size], flat(kept, form.inputs)
        moved = abs(matrix) @ np.abs(origin)
        large = (moved > 0) & (APART * np.abs(form.offset + matrix @ origin) > moved)
        if large.any():
            origin[abs(matrix).T @ large > 0] = 0
            return cancelling(forms, kept | {v.id: origin[form.inputs[v]] for v in form.inputs})
    return kept


def centred(form: ConeForm, origins: Origins) -> ConeForm:
    """The same form, in inputs that are measured from their origins."""
    origin = np.r_[flat(origins, form.inputs), np.zeros(form.auxiliaries)]
    slope = form.quadratic @ origin
    return replace(
        form,
        offset=form.offset + form.matrix @ origin,
        linear=form.linear + slope,
        constant=form.constant + float((form.linear + slope / 2) @ origin),
    )
