"""What a file's cell may hold."""

from collections.abc import Iterator, Sequence
from typing import Any

Rows = Iterator[tuple[int, Sequence[Any]]]  # each with the number that an editor shows


class _FormulaText(str):
    """Equal to plain text, and told from it by `is`."""


class _FormulaNumber(int):
    """Equal to a plain number, and told from it by `is`."""


UNCOMPUTED = _FormulaText("")  # a formula with no stored value
STORED_ZERO = _FormulaNumber(0)  # a formula with the value 0, which some programs store for all


def text_of(cell: Any) -> str:
    return "" if cell is None else str(cell).strip("\0").strip()
