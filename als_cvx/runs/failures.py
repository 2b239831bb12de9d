"""What happens when a call of a source fails: a message, or a skip while few do."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from als_cvx.arrays import Array, Mask, inside
from als_cvx.errors import SourceError, counted
from als_cvx.modeling.signature import Signature
from als_cvx.sources.simulator import Simulator
from als_cvx.task.dataset import Draws

FEWEST_CALLS = 3  # that must all have failed, to end a run
BAD_BATCHES = 3  # in a row, in which most calls fail, to end a run wherever they were made
SPREAD_CALLS = 4  # with the first, as many as end a run if they all fail
SKIP_REMEDY = (
    "Mend it, constrain the decision to where it works, or leave such draws out with "
    'Simulator(fn, on_failure="skip").'
)


def skips(signature: Signature) -> bool:
    return isinstance(signature.source, Simulator) and signature.source.on_failure == "skip"


class FirstCallFailed(SourceError):
    """Interrupts a batch, so that its other calls can be put in a more telling order."""


@dataclass
class _Calls:
    """A vectorised call counts as failed by the share of its rows that did."""

    count: int = 0
    failed: float = 0.0

    def add(self, failed: Mask) -> None:
        if len(failed):
            self.count += 1
            self.failed += float(failed.mean())

    @property
    def mostly_fail(self) -> bool:
        """Two standard deviations above a half, so that a few unlucky calls end no run."""
        return self.failed > self.count / 2 + math.sqrt(self.count)


@dataclass
class _History:
    """The calls of one simulator."""

    total: _Calls = field(default_factory=_Calls)
    in_batch: _Calls = field(default_factory=_Calls)
    in_box: _Calls = field(default_factory=_Calls)
    box: Array | None = None  # around the decisions at which it has worked
    bad_batches: int = 0  # in a row
    cause: SourceError | None = None  # of the latest failure


class FailureTally:
    """Counts the calls of the simulators that may skip, and stops a run in which most fail.

    Failures beyond the decisions that have worked may come from a region that the method will
    learn to avoid, so it has a few batches to do that.
    """

    def __init__(self) -> None:
        self._histories: defaultdict[str, _History] = defaultdict(_History)

    def count(self, name: str, draws: Draws, cause: SourceError | None) -> None:
        """Counts one call, in which any `draws` that failed did so for that `cause`."""
        history, failed = self._histories[name], draws.failed
        history.cause = cause or history.cause
        history.total.add(failed)
        history.in_batch.add(failed)
        if not failed.all():
            worked = draws.points[~failed]
            known = worked if history.box is None else np.vstack([worked, history.box])
            history.box = np.array([known.min(axis=0), known.max(axis=0)])
        if history.box is not None:
            history.in_box.add(failed[inside(draws.points, history.box)])
        elif history.total.count == 1:
            raise FirstCallFailed
        if history.total.mostly_fail and (history.box is None or history.in_box.mostly_fail):
            self._stop(name)

    def end_batch(self) -> None:
        for name, history in self._histories.items():
            is_bad = history.in_batch.failed > history.in_batch.count / 2
            history.bad_batches = history.bad_batches + 1 if is_bad else 0
            history.in_batch = _Calls()
            # A vectorised simulator fails in too few calls for `count` to tell.
            never_works = history.box is None and history.total.count >= FEWEST_CALLS
            if never_works or (history.total.mostly_fail and history.bad_batches >= BAD_BATCHES):
                self._stop(name)

    def _stop(self, name: str) -> None:
        """The count begins again, for a simulator that is mended before the run goes on."""
        history = self._histories.pop(name)
        calls, cause = history.total, history.cause
        raise SourceError(
            f"Most draws of {name} fail ({calls.failed / calls.count:.0%} in "
            f"{counted(calls.count, 'call')}), which is too many to skip. The latest: {cause}"
        ) from (cause and cause.__cause__)


def spread_out(decisions: Array) -> list[int]:
    """An order of the rows in which each of the first few is farthest from those before it."""
    if not len(decisions):
        return []
    span = np.ptp(decisions, axis=0)
    points = decisions / np.where(span > 0, span, 1)
    gaps, firsts = np.linalg.norm(points - points.mean(axis=0), axis=1), list[int]()
    for _ in range(min(SPREAD_CALLS, len(points))):
        firsts.append(int(gaps.argmax()))
        gaps = np.linalg.norm(points[:, None] - points[firsts], axis=2).min(axis=1)
        gaps[firsts] = -1
    return firsts + [row for row in range(len(points)) if row not in firsts]


def remedy_for(signature: Signature, error: Exception) -> str:
    """What to do about an exception from the source."""
    is_simulator = isinstance(signature.source, Simulator)
    if "pickle" in f"{error!r}".lower():
        return "A process pool needs a function defined at the top level of a module."
    if isinstance(error, TypeError) and "argument" in str(error):
        names = signature.arguments.names() if is_simulator else ["n"]
        reason = _why_those_arguments(signature) if is_simulator else ""
        return f"It is called as fn({', '.join([*names, 'rng'])}).{reason}"
    if is_simulator and not skips(signature):
        return SKIP_REMEDY
    return "Mend it, or constrain the decision to where it works."


def _why_those_arguments(signature: Signature) -> str:
    if len(signature.outcomes.variables) > 1:
        return (
            " Uncertains with one source are drawn in one call. To draw them apart, give each "
            "a Simulator(fn) of its own."
        )
    if not signature.arguments.size:
        return " To pass it a decision, give the Uncertain depends_on=."
    return ""
