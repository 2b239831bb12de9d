"""Ask and tell: the one loop behind every solve."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.errors import ALSError, OptionError, SourceError, require_count, warn, within_memory
from als_cvx.modeling.model import Model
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
from als_cvx.runs.replay import replayed
from als_cvx.runs.state import State
from als_cvx.runs.workspace import Workspace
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
        workspace: Workspace,
        compiled: CompiledModel,
        journal: Journal,
        saved: Progress | None = None,
        grown: bool = False,
    ) -> None:
        self._workspace, self._journal = workspace, journal
        self._parameters = workspace.parameter_values()
        self._paused: Progress | None = None  # where a copy stands, until `_wake`
        self._open(compiled, saved, grown)
        workspace.begin(journal)

    def _open(self, compiled: CompiledModel, saved: Progress | None, grown: bool = False) -> None:
        """Sets up all that a copy lacks. With `saved`, that replays the journal."""
        self._compiled, journal = compiled, self._journal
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
        journal.start, self._budget = self._state.start, self._state.budget.draws
        budget = self._budget if journal.options.budget is None else journal.options.budget
        journal.options = replace(
            journal.options, budget=budget if self._state.task.drawing else None
        )
        if not compiled.feasible.empty:
            for note in self._state.notes:
                warn(note)

    def __repr__(self) -> str:
        return f"Run({self.draws:,} of {self._budget:,} draws)"

    def __getstate__(self) -> dict[str, Any]:
        """A solver and a generator cannot be copied, so a copy lacks them until `_wake`."""
        plain = ("_workspace", "_journal", "_parameters", "_budget")
        return {name: vars(self)[name] for name in plain} | {"_paused": self._progress()}

    def __copy__(self) -> "Run":
        return deepcopy(self)  # two runs cannot share one journal

    @property
    def done(self) -> bool:
        """Whether the run needs no more draws.

        Between batches only the method can say, as it may stop short of the budget. So this then
        takes the step that `ask` would, after a replay if the run was copied or interrupted.
        While a batch is out, and once the run has ended, it computes nothing.
        """
        if self._journal.pending is None and not self._progress().done:
            self._catch_up()
        return self._progress().done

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
        self._catch_up()
        if self._progress().done:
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
        self._catch_up()
        if self._progress().done or not self._awaits(batch):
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
        self._wake()
        model, journal = self._compiled.model, self._journal
        rows, defaults = journal.totals.rows, self._state.defaults
        if isinstance(decisions, Run) and outcomes is None:
            self._check_other(decisions, context)
            theirs = decisions._model()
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
        return telling.observations(self._model(), self._journal, uncertain)

    @within_memory
    def save(self, path: Path) -> None:
        """Writes the run to a file, atomically, for `Problem.resume`.

        A file there that is not an earlier state of this run is moved aside, with a warning.
        """
        self._wake()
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
        workers, budget = Workers(executor), self._budget
        self._wake()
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
        self._wake()
        wanted = defaults = self._journal.options.context
        if changes := matched(context, defaults):
            wanted = self._compiled.context_values(defaults | changes)
        self._catch_up()
        if wanted == defaults:
            return self._finish("stopped")
        result = result_for(wanted, self._compiled.model, self._journal, self._progress())
        self._publish(result)
        return result.value

    @within_memory
    def _wake(self) -> None:
        """Compiles and replays a copy, at the Parameter values that its run began with."""
        if self._paused is not None:
            with self._workspace.parameters_at(self._parameters):
                self._open(self._workspace.compile(), self._paused)
            self._paused = None  # last, so that after an error it starts over

    def _catch_up(self) -> None:
        """Replays the journal if need be, and lets the method go on until it wants draws."""
        self._wake()
        if self._result is None:
            self._advance()

    def _model(self) -> Model:
        """Reading a copy's journal takes its model's layout, but no compiling."""
        if self._paused is None:
            return self._compiled.model
        with self._workspace.parameters_at(self._parameters):
            return self._workspace.model()

    def _drive(self, monitor: Monitor, workers: Workers) -> None:
        def interrupt() -> bool:
            history = self._state.history
            return monitor.after_iteration(History.entry(self._compiled.model, history, -1))

        while self._result is None and self._advance(interrupt) and not self._progress().done:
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
            result = assess(state.findings(), status, self.draws)
        self._result = result if done else None
        self._publish(result)
        return result.value

    def _publish(self, result: Result) -> None:
        workspace, journal = self._workspace, self._journal
        workspace.publish(result)
        finished = result.status in ("converged", "budget_spent")
        # A solve for another context is likely next. An older run's model may be in use again.
        if finished and journal.options.context and journal is workspace.journal:
            workspace.keep_spare(self._compiled, self._parameters)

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
        if self._paused is not None:
            return self._paused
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
