"""Calls simulators and streams for a batch, here or on an executor, with the same result."""

import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.errors import OptionError, SourceError
from als_cvx.methods.feed import Draws
from als_cvx.modeling.channel import Channel
from als_cvx.runs.batch import Batch
from als_cvx.runs.session import SOURCE_STREAM
from als_cvx.sources.columns import columns_of
from als_cvx.sources.simulator import Simulator

ROWS_PER_CALL = 256  # of a vectorised simulator, so that a large batch can be shared out


@dataclass(frozen=True)
class Job:
    """One call of a source."""

    key: tuple[int, int]
    channel: Channel
    rows: Indices
    decisions: Array
    call: Callable[[], Any]


class Workers:
    """Runs jobs on the user's executor, or in this process if there is none."""

    def __init__(self, executor: Any = None) -> None:
        if hasattr(executor, "get_executor"):  # a Dask Client, which would otherwise reuse results
            executor = executor.get_executor(pure=False)
        if executor is not None and not (
            isinstance(executor, Executor) or hasattr(executor, "submit")
        ):
            raise OptionError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
            )
        self.executor, self._own = executor, False

    def close(self) -> None:
        if self._own:
            self.executor.shutdown(wait=False, cancel_futures=True)

    def run(self, jobs: list[Job], done: dict[Any, Any], overdue: Callable[[], bool]) -> bool:
        """Stores each job's checked result in `done`. Returns False if time ran out first."""
        for attempt in range(3):
            try:
                return self._run([job for job in jobs if job.key not in done], done, overdue)
            except BrokenExecutor as error:
                if attempt == 2 or not isinstance(self.executor, ProcessPoolExecutor):
                    job = next(job for job in jobs if job.key not in done)
                    raise SourceError(
                        f"The executor's workers died while drawing {job.channel.name}"
                        f"{job.channel.where(job.decisions)}. Try that call without an executor."
                    ) from error
                self._replace_pool()
        raise AssertionError("unreachable")

    def _replace_pool(self) -> None:
        """A process pool is unusable once one worker dies, so the run goes on in a copy of it."""
        warnings.warn("A worker died. Its draws are repeated in a new process pool.", stacklevel=2)
        old = vars(self.executor)
        self.close()
        self.executor = ProcessPoolExecutor(
            *(old.get(f"_{name}") for name in ("max_workers", "mp_context", "initializer")),
            old.get("_initargs", ()),
        )
        self._own = True

    def _run(self, jobs: list[Job], done: dict[Any, Any], overdue: Callable[[], bool]) -> bool:
        futures = [] if self.executor is None else [self.executor.submit(j.call) for j in jobs]
        try:
            for index, job in enumerate(jobs):
                if overdue():
                    return False
                done[job.key] = _checked(job, futures[index].result if futures else job.call)
            return True
        finally:
            for job, future in zip(jobs, futures, strict=False):
                if job.key not in done and not future.cancel() and future.done():
                    try:
                        done[job.key] = _checked(job, future.result)
                    except (SourceError, BrokenExecutor):
                        continue  # it is tried again with the rest


def draw(
    batch: Batch, channels: dict[int, Channel], workers: Workers, overdue: Callable[[], bool]
) -> dict[int, Draws] | None:
    """The draws of each of `channels` for `batch`, or None if time ran out."""
    jobs = {index: _jobs(batch, index, channel) for index, channel in channels.items()}
    if not workers.run([job for some in jobs.values() for job in some], batch._drawn, overdue):
        return None
    drawn = {}
    for index, some in jobs.items():
        order = np.argsort(np.concatenate([job.rows for job in some]))
        points, outcomes = (
            np.vstack([batch._drawn[j.key][k] for j in some])[order] for k in (0, 1)
        )
        noise = batch._noise(getattr(channels[index].source, "common_random_numbers", False))
        drawn[index] = Draws(points, outcomes, np.arange(len(batch)), noise)
    return drawn


def _jobs(batch: Batch, index: int, channel: Channel) -> list[Job]:
    """The calls for one source. Each has its own seed, so their order cannot matter."""
    source: Any = channel.source
    decisions, rows = batch._decisions[:, channel.inputs], np.arange(len(batch))
    seed = (batch._seed, SOURCE_STREAM, index)
    if not isinstance(source, Simulator):
        call = partial(source.call, [len(batch)], (*seed, batch._first_row))
        return [Job((index, 0), channel, rows, decisions[:0], call)]
    noise = batch._noise(source.common_random_numbers)
    groups = list(rows[:, None])
    if source.vectorized:
        # Partners sit at the same place in two calls with one seed, and so get the same noise.
        paired = 2 * batch._pairs * source.common_random_numbers
        sides = rows[0:paired:2], rows[1:paired:2], rows[paired:]
        groups = [s[i : i + ROWS_PER_CALL] for s in sides for i in range(0, len(s), ROWS_PER_CALL)]
    jobs = []
    for group in groups:
        at = decisions[group if source.vectorized else group[0]]
        arguments = [channel.arguments.part(at, v).copy()[()] for v in channel.arguments]
        call = partial(source.call, arguments, (*seed, int(noise[group[0]])))
        jobs.append(Job((index, int(group[0])), channel, group, decisions[group], call))
    return jobs


def _checked(job: Job, result: Callable[[], Any]) -> tuple[Array, Array]:
    """The decisions and outcomes of one call."""
    channel = job.channel
    try:
        returned = result()
    except BrokenExecutor:
        raise
    except Exception as error:
        raise SourceError(_failure(job, error)) from error
    if isinstance(channel.source, Simulator):
        return job.decisions, channel.read(
            returned, job.decisions, stacked=channel.source.vectorized
        )
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise SourceError(
            f"The stream of {channel.name} gave {returned!r:.60}. "
            "It must return a pair, (decisions, outcomes)."
        )
    tables = []
    for table, layout, role in zip(
        returned, (channel.arguments, channel.outcomes), ("decisions", "outcomes"), strict=True
    ):
        columns = {column.name: column.numbers() for column in columns_of(table, role)}
        if any(len(v) != len(job.rows) or np.isnan(v).any() for v in columns.values()):
            raise SourceError(
                f"The stream of {channel.name} was asked for {len(job.rows)} rows. Its {role} "
                "have another number of rows, or hold NaN. Return n complete rows."
            )
        tables.append(channel.table(columns, len(job.rows), layout, role))
    channel.check_values(tables[1], tables[0])
    return tables[0], tables[1]


def _failure(job: Job, error: Exception) -> str:
    channel, remedy = job.channel, "Mend it, or constrain the decision to where it works."
    if "pickle" in f"{error!r}".lower():
        remedy = "A process pool needs a function defined at the top level of a module."
    elif isinstance(error, TypeError) and "argument" in str(error):
        names = channel.arguments.names() if isinstance(channel.source, Simulator) else ["n"]
        remedy = f"It is called as fn({', '.join([*names, 'rng'])})."
    return f"The source of {channel.name} raised {error!r}{channel.where(job.decisions)}. {remedy}"
