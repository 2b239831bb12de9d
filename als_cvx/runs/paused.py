"""A run as plain values, which can be copied and pickled. Its solver and its generator cannot."""

from dataclasses import dataclass
from typing import Any

from als_cvx.storage.journal import Journal, Progress


@dataclass(frozen=True)
class PausedRun:
    journal: Journal
    progress: Progress
    parameters: list[Any]  # the values of the model's Parameters when it began
