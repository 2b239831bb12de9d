"""The part of a fingerprint that is read off the model as it is written, entry by entry.

It catches the edits that values at a few points cannot show. A file is checked only on the keys
that it has, so a new check takes a new key, and the meaning of an old key never changes.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, dense
from als_cvx.modeling.atoms import Recourse, Tail
from als_cvx.modeling.cvxpy_internals import sparse_entries
from als_cvx.modeling.model import Model
from als_cvx.modeling.trees import nodes
from als_cvx.modeling.uncertain import Uncertain


def creation_order(variables: Iterable[cp.Variable]) -> list[cp.Variable]:
    """The order in which the user's program made them, which no release can change."""
    return sorted(variables, key=lambda variable: variable.id)


def second_stage(everything: list[Any]) -> tuple[list[Recourse], list[cp.Variable]]:
    """The Recourse atoms among these nodes, and the variables that they choose."""
    recourses = [node for node in everything if isinstance(node, Recourse)]
    recourses.sort(key=lambda node: min((variable.id for variable in node.over), default=0))
    later = {variable.id: variable for node in recourses for variable in node.over}
    return recourses, creation_order(later.values())


def pattern(size: int, salt: int) -> Array:
    """Numbers in [0.1, 1.1) with no simple relation between them."""
    steps = np.arange(1, size + 1) + 1009 * salt
    return (steps * steps % 10_007 * 6_181 % 10_007) / 10_007 + 0.1


def summary(values: Array) -> float:
    weights = pattern(values.size, 0)
    return float(values.ravel() @ weights / weights.sum())


def declarations(model: Model) -> dict[str, Any]:
    """JSON values and arrays, at the present values of the Parameters."""
    everything = list(nodes([model.objective, *model.constraints]))
    recourses, later = second_stage(everything)
    decisions = creation_order(model.decisions)
    variables = [*decisions, *model.outcomes, *later]
    place = {variable.id: index for index, variable in enumerate(variables)}
    constraints = [*model.constraints, *(c for node in recourses for c in node.constraints)]
    return {
        "bounds": [
            [summary(np.arcsinh(end.clip(-1e99, 1e99))) for end in _bounds(v)] for v in decisions
        ],
        "levels": sorted({node.level for node in everything if isinstance(node, Tail)}),
        "limits": [_bounds(variable) for variable in variables],
        "attributes": [_attributes(variable) for variable in variables],
        "recourses": [
            [node.objective.NAME, sorted(place[v.id] for v in node.over), _kinds(node.constraints)]
            for node in recourses
        ],
        "relations": _kinds(model.constraints),
        "choices": [
            np.unique(dense(c.args[1].value)) for c in constraints if isinstance(c, cp.FiniteSet)
        ],
        "signs": [[place[u.id], _digest(u.signs)] for u in model.outcomes if u.signs is not None],
        "form": _form(everything, place),
        "constants": [array for node in everything for array in _constants(node)],
    }


def _bounds(variable: cp.Variable) -> list[Array]:
    ends = (dense(getattr(end, "value", end)) for end in variable.bounds or (-np.inf, np.inf))
    return [np.broadcast_to(end, variable.shape).copy() for end in ends]


def _attributes(variable: cp.Variable) -> list[Any]:
    """The shape and the attributes that are set, so that one which cvxpy adds changes nothing."""
    given = variable.attributes | {"bounds": None, "sparsity": sparse_entries(variable)}
    if isinstance(variable, Uncertain) and variable.is_nonneg():
        given["nonneg"] = True
    plain = {name: _plain(value) for name, value in given.items()}
    return [_plain(variable.shape), *([name, plain[name]] for name in sorted(plain) if plain[name])]


def _plain(value: Any) -> Any:
    if isinstance(value, cp.Expression):
        return dense(value.value).tolist()
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return [_plain(item) for item in value] if isinstance(value, Iterable) else type(value).__name__


def _digest(signs: Array) -> str:
    return hashlib.sha256(np.packbits([signs == side for side in (1, -1, 0)]).tobytes()).hexdigest()


def _kinds(constraints: list[cp.Constraint]) -> list[Any]:
    return [[type(c).__name__, _plain(getattr(c, "axis", 0))] for c in constraints]


def _form(everything: list[Any], place: dict[int, int]) -> str:
    """A digest of the model's expressions without their numbers."""
    digest = hashlib.sha256()
    for node in everything:
        if isinstance(node, cp.Variable):
            words = f"variable {place.get(node.id)}"
        elif isinstance(node, cp.Constant | cp.Parameter):
            words = f"constant {_plain(node.shape)} {sp.issparse(node.value)}"
        else:
            words = f"{type(node).__name__} {len(_settings(node))}"
        digest.update(f"{words};".encode())
    return digest.hexdigest()


def _settings(node: Any) -> list[cp.Expression]:
    """The numbers that a node keeps apart from its arguments, such as a power cone's alpha."""
    data = node.get_data() or []
    return [item for item in data if isinstance(item, cp.Expression) and item.is_constant()]


def _constants(node: Any) -> list[Array]:
    if not isinstance(node, cp.Constant | cp.Parameter):
        return [dense(setting.value).copy() for setting in _settings(node)]
    if sp.issparse(node.value):
        return [dense(part) for part in sp.find(node.value)]
    return [dense(node.value).copy()]
