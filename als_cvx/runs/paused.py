"""A run as plain values, which can be copied and pickled. Its solver and its generator cannot."""

from dataclasses import dataclass
from typing import Any, Protocol

from als_cvx.compiled import CompiledModel
from als_cvx.results.result import Result
from als_cvx.storage.journal import Journal, Progress


class Owner(Protocol):
    """The problem that a run belongs to. It is copied with the run."""

    def _parameter_values(self) -> list[Any]: ...

    def _publish(self, run: Any, compiled: CompiledModel, result: Result) -> None: ...

    def _wake(self, run: Any, paused: "PausedRun") -> None: ...


@dataclass(frozen=True)
class PausedRun:
    owner: Owner
    journal: Journal
    progress: Progress
    parameters: list[Any]  # the values of the model's Parameters when it began
