"""Everything that a run has been told. Replaying it rebuilds the run."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from als_cvx.arrays import Array
from als_cvx.methods.feed import Draws
from als_cvx.methods.setting import Method
from als_cvx.subproblem.solvers import Solver


@dataclass(frozen=True)
class Options:
    """What the user chose for one run."""

    method: Method
    budget: int | None
    seed: int
    starts: int | None
    solver: Solver
    context: dict[str, Any]


@dataclass(frozen=True)
class Record:
    """One batch and what came of it. Each source's `points` are all the decisions it depends on."""

    kind: Literal["search", "check", "earlier"]  # "check" is held out; "earlier" is not paid for
    asked: Array
    draws: list[Draws]


@dataclass(frozen=True)
class Progress:
    """Where a run stood after some of its records."""

    records: int
    best: Array
    history: Array  # a row an iteration: draws, value, and then the decision
    ending: str | None  # the method's status, once it has finished


@dataclass
class Journal:
    """A run's options and draws.

    Attributes
    ----------
    restart
        If set, its records are not replayed: the method starts afresh from that point, with
        their draws in hand. This carries a run over to a larger budget, or to a release or
        machine that would have asked for other batches.
    pending
        The batch that has been asked for and not yet told.
    """

    options: Options
    start: Array
    records: list[Record] = field(default_factory=list)
    restart: Progress | None = None
    pending: Array | None = None

    def extend(self, budget: int, progress: Progress) -> None:
        """Reopens the run with a larger budget. Its held-out draws become ordinary ones."""
        self.options = replace(self.options, budget=budget)
        self.records = [replace(r, kind="search") if r.kind == "check" else r for r in self.records]
        self.restart = replace(progress, ending=None)
