"""Decides for another context than the run's own, and leaves the run as it is."""

from dataclasses import replace
from typing import Any

from als_cvx.compiled import CompiledModel
from als_cvx.errors import OptionError
from als_cvx.modeling.model import Model
from als_cvx.results.assessment import assess
from als_cvx.results.result import Result
from als_cvx.runs.state import State
from als_cvx.sources.live_context import corrected, repeated
from als_cvx.storage.journal import Journal, Progress


def result_for(
    context: dict[str, Any], model: Model, journal: Journal, progress: Progress
) -> Result:
    """The result of a run that stands at `progress`. The variables get its decision."""
    options = journal.options
    if not options.method.bayesian:
        raise OptionError("finish(context=...) needs Auto. With Classic, solve once for each.")
    compiled = CompiledModel(model)  # the run's own subproblem must not learn from these steps
    cells = corrected(repeated(options.live_context(compiled), 1), context if compiled.live else {})
    context = context | {name: values[0] for name, values in cells.items()}
    afresh = replace(progress, ending=None)
    options = replace(options, context=context)
    state = State(compiled, Journal(options, journal.start, journal.records, afresh))
    if not compiled.feasible.empty:
        state.decide_again()
    model.decisions.assign(None if compiled.feasible.empty else state.best)
    status = progress.ending if progress.done and progress.ending else "stopped"
    return assess(state.findings(), state.ending or status, journal.draws)
