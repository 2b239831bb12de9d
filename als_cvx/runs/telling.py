"""Checks what the user reports, and turns it into draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import OptionError, SourceError
from als_cvx.methods.dataset import Draws
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.model import Model
from als_cvx.runs.batch import find
from als_cvx.sources.data import Data
from als_cvx.storage.journal import Journal, no_draws


def reported(
    model: Model, asked: Array, decisions: Any, outcomes: Any, noise: Indices
) -> dict[int, Draws]:
    """The draws of each source that `outcomes` mentions. Rows with a NaN are left out."""
    applied = _applied(model.decisions, asked, _keyed(model.decisions, decisions, "decisions"))
    outcomes, told = _keyed(model.outcomes, outcomes, "outcomes"), {}
    for index, signature in enumerate(model.signatures):
        given = {u.name(): outcomes[u.id] for u in signature.outcomes if u.id in outcomes}
        if not given:
            continue
        if signature.source.oracle == "fixed":
            raise SourceError(
                f"{signature.name} comes from Data. Add its new rows to that instead."
            )
        if len(given) < len(signature.outcomes.variables):
            raise SourceError(f"{signature.name} share a source, so report them together.")
        points = applied[:, signature.coordinates]
        values = signature.read(given, points, stacked=True, gaps=True)
        draws = Draws(points, values, np.arange(len(points)), noise)
        told[index] = draws = draws[np.flatnonzero(~np.isnan(values).any(axis=1))]
        for row, column in np.argwhere(~np.isfinite(draws.points)):
            name = signature.arguments.entry_names()[column]
            raise SourceError(
                f"Row {draws.rows[row]} has an outcome, but {name} "
                f"is {draws.points[row, column]}. Give the value applied, or leave out the outcome."
            )
    return told


def earlier(
    model: Model, decisions: Any, outcomes: Any, rows_before: int
) -> tuple[Array, dict[int, Draws]]:
    """A stand-in for the batch that these observations never had, and their draws."""
    if isinstance(decisions, Data) and outcomes is None:
        decisions, outcomes = _as_dicts(model, decisions)
    given = _keyed(model.outcomes, outcomes, "outcomes")
    known = _keyed(model.decisions, decisions, "decisions")
    needed = [v for u in model.outcomes if u.id in given for v in u.depends_on]
    if lacking := [v.name() for v in needed if v.id not in known] if given else ["the outcomes"]:
        raise SourceError(f"Earlier data needs values for {', '.join(lacking)} too.")
    first = next(iter(given.values()))
    count = len(first) if hasattr(first, "__len__") else 1
    unasked = np.zeros((count, model.decisions.size))
    return unasked, reported(
        model, unasked, decisions, outcomes, -1 - rows_before - np.arange(count)
    )


def _as_dicts(model: Model, data: Data) -> list[dict[Any, Array]]:
    signatures = [signature for signature in model.signatures if signature.source.oracle != "fixed"]
    if len(signatures) != 1 or data._features:
        raise SourceError(
            "add takes Data without context, for a model that draws from one source. "
            "Otherwise pass two dicts, of the decisions and of the outcomes."
        )
    signature, log = signatures[0], signatures[0].log(data)
    tables = (signature.arguments, log.decisions), (signature.outcomes, log.outcomes)
    return [{v: layout.part(rows, v) for v in layout} for layout, rows in tables]


def observations(model: Model, journal: Journal, key: object) -> dict[str, Array]:
    """What has been reported or drawn of one Uncertain, in the form that `earlier` takes."""
    uncertain: Any = find(model.outcomes, key, "outcomes")
    index, signature = next(
        (i, c) for i, c in enumerate(model.signatures) if uncertain in c.outcomes
    )
    parts = [no_draws(signature), *(record.draws[index] for record in journal.records)]
    if journal.pending is not None:
        parts.append(journal.pending.draws(index, signature))
    draws = Draws.joined(parts)
    table = {v.name(): signature.arguments.part(draws.points, v) for v in uncertain.depends_on}
    return table | {uncertain.name(): signature.outcomes.part(draws.outcomes, uncertain)}


def _keyed(layout: Layout, given: Any, role: str) -> dict[int, Any]:
    """A dict from variables or their names, keyed by the variables' ids."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise OptionError(
            f"The {role} must be a dict, such as {{{layout.names()[0]}: values}}, "
            f"not {type(given).__name__}."
        )
    return {find(layout, key, role).id: values for key, values in given.items()}


def _applied(layout: Layout, asked: Array, changes: dict[int, Any]) -> Array:
    """The decisions of a batch, with those that the user really applied in their place."""
    decisions = asked.copy()
    for variable in (v for v in layout if v.id in changes):
        shape = (len(asked), *variable.shape)
        try:
            values = np.array(changes[variable.id], dtype=float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.shape != shape and not (variable.size == 1 and values.size == len(asked)):
            raise SourceError(
                f"The decisions given for {variable} must be numbers of shape {shape}, "
                "one row a draw."
            )
        decisions[:, layout[variable]] = values.reshape(len(asked), variable.size)
    return decisions
