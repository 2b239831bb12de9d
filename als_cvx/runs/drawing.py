"""Calls simulators and streams for a batch, here or on an executor, with the same result."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import SourceError
from als_cvx.modeling.arguments import Arguments
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.signature import Signature
from als_cvx.runs.batch import Batch
from als_cvx.runs.executors import Workers
from als_cvx.runs.failures import FailureTally, FirstCallFailed, remedy_for, skips, spread_out
from als_cvx.runs.monitor import Monitor
from als_cvx.runs.state import SOURCE_STREAM
from als_cvx.sources.simulator import Simulator
from als_cvx.storage.journal import Pending
from als_cvx.tables.columns import columns_of
from als_cvx.task.dataset import Draws

ROWS_PER_CALL = 256  # of a vectorised simulator, so that a large batch can be shared out


@dataclass(frozen=True)
class Job:
    """One call of a source."""

    source: int
    signature: Signature
    rows: Indices
    decisions: Array
    call: Callable[[], Any]


def draw(
    batch: Batch,
    signatures: dict[int, Signature],
    pending: Pending,
    workers: Workers,
    tally: FailureTally,
    monitor: Monitor | None = None,
) -> bool:
    """Adds to `pending` the draws of `signatures` that it lacks. False if time ran out."""
    lacking, noise, jobs = {}, {}, []
    for index, signature in signatures.items():
        lacking[index] = ~np.isin(np.arange(len(batch)), pending.draws(index, signature).rows)
        noise[index] = batch._noise(getattr(signature.source, "common_random_numbers", False))
        jobs += [job for job in _jobs(batch, index, signature) if lacking[index][job.rows].any()]

    def receive(position: int, result: Callable[[], Any]) -> None:
        job = jobs[position]
        if isinstance(job.signature.source, Simulator):
            points, (outcomes, cause) = job.decisions, _simulated(job, result)
        else:
            (points, outcomes), cause = _streamed(job, _returned(job, result)), None
        draws = Draws(points, outcomes, job.rows, noise[job.source][job.rows])
        draws = draws[lacking[job.source][job.rows]]
        pending.add(job.source, draws)
        lacking[job.source][job.rows] = False
        if monitor is not None:
            monitor.after_draws(len(draws))
        if skips(job.signature):
            tally.count(job.signature.name, draws, cause)

    try:
        deadline = math.inf if monitor is None else monitor.deadline
        while True:
            try:
                complete = workers.run([job.call for job in jobs], receive, deadline)
                break
            except FirstCallFailed:  # a few more such calls end the run, so try far and wide
                jobs = [job for job in jobs if lacking[job.source][job.rows].any()]
                order = spread_out(batch._decisions[[job.rows[0] for job in jobs]])
                jobs = [jobs[position] for position in order]
    except BrokenExecutor as error:
        job = next(job for job in jobs if lacking[job.source][job.rows].any())
        raise SourceError(
            f"The executor's workers died while drawing {job.signature.name}"
            f"{job.signature.where(job.decisions)}. Try that call without an executor. A script "
            "that starts processes must do so under `if __name__ == '__main__':`."
        ) from error
    tally.end_batch()
    return complete


def _jobs(batch: Batch, index: int, signature: Signature) -> list[Job]:
    """The calls for one source. Each has its own seed, so their order cannot matter."""
    source: Any = signature.source
    decisions, rows = batch._decisions[:, signature.coordinates], np.arange(len(batch))
    seed = (batch._seed, SOURCE_STREAM, index)
    if not isinstance(source, Simulator):
        call = partial(source.call, [len(batch)], (*seed, batch._first_row))
        return [Job(index, signature, rows, decisions[:0], call)]
    noise = batch._noise(source.common_random_numbers)
    groups = list(rows[:, None])
    if source.vectorized:
        # Partners sit at the same place in two calls with one seed, and so get the same noise.
        paired = 2 * batch._pairs if source.common_random_numbers else 0
        sides = rows[0:paired:2], rows[1:paired:2], rows[paired:]
        groups = [s[i : i + ROWS_PER_CALL] for s in sides for i in range(0, len(s), ROWS_PER_CALL)]
    jobs = []
    for group in groups:
        at = decisions[group if source.vectorized else group[0]]
        arguments = [signature.arguments.part(at, one)[()] for one in signature.arguments]
        call = partial(source.call, arguments, (*seed, int(noise[group[0]])))
        jobs.append(Job(index, signature, group, decisions[group], call))
    return jobs


def _returned(job: Job, result: Callable[[], Any]) -> Any:
    try:
        return result()
    except BrokenExecutor:
        raise
    except Exception as error:
        signature = job.signature
        raise SourceError(
            f"The source of {signature.name} raised {error!r}{signature.where(job.decisions)}. "
            f"{remedy_for(signature, error)}"
        ) from error


def _simulated(job: Job, result: Callable[[], Any]) -> tuple[Array, SourceError | None]:
    """The outcomes of one call, with NaN in each row that is skipped, and why any is."""
    signature, source = job.signature, job.signature.source
    assert isinstance(source, Simulator)
    try:
        returned = _returned(job, result)
        _require_some(job, returned)
    except SourceError as error:
        if not skips(signature):
            raise
        return np.full((len(job.rows), signature.outcomes.size), np.nan), error
    stacked = source.vectorized
    outcomes = signature.shaped(returned, job.decisions, stacked=stacked, gaps=stacked)
    failed, cause = ~np.isfinite(outcomes).all(axis=1), None
    if failed.any():
        row = int(failed.argmax())
        value = outcomes[row][~np.isfinite(outcomes[row])][0]
        cause = SourceError(
            f"The source of {signature.name} gave {value}{signature.where(job.decisions[[row]])}. "
            f"It must be a finite number. {remedy_for(signature, ArithmeticError())}"
        )
        if not skips(signature):
            raise cause
    signature.check_values(outcomes[~failed], job.decisions[~failed])
    outcomes[failed] = np.nan
    return outcomes, cause


def _require_some(job: Job, returned: Any) -> None:
    """None is how many functions say that they failed."""
    signature, values = job.signature, [returned]
    if isinstance(returned, Mapping):
        values = [returned[u.name()] for u in signature.outcomes if u.name() in returned]
    if any(value is None for value in values):
        raise SourceError(
            f"The source of {signature.name} gave None{signature.where(job.decisions)}. "
            f"It must return real numbers. {remedy_for(signature, ArithmeticError())}"
        )


def _streamed(job: Job, returned: Any) -> tuple[Array, Array]:
    """The decisions and outcomes of one call."""
    signature = job.signature
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise SourceError(
            f"The stream of {signature.name} gave {returned!r:.60}. "
            "It must return a pair, (decisions, outcomes)."
        )
    tables = []
    layouts: list[Arguments | Layout] = [signature.arguments, signature.outcomes]
    for table, layout, role in zip(returned, layouts, ("decisions", "outcomes"), strict=True):
        columns = {column.name: column.numbers() for column in columns_of(table, role)}
        if any(len(v) != len(job.rows) or np.isnan(v).any() for v in columns.values()):
            raise SourceError(
                f"The stream of {signature.name} was asked for {len(job.rows)} rows. Its {role} "
                "have another number of rows, or hold NaN. Return n complete rows."
            )
        tables.append(signature.table(columns, len(job.rows), layout, role))
    signature.check_values(tables[1], tables[0])
    return tables[0], tables[1]
