"""The one state of a run: it passes each batch of draws to the method, and keeps what follows."""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.compiled import CompiledModel
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.methods.interface import Iterate, Request
from als_cvx.response.learning import has_enough
from als_cvx.results.findings import Findings
from als_cvx.runs.budget import Budget, divide, size_warnings, tail_warnings
from als_cvx.runs.covariates import Covariates
from als_cvx.runs.held_out import HeldOut, drawn_at
from als_cvx.runs.placement import Placement
from als_cvx.runs.telling import with_failures
from als_cvx.sources.live_context import Cells
from als_cvx.storage.journal import Journal, Pending, Progress, Record
from als_cvx.task.dataset import Draws
from als_cvx.task.interface import NoStep, Pace, Task

# The run's independent streams of randomness, each seeded by (seed, its number, ...).
METHOD_STREAM, SOURCE_STREAM, REPORT_STREAM = range(3)


class State:
    """A run from its start, or from its journal's restart.

    `advance` runs the method until it wants draws, `wanted` says where, and `accept` takes them.

    Attributes
    ----------
    best
        The decision to return if the run ended now.
    ending
        The method's status, once it has finished.
    ended
        Whether any held-out draws are in too.
    records, rows, draws
        The batches taken in; and the rows and the outcomes in them that were paid for.
    """

    def __init__(self, compiled: CompiledModel, journal: Journal) -> None:
        self.compiled, self.options = compiled, journal.options
        self.datasets, self.notes = compiled.open(
            self.options.context, self.options.method.bayesian
        )
        self.defaults = self.options.live_context(compiled)
        self._covariates = [Covariates(dataset, self.defaults) for dataset in self.datasets]
        self._placement: Placement | None = None  # for the present request
        self.start = _first_decision(compiled) if journal.start is None else journal.start
        compiled.feasible.begin_run(self.start)
        restart = journal.restart or Progress(0, self.start, [], None, False, False)
        self.best, self.history = restart.best, list(restart.history)
        self.ending, self.missed = restart.ending, restart.missed
        self.ended = False
        self.last = Iterate(self.best, np.nan, self.best)  # the method's latest word
        self.records = self.rows = self.draws = self._checked_rows = 0
        self._at_start, self._at_answer = HeldOut(len(self.datasets)), HeldOut(len(self.datasets))
        for record in journal.records[: restart.records]:
            self.absorb(record)

        rng = np.random.default_rng([self.options.seed, METHOD_STREAM, self.records])
        self.task = Task(
            space=compiled.feasible,
            cost=compiled.cost,
            subproblem=compiled.subproblem,
            datasets=self.datasets,
            start=self.best,
            budget=0,
            starts=self.options.starts,
            rng=rng,
        )
        if compiled.feasible.empty:
            self.ending, self.budget = "infeasible", Budget()
            self.notes.append("No decision meets all the constraints. Nothing was drawn.")
        else:
            compiled.subproblem.configure(self.options.solver, self.options.method.varying)
            self.budget = divide(self.options.budget, self.options.method, self.task)
            earlier = sum(len(record.asked) for record in journal.records if not record.paid)
            self.notes += tail_warnings(self.budget, earlier, self.task)
            self.notes += size_warnings(self.budget, earlier)

        self._events = self._search_and_check(restart.done)
        self._request: Request | None = None
        self._answers: list[list[Draws]] = []  # to the request, which may take several batches
        self._answered_rows, self._pace = 0, Pace()
        self._filled = 0  # rows that batches had beyond those wanted

    def advance(self, interrupt: Callable[[], bool] = lambda: False) -> bool:
        """Runs until draws are needed or the run ends. False if `interrupt` stopped it first.

        `interrupt` is called after each iteration.
        """
        while not self.ended and not len(self.wanted):
            reply = [Draws.joined(parts) for parts in zip(*self._answers, strict=True)]
            self._request, self._answers, self._answered_rows = None, [], 0
            self._describe()
            try:
                event = self._events.send(reply or None)  # type: ignore[arg-type]
            except StopIteration:
                self.ended = True
                break
            if isinstance(event, Request):
                self._request, self._placement = event, self._new_placement()
            elif interrupt():
                return False
        return True

    @property
    def wanted(self) -> Array:
        """The decisions of the present request that have not been answered."""
        if self._request is None:
            return np.zeros((0, len(self.best)))
        return self._request.decisions[self._answered_rows :]

    @property
    def available(self) -> int:
        """The most rows that the next batch can have. A live one may go past those `wanted`."""
        wanted = len(self.wanted)
        if not (self.compiled.live and wanted):
            return wanted
        return min(wanted + max(self.budget.spare - self._filled, 0), self.budget.total - self.rows)

    @property
    def pairs(self) -> int:
        """How many pairs lead `wanted`. A batch that split one ends the pairing."""
        if self._request is None or self._answered_rows % 2:
            return 0
        return max(self._request.pairs - self._answered_rows // 2, 0)

    def placed(self, rows: int, context: Cells) -> Pending:
        """The next `rows`, moved to suit their `context`."""
        planned = self._next(rows)
        if self._placement is None:
            return Pending(planned, context=context)
        return Pending(self._placement(planned, context), context=context, planned=planned)

    def expects(self, decisions: Array) -> bool:
        """Whether `decisions` are the next rows."""
        return self.alike(self._next(len(decisions)), decisions)

    def alike(self, mine: Array, theirs: Array) -> bool:
        """Whether decisions are the same, to within another machine's rounding."""
        slack = 1e-6 * self.compiled.feasible.units(self.best)
        return mine.shape == theirs.shape and bool((np.abs(mine - theirs) <= slack).all())

    def accept(self, record: Record) -> None:
        """Takes in a batch. One that was paid for answers the present request."""
        draws = self.absorb(record)
        if record.paid and self._request is not None:
            offset, size = self._answered_rows, len(self._request.decisions)
            self._answers.append(
                [replace(some, rows=(some.rows + offset) % size) for some in draws]
            )
            self._answered_rows += len(record.asked)
            if self._answered_rows > size:
                self._pace.batch = len(record.asked)
                self._filled += self._answered_rows - size

    def absorb(self, record: Record, finished: bool = True) -> list[Draws]:
        """Adds a batch to the datasets, and returns its draws as the method sees them."""
        told = with_failures(self.compiled.model, record) if finished else record
        seen = []
        for dataset, covariates, draws in zip(
            self.datasets, self._covariates, told.draws, strict=True
        ):
            failed = dataset.add_failures(draws)
            draws = draws[~draws.failed]
            seen.append(draws)
            if len(draws):
                dataset.add(draws)
            covariates.add(record, draws.rows, failed)
        self.records += 1
        if record.paid:
            self.rows += len(record.asked)
            self.draws += record.count
            self._hold_out(record)
        return seen

    def settle(self) -> None:
        """Takes the best decision out of where draws fail, and makes it exactly feasible.

        A solver leaves it so only to a tolerance.
        """
        if not self.compiled.feasible.empty:
            self._describe()
            working = FailureMap(self.task).working_sites(self.best)[:1]
            self.best = self.compiled.feasible.project(working)[0]

    def decide_again(self) -> None:
        """Moves to the best decision for its context, on the draws in hand."""
        self._describe()
        try:
            for event in self.options.method.search(self.task):  # which has no budget
                assert isinstance(event, Iterate)
                self.best, self.missed, self.last = event.best, event.missed, event
        except NoStep as reason:
            self.ending = reason.args[0]
        self.settle()

    def progress(self, records: int, done: bool) -> Progress:
        """It shares the history, since a copy for each save would take quadratic time."""
        return Progress(records, self.best, self.history, self.ending, self.missed, done)

    def findings(self) -> Findings:
        self._describe()
        doubts = dict.fromkeys(note for one in self._covariates for note in one.notes())
        return Findings(
            compiled=self.compiled,
            task=replace(self.task, datasets=[one.snapshot() for one in self.datasets]),
            seed=(self.options.seed, REPORT_STREAM),
            method=self.options.method,
            solver=self.options.solver,
            last=self.last,
            start=self.start,
            answer=self.best,
            history=list(self.history),
            draws=self.draws,
            at_start=self._at_start.outcomes(),
            at_answer=self._at_answer.outcomes(),
            missed=self.ending is not None and self.missed,
            notes=[*self.notes, *doubts],
        )

    def _next(self, rows: int) -> Array:
        """The rows that are wanted. If those are too few, the request begins again."""
        if self._request is None:
            return self.wanted
        places = self._answered_rows + np.arange(min(rows, self.available))
        return self._request.decisions.take(places, axis=0, mode="wrap")

    def _describe(self) -> None:
        for covariates in self._covariates:
            covariates.describe()

    def _new_placement(self) -> Placement | None:
        """None until some feature has varied."""
        program = self.compiled.subproblem.program
        varied = any(feature.columns() for one in self._covariates for feature in one.features)
        if program is None or self.last.belief is None or not varied:
            return None
        return Placement(self.task, self.last.belief, self._covariates, self.best, program.count)

    def _hold_out(self, record: Record) -> None:
        if record.kind == "check":
            self._checked_rows += len(record.asked)
            decision, held_out = self.best, self._at_answer
        else:
            decision, held_out = self.start, self._at_start
        unit = self.compiled.feasible.units(decision)
        for source, (dataset, draws) in enumerate(zip(self.datasets, record.draws, strict=True)):
            if dataset.oracle == "adaptive" and len(draws):
                there = drawn_at(decision, unit, dataset.coordinates, record.asked, draws)
                held_out.add(source, draws.outcomes[there & draws.complete])

    def _require_earlier_draws(self) -> None:
        """With no budget, the draws from `add` are all there is to learn from."""
        if self.options.method.holds_out:
            self.budget.require_enough(0, "Only Auto decides again from earlier draws.")
        if not all(map(has_enough, self.datasets)):
            self.budget.require_enough(0, "There are too few earlier draws to decide from.")

    def _search_and_check(self, done: bool) -> Generator[Request | Iterate, list[Draws], None]:
        if self.ending is None:
            try:
                self.ending = yield from self._search()
            except NoStep as reason:
                self.ending = reason.args[0]
            self.settle()
        rows = min(self.budget.check - self._checked_rows, self.budget.total - self.rows)
        if rows > 0 and not done and self.ending in ("converged", "budget_spent"):
            yield Request(np.tile(self.best, (rows, 1)))

    def _search(self) -> Generator[Request | Iterate, list[Draws], str]:
        baseline = self.budget.baseline if self.rows == 0 else 0
        left = self.budget.total - self.budget.check - self.rows - baseline
        if self.budget.per_row and self.options.budget == 0:
            self._require_earlier_draws()
        elif left < self.budget.step:
            return "budget_spent"
        task = replace(self.task, budget=left, first_iteration=len(self.history), pace=self._pace)
        search, reply, first_row = self.options.method.search(task), None, self.rows + baseline
        while True:
            self._pace.spent = max(self.rows - first_row, 0)
            try:
                event = search.send(reply)  # type: ignore[arg-type]
            except StopIteration as stop:
                return str(stop.value)
            if isinstance(event, Iterate):
                self.best, self.missed, self.last = event.best, event.missed, event
                self.history.append(np.concatenate([[self.draws, event.value], event.decision]))
                reply = yield event
            elif len(event.decisions) > task.left:  # batches that were filled up have spent them
                return "budget_spent"
            elif baseline:  # the first batch carries the draws that measure the start
                rows = np.vstack([event.decisions, np.tile(self.start, (baseline, 1))])
                everything = yield replace(event, decisions=rows)
                reply = [draws[draws.rows < len(event.decisions)] for draws in everything]
                baseline = 0
            elif self.compiled.live and not self.options.method.holds_out:
                # Each batch that splits a request must be a fair sample of it, or else a level
                # that moves between batches would pass for an effect of the decision.
                order = _random_order(event, task.rng)
                shuffled = yield replace(event, decisions=event.decisions[order])
                reply = [replace(draws, rows=order[draws.rows]) for draws in shuffled]
            else:
                reply = yield event


def _random_order(request: Request, rng: np.random.Generator) -> Indices:
    """Of its rows. Pairs stay together, and in the lead."""
    pairs = 2 * rng.permutation(request.pairs)[:, None] + np.arange(2)
    singles = rng.permutation(np.arange(pairs.size, len(request.decisions)))
    return np.concatenate([pairs.ravel(), singles])


def _first_decision(compiled: CompiledModel) -> Array:
    """The variables' values, or the centre for those that have none, made feasible."""
    given, feasible = compiled.model.decisions.values(), compiled.feasible
    if feasible.empty:
        return np.nan_to_num(given)
    return feasible.project(np.where(np.isnan(given), feasible.centre(), given)[None])[0]
