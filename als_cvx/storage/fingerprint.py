"""What a saved run knows of its model, so that it can tell that model from another.

It holds what the model computes at a few set points, and nothing of how cvxpy or this library
represents it, so it outlives releases of both. The points are part of the file's format.
`declarations` adds what those points cannot show.
"""

import hashlib
import re
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.modeling.atoms import EventStatistic
from als_cvx.modeling.evaluator import Sample
from als_cvx.modeling.trees import nodes
from als_cvx.modeling.uncertain import Uncertain
from als_cvx.sources.calendar import DateFeature
from als_cvx.storage.declarations import creation_order, pattern, second_stage, summary

SCALES = 10.0 ** np.arange(-2, 8)  # a kink shows only to a probe of about its size or more
ROWS = 6
DATE_READING = 2  # rises with each release that reads some dates otherwise
RELATIVE_ROUNDING, ABSOLUTE_ROUNDING = 1e-8, 1e-14  # what another machine may change
_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD", "NSD")
_DIFFERENCES = {
    "names": "its variables were made in another order",
    "decisions": "its variables differ",
    "sources": "its Uncertains or their kinds of source differ",
    "bounds": "its bounds differ",
    "recourses": "the sense, the variables or the constraints of a Recourse differ",
    "limits": "its bounds differ",
    "attributes": "the shape or the attributes of a variable or an Uncertain differ",
    "levels": "its levels of risk differ",
    "objective": "its objective, or a Parameter in it, differs",
    "constraints": "its constraints, their order, or a Parameter in them differ",
    "relations": "its kinds of constraint differ",
    "choices": "the values of a FiniteSet differ",
    "signs": "its signs differ (to keep the draws, resume it with the old signs, and pass that "
    "run to add() of a run with the new ones)",
    "data": "its data differs",
    "constants": "a number in its objective or constraints, or a Parameter, differs",
}


def fingerprint(compiled: CompiledModel, start: Array) -> dict[str, Any]:
    """Plain JSON values. `start` is a feasible decision, so the cost is likely defined there."""
    model = compiled.model
    decisions = creation_order(model.decisions)
    place = {variable.id: index for index, variable in enumerate(decisions)}
    everything = list(nodes([model.objective, *model.constraints]))
    nudge = 1e-3 * pattern(len(start), 1)[np.argsort(model.decisions.indices(decisions))]
    near = start + nudge * np.where(start, np.abs(start), 1)  # at `start`, a residual may be noise
    probes = [
        _probe(compiled, everything, scale, shift, at)
        for scale in SCALES
        for shift, at in ((0.0, None), (0.6, None), (0.0, near))
    ]
    return {
        "decisions": [
            [*map(int, v.shape), *filter(v.attributes.get, _ATTRIBUTES)] for v in decisions
        ],
        "sources": [
            [c.source.oracle] + [_outcome(u, place) for u in c.outcomes] for c in model.signatures
        ],
        "names": [_given_name(v) for v in [*decisions, *model.outcomes]],
        "objective": [probe[0] for probe in probes],
        "constraints": [probe[1:] for probe in probes],
        "data": _data_digest(compiled),
        "dates": DATE_READING * _has_dates(compiled),
    }


def difference(saved: dict[str, Any], present: dict[str, Any]) -> str | None:
    """What differs between two fingerprints, if anything does."""
    saved, present = ({"signs": []} | one for one in (saved, present))  # an older file had none
    parts = set(saved)  # an older file lacks the newer checks
    if sorted(saved["names"]) != sorted(present["names"]):
        parts.discard("names")  # renaming is harmless, but trading names would trade values too
    if saved.get("form") != present["form"]:
        parts.discard("constants")  # the same model, written another way, has other numbers
    for part, words in _DIFFERENCES.items():
        if part in parts and not _alike(saved[part], present[part]):
            return words
    return None


def _alike(saved: Any, present: Any) -> bool:
    if isinstance(saved, list) and isinstance(present, list):
        return len(saved) == len(present) and all(map(_alike, saved, present))
    if isinstance(saved, float) and isinstance(present, float):
        return _alike(np.array(saved), np.array(present))
    if isinstance(saved, np.ndarray):
        return saved.shape == present.shape and np.allclose(
            present, saved, RELATIVE_ROUNDING, ABSOLUTE_ROUNDING, equal_nan=True
        )
    return saved is None or bool(saved == present)


def _outcome(uncertain: Uncertain, place: dict[int, int]) -> list[Any]:
    """Its shape, the variables that it depends on, and their entries if it has slices."""
    parts = [[*map(int, uncertain.shape)], [place[v.id] for v in uncertain.depends_on]]
    if all(one.is_whole for one in uncertain.slices):
        return parts
    return [*parts, [[place[one.variable.id], one.entries.tolist()] for one in uncertain.slices]]


def _given_name(variable: cp.Variable) -> str:
    return "" if re.fullmatch(f"(var|uncertain){variable.id}", variable.name()) else variable.name()


def _probe(
    compiled: CompiledModel, everything: list[Any], scale: float, shift: float, at: Array | None
) -> list[float | None]:
    """The objective and each constraint at one point, and None where that is undefined."""
    model = compiled.model
    weights = pattern(ROWS, 1) ** 3
    outcomes = np.zeros((ROWS, model.outcomes.size))
    sample = compiled.evaluator.sample(
        np.zeros(model.decisions.size), outcomes, weights / sum(weights)
    )
    recourses, later = second_stage(everything)
    for salt, variable in enumerate([*creation_order(model.decisions), *model.outcomes, *later], 2):
        rows = 1 if variable in model.decisions else ROWS
        values = scale * (pattern(rows * variable.size, salt) - shift).reshape(
            rows, *variable.shape
        )
        if at is not None and variable in model.decisions:
            values = model.decisions.part(at[None], variable)
        sample.known[id(variable)] = values
    with np.errstate(all="ignore"):
        # A Recourse is not solved, nor a quantile estimated: what they hold stands in for them.
        for node in [
            *recourses,
            *(node for node in everything if isinstance(node, EventStatistic)),
        ]:
            sample.known[id(node)] = np.array([_value(sample, node.args[0])])
        constraints = [*model.constraints, *(c for node in recourses for c in node.constraints)]
        found = [model.sign * _value(sample, model.objective.expr)]
        found += [_residual(sample, constraint) for constraint in constraints]
    return [float(value) if np.isfinite(value) else None for value in found]


def _value(sample: Sample, expr: cp.Expression) -> float:
    try:
        return summary(sample.rows(expr))
    except (ValueError, ArithmeticError):  # a matrix atom outside its domain
        return np.nan


def _residual(sample: Sample, constraint: cp.Constraint) -> float:
    sides = np.array([_value(sample, arg) for arg in constraint.args])
    if isinstance(constraint, Equality):
        return float(abs(sides[0] - sides[1]))
    return float(sides[0] - sides[1]) if isinstance(constraint, Inequality) else summary(sides)


def _has_dates(compiled: CompiledModel) -> bool:
    return any(
        isinstance(one, DateFeature) for log in compiled.logs.values() for one in log.features
    )


def _data_digest(compiled: CompiledModel) -> str:
    digest = hashlib.sha256()
    for log in compiled.logs.values():
        for table in (log.decisions, log.outcomes, *(feature.values for feature in log.features)):
            with np.errstate(over="ignore"):  # single precision forgives another machine's rounding
                digest.update((table + 0.0).astype("<f4").tobytes())
    return digest.hexdigest()
