"""What happens when a call of a source fails: a message, or a skip while few do."""

import math
from collections import Counter

from als_cvx.errors import SourceError, counted
from als_cvx.modeling.signature import Signature
from als_cvx.sources.simulator import Simulator

FEWEST_CALLS = 3  # that must all have failed, to end a run
SKIP_REMEDY = (
    "Mend it, constrain the decision to where it works, or leave such draws out with "
    'Simulator(fn, on_failure="skip").'
)


def skips(signature: Signature) -> bool:
    return isinstance(signature.source, Simulator) and signature.source.on_failure == "skip"


class FailureTally:
    """Counts the calls of the simulators that may skip, and stops a run in which most fail."""

    def __init__(self) -> None:
        self._calls: Counter[str] = Counter()
        self._failed: dict[str, float] = {}
        self._latest: dict[str, SourceError] = {}

    def count(self, name: str, share: float, cause: SourceError | None) -> None:
        """Counts one call, in which this `share` of the rows failed for that `cause`."""
        self._calls[name] += 1
        self._failed[name] = self._failed.get(name, 0) + share
        if cause is not None:
            self._latest[name] = cause
            calls = self._calls[name]
            # Two standard deviations above a half, so that a few unlucky calls end no run.
            if self._failed[name] > calls / 2 + math.sqrt(calls):
                self._stop(name)

    def require_some_success(self) -> None:
        """After a batch: a vectorised simulator fails in too few calls for `count` to tell."""
        for name, calls in self._calls.items():
            if self._failed[name] == calls >= FEWEST_CALLS:
                self._stop(name)

    def _stop(self, name: str) -> None:
        """The count begins again, for a simulator that is mended before the run goes on."""
        calls, failed, cause = self._calls.pop(name), self._failed.pop(name), self._latest[name]
        raise SourceError(
            f"Most draws of {name} fail ({failed / calls:.0%} in {counted(calls, 'call')}), which "
            f"is too many to skip. The latest: {cause}"
        ) from cause.__cause__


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
