"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, verbose: bool) -> Iterator[Callable[[int, float | None], None]]:
    """Gives a function of the draws so far and any new value. With no draws, it counts steps."""
    if not verbose:
        yield lambda draws, value: None
        return
    from tqdm.auto import tqdm  # picks a widget in a notebook, and text in a terminal

    with tqdm(total=total or None, unit="draw" if total else "iteration", desc="als_cvx") as bar:

        def show(draws: int, value: float | None) -> None:
            if value is not None:
                bar.set_postfix_str(f"objective {value:.5g}", refresh=False)
            bar.update(draws - bar.n if total else 1)

        yield show
