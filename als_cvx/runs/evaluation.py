"""Estimates the objective at the variables' present values."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from als_cvx.errors import ModelError, OptionError, SourceError, require_count
from als_cvx.results.judge import Judge
from als_cvx.results.result import Evaluation
from als_cvx.runs.batch import Batch
from als_cvx.runs.drawing import Workers, draw
from als_cvx.runs.session import REPORT_STREAM
from als_cvx.runs.workspace import Workspace
from als_cvx.sources.base import Live

# Far from the rows of any solve, so that its seed can be used again without reusing its noise.
FIRST_ROW = 2**48


def evaluate(
    workspace: Workspace, draws: int | None, seed: int, context: Any, workers: Workers
) -> Evaluation:
    model, decision = workspace.model, workspace.given_values()
    if lacking := [v.name() for v in model.decisions if v.value is None]:
        raise ModelError(
            f"{', '.join(lacking)} has no value to evaluate. Solve first, or set .value."
        )
    feeds, notes = workspace.open(workspace.context_values(context))
    for note in notes:
        warnings.warn(note, stacklevel=3)
    nearest = np.inf if workspace.feasible.empty else workspace.feasible.project(decision[None])[0]
    if (np.abs(nearest - decision) > 1e-4 * workspace.feasible.units(decision)).any():
        beyond = " or lies outside what the data covers" * bool(workspace.logs)
        raise ModelError(
            f"The decision {model.decisions.describe(decision)} breaks a constraint{beyond}. "
            "Evaluate one that does not."
        )
    decision = np.asarray(nearest)
    drawing = {i: c for i, c in enumerate(model.channels) if c.source.oracle != "fixed"}
    if live := [c.name for c in drawing.values() if isinstance(c.source, Live)]:
        raise SourceError(f"{live[0]} is Live, so evaluate cannot draw it. See result.interval.")
    judge = Judge(workspace, feeds, np.random.default_rng([seed, REPORT_STREAM]))
    if drawing:
        rows = require_count("draws", draws, 2 * len(drawing)) // len(drawing)
        batch = Batch(model.decisions, np.tile(decision, (rows, 1)), seed, FIRST_ROW, 0)
        for index, new in (draw(batch, drawing, workers, lambda: False) or {}).items():
            feeds[index].add(replace(new, points=feeds[index].free(new.points)))
    if all(feed.oracle == "adaptive" for feed in feeds):
        measured = judge.from_draws(decision, [feed.draws.outcomes for feed in feeds])
    else:
        learners = judge.learners(decision)
        measured = None if learners is None else judge.from_fit(decision, learners)
    if measured is None:
        least = len(drawing) * max(len(feed.inputs) + 2 for feed in feeds)
        raise OptionError(f"{draws} draws are too few to fit. The least that would do is {least}.")
    return judge.measures.report(measured)
