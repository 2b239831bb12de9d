"""Ask and tell: the one loop behind every solve."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from als_cvx.errors import OptionError, SourceError, require_count, require_positive
from als_cvx.methods.feed import Draws
from als_cvx.results.assessment import assess
from als_cvx.results.history import History
from als_cvx.results.progress import progress_bar
from als_cvx.results.result import Result
from als_cvx.runs import saving, telling
from als_cvx.runs.batch import Batch
from als_cvx.runs.drawing import Workers, draw
from als_cvx.runs.journal import Journal, Progress, Record
from als_cvx.runs.loop import Loop
from als_cvx.runs.workspace import Workspace
from als_cvx.sources.base import Live

Path = str | os.PathLike[str]
Callback = Callable[[dict[str, Any]], bool | None]


class Run:
    """A solve in progress. `Problem.start` and `Problem.resume` make one."""

    def __init__(
        self,
        workspace: Workspace,
        journal: Journal,
        publish: Callable[[Result], None],
        saved: Progress | None = None,
    ) -> None:
        self._workspace, self._journal, self._publish = workspace, journal, publish
        self._batch: Batch | None = None
        self._rebuild(saved)
        for note in self._loop.session.notes if not workspace.feasible.empty else []:
            warnings.warn(note, stacklevel=4)

    @property
    def done(self) -> bool:
        """Whether the run needs no more draws."""
        self._advance()
        return self._loop.ended and self._journal.pending is None

    @property
    def draws(self) -> int:
        """How many outcomes it has been given so far."""
        return self._loop.session.draws

    def ask(self, size: int | None = None) -> Batch:
        """The next batch, of at most `size` rows. Until it is told, asking again repeats it."""
        size = None if size is None else require_count("size", size)
        if self.done:
            raise OptionError("The run is done, and needs no more draws. Call finish().")
        journal, loop = self._journal, self._loop
        if journal.pending is None or (size is not None and size < len(journal.pending)):
            asked = loop.wanted if journal.pending is None else journal.pending
            journal.pending, self._batch = asked[:size].copy(), None
        if self._batch is None:
            pairs = min(loop.pairs, len(journal.pending) // 2)
            layout, seed = self._workspace.model.decisions, journal.options.seed
            self._batch = Batch(layout, journal.pending, seed, loop.session.rows, pairs)
        return self._batch

    def tell(
        self,
        batch: Batch,
        outcomes: Mapping[Any, Any] | None = None,
        *,
        decisions: Mapping[Any, Any] | None = None,
    ) -> None:
        """Reports a batch. A refused call changes nothing.

        Parameters
        ----------
        outcomes
            For each Uncertain, one row a draw, with NaN where one is missing. An Uncertain
            that is left out is drawn from its own simulator or stream.
        decisions
            For each Variable that was not set as asked, the values really applied.
        """
        if self._journal.pending is None or not self.ask()._same_as(batch):
            raise SourceError(
                "This is not the batch that the run is waiting for: it has been told already, or "
                "comes from another run. Call ask() for the present one."
            )
        batch, model = self.ask(), self._workspace.model
        changes = telling.keyed(model.decisions, decisions, "decisions")
        at = telling.applied(model.decisions, batch._decisions, changes)
        given = telling.keyed(model.outcomes, outcomes, "outcomes")
        self._complete(batch, telling.reported(model, at, given, batch._noise(False)), Workers())

    def add(self, decisions: Mapping[Any, Any], outcomes: Mapping[Any, Any]) -> None:
        """Adds earlier observations, which cost no budget. `Auto` learns from them."""
        model = self._workspace.model
        given = telling.keyed(model.outcomes, outcomes, "outcomes")
        changes = telling.keyed(model.decisions, decisions, "decisions")
        needed = [v for u in model.outcomes if u.id in given for v in u.depends_on]
        if lacking := [v.name() for v in needed if v.id not in changes] if given else ["outcomes"]:
            raise SourceError(f"Earlier data needs values for {', '.join(lacking)} too.")
        count = len(np.atleast_1d(np.asarray(next(iter(given.values())), dtype=object)))
        at = telling.applied(model.decisions, np.zeros((count, model.decisions.size)), changes)
        noise = -1 - np.arange(count) - sum(len(r.asked) for r in self._journal.records)
        draws = telling.reported(model, at, given, noise)
        self._advance()
        self._record("earlier", at, draws)

    def save(self, path: Path) -> None:
        """Writes the run to a file, atomically, for `Problem.resume`."""
        saving.save(path, self._workspace, self._journal, self._progress())

    def solve(
        self,
        *,
        executor: Any = None,
        checkpoint: Path | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
        verbose: bool = False,
    ) -> float:
        """Draws the rest from the model's own sources, and finishes. See `Problem.solve`."""
        limit = np.inf if time_limit is None else require_positive("time_limit", time_limit)
        if callback is not None and not callable(callback):
            raise OptionError(f"callback must be a function, not {callback!r}.")
        deadline, workers = time.monotonic() + limit, Workers(executor)
        self._require_drawable({})
        session, status = self._loop.session, None
        total = session.budget.total * session.budget.per_row
        try:
            with progress_bar(total, verbose) as show:

                def interrupt() -> bool:
                    nonlocal status
                    if verbose or callback is not None:
                        entry = History.entry(self._workspace.model, self._loop.session.history, -1)
                        show(self.draws, entry["value"])
                        status = "stopped" if callback is not None and callback(entry) else None
                    return status is not None or overdue()

                def overdue() -> bool:
                    return time.monotonic() > deadline

                if checkpoint is not None:
                    self.save(checkpoint)  # a path that cannot be written fails before any draw
                while self._advance(interrupt) and not self.done:
                    if not self._complete(self.ask(), {}, workers, overdue):
                        break
                    if checkpoint is not None:
                        self.save(checkpoint)
                    show(self.draws, None)
        except KeyboardInterrupt:
            status, self._stale = "stopped", True
        except Exception:
            self._workspace.assign(self._loop.session.best)
            raise
        finally:
            workers.close()
        return self._finish(status or "time_limit")

    def finish(self) -> float:
        """Sets the variables, and the problem's value, status and result. Returns the value.

        Before the run is done, this gives the best decision so far, and the run can go on.
        """
        self._advance()
        return self._finish("stopped")

    def _finish(self, cut_short: str) -> float:
        session = self._loop.session
        if session.ending is None:
            session.settle()
        whole = self._loop.ended and session.ending is not None
        self._stale |= not whole  # assessing it disturbs the subproblem
        self._workspace.assign(None if self._workspace.feasible.empty else session.best)
        result = assess(session, session.ending if whole and session.ending else cut_short)
        self._publish(result)
        return result.value

    def _progress(self) -> Progress:
        return replace(self._loop.session.progress(), records=len(self._journal.records))

    def _rebuild(self, saved: Progress | None) -> None:
        """Replays the journal. If that leads elsewhere, goes on from `saved` with its draws."""
        journal = self._journal
        loop = Loop(self._workspace, journal)
        if journal.records or journal.pending is not None:
            faithful = loop.replay(journal.records)
            if faithful and journal.pending is not None:
                faithful = loop.advance() and loop.expects(journal.pending)
            if not faithful:
                journal.restart = saved
                self._workspace.reset()
                loop = Loop(self._workspace, journal)
        self._loop, self._stale = loop, False
        # A later release may have another default, so the journal keeps what this one came to.
        if budget := loop.session.budget.total * loop.session.budget.per_row:
            journal.options = replace(journal.options, budget=journal.options.budget or budget)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """An exception kills the method's generator, so the next use rebuilds the loop."""
        if self._stale:
            self._workspace.reset()
            self._rebuild(self._progress())
        try:
            yield
        except BaseException:
            self._stale = True
            self._workspace.assign(self._loop.session.best)
            raise

    def _advance(self, interrupt: Callable[[], bool] = lambda: False) -> bool:
        with self._guarded():
            return self._loop.advance(interrupt)

    def _require_drawable(self, told: Mapping[int, Draws]) -> None:
        for index, channel in enumerate(self._workspace.channels):
            if isinstance(channel.source, Live) and index not in told:
                raise SourceError(
                    f"{channel.name} is Live, so its outcomes must come from you. Use "
                    f"problem.start(), and run.tell(batch, {{{channel.name}: values}})."
                )

    def _complete(
        self,
        batch: Batch,
        told: dict[int, Draws],
        workers: Workers,
        overdue: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Draws what `told` lacks, and records the batch. False if time ran out."""
        self._require_drawable(told)
        channels = enumerate(self._workspace.channels)
        rest = {i: c for i, c in channels if i not in told and c.source.oracle != "fixed"}
        drawn = draw(batch, rest, workers, overdue)
        if drawn is not None:
            kind = "search" if self._loop.session.ending is None else "check"
            self._record(kind, batch._decisions, told | drawn)
        return drawn is not None

    def _record(self, kind: Any, asked: Any, draws: dict[int, Draws]) -> None:
        channels, journal = self._workspace.channels, self._journal
        each = [draws[i] if i in draws else telling.no_draws(c) for i, c in enumerate(channels)]
        record = Record(kind, asked, each)
        with self._guarded():
            if kind != "earlier":
                journal.pending = self._batch = None
            journal.records.append(record)
            if kind == "earlier" or self._loop.expects(asked):
                self._loop.accept(record)
            else:  # a batch that was asked for before a restart
                journal.restart = self._progress()
                self._rebuild(None)
