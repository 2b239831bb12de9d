"""Format 2: each frame holds what changed since the frame before it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.sources.live_context import Cells
from als_cvx.storage import frames
from als_cvx.storage.journal import Pending, Progress, Record
from als_cvx.storage.snapshot import Snapshot
from als_cvx.task.dataset import Draws


@dataclass(frozen=True)
class Extent:
    """How much of a run is in a file. The run goes on adding to `history` and `pending`."""

    records: int = 0
    history: Sequence[Array] = ()
    iterations: int = 0
    pending: Pending | None = None
    parts: dict[int, int] = field(default_factory=dict)  # of the pending draws, by source
    standing: bytes = b""

    @staticmethod
    def of(run: Snapshot) -> "Extent":
        history, drawn = run.progress.history, {} if run.pending is None else run.pending.drawn
        parts = {source: len(some) for source, some in drawn.items()}
        standing = frames.encode(_standing(run))
        return Extent(len(run.records), history, len(history), run.pending, parts, standing)


def whole(run: Snapshot) -> dict[str, Any]:
    """The first frame of a file."""
    return {"head": run.head} | changes(run, Extent())


def changes(run: Snapshot, saved: Extent) -> dict[str, Any]:
    """The frame that brings a file up to `run`, which is empty if the file is there already."""
    frame: dict[str, Any] = {}
    if records := run.records[saved.records :]:
        frame["records"] = [
            [r.kind, r.asked, [*map(_columns, r.draws)], *_conditions(r)] for r in records
        ]
    history = run.progress.history
    kept = _shared_rows(history, saved)
    if kept < max(len(history), saved.iterations):
        frame["history"] = [kept, np.array(history[kept:])]
    parts = saved.parts
    if run.pending is not saved.pending:
        frame["pending"] = None if run.pending is None else run.pending.asked
        if run.pending is not None and run.pending.context:
            frame["expected"] = _conditions(run.pending)
        parts = {}
    for source, drawn in ({} if run.pending is None else run.pending.drawn).items():
        if new := drawn[parts.get(source, 0) :]:
            frame.setdefault("drawn", []).append([source, _columns(Draws.joined(new))])
    if frames.encode(standing := _standing(run)) != saved.standing:
        frame |= standing
    return frame


def snapshot(contents: list[dict[str, Any]]) -> Snapshot:
    """The run that a file's frames add up to."""
    records: list[Record] = []
    history: list[Array] = []
    pending: Any = None
    latest: dict[str, Any] = {}
    for frame in contents:
        for kind, asked, sources, *conditions in frame.get("records", []):
            draws = [Draws(*columns) for columns in sources]
            records.append(Record(kind, asked, draws, *_restored(*conditions)))
        if "history" in frame:
            kept, rows = frame["history"]
            history[kept:] = rows
        if "pending" in frame:
            pending = None if frame["pending"] is None else Pending(frame["pending"])
        if "expected" in frame:
            pending.context, pending.planned = _restored(*frame["expected"])
        for source, columns in frame.get("drawn", []):
            pending.add(source, Draws(*columns))
        latest |= frame

    def progress(iterations: int, **rest: Any) -> Progress:
        return Progress(history=history[:iterations], **rest)

    restart = None if latest["restart"] is None else progress(**latest["restart"])
    return Snapshot(latest["head"], records, pending, progress(**latest["progress"]), restart)


def _columns(draws: Draws) -> list[Any]:
    return [draws.points, draws.outcomes, draws.rows, draws.noise]


def _conditions(batch: Record | Pending) -> list[Any]:
    """Nothing for a batch without context."""
    return [list(batch.context.items()), batch.planned] if batch.context else []


def _restored(context: Any = (), planned: Array | None = None) -> tuple[Cells, Array | None]:
    return dict(context), planned


def _shared_rows(history: Sequence[Array], saved: Extent) -> int:
    """How many rows `history` begins with that are in the file. A replay makes a new history."""
    if history is saved.history:
        return saved.iterations
    most = min(len(history), saved.iterations)
    same = (np.array_equal(history[i], saved.history[i], equal_nan=True) for i in range(most))
    return next((row for row, is_same in enumerate(same) if not is_same), most)


def _standing(run: Snapshot) -> dict[str, Any]:
    def described(progress: Progress) -> dict[str, Any]:
        return {
            "records": progress.records,
            "best": progress.best,
            "iterations": len(progress.history),  # a restart's history is how the run's begins
            "ending": progress.ending,
            "missed": progress.missed,
            "done": progress.done,
        }

    restart = None if run.restart is None else described(run.restart)
    return {"progress": described(run.progress), "restart": restart}
