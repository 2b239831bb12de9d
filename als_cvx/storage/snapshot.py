"""What a file holds, and whether a run can replace it with nothing lost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.storage import method_codec
from als_cvx.storage.fingerprint import difference
from als_cvx.storage.journal import Pending, Progress, Record
from als_cvx.task.dataset import Draws


@dataclass(frozen=True)
class Snapshot:
    """A run at one moment. `head` has its model's fingerprint, its options and its start."""

    head: dict[str, Any]
    records: list[Record]
    pending: Pending | None
    progress: Progress
    restart: Progress | None

    def supersedes(self, old: "Snapshot") -> bool:
        """Whether `old` is an earlier state of this run, or has nothing that is worth keeping."""
        drawn = [record for record in old.records if record.count]
        partly_drawn = old.pending is not None and old.pending.count > 0
        if not drawn and not partly_drawn:
            return True
        paid = partly_drawn or any(record.paid for record in drawn)
        if paid and not _same_run(old.head, self.head):
            return False
        return self.begins_with(old.records) and self.has_drawn(old.pending, len(old.records))

    def begins_with(self, records: list[Record]) -> bool:
        return len(records) <= len(self.records) and all(map(_same_record, records, self.records))

    def has_drawn(self, pending: Pending | None, records: int) -> bool:
        """Whether it has each draw of the batch that was `pending` after so many `records`."""
        if pending is None:
            return True
        told = next((record for record in self.records[records:] if record.paid), None)
        if told is not None:
            mine = {source: [draws] for source, draws in enumerate(told.draws)}
        else:
            mine = {} if self.pending is None else self.pending.drawn
        return all(_among(parts, mine.get(source, [])) for source, parts in pending.drawn.items())


def _same_run(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Resuming may change the solver and raise the budget, and nothing else."""
    return (
        all(old[option] == new[option] for option in ("seed", "starts", "context"))
        and (old["budget"] or 0) <= (new["budget"] or 0)
        and method_codec.agrees(new["method"], old["method"])
        and difference(old["model"], new["model"]) is None
    )


def _same_record(old: Record, new: Record) -> bool:
    """Their kinds may differ, since a larger budget makes held-out draws ordinary ones."""
    return (
        old.paid == new.paid
        and np.array_equal(old.asked, new.asked)
        and (old.context == new.context or not old.context)
        and len(old.draws) == len(new.draws)
        and all(map(_same_draws, old.draws, new.draws))
    )


def _same_draws(old: Draws, new: Draws) -> bool:
    pairs = (old.rows, new.rows), (old.points, new.points), (old.outcomes, new.outcomes)
    return all(np.array_equal(first, second, equal_nan=True) for first, second in pairs)


def _among(parts: list[Draws], others: list[Draws]) -> bool:
    """Whether each draw of `parts` is in `others`. Both come from one batch and one source."""
    if not any(map(len, parts)):
        return True
    if not others:
        return False
    wanted, held = Draws.joined(parts), Draws.joined(others)
    held = held[np.isin(held.rows, wanted.rows)]
    return _same_draws(wanted[np.argsort(wanted.rows)], held[np.argsort(held.rows)])
