"""Feeds a session its records, one batch at a time. Replaying a journal is the same loop."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.errors import SolveError
from als_cvx.methods.dataset import Draws
from als_cvx.methods.interface import Request
from als_cvx.runs.state import Session
from als_cvx.storage.journal import Journal, Progress, Record


class Loop:
    """A session, and the request that it is waiting on."""

    def __init__(self, compiled: CompiledModel, journal: Journal) -> None:
        self.session = Session(compiled, journal)
        self._events = self.session.events()
        self._request: Request | None = None
        self._answers: list[list[Draws]] = []
        self._answered = 0
        self.ended = False

    def advance(self, interrupt: Callable[[], bool] = lambda: False) -> bool:
        """Runs until draws are needed or the run ends. False if `interrupt` stopped it first.

        `interrupt` is called after each iteration.
        """
        while not self.ended and not len(self.wanted):
            parts = zip(*self._answers, strict=True)
            reply = [p[0] if len(p) == 1 else Draws.joined(p) for p in parts] or None
            self._request, self._answers, self._answered = None, [], 0
            try:
                event = self._events.send(reply)  # type: ignore[arg-type]
            except StopIteration:
                self.ended = True
                break
            if isinstance(event, Request):
                self._request = event
            elif interrupt():
                return False
        return True

    @property
    def wanted(self) -> Array:
        """The decisions of the present request that have not been answered."""
        if self._request is None:
            return np.zeros((0, len(self.session.best)))
        return self._request.decisions[self._answered :]

    @property
    def pairs(self) -> int:
        """How many pairs lead `wanted`. A batch that split one ends the pairing."""
        if self._request is None or self._answered % 2:
            return 0
        return max(self._request.pairs - self._answered // 2, 0)

    def accept(self, record: Record) -> None:
        draws = self.session.absorb(record)
        if record.kind != "earlier":
            self._answers.append([replace(d, rows=d.rows + self._answered) for d in draws])
            self._answered += len(record.asked)

    def expects(self, decisions: Array) -> bool:
        """Whether `decisions` is how `wanted` begins, to within another machine's rounding."""
        return self._alike(self.wanted[: len(decisions)], decisions)

    def replay(self, journal: Journal, saved: Progress) -> bool:
        """Goes through the records not yet taken in. False if that does not lead to `saved`."""
        for record in journal.records[self.session.records :]:
            paid = record.kind != "earlier"
            if paid or self.session.rows:  # earlier data that leads the journal is there at once
                self.advance()
            if paid and not self.expects(record.asked):
                return False
            self.accept(record)
        if journal.pending is None and saved.ending is None:
            return True
        self.advance()
        if saved.ending is not None:
            same = self.session.ending == saved.ending and self._alike(
                self.session.best, saved.best
            )
            if not same or (saved.done and not self.ended):
                return False
        return journal.pending is None or self.expects(journal.pending.asked)

    def _alike(self, mine: Array, theirs: Array) -> bool:
        slack = 1e-6 * self.session.compiled.feasible.units(self.session.best)
        return mine.shape == theirs.shape and bool((np.abs(mine - theirs) <= slack).all())


def rebuilt(compiled: CompiledModel, journal: Journal, saved: Progress | None) -> Loop:
    """The loop that `journal` leads to.

    The same release on the same machine retraces it exactly. Any other may stray, and then the
    journal gets a restart at `saved`, which needs nothing of how the method got there.
    """
    loop = Loop(compiled, journal)
    with suppress(SolveError):
        if saved is None or loop.replay(journal, saved):
            return loop
    journal.restart = saved
    compiled.reset()
    return Loop(compiled, journal)
