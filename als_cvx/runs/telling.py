"""Checks what the user reports, and turns it into draws."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import OptionError, SourceError, warn
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.model import Model
from als_cvx.modeling.signature import Signature
from als_cvx.modeling.slices import Slice
from als_cvx.modeling.uncertain import Uncertain
from als_cvx.runs.alignment import aligned, by_decision, in_batch_order, warn_if_sorted_alone
from als_cvx.runs.batch import find, find_slice
from als_cvx.sources.calendar import DateFeature
from als_cvx.sources.context import Feature
from als_cvx.sources.data import Data
from als_cvx.sources.live_context import Cells, corrected, matched, repeated
from als_cvx.sources.log import MOST_INDICATORS
from als_cvx.storage.journal import Journal, Kind, Pending, Record, no_draws
from als_cvx.tables.columns import floats, simplified
from als_cvx.task.dataset import Draws

CONTEXT_LABEL = "the context {!r}"  # keeps a feature apart from a variable of the same name


def reported(
    model: Model,
    batch: Pending,
    decisions: Any,
    outcomes: Any,
    context: Any,
    noise: Indices,
    bounds: Array,
) -> tuple[dict[int, Draws], Cells]:
    """The draws of each source that `outcomes` mentions, and the context that they had."""
    decisions, places = _named_decisions(model, decisions)
    asked, features = batch.asked, matched(context, batch.context)
    layout = model.decisions
    parts = {name: layout.part(asked, v) for name, v in zip(layout.names(), layout, strict=True)}
    parts |= {name: asked[:, place] for name, place in places.items()}
    observed = _named_outcomes(model, outcomes) | _labelled(features)
    columns = in_batch_order(decisions, observed, parts, len(asked))
    applied = _applied(asked, places, columns)
    told = _draws(model, applied, columns, noise)
    _warn_if_far(model, applied, bounds)
    return told, _context(batch.context, features, columns, told, len(asked))


def _warn_if_far(model: Model, applied: Array, bounds: Array) -> None:
    """A decision may stray a little past its `bounds`. By their width, its units are off."""
    low, high = bounds
    is_far = (low < high) & ((applied < low - (high - low)) | (applied > high + (high - low)))
    for row, j in np.argwhere(is_far)[:1]:
        warn(
            f"Row {row} has {model.decisions.entry_names()[j]} = {applied[row, j]:g}, far outside "
            f"its bounds of {low[j]:g} to {high[j]:g}. It is used as given, so check its units. "
            "To undo this, resume the run from its last file."
        )


def _labelled(features: Mapping[str, Any]) -> dict[str, Any]:
    return {CONTEXT_LABEL.format(name): values for name, values in features.items()}


def _context(
    expected: Cells,
    given: Iterable[str],
    columns: dict[str, Any],
    told: dict[int, Draws],
    rows: int,
) -> Cells:
    """`expected`, with the `given` features from `columns`. A row with no outcome needs none."""
    needed = np.zeros(rows, bool)
    for draws in told.values():
        needed[draws.rows] = True
    return corrected(
        expected, {name: columns[CONTEXT_LABEL.format(name)] for name in given}, needed
    )


def _draws(
    model: Model, applied: Array, columns: dict[str, Any], noise: Indices
) -> dict[int, Draws]:
    """Rows with none of a source's outcomes are left out."""
    told = {}
    names = dict(zip((u.id for u in model.outcomes), _outcome_names(model), strict=True))
    for index, signature in enumerate(model.signatures):
        given = {
            u.name(): columns[names[u.id]] for u in signature.outcomes if names[u.id] in columns
        }
        if not given:
            continue
        if signature.source.oracle == "fixed":
            raise SourceError(
                f"{signature.name} comes from Data. Add its new rows to that instead."
            )
        if len(given) < len(signature.outcomes.variables):
            raise SourceError(f"{signature.name} share a source, so report them together.")
        points = applied[:, signature.coordinates]
        values = signature.shaped(given, points, stacked=True, gaps=True)
        signature.check_values(values, points, gaps=True)
        draws = Draws(points, values, np.arange(len(points)), noise)
        told[index] = draws = draws[~draws.failed]
        if not np.isfinite(draws.points).all():
            row, column = np.argwhere(~np.isfinite(draws.points))[0]
            name = signature.arguments.entry_names()[column]
            raise SourceError(
                f"Row {draws.rows[row]} has an outcome, but {name} "
                f"is {draws.points[row, column]}. Give the value applied, or leave out the outcome."
            )
    return told


