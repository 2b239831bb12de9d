"""What goes on beside a solve: its time limit, callback, progress bar and checkpoints."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from als_cvx.errors import OptionError, require_positive
from als_cvx.runs.progress_bar import ProgressBar

Callback = Callable[[dict[str, Any]], bool | None]
SAVE_INTERVAL = 5.0  # seconds between checkpoints within one slow batch


class Monitor:
    """`status` says why the solve must end early, once it must."""

    def __init__(
        self, save: Callable[[], None], time_limit: float | None, callback: Callback | None
    ) -> None:
        unlimited = time_limit is None or time_limit == math.inf
        limit = math.inf if unlimited else require_positive("time_limit", time_limit)
        if callback is not None:
            _check_callback(callback)
        self._save, self._callback, self._saved_at = save, callback, time.monotonic()
        self.deadline = time.monotonic() + limit
        self.status = "time_limit"
        self.bar = ProgressBar()

    def save(self) -> None:
        self._save()
        self._saved_at = time.monotonic()

    def after_draws(self, count: int) -> None:
        self.bar.drew(count)
        if time.monotonic() > self._saved_at + SAVE_INTERVAL:
            self.save()

    def after_iteration(self, entry: dict[str, Any]) -> bool:
        """Whether to stop."""
        self.bar.stepped(entry["value"])
        answer = None if self._callback is None else self._callback(entry)
        # Only True itself: a callback that ends in file.write(...) returns a count.
        if answer is True or answer is np.True_:
            self.status = "stopped"
        return self.status == "stopped" or time.monotonic() > self.deadline


def _check_callback(callback: Callback) -> None:
    """Refuses now what would otherwise fail after the first draws were paid for."""
    if not callable(callback):
        raise OptionError(f"callback must be a function, not {callback!r}.")
    try:
        inspect.signature(callback).bind({})
    except ValueError:
        pass  # some built-ins have no signature to check
    except TypeError:
        raise OptionError("callback must take one argument, the iteration's entry.") from None
