"""Estimates the objective at the variables' present values."""

from typing import Any

import numpy as np

from als_cvx.compiled import CompiledModel
from als_cvx.errors import ModelError, OptionError, SourceError, require_count, warn
from als_cvx.results.result import Evaluation
from als_cvx.results.valuation import Valuation
from als_cvx.runs.batch import Batch
from als_cvx.runs.drawing import draw
from als_cvx.runs.executors import Workers
from als_cvx.runs.failures import FailureTally
from als_cvx.runs.state import REPORT_STREAM
from als_cvx.sources.base import Live
from als_cvx.storage.journal import Pending

# Far from the rows of any solve, so that its seed can be used again without reusing its noise.
FIRST_ROW = 2**48


def evaluate(
    compiled: CompiledModel, draws: int | None, seed: int, context: Any, workers: Workers
) -> Evaluation:
    model, decision = compiled.model, compiled.model.decisions.values()
    if lacking := [v.name() for v in model.decisions if v.value is None]:
        raise ModelError(
            f"{', '.join(lacking)} has no value to evaluate. Solve first, or set .value."
        )
    datasets, notes = compiled.open(compiled.context_values(context), bayesian=True)
    for note in notes:
        warn(note)
    nearest = np.inf if compiled.feasible.empty else compiled.feasible.project(decision[None])[0]
    if (np.abs(nearest - decision) > 1e-4 * compiled.feasible.units(decision)).any():
        beyond = " or lies outside what the data covers" if compiled.logs else ""
        raise ModelError(
            f"The decision {model.decisions.describe(decision)} breaks a constraint{beyond}. "
            "Evaluate one that does not."
        )
    decision = np.asarray(nearest)
    drawing = {i: c for i, c in enumerate(model.signatures) if c.source.oracle != "fixed"}
    if live := [c.name for c in drawing.values() if isinstance(c.source, Live)]:
        raise SourceError(f"{live[0]} is Live, so evaluate cannot draw it. See result.interval.")
    valuation = Valuation(compiled, datasets, (seed, REPORT_STREAM))
    if drawing:
        rows = require_count("draws", draws, 2 * len(drawing)) // len(drawing)
        pending = Pending(np.tile(decision, (rows, 1)))
        batch = Batch(model.decisions, pending, seed, FIRST_ROW, 0)
        draw(batch, drawing, pending, workers, FailureTally())
        for index, signature in drawing.items():
            new = pending.draws(index, signature)
            if new.failed.any():
                warn(f"Skipped {new.failed.sum()} of {len(new)} draws of {signature.name}.")
            datasets[index].add(new[~new.failed])
    fresh = [
        dataset.draws.outcomes if dataset.oracle == "adaptive" else None for dataset in datasets
    ]
    measured = valuation.measure(decision, fresh)
    if measured is None:
        least = len(drawing) * max(dataset.dimension + 2 for dataset in datasets)
        raise OptionError(f"{draws} draws are too few to fit. The least that would do is {least}.")
    return valuation.measures.report(measured)
