"""Rescales cone forms so that the solver sees the same numbers whatever the user's units.

The scales of rows and columns minimise the sum of the squared logarithms of the scaled
coefficients (Curtis and Reid's criterion), given how large some of the inputs are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from als_cvx.arrays import Array, Indices
from als_cvx.subproblem.cones import ConeForm

# Weights of a known size, of a guess and of no knowledge, beside 1 for each coefficient.
KNOWN, GUESSED, UNKNOWN = 1e4, 0.1, 1e-6
APART = 100  # sizes within this factor of each other can share one scale
# Solvers cope with sizes that are off by about this factor, so a smaller drift needs no action.
TOLERATED_DRIFT = 1e3


@dataclass(frozen=True)
class Scaled:
    """Forms in which each input is divided by its size, and the cost by `cost_size`."""

    forms: list[ConeForm]
    sizes: dict[int, Array]  # by the input's id
    cost_size: float


def balance(
    forms: Sequence[ConeForm], seen: Mapping[int, Array], guessed: Mapping[int, Array]
) -> Scaled:
    """Scales forms that share inputs. `seen` and `guessed` hold sizes by the input's id.

    The entries of an input share the size of the largest, because a small one may only happen
    to be near zero. The exception is one that the coefficients also show to be in other units.
    """
    seen = {key: sizes for key, sizes in seen.items() if sizes.any()}
    known = {key: np.full(len(sizes), sizes.max()) for key, sizes in seen.items()}
    large = {key: APART * sizes > known[key] for key, sizes in seen.items()}
    priors = {key: (sizes, GUESSED) for key, sizes in guessed.items()}
    if not all(entries.all() for entries in large.values()):
        loose = {key: (known[key], np.where(large[key], KNOWN, UNKNOWN)) for key in seen}
        implied = _balance(forms, priors | loose).sizes
        for key in seen.keys() & implied.keys():
            own = np.maximum(seen[key], implied[key])
            known[key] = np.where(APART * own > known[key], known[key], own)
    return _balance(forms, priors | {key: (sizes, KNOWN) for key, sizes in known.items()})


def _balance(forms: Sequence[ConeForm], priors: Mapping[int, tuple[Array, Any]]) -> Scaled:
    """`priors` holds the sizes of inputs, and their weights."""
    inputs = {v.id: v for form in forms for v in form.inputs}
    count = 1  # the first unknown is the cost's scale

    def allot(size: int) -> Indices:
        nonlocal count
        count += size
        return np.arange(count - size, count)

    place = {key: allot(variable.size) for key, variable in inputs.items()}
    layouts = []
    for form in forms:
        columns = np.concatenate([*(place[v.id] for v in form.inputs), allot(form.auxiliaries)])
        rotation, freedom = _row_freedom(form)
        layouts.append((columns, rotation, freedom, allot(freedom.shape[1])))

    unit = sp.eye_array(count, format="csr")
    terms, coefficients = [], []
    for form, (columns, rotation, freedom, rows) in zip(forms, layouts, strict=True):
        by_row, by_column = freedom @ unit[rows], unit[columns]
        i, j, entries = sp.find(rotation @ form.matrix)
        offset = rotation @ form.offset
        k, linear = np.flatnonzero(offset), np.flatnonzero(form.linear)
        p, q, curvatures = sp.find(form.quadratic)
        terms += [by_row[i] + by_column[j], by_row[k]]
        # The cost's scale, which is unknown 0, multiplies its linear and quadratic coefficients.
        terms.append(unit[np.zeros_like(linear)] + by_column[linear])
        terms.append(unit[np.zeros_like(p)] + by_column[p] + by_column[q])
        coefficients += [entries, offset[k], form.linear[linear], curvatures]
    design = sp.vstack(terms, format="csr")
    logs = np.log(np.abs(np.concatenate(coefficients)))

    weight, target = np.full(count, UNKNOWN), np.zeros(count)
    for key in priors.keys() & place.keys():
        target[place[key]], weight[place[key]] = np.log(priors[key][0]), priors[key][1]
    normal = sp.csc_array(design.T @ design + sp.diags_array(weight))
    solution = np.atleast_1d(spsolve(normal, weight * target - design.T @ logs, "MMD_AT_PLUS_A"))
    solution = np.where(weight == KNOWN, target, solution)

    scale, scaled = np.exp(solution), []
    for form, (columns, rotation, freedom, rows) in zip(forms, layouts, strict=True):
        # Not multiplied out with the rotation: scales far apart would cancel each other's digits.
        left = rotation @ sp.diags_array(np.exp(freedom @ solution[rows]))
        right = sp.diags_array(scale[columns])
        scaled.append(
            replace(
                form,
                matrix=sp.csr_array(left @ (rotation @ form.matrix) @ right),
                offset=left @ (rotation @ form.offset),
                linear=scale[0] * scale[columns] * form.linear,
                quadratic=sp.csr_array(scale[0] * (right @ form.quadratic @ right)),
                constant=scale[0] * form.constant,
            )
        )
    return Scaled(scaled, {key: scale[at] for key, at in place.items()}, 1 / scale[0])


def _row_freedom(form: ConeForm) -> tuple[Any, Any]:
    """The changes of rows that keep every cone as it is.

    The rows of one cone share a scale. A second-order cone that encodes `x**2 <= a * b` also
    lets a grow while b shrinks, which a square of a large number needs. Returns the rotation
    (its own inverse) that shows a and b as rows, and the map from unknowns to log row scales.
    """
    height = len(form.offset)
    whole = sp.hstack([form.matrix, sp.csr_array(form.offset[:, None])], format="csr")
    unit = sp.eye_array(height, format="csc")
    freedom, first, second = [unit[:, :0]], np.zeros(0, int), np.zeros(0, int)
    for cones in form.cones:
        owners = np.repeat(np.arange(len(cones.rows)), cones.rows.shape[1])
        entries = (np.ones(owners.size), (cones.rows.ravel(), owners))
        freedom.append(sp.csc_array(entries, shape=(height, len(cones.rows))))
        if cones.kind == "soc" and cones.rows.shape[1] > 2:
            top, next_row = whole[cones.rows[:, 0]], whole[cones.rows[:, 1]]
            # Such a cone begins with the rows a + b and a - b, equal but for their signs.
            equal_but_for_signs = abs(abs(top) - abs(next_row)).sum(axis=1) == 0
            rotated = (abs(top).sum(axis=1) > 0) & equal_but_for_signs
            first = np.r_[first, cones.rows[rotated, 0]]
            second = np.r_[second, cones.rows[rotated, 1]]
    freedom.append(unit[:, first] - unit[:, second])
    diagonal = np.ones(height)
    diagonal[first], diagonal[second] = np.sqrt(0.5), -np.sqrt(0.5)
    mixing = np.sqrt(0.5) * unit[:, first] @ unit[:, second].T
    rotation = sp.csr_array(sp.diags_array(diagonal) + mixing + mixing.T)
    return rotation, sp.hstack(freedom, format="csr")