def earlier(
    model: Model,
    decisions: Any,
    outcomes: Any,
    context: Any,
    defaults: Mapping[str, Any],
    rows_before: int,
) -> Record:
    """The record of observations that belong to no batch."""
    features = matched(context, defaults)
    if isinstance(decisions, Data) and outcomes is None:
        features = matched(_context_of(decisions, defaults), defaults) | features
        decisions, outcomes = _as_dicts(model, decisions)
    given = _keyed(model.outcomes, outcomes, "outcomes")
    decisions, places = _named_decisions(model, decisions)
    known = {j for place in places.values() for j in place.flat}
    needed = _slices(model, (u for u in model.outcomes if u.id in given))
    lacking = [
        name
        for name, one in needed.items()
        if not known.issuperset(one.coordinates(model.decisions).flat)
    ]
    if lacking := lacking if given else ["the outcomes"]:
        raise SourceError(f"Earlier data needs values for {', '.join(lacking)} too.")
    first = next(iter(given.values()))
    count = len(first) if hasattr(first, "__len__") else 1
    unasked = np.zeros((count, model.decisions.size))
    columns = aligned(decisions | _named_outcomes(model, outcomes) | _labelled(features))
    columns = by_decision(columns, decisions, {})
    warn_if_sorted_alone(columns)
    applied = _applied(unasked, places, columns)
    told = _draws(model, applied, columns, -1 - rows_before - np.arange(count))
    cells = _context(repeated(defaults, count), features, columns, told, count)
    return Record("earlier", unasked, by_source(model, told), cells)


def by_source(model: Model, draws: dict[int, Draws]) -> list[Draws]:
    return [draws.get(i, no_draws(signature)) for i, signature in enumerate(model.signatures)]


def with_failures(model: Model, record: Record) -> Record:
    """A finished batch, in which each row that was told as missing has become a failed draw."""
    if not record.paid:
        return record
    sources = []
    for signature, draws in zip(model.signatures, record.draws, strict=True):
        if signature.source.oracle != "fixed" and len(draws) < len(record.asked):
            rows = np.setdiff1d(np.arange(len(record.asked)), draws.rows)
            points = record.asked[np.ix_(rows, signature.coordinates)]
            outcomes = np.full((len(rows), signature.outcomes.size), np.nan)
            draws = Draws.joined([draws, Draws(points, outcomes, rows, -1 - rows)])
        sources.append(draws)
    return replace(record, draws=sources)


def inherited(
    model: Model, theirs: Model, journal: Journal, defaults: Mapping[str, Any], rows_before: int
) -> list[Record]:
    """The batches in the `journal` of another run, whose model is `theirs`, in their order."""
    sources = {}
    for index, signature in enumerate(model.signatures):
        alike = [i for i, other in enumerate(theirs.signatures) if _same_form(signature, other)]
        if signature.source.oracle != "fixed" and alike:
            sources[index] = alike[0]
    if not sources:
        raise SourceError(
            "That run draws none of this model's outcomes. They must have the same names and "
            "shapes, and depend on decisions of the same names and shapes."
        )
    records, known = [], set(map(simplified, defaults))
    for number, record in enumerate(_all_records(theirs, journal)):
        told, rows = {}, len(record.asked)
        if number < len(journal.records):
            record = with_failures(theirs, record)
        for index, source in sources.items():
            draws = record.draws[source]
            # Replayed pairs stay pairs, under numbers that no other draw of this run has.
            shared = np.r_[False, draws.noise[1:] == draws.noise[:-1]][: len(draws)]
            told[index] = replace(draws, noise=-rows_before - np.cumsum(~shared))
        kept = {name: cells for name, cells in record.context.items() if simplified(name) in known}
        context = corrected(repeated(defaults, rows), matched(kept, defaults))
        kind: Kind = "earlier" if record.kind == "earlier" else "inherited"
        unasked = np.zeros((rows, model.decisions.size))
        records.append(Record(kind, unasked, by_source(model, told), context))
        rows_before += rows
    return records


def _same_form(mine: Signature, theirs: Signature) -> bool:
    def form(signature: Signature) -> list[list[str]]:
        return [signature.arguments.entry_names(), signature.outcomes.entry_names()]

    return theirs.source.oracle != "fixed" and form(mine) == form(theirs)


def _all_records(model: Model, journal: Journal) -> list[Record]:
    """With one for any draws of the batch under way."""
    pending = journal.pending
    if pending is None or not pending.count:
        return journal.records
    drawn = [pending.draws(*source) for source in enumerate(model.signatures)]
    return [*journal.records, Record("search", pending.asked, drawn, pending.context)]


def _as_dicts(model: Model, data: Data) -> list[dict[Any, Array]]:
    signatures = [signature for signature in model.signatures if signature.source.oracle != "fixed"]
    if len(signatures) != 1:
        raise SourceError(
            "add takes Data for a model that draws from one source. "
            "Otherwise pass two dicts, of the decisions and of the outcomes."
        )
    signature, log = signatures[0], signatures[0].log(data)
    arguments, outcomes = signature.arguments, signature.outcomes
    return [
        {one.name(model.decisions): arguments.part(log.decisions, one) for one in arguments},
        {uncertain: outcomes.part(log.outcomes, uncertain) for uncertain in outcomes},
    ]


