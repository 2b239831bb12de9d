"""The state of one run, and the sequence of requests and iterates that it goes through."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.compiled import CompiledModel
from als_cvx.methods.dataset import Draws
from als_cvx.methods.interface import Iterate, NoStep, Request, Task
from als_cvx.runs.budget import Budget, divide, rows_to_see_tail
from als_cvx.storage.journal import Journal, Progress, Record

Events = Generator[Request | Iterate, list[Draws], None]
# The run's independent streams of randomness, each seeded by (seed, its number, ...).
METHOD_STREAM, SOURCE_STREAM, REPORT_STREAM = range(3)
ROUNDING = 2e-3  # of a decision's range: a price set to the cent still counts as the one asked for


class Session:
    """A run from its start, or from its journal's restart."""

    def __init__(self, compiled: CompiledModel, journal: Journal) -> None:
        self.compiled, self.options = compiled, journal.options
        self.datasets, self.notes = compiled.open(self.options.context)
        restart = journal.restart
        self.start = _first_decision(compiled) if journal.start is None else journal.start
        self.best = self.start if restart is None else restart.best
        self.history: list[Array] = [] if restart is None else list(restart.history)
        self.ending = None if restart is None else restart.ending
        self.missed = restart is not None and restart.missed
        self._done = restart is not None and restart.done
        self.rows = self.draws = self.records = 0
        self._checked = 0
        self.held_out: list[list[Array]] = [[] for _ in self.datasets]
        self.baseline: list[list[Array]] = [[] for _ in self.datasets]
        for record in journal.records[: 0 if restart is None else restart.records]:
            self.absorb(record)
        rng = np.random.default_rng([self.options.seed, METHOD_STREAM, self.records])
        self.task = Task(
            compiled.feasible,
            compiled.cost,
            compiled.subproblem,
            self.datasets,
            self.best,
            0,
            self.options.starts,
            rng,
        )
        if compiled.feasible.empty:
            self.ending, self.budget = "infeasible", Budget()
            self.notes.append("No decision meets all the constraints. Nothing was drawn.")
            return
        compiled.subproblem.configure(self.options.solver, self.options.method.varying)
        self.budget = divide(self.options.budget, self.options.method, self.task)
        self._note_thin_tail()

    def progress(self, records: int, done: bool) -> Progress:
        history = np.reshape(self.history, (-1, 2 + len(self.best)))
        return Progress(records, self.best, history, self.ending, self.missed, done)

    def absorb(self, record: Record) -> list[Draws]:
        """Takes in one batch, and returns its draws as the method sees them."""
        self.records += 1
        paid = record.kind != "earlier"
        self.rows += len(record.asked) * paid
        self._checked += len(record.asked) * (record.kind == "check")
        seen = []
        for i, (dataset, draws) in enumerate(zip(self.datasets, record.draws, strict=True)):
            seen.append(replace(draws, points=dataset.free(draws.points)))
            if not len(draws):
                continue
            dataset.add(seen[-1])
            self.draws += len(draws) * paid
            if paid and dataset.oracle == "adaptive":
                checking = record.kind == "check"
                there = self._drawn_at(self.best if checking else self.start, record, i)
                (self.held_out if checking else self.baseline)[i].append(draws.outcomes[there])
        return seen

    def _drawn_at(self, decision: Array, record: Record, source: int) -> Mask:
        """Which draws were asked for at `decision`, and made there but for rounding."""
        draws, own = record.draws[source], self.datasets[source].coordinates
        unit, at = self.compiled.feasible.units(decision)[own], decision[own]
        asked = np.abs(record.asked[draws.rows][:, own] - at) <= 1e-6 * unit
        return np.asarray((asked & (np.abs(draws.points - at) <= ROUNDING * unit)).all(axis=1))

    def events(self) -> Events:
        if self.ending is None:
            try:
                self.ending = yield from self._search()
            except NoStep as reason:
                self.ending = reason.args[0]
            self.settle()
        rows = min(self.budget.check - self._checked, self.budget.total - self.rows)
        if rows > 0 and not self._done and self.ending in ("converged", "budget_spent"):
            yield Request(np.tile(self.best, (rows, 1)))

    def settle(self) -> None:
        """Makes the best decision exactly feasible: a solver leaves it so only to a tolerance."""
        if not self.compiled.feasible.empty:
            self.best = self.compiled.feasible.project(self.best[None])[0]

    def _search(self) -> Generator[Request | Iterate, list[Draws], str]:
        baseline = self.budget.baseline if self.rows == 0 else 0
        left = self.budget.total - self.budget.check - self.rows - baseline
        if left < self.budget.step:
            return "budget_spent"
        task = replace(self.task, budget=left, first_iteration=len(self.history))
        search, reply = self.options.method.search(task), None
        while True:
            try:
                event = search.send(reply)  # type: ignore[arg-type]
            except StopIteration as stop:
                return str(stop.value)
            if isinstance(event, Iterate):
                self.best, self.missed = event.best, event.missed
                self.history.append(np.concatenate([[self.draws, event.value], event.decision]))
                reply = yield event
            elif baseline:  # the first batch carries the draws that measure the start
                rows = np.vstack([event.decisions, np.tile(self.start, (baseline, 1))])
                reply, baseline = (yield replace(event, decisions=rows)), 0
                reply = [draws[draws.rows < len(event.decisions)] for draws in reply]
            else:
                reply = yield event

    def _note_thin_tail(self) -> None:
        tail, needed = self.compiled.cost.thinnest_tail, rows_to_see_tail(self.task)
        logged = [len(dataset.draws) for dataset in self.datasets if dataset.oracle == "fixed"]
        if tail < 1 and self.task.drawing and self.budget.total < needed:
            self.notes.append(
                f"The budget is too small to see a tail of {tail:.3g}, so expect the risk to be "
                f"understated. A budget of {needed * self.budget.per_row} would do."
            )
        if tail < 1 and min(logged, default=needed) < needed:
            self.notes.append(
                f"The data has too few rows to show a tail of {tail:.3g}, so expect the risk to "
                f"be understated. {needed} rows would do."
            )


def _first_decision(compiled: CompiledModel) -> Array:
    """The variables' values, or the centre for those that have none, made feasible."""
    given, feasible = compiled.model.decisions.values(), compiled.feasible
    if feasible.empty:
        return np.nan_to_num(given)
    return feasible.project(np.where(np.isnan(given), feasible.centre(), given)[None])[0]
