"""The progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class ProgressBar:
    """Counts draws, or iterations where nothing is drawn. It is silent unless it is `shown`."""

    def __init__(self) -> None:
        self._bar: Any = None

    @contextmanager
    def shown(self, draws: int, budget: int) -> Iterator[None]:
        from tqdm.auto import tqdm  # picks a widget in a notebook, and text in a terminal

        unit = "draw" if budget else "iteration"
        with tqdm(initial=draws, total=budget or None, unit=unit, desc="als_cvx") as self._bar:
            yield

    def drew(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def stepped(self, value: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {value:.5g}", refresh=False)
            self._bar.update(1 if self._bar.total is None else 0)