def _context_of(data: Data, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Less any dates that the run has no feature for, since it keeps time by its batches."""
    known = set(map(simplified, defaults))
    dates = {one.name for one in data._features if isinstance(one, DateFeature)}
    unused = sorted(name for name in dates if simplified(name) not in known)
    for name in unused:
        warn(
            f"A run takes earlier rows without their order, so the dates in {name!r} are not used."
        )
    return {one.name: _as_given(one) for one in data._features if one.name not in unused}


def _as_given(feature: Feature) -> Any:
    if isinstance(feature, DateFeature):
        return feature.calendar.days.astype(int).astype("datetime64[D]").astype(str)
    if feature.categories is None:
        return feature.values
    if len(feature.categories) > MOST_INDICATORS:
        raise SourceError(
            f"The context {feature.name!r} has {len(feature.categories):,} categories, and a run "
            f"takes up to {MOST_INDICATORS:,}. Group them, or use the Data as the source itself."
        )
    return np.array(feature.categories)[feature.values.astype(int)]


def observations(model: Model, journal: Journal, key: object) -> dict[str, Array]:
    """What has been reported or drawn of one Uncertain, in the form that `earlier` takes."""
    uncertain: Any = find(model.outcomes, key, "outcomes")
    index, signature = next(
        (i, c) for i, c in enumerate(model.signatures) if uncertain in c.outcomes
    )
    records, own = _all_records(model, journal), signature.outcomes[uncertain]
    parts = [record.draws[index] for record in records]
    parts = [part[~replace(part, outcomes=part.outcomes[:, own]).failed] for part in parts]
    draws = Draws.joined([no_draws(signature), *parts])
    context: Cells = {}
    for record, part in zip(records, parts, strict=True):
        for name, cells in record.context.items():
            context.setdefault(name, []).extend(cells[row] for row in part.rows)
    table = {
        one.name(Layout([one.variable])): signature.arguments.part(draws.points, one)
        for one in uncertain.slices
    }
    table[uncertain.name()] = signature.outcomes.part(draws.outcomes, uncertain)
    for name, cells in context.items():
        table[CONTEXT_LABEL.format(name) if name in table else name] = np.array(cells)
    return table


def _named_decisions(model: Model, given: Any) -> tuple[dict[str, Any], dict[str, Indices]]:
    """The values of Variables and slices, and their coordinates, by names that no two share."""
    layout, declared = model.decisions, _slices(model, model.outcomes)
    found = []
    for key, values in _mapping(layout, given, "decisions").items():
        is_declared = isinstance(key, str) and key in declared
        found.append((declared[key] if is_declared else find_slice(layout, key), values))
    found.sort(key=lambda pair: pair[0].variable.id)  # the first column sets the order of rows
    columns = {one.name(layout): values for one, values in found}
    return columns, {one.name(layout): one.coordinates(layout) for one, _ in found}


def _slices(model: Model, uncertains: Iterable[Uncertain]) -> dict[str, Slice]:
    """What these outcomes depend on, by name."""
    return {one.name(model.decisions): one for u in uncertains for one in u.slices}


def _named_outcomes(model: Model, given: Any) -> dict[str, Any]:
    """The values, by names that no two variables share."""
    by_id = _keyed(model.outcomes, given, "outcomes")
    pairs = zip(_outcome_names(model), model.outcomes, strict=True)
    return {name: by_id[u.id] for name, u in pairs if u.id in by_id}


def _outcome_names(model: Model) -> list[str]:
    return model.outcomes.names(taken=model.decisions.names())


def _keyed(layout: Layout, given: Any, role: str) -> dict[int, Any]:
    """A dict from variables or their names, keyed by the variables' ids."""
    pairs = _mapping(layout, given, role).items()
    return {find(layout, key, role).id: values for key, values in pairs}


def _mapping(layout: Layout, given: Any, role: str) -> Mapping[Any, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise OptionError(
            f"The {role} must be a dict, such as {{{layout.names()[0]}: values}}, "
            f"not {type(given).__name__}."
        )
    return given


def _applied(asked: Array, places: dict[str, Indices], columns: dict[str, Any]) -> Array:
    """The decisions of a batch, with those that the user really applied in their place."""
    decisions = asked.copy()
    for name, place in places.items():
        shape = (len(asked), *place.shape)
        try:
            values = floats(columns[name])
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.shape != shape and not (place.size == 1 and values.size == len(asked)):
            raise SourceError(
                f"The decisions given for {name} must be numbers of shape {shape}, one row a draw."
            )
        decisions[:, place] = values.reshape(shape)
    return decisions
