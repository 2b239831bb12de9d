"""Rebuilds a run's state by passing its journal's records through the method again."""

from contextlib import suppress

from als_cvx.compiled import CompiledModel
from als_cvx.errors import SolveError
from als_cvx.runs.state import State
from als_cvx.storage.journal import Journal, Progress, plan_of


def replayed(compiled: CompiledModel, journal: Journal, saved: Progress) -> State:
    """The state that `journal` leads to, which stood at `saved` the first time.

    The same release on the same machine retraces it exactly. Any other may stray, and then the
    journal gets a restart at `saved`, which needs nothing of how the method got there.
    """
    state = State(compiled, journal)
    with suppress(SolveError):
        if _retraces_records(state, journal) and _arrives(state, journal, saved):
            return state
    journal.restart = saved
    compiled.reset()
    return State(compiled, journal)


def _retraces_records(state: State, journal: Journal) -> bool:
    """Takes in the records, for as long as the method asks for the same decisions."""
    for record in journal.records[state.records :]:
        if record.paid or state.rows:  # earlier data that leads the journal is there at once
            state.advance()
        if record.paid and not state.expects(plan_of(record)):
            return False
        state.accept(record)
    return True


def _arrives(state: State, journal: Journal, saved: Progress) -> bool:
    """Whether the method goes on to the saved answer, and to the batch that was under way."""
    if journal.pending is None and saved.ending is None:
        return True
    state.advance()
    if saved.ending is not None:
        same_answer = state.ending == saved.ending and state.alike(state.best, saved.best)
        if not same_answer or (saved.done and not state.ended):
            return False
    return journal.pending is None or state.expects(plan_of(journal.pending))
