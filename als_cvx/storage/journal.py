"""Everything that a run has been told. Replaying it rebuilds the run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from als_cvx.arrays import Array
from als_cvx.modeling.signature import Signature
from als_cvx.options import Options
from als_cvx.sources.live_context import Cells, first_rows, repeated
from als_cvx.task.dataset import Draws

# "check" is held out. The last two come from `add`: rows in no order, and another run's batch.
Kind = Literal["search", "check", "earlier", "inherited"]


@dataclass(frozen=True)
class Record:
    """One batch and what came of it. Each source's `points` are all the decisions it depends on."""

    kind: Kind
    asked: Array
    draws: list[Draws]
    context: Cells = field(default_factory=dict)  # of each row that was asked
    planned: Array | None = None  # what the method wanted, if the context moved that

    @property
    def paid(self) -> bool:
        return self.kind in ("search", "check")

    @property
    def count(self) -> int:
        """The draws of all sources together."""
        return sum(map(len, self.draws))


@dataclass
class Pending:
    """The batch that has been asked for, with any draws that have come in, by source."""

    asked: Array
    drawn: dict[int, list[Draws]] = field(default_factory=dict)
    count: int = 0
    context: Cells = field(default_factory=dict)  # that is expected
    planned: Array | None = None  # as in `Record`

    def add(self, source: int, draws: Draws) -> None:
        self.drawn.setdefault(source, []).append(draws)
        self.count += len(draws)

    def draws(self, source: int, signature: Signature) -> Draws:
        """In the order of the rows, however they came in."""
        draws = Draws.joined([no_draws(signature), *self.drawn.get(source, [])])
        return draws[np.argsort(draws.rows)]

    def first(self, rows: int) -> "Pending":
        planned = None if self.planned is None else self.planned[:rows]
        shorter = Pending(
            self.asked[:rows], context=first_rows(self.context, rows), planned=planned
        )
        for source, parts in self.drawn.items():
            for draws in parts:
                shorter.add(source, draws[draws.rows < rows])
        return shorter


@dataclass(frozen=True)
class Progress:
    """Where a run stood after some of its records."""

    records: int
    best: Array
    history: Sequence[Array]  # a row an iteration: draws, value, and then the decision
    ending: str | None  # the method's status, once it has finished
    missed: bool  # whether its last step could not meet the random constraints
    done: bool  # whether the held-out draws are in too


@dataclass(frozen=True)
class Totals:
    """Sums over a journal's first so many records."""

    records: int = 0
    rows: int = 0
    paid_records: int = 0
    paid_draws: int = 0

    def after(self, record: Record) -> "Totals":
        more = replace(self, records=self.records + 1, rows=self.rows + len(record.asked))
        if not record.paid:
            return more
        draws = self.paid_draws + record.count
        return replace(more, paid_records=self.paid_records + 1, paid_draws=draws)


@dataclass
class Journal:
    """A run's options and draws.

    Attributes
    ----------
    start
        The feasible decision that the run began at; None until it has.
    restart
        If set, its records are not replayed: the method starts afresh from that point, with
        their draws in hand. This carries a run over to a larger budget, or to a release or
        machine that would have asked for other batches.
    """

    options: Options
    start: Array | None = None
    records: list[Record] = field(default_factory=list)
    restart: Progress | None = None
    pending: Pending | None = None
    _totals: Totals = field(default=Totals(), init=False, repr=False, compare=False)

    @property
    def totals(self) -> Totals:
        """Records are only ever added, so each is counted once."""
        for record in self.records[self._totals.records :]:
            self._totals = self._totals.after(record)
        return self._totals

    @property
    def draws(self) -> int:
        """How many outcomes have been paid for."""
        return self.totals.paid_draws + (0 if self.pending is None else self.pending.count)

    def fill_context(self, defaults: dict[str, Any]) -> None:
        """Gives the `defaults` to batches from format 1, which kept no context for them."""
        self.records = [
            replace(record, context=record.context or repeated(defaults, len(record.asked)))
            for record in self.records
        ]
        if self.pending is not None and not self.pending.context:
            self.pending.context = repeated(defaults, len(self.pending.asked))

    def reopen(self, progress: Progress) -> Progress:
        """Lets the run go on under a larger budget. Its held-out draws become ordinary ones."""
        self.records = [replace(r, kind="search") if r.kind == "check" else r for r in self.records]
        self.restart = replace(progress, ending=None, done=False)
        return self.restart


def plan_of(batch: Record | Pending) -> Array:
    """The decisions of the method's request that a batch stands for."""
    return batch.asked if batch.planned is None else batch.planned


def no_draws(signature: Signature) -> Draws:
    none = np.zeros(0, np.intp)
    return Draws(
        np.zeros((0, signature.arguments.size)), np.zeros((0, signature.outcomes.size)), none, none
    )
