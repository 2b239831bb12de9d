"""Ask and tell: the one loop behind every solve."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.errors import ALSError, OptionError, SourceError, require_count, warn, within_memory
from als_cvx.modeling.uncertain import Uncertain
from als_cvx.results.assessment import assess
from als_cvx.results.history import History
from als_cvx.results.result import Result
from als_cvx.runs import telling
from als_cvx.runs.batch import Batch
from als_cvx.runs.budget import require_room_for_steps
from als_cvx.runs.drawing import draw
from als_cvx.runs.executors import Workers
from als_cvx.runs.failures import FailureTally
from als_cvx.runs.monitor import Callback, Monitor
from als_cvx.runs.other_context import result_for
from als_cvx.runs.paused import Owner, PausedRun
from als_cvx.runs.replay import replayed
from als_cvx.runs.state import State
from als_cvx.sources.base import Live
from als_cvx.sources.data import Data
from als_cvx.sources.live_context import expected, matched, repeated
from als_cvx.storage.archive import Writer
from als_cvx.storage.journal import Journal, Kind, Pending, Progress, Record, plan_of
from als_cvx.task.dataset import Draws

Path = str | os.PathLike[str]


class Run:
    """A solve in progress. `Problem.start` and `Problem.resume` make one."""

    @within_memory
    def __init__(
        self,
        compiled: CompiledModel,
        journal: Journal,
        owner: Owner,
        saved: Progress | None = None,
        grown: bool = False,
    ) -> None:
        self._compiled, self._journal, self._owner = compiled, journal, owner
        self._parameters = owner._parameter_values()
        self._batch: Batch | None = None
        self._result: Result | None = None  # once it is final
        self._writer = Writer(compiled)
        self._tally = FailureTally()
        self._stale = False  # whether the state must be replayed before its next use
        if saved is None:
            self._state = State(compiled, journal)
            if journal.options.budget != 0:  # with none, `add` may yet bring all that is needed
                self._state.budget.require_enough(journal.options.budget)
                self._state.budget.require_room()
            if not compiled.feasible.empty:
                require_room_for_steps(journal.options.method, self._state.task)
        else:
            self._state = _resumed(compiled, journal, saved)
            if grown:  # on its own budget, a saved run opens whatever the limits are now
                self._state.budget.require_room()
        # A later release may have other defaults, so the journal keeps what these came to.
        journal.start, draws = self._state.start, self._state.budget.draws
        budget = draws if journal.options.budget is None else journal.options.budget
        journal.options = replace(
            journal.options, budget=budget if self._state.task.drawing else None
        )
        if not compiled.feasible.empty:
            for note in self._state.notes:
                warn(note)

    def __repr__(self) -> str:
        return f"Run({self.draws:,} of {self._state.budget.draws:,} draws)"

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds only its problem and its journal, until it is used."""
        if "_paused" in vars(self):
            return vars(self)
        paused = PausedRun(self._owner, self._journal, self._progress(), self._parameters)
        return {"_paused": paused}

    def __copy__(self) -> "Run":
        return deepcopy(self)  # two runs cannot share one journal

    if not TYPE_CHECKING:  # or else any misspelt attribute would pass the check

        def __getattr__(self, name):
            """Replays a copy at its first use. While it is being made, its problem may not be."""
            paused = vars(self).get("_paused")
            if paused is None or name.startswith("__"):
                raise AttributeError(f"'Run' object has no attribute {name!r}", name=name, obj=self)
            vars(self).clear()
            try:
                paused.owner._wake(self, paused)
            except BaseException:
                self.__dict__ = {"_paused": paused}
                raise
            return getattr(self, name)

    @property
    def done(self) -> bool:
        """Whether the run needs no more draws."""
        if self._result is None:
            self._advance()
        return self._state.ended and self._journal.pending is None

    @property
    def draws(self) -> int:
        """How many outcomes have been paid for so far."""
        return self._journal.draws

    @within_memory
    def ask(self, size: int | None = None, *, context: Any = None) -> Batch:
        """The next batch. Until it is told, asking again repeats it.

        With a Live source it has `size` rows while the budget lasts, and otherwise at most so many.
        `context` is what you expect for its rows: for any of the features that `start` named,
        one value for all rows or one a row.
        """
        size = None if size is None else require_count("size", size)
        if self.done:
            raise OptionError("The run is done, and needs no more draws. Call finish().")
        state, pending = self._state, self._journal.pending
        available = state.available if pending is None else len(pending.asked)
        usual = len(state.wanted) if pending is None else available
        rows, given = expected(context, state.defaults, size, usual, available)
        if pending is None:
            if usual < rows == state.budget.total:
                warn(
                    f"This batch takes the whole budget, so no draw can build on another. For now, "
                    f"{usual:,} rows would do. Ask again for fewer, unless there is only one round."
                )
            pending = state.placed(rows, repeated(state.defaults, rows) | given)
        elif self._batch is None or rows < available or given:
            pending = pending.first(rows)
            pending.context |= given
        else:
            return self._batch
        self._journal.pending, self._batch = pending, self._batch_of(pending)
        return self._batch

    @within_memory
    def tell(
        self,
        batch: Batch,
        outcomes: Mapping[Any, Any] | None = None,
        *,
        decisions: Mapping[Any, Any] | None = None,
        context: Any = None,
    ) -> None:
        """Reports a batch. A refused call changes nothing.

        Parameters
        ----------
        outcomes
            For each Uncertain, one row a draw, with NaN or None where one is missing. An
            Uncertain that is left out is drawn from its own simulator or stream. A pandas
            index that reorders the batch's row numbers is followed.
        decisions
            For each Variable that was not set as asked, the values really applied.
        context
            For each feature that was not as expected, the values that it really had.
        """
        if self.done or not self._awaits(batch):
            raise SourceError(
                "This is not the batch that the run is waiting for: it has been told already, or "
                "comes from another run. Call ask() for the present one."
            )
        model, noise = self._compiled.model, batch._noise(False)
        pending = (self._journal.pending or batch._pending).first(len(batch))
        told, pending.context = telling.reported(
            model, pending, decisions, outcomes, context, noise, self._compiled.own_box
        )
        self._require_drawable(told)
        self._journal.pending = pending
        with Workers() as workers:
            self._complete(batch, told, workers)

    @within_memory
    def add(
        self,
        decisions: "Mapping[Any, Any] | Data | Run",
        outcomes: Mapping[Any, Any] | None = None,
        *,
        context: Any = None,
    ) -> None:
        """Adds earlier observations: two dicts with one row a draw, one `Data`, or another `Run`.

        They cost no budget. `Auto` learns from them, and `Classic` does not. `context` is as in
        `ask`, and a `Data` or a `Run` brings its own.
        """
        model, journal = self._compiled.model, self._journal
        rows, defaults = journal.totals.rows, self._state.defaults
        if isinstance(decisions, Run) and outcomes is None:
            self._check_other(decisions, context)
            theirs = decisions._compiled.model
            records = telling.inherited(model, theirs, decisions._journal, defaults, rows)
        else:
            records = [telling.earlier(model, decisions, outcomes, context, defaults, rows)]
        leading = journal.totals.paid_records == 0
        if leading:
            self._stale = True  # so that the method has them before it asks for anything
        else:
            self._advance()
        for record in records:
            self._record(record)
        if leading and journal.pending is not None:  # it would now have asked for another batch
            journal.restart = self._progress()

    def observations(self, uncertain: Uncertain | str) -> dict[str, Array]:
        """Every draw of `uncertain` so far, with its decisions and any context, by name."""
        return telling.observations(self._compiled.model, self._journal, uncertain)

    @within_memory
    def save(self, path: Path) -> None:
        """Writes the run to a file, atomically, for `Problem.resume`.

        A file there that is not an earlier state of this run is moved aside, with a warning.
        """
        self._writer.save(path, self._journal, self._progress())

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
        monitor = Monitor(
            lambda: None if checkpoint is None else self.save(checkpoint), time_limit, callback
        )
        workers, budget = Workers(executor), self._state.budget.draws
        if budget:
            self._require_drawable({})
        try:
            monitor.save()  # a path that cannot be written fails before any draw
            with workers, monitor.bar.shown(self.draws, budget) if verbose else nullcontext():
                self._drive(monitor, workers)
            monitor.save()
            if self._progress().done:
                return self._finish(monitor.status)
        except KeyboardInterrupt:
            monitor.status, self._stale = "stopped", True
            with suppress(ALSError):  # the answer matters more, and an earlier checkpoint stands
                monitor.save()
        except Exception as error:
            self._compiled.model.decisions.assign(self._state.best)
            with suppress(ALSError):
                monitor.save()
            if self.draws:
                error.add_note(
                    f"The {self.draws:,} draws so far are kept. problem.run.solve() goes on from "
                    "here, and problem.run.save(path) writes them to a file."
                )
            raise
        return self._finish(monitor.status)

    @within_memory
    def finish(self, *, context: Any = None) -> float:
        """Sets the variables, and the problem's value, status and result. Returns the value.

        Before the run is done, this gives the best decision so far, and the run can go on.
        With `context`, it gives the decision for those values, and the defaults of any others.
        """
        wanted = defaults = self._journal.options.context
        if changes := matched(context, defaults):
            wanted = self._compiled.context_values(defaults | changes)
        if self._result is None:
            self._advance()
        if wanted == defaults:
            return self._finish("stopped")
        result = result_for(wanted, self._compiled.model, self._journal, self._progress())
        self._owner._publish(self, self._compiled, result)
        return result.value

    def _drive(self, monitor: Monitor, workers: Workers) -> None:
        def interrupt() -> bool:
            history = self._state.history
            return monitor.after_iteration(History.entry(self._compiled.model, history, -1))

        while self._result is None and self._advance(interrupt) and not self.done:
            if not self._complete(self.ask(), {}, workers, monitor):
                return
            monitor.save()

    @within_memory
    def _finish(self, cut_short: str) -> float:
        """`cut_short` is the status if the run is not done."""
        state, done = self._state, self._progress().done
        if state.ending is None:
            state.settle()
        self._compiled.model.decisions.assign(None if self._compiled.feasible.empty else state.best)
        result = self._result
        if result is None:
            if not done:
                self._stale = True  # assessing it disturbs the state and the subproblem
            if self._journal.pending is not None:
                state.absorb(self._as_record(self._journal.pending, {}), finished=False)
            status = state.ending if done and state.ending else cut_short
            result = replace(assess(state.findings(), status), draws=self.draws)
        self._result = result if done else None
        self._owner._publish(self, self._compiled, result)
        return result.value

    def _check_other(self, other: "Run", context: Any) -> None:
        if context is not None:
            raise OptionError("A run brings its own context. Drop context=.")
        if other is self:
            raise OptionError("A run has its own draws already. Add those of another run.")
        if self._state.budget.total and other._journal.options.seed == self._journal.options.seed:
            warn(
                "Both runs have one seed, so a simulator would repeat its noise. "
                "Start the new run with another."
            )

    def _progress(self) -> Progress:
        done = self._state.ended and self._journal.pending is None
        return self._state.progress(len(self._journal.records), done)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """An exception kills the method's generator, so the next use replays the journal."""
        try:
            yield
        except BaseException:
            self._stale = True
            self._compiled.model.decisions.assign(self._state.best)
            raise

    @within_memory
    def _advance(self, interrupt: Callable[[], bool] = lambda: False) -> bool:
        with self._guarded():
            if self._stale:
                self._compiled.reset()
                self._state = replayed(self._compiled, self._journal, self._progress())
                self._stale = False
            return self._state.advance(interrupt)

    def _batch_of(self, pending: Pending) -> Batch:
        layout, seed = self._compiled.model.decisions, self._journal.options.seed
        pairs = min(self._state.pairs, len(pending.asked) // 2)
        return Batch(layout, pending, seed, self._state.rows, pairs)

    def _awaits(self, batch: object) -> bool:
        """A run that was saved just before it asked still knows the batch that it gave."""
        if not isinstance(batch, Batch):
            return False
        pending = self._journal.pending
        if pending is None:
            if batch._pending.context.keys() != self._state.defaults.keys():
                return False
            pending = self._state.placed(len(batch), batch._pending.context)
        return self._batch_of(pending)._same_as(batch)

    def _require_drawable(self, told: Mapping[int, Draws]) -> None:
        for index, signature in enumerate(self._compiled.model.signatures):
            if isinstance(signature.source, Live) and index not in told:
                raise SourceError(
                    f"{signature.name} is Live, so its outcomes must come from you. Use "
                    f"problem.start(), and run.tell(batch, {{{signature.name}: values}})."
                )

    @within_memory
    def _complete(
        self, batch: Batch, told: dict[int, Draws], workers: Workers, monitor: Monitor | None = None
    ) -> bool:
        """Draws what `told` lacks, and records the batch. False if time ran out."""
        pending, signatures = self._journal.pending, enumerate(self._compiled.model.signatures)
        assert pending is not None
        rest = {i: c for i, c in signatures if i not in told and c.source.oracle != "fixed"}
        if complete := draw(batch, rest, pending, workers, self._tally, monitor):
            self._record(self._as_record(pending, told))
        return complete

    def _as_record(self, pending: Pending, told: dict[int, Draws]) -> Record:
        drawn = {i: pending.draws(i, c) for i, c in enumerate(self._compiled.model.signatures)}
        kind: Kind = "search" if self._state.ending is None else "check"
        draws = telling.by_source(self._compiled.model, drawn | told)
        return Record(kind, pending.asked, draws, pending.context, pending.planned)

    def _record(self, record: Record) -> None:
        journal, self._result = self._journal, None
        with self._guarded():
            end = len(journal.records)
            pending = None if record.paid else journal.pending
            # One statement, so that Ctrl-C cannot leave a batch both recorded and pending.
            journal.records[end:], journal.pending, self._batch = [record], pending, None
            if record.paid and not self._state.expects(plan_of(record)):  # asked before a restart
                journal.restart, self._stale = self._progress(), True
            elif not self._stale:
                self._state.accept(record)


def _resumed(compiled: CompiledModel, journal: Journal, saved: Progress) -> State:
    """The state of a saved run, with a warning if that is unfinished and had to be restarted."""

    def first_replayed() -> int | None:
        return None if journal.restart is None else journal.restart.records

    before = first_replayed()
    state = replayed(compiled, journal, saved)
    if saved.ending is None and first_replayed() != before:
        warn(
            "This run was saved by another release, machine or solver, which asked for other "
            "draws. It goes on from its saved decision, with all of its draws."
        )
    return state
