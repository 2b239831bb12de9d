"""Numbers as people write them: decimal commas, thousands separators, currency signs."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import SourceError

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "\\n", "-", "–", "—"]
)
MOST_REMEMBERED = 10_000  # distinct cells that the search for a decimal mark will not read twice
MOST_CACHED = 100_000  # distinct cells whose parsed form is kept
SAMPLED_CELLS = 1000  # from which to judge whether a column is numeric
_TRUTH = {"true": 1.0, "false": 0.0}
_CODES = (
    "USD EUR GBP JPY CNY CHF CAD AUD NZD HKD SGD INR KRW BRL MXN ZAR SEK NOK DKK PLN CZK HUF "
    "RON TRY RUB UAH ILS AED kr. kr zł Kč Ft lei Fr. Rs. Rs руб. руб грн 元 円"
)
_SIGNS = "".join(c for c in map(chr, range(0x10000)) if unicodedata.category(c) == "Sc")
_CURRENCY = re.compile(f"[A-Z]{{0,2}}[{_SIGNS}]|{'|'.join(map(re.escape, _CODES.split()))}")
AMOUNT = re.compile(rf"\d\s?(?:{_CURRENCY.pattern})|(?:{_CURRENCY.pattern})\s?\d")
_PLAIN = re.compile(r"-?\d*\.?\d+", re.ASCII)
PADDED = re.compile(r"\s*'?0\d+\s*")  # such as 00123: a quantity has no leading zeros


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last are how India writes lakhs.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}' ])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}


class Numeral:
    """One cell's text, taken apart. `values` has its value under each decimal mark that fits."""

    def __init__(self, text: str) -> None:
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")
        found = _CURRENCY.search(text)
        self.currency = found.group() if found else None
        text = _CURRENCY.sub("", text, count=1).strip().lstrip("'")  # a spreadsheet's text mark
        self.missing = text.casefold() in MISSING
        if self.currency and text == "-":  # the accounting format's zero
            self.missing, text = False, "0"
        sign, text = _split_sign(text)
        divisor = 1
        if text.endswith("%"):
            divisor, text = 100, text[:-1].strip()
        self.values: dict[str, float] = {}
        for mark, form in _FORMS.items():
            if match := form.fullmatch(text):
                digits = text.replace(match["gap"], "") if match["gap"] else text
                self.values[mark] = sign * float(digits.replace(mark, ".")) / divisor
        if text.casefold() in _TRUTH:
            self.values = dict.fromkeys(_FORMS, _TRUTH[text.casefold()])


def _split_sign(text: str) -> tuple[int, str]:
    if text.startswith("(") and text.endswith(")"):
        return -1, text[1:-1].strip()
    if text.startswith("-"):
        return -1, text[1:].strip()
    if text.startswith("+"):
        return 1, text[1:].strip()
    if text.endswith((",-", ".-")):  # "12,-" is a whole price
        return 1, text[:-1].strip()
    if text.endswith("-"):
        return -1, text[:-1].strip()
    return 1, text


def marks_shown(cells: Iterable[Any]) -> dict[str, int]:
    """For each decimal mark, the first cell that can be read with no other."""
    shown: dict[str, int] = {}
    seen: set[str] = set()
    for index, cell in enumerate(cells):
        if not isinstance(cell, str) or cell in seen:
            continue
        if "." in shown and _PLAIN.fullmatch(cell):  # it could only show the point again
            continue
        if len(seen) < MOST_REMEMBERED:
            seen.add(cell)
        if len(values := Numeral(cell).values) == 1:
            shown.setdefault(next(iter(values)), index)
    return shown


def is_numeric(cells: list[Any]) -> bool:
    """Whether most of the cells that hold anything hold a number."""
    sample = [cell for cell in cells[:: len(cells) // SAMPLED_CELLS + 1] if cell is not None]
    numerals = [Numeral(str(cell)) for cell in sample if str(cell).casefold() not in _TRUTH]
    numbers = [numeral for numeral in numerals if numeral.values]
    filled = [numeral for numeral in numerals if not numeral.missing]
    return len(numbers) > len(filled) / 2


def are_codes(cells: list[Any]) -> bool:
    """Whether some numeral has a leading zero. Being stored as text says nothing: many are."""
    return any(PADDED.fullmatch(cell) for cell in set(cells) if isinstance(cell, str))


def without_words(cells: list[Any]) -> list[Any]:
    """The cells, with None for each that is not a number."""
    numbers = {cell for cell in set(cells) if _is_plain(cell) or Numeral(str(cell)).values}
    return [cell if cell in numbers else None for cell in cells]


def parse(
    cells: list[Any], place: Callable[[int], str], decimal: str | None, usual: Callable[[], str]
) -> Array:
    """One column as floats, with NaN where a value is missing.

    The decimal mark is `decimal`, or else the one that the column shows. `usual` is asked only
    for a cell such as 1,234 in a column that shows none, and gives "" if it cannot tell either.
    """
    distinct = set(cells)
    if decimal != "," and all(map(_is_plain, distinct)) and _is_unambiguous(distinct):
        return np.array(cells, dtype=float)  # what the loop below gives, many times faster
    shown = {} if decimal else marks_shown(cells)
    if len(shown) > 1:
        first, second = sorted(shown.values())
        raise SourceError(
            f"{place(second)} holds {cells[second]!r}, but an earlier row holds {cells[first]!r}. "
            "The column mixes decimal points and decimal commas: correct one kind."
        )
    mark = decimal or next(iter(shown), None)

    @cache
    def guess() -> str:
        guessed = usual()
        return "" if _looks_grouped(cells, guessed) else guessed

    currency = None
    taken_apart = lru_cache(MOST_CACHED)(Numeral)
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if isinstance(cell, int | float) or (mark == "." and cell and _is_plain(cell)):
            values[index] = float(cell)
            continue
        numeral = taken_apart("" if cell is None else str(cell))
        if numeral.missing:
            continue
        options = numeral.values
        ambiguous = len(set(options.values())) > 1
        chosen = mark or (guess() if ambiguous else ".")
        currency = currency or numeral.currency
        if not chosen:
            raise SourceError(
                f"{place(index)} holds {cell!r}, which is ambiguous: it may be {options['.']:g} or "
                f"{options[',']:g}. Say which mark is the decimal one: decimal='.' or decimal=','."
            )
        if chosen not in options:
            condition = f" with decimal={decimal!r}" if options else ""
            raise SourceError(
                f"{place(index)} holds {str(cell)!r}, which is not a number{condition}. "
                "Correct it, or leave it empty to drop the row."
            )
        if numeral.currency not in (None, currency):
            raise SourceError(
                f"{place(index)} holds {cell!r}, but earlier rows are in {currency}. "
                "Convert the column to one currency."
            )
        values[index] = options[chosen]
    return values


def _is_unambiguous(plain: set[str]) -> bool:
    """Whether plain numerals have no point, or one that cannot separate thousands."""
    pointed = [text for text in plain if "." in text]
    return not pointed or any(text[-4:-3] != "." for text in pointed)


def _looks_grouped(cells: list[Any], mark: str) -> bool:
    """Whether `mark` likely separates thousands, as in a column with both 987 and 12.500.

    Were it the decimal mark, a program would have written 987.000, or else 12.5.
    """
    texts = {cell.strip() for cell in cells if isinstance(cell, str)}
    has_whole = any(text.isdigit() for text in texts)
    has_padded = any(text[-4:-3] == mark and text.endswith("0") for text in texts)
    return has_whole and has_padded


def _is_plain(cell: Any) -> bool:
    return isinstance(cell, str) and _PLAIN.fullmatch(cell) is not None
