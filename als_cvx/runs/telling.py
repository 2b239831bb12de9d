"""Checks what the user reports, and turns it into draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import OptionError, SourceError
from als_cvx.methods.feed import Draws
from als_cvx.modeling.channel import Channel
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.model import Model
from als_cvx.runs.batch import find


def keyed(layout: Layout, given: Any, role: str) -> dict[int, Any]:
    """A dict from variables or their names, keyed by the variables' ids."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise OptionError(
            f"The {role} must be a dict, such as {{{layout.names()[0]}: values}}, "
            f"not {type(given).__name__}."
        )
    return {find(layout, key).id: values for key, values in given.items()}


def applied(layout: Layout, asked: Array, changes: dict[int, Any]) -> Array:
    """The decisions of a batch, with those that the user really applied in their place."""
    decisions = asked.copy()
    for variable in (v for v in layout if v.id in changes):
        shape = (len(asked), *variable.shape)
        try:
            values = np.array(changes[variable.id], dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        fits = values.shape == shape or (variable.size == 1 and values.size == len(asked))
        if not (fits and np.isfinite(values).all()):
            raise SourceError(
                f"The decisions given for {variable} must be finite numbers of shape {shape}, "
                "one row a draw."
            )
        decisions[:, layout[variable]] = values.reshape(len(asked), variable.size)
    return decisions


def reported(
    model: Model, decisions: Array, outcomes: dict[int, Any], noise: Indices
) -> dict[int, Draws]:
    """The draws of each source that `outcomes` mentions. Rows with a NaN are left out."""
    told = {}
    for index, channel in enumerate(model.channels):
        given = {u.name(): outcomes[u.id] for u in channel.outcomes if u.id in outcomes}
        if not given:
            continue
        if channel.source.oracle == "fixed":
            raise SourceError(f"{channel.name} comes from Data. Add its new rows to that instead.")
        if len(given) < len(channel.outcomes.variables):
            raise SourceError(f"{channel.name} share a source, so report them together.")
        points = decisions[:, channel.inputs]
        values = channel.read(given, points, stacked=True, gaps=True)
        draws = Draws(points, values, np.arange(len(points)), noise)
        told[index] = draws[~np.isnan(values).any(axis=1)]
    return told


def no_draws(channel: Channel) -> Draws:
    none = np.zeros(0, np.intp)
    return Draws(
        np.zeros((0, channel.arguments.size)), np.zeros((0, channel.outcomes.size)), none, none
    )
