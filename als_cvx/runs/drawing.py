"""Calls simulators and streams for a batch, here or on an executor, with the same result."""

import math
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import SourceError
from als_cvx.methods.dataset import Draws
from als_cvx.modeling.signature import Signature
from als_cvx.runs.batch import Batch
from als_cvx.runs.executors import Workers
from als_cvx.runs.monitor import Monitor
from als_cvx.runs.state import SOURCE_STREAM
from als_cvx.sources.simulator import Simulator
from als_cvx.storage.journal import Pending
from als_cvx.tables.columns import columns_of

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
        draws = Draws(*_checked(job, result), job.rows, noise[job.source][job.rows])
        draws = draws[lacking[job.source][job.rows]]
        pending.add(job.source, draws)
        lacking[job.source][job.rows] = False
        if monitor is not None:
            monitor.after_draws(len(draws))

    try:
        deadline = math.inf if monitor is None else monitor.deadline
        return workers.run([job.call for job in jobs], receive, deadline)
    except BrokenExecutor as error:
        job = next(job for job in jobs if lacking[job.source][job.rows].any())
        raise SourceError(
            f"The executor's workers died while drawing {job.signature.name}"
            f"{job.signature.where(job.decisions)}. Try that call without an executor. A script "
            "that starts processes must do so under `if __name__ == '__main__':`."
        ) from error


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
        arguments = [signature.arguments.part(at, v).copy()[()] for v in signature.arguments]
        call = partial(source.call, arguments, (*seed, int(noise[group[0]])))
        jobs.append(Job(index, signature, group, decisions[group], call))
    return jobs


def _checked(job: Job, result: Callable[[], Any]) -> tuple[Array, Array]:
    """The decisions and outcomes of one call."""
    signature = job.signature
    try:
        returned = result()
    except BrokenExecutor:
        raise
    except Exception as error:
        raise SourceError(_failure(job, error)) from error
    if isinstance(signature.source, Simulator):
        return job.decisions, signature.read(
            returned, job.decisions, stacked=signature.source.vectorized
        )
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise SourceError(
            f"The stream of {signature.name} gave {returned!r:.60}. "
            "It must return a pair, (decisions, outcomes)."
        )
    tables = []
    for table, layout, role in zip(
        returned, (signature.arguments, signature.outcomes), ("decisions", "outcomes"), strict=True
    ):
        columns = {column.name: column.numbers() for column in columns_of(table, role)}
        if any(len(v) != len(job.rows) or np.isnan(v).any() for v in columns.values()):
            raise SourceError(
                f"The stream of {signature.name} was asked for {len(job.rows)} rows. Its {role} "
                "have another number of rows, or hold NaN. Return n complete rows."
            )
        tables.append(signature.table(columns, len(job.rows), layout, role))
    signature.check_values(tables[1], tables[0])
    return tables[0], tables[1]


def _why_those_arguments(signature: Signature) -> str:
    if len(signature.outcomes.variables) > 1:
        return (
            " Uncertains with one source are drawn in one call. To draw them apart, give each "
            "a Simulator(fn) of its own."
        )
    if not signature.arguments.size:
        return " To pass it a decision, give the Uncertain depends_on=."
    return ""


def _failure(job: Job, error: Exception) -> str:
    signature, remedy = job.signature, "Mend it, or constrain the decision to where it works."
    if "pickle" in f"{error!r}".lower():
        remedy = "A process pool needs a function defined at the top level of a module."
    elif isinstance(error, TypeError) and "argument" in str(error):
        names = signature.arguments.names() if isinstance(signature.source, Simulator) else ["n"]
        remedy = f"It is called as fn({', '.join([*names, 'rng'])})."
        if isinstance(signature.source, Simulator):
            remedy += _why_those_arguments(signature)
    return (
        f"The source of {signature.name} raised {error!r}{signature.where(job.decisions)}. {remedy}"
    )
