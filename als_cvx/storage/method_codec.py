"""Methods and solver options as plain JSON values, so that a saved run needs no pickle."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from als_cvx.methods.auto import Auto
from als_cvx.methods.classic.algorithm import Classic
from als_cvx.methods.classic.estimators.learned import Spline
from als_cvx.methods.classic.estimators.local_polynomial import LocalLinear, LocalPolynomial
from als_cvx.methods.classic.estimators.neighbors import Neighbors
from als_cvx.methods.classic.schedules import Power

_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Auto, Classic, Power, LocalLinear, LocalPolynomial, Neighbors, Spline)
}


class Opaque(Exception):
    """The method holds a function or an object of the user's, which a file cannot."""


def encode(value: Any) -> Any:
    if type(value) in _KINDS.values():
        names = [field.name for field in dataclasses.fields(value)]
        names = ["bandwidth"] if isinstance(value, LocalLinear) else names
        return {"kind": type(value).__name__} | {n: encode(getattr(value, n)) for n in names}
    if isinstance(value, Mapping):  # as pairs, since JSON's keys are only text
        return {"kind": "dict", "items": encode(list(value.items()))}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else {"kind": "opaque"}


def agrees(given: Any, saved: Any) -> bool:
    """Whether two encoded methods are alike. A setting newer than the file cannot disagree."""
    if isinstance(given, dict) and isinstance(saved, dict):
        return all(name in given and agrees(given[name], value) for name, value in saved.items())
    return bool(given == saved)


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value["kind"] == "opaque":
        raise Opaque
    if value["kind"] == "dict":
        return {tuple(k) if isinstance(k, list) else k: v for k, v in decode(value["items"])}
    return _KINDS[value["kind"]](**{k: decode(v) for k, v in value.items() if k != "kind"})
