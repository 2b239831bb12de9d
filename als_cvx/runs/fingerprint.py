"""A digest of a model, the same in every process, so that a saved run finds its own model.

Saved files hold it, so what goes into it is part of their format. Names, ids, the simulator's
code and cvxpy's internal options stay out.
"""

import hashlib
from typing import Any

import cvxpy as cp
import numpy as np

from als_cvx.arrays import dense
from als_cvx.modeling.trees import nodes
from als_cvx.modeling.uncertain import Uncertain
from als_cvx.runs.workspace import Workspace

_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD", "NSD")
_SETTINGS = ("p", "M", "k", "w", "axis", "key", "order")


def fingerprint(workspace: Workspace) -> str:
    model, digest = workspace.model, hashlib.sha256()

    def add(*parts: Any) -> None:
        for part in parts:
            if isinstance(part, np.ndarray):  # single precision forgives another machine's rounding
                with np.errstate(over="ignore"):
                    part = (part + 0.0).astype("<f4").tobytes()
            digest.update(part if isinstance(part, bytes) else repr(part).encode())

    everything = list(nodes([model.objective, *model.constraints, *model.decisions]))
    place = {id(node): position for position, node in enumerate(everything)}
    for node in everything:
        add([place[id(arg)] for arg in node.args], [int(n) for n in getattr(node, "shape", ())])
        if isinstance(node, cp.Constant | cp.Parameter):
            add(dense(node.value))
        elif isinstance(node, Uncertain):
            add("Uncertain", node.is_nonneg(), [place[id(v)] for v in node.depends_on])
        elif isinstance(node, cp.Variable):
            add("Variable", [name for name in _ATTRIBUTES if node.attributes[name]])
            for bound in node.bounds or ():
                add(np.broadcast_to(dense(getattr(bound, "value", bound)), node.shape))
        else:
            add(type(node).__name__.removesuffix("Approx"))
            add(*(_plain(getattr(node, name)) for name in _SETTINGS if name in vars(node)))
    for index, channel in enumerate(workspace.channels):
        add(channel.source.oracle, [place[id(u)] for u in channel.outcomes])
        if log := workspace.logs.get(index):
            add(log.decisions, log.outcomes, log.encoded)
    return digest.hexdigest()


def _plain(setting: Any) -> Any:
    if isinstance(setting, cp.Expression):
        return dense(setting.value)
    if isinstance(setting, slice):
        return [_plain(end) for end in (setting.start, setting.stop, setting.step)]
    if isinstance(setting, tuple | list | np.ndarray):
        return [_plain(item) for item in setting]
    return setting if setting is None or isinstance(setting, str | type(...)) else float(setting)
