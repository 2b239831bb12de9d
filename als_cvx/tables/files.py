"""The ways that a file's bytes may be rows of cells: encodings, delimiters and sheets."""

import codecs
import csv
import datetime
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from als_cvx.errors import OptionError, SourceError, suggestion
from als_cvx.tables import limits
from als_cvx.tables.cells import Rows
from als_cvx.tables.date_spellings import SERIAL_ZERO
from als_cvx.tables.numerals import AMOUNT

DELIMITERS = "\t;,|"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # how an xls file, or an encrypted xlsx, begins
_ZIP = b"PK\x03\x04"  # how an xlsx file begins
_HEAD_BYTES = 200  # in which to look for the zero bytes of UTF-16
_UTF16_ZEROS = 1 / 8  # the share of zero bytes above which a file is UTF-16
_VALID_PER_STRAY = 3  # non-ASCII characters for each invalid one, in UTF-8 with stray bytes
_DETECTOR_BYTES = 100_000  # shown to the detector of code pages
_CURRENCY_BYTES = 5000  # searched for amounts of money, under each code page
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
               "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]  # fmt: skip


@dataclass(frozen=True)
class Reading:
    """One way to read a file."""

    rows: Callable[[], Rows]
    sheet: str | None = None
    delimiter: str | None = None
    guessed_encoding: str | None = None
    serial_zero: datetime.date = SERIAL_ZERO


def readings(path: Path, encoding: str | None, sheet: str | None) -> Iterator[Reading]:
    """The likeliest first. The one to use is the one that shows the wanted columns."""
    content = _content(path)
    if content.startswith(_OLD_WORKBOOK):
        raise SourceError(f"{path} is an old or encrypted workbook. Save it as plain xlsx or CSV.")
    if content.startswith(_ZIP):
        yield from _sheets(path, content, sheet)
        return
    if sheet is not None:
        raise OptionError(f"{path} is a text file, which has no sheets. Drop sheet=.")
    feeds = content.count(b"\n")
    limits.require_rows(path, max(feeds, content.count(b"\r") - feeds))  # old Macs end lines in \r
    for name, guessed in _encodings(path, content, encoding):
        for delimiter in DELIMITERS:
            rows = partial(_text_rows, path, content, name, delimiter)
            yield Reading(rows, None, delimiter, name if guessed else None)


def _content(path: Path) -> bytes:
    content = io.BytesIO()
    try:
        limits.require_file_size(path, path.stat().st_size)
        with path.open("rb") as file:
            while chunk := file.read(limits.CHUNK_BYTES):  # a pipe does not tell its size
                content.write(chunk)
                limits.require_file_size(path, content.tell())
    except OSError as error:
        raise SourceError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    return content.getvalue()


def _encodings(path: Path, content: bytes, given: str | None) -> Iterator[tuple[str, bool]]:
    """Each encoding that the file may have, and whether it is a guess."""
    marked = _wide_encoding(content)
    known = given or marked or "utf-8"
    try:
        content.decode(known)
    except LookupError:
        raise OptionError(f"encoding={given!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if given or marked:
            raise SourceError(
                f"{path} is not {known} text ({error.reason} at byte {error.start}). "
                "Save it as CSV or xlsx, or pass its encoding=."
            ) from error
    else:
        yield known, False
        return
    text = content.decode(errors="replace")
    if len(re.findall("[^\0-\x7f]", text)) >= _VALID_PER_STRAY * text.count("\ufffd"):
        yield "utf-8", True
    for name in _code_pages(content):
        try:
            content.decode(name)
        except UnicodeDecodeError:
            continue
        yield name, True


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte order mark or the zero bytes of its digits show it."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:_HEAD_BYTES]
    if head.count(0) <= _UTF16_ZEROS * len(head):
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _code_pages(content: bytes) -> list[str]:
    """The likeliest first."""
    from charset_normalizer import from_bytes

    # ASCII lines are the same in every code page, and would outweigh the few that differ.
    lines = (line for line in content.splitlines() if not line.isascii())
    sample = b"\n".join(lines)[:_DETECTOR_BYTES]
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    likely = [name for match in matches for name in match.could_be_from_charset]
    # Western text has few accents in a row, which is too little for the detector to go by.
    if not re.search(rb"[\xc0-\xff]{3}", sample):
        likely.insert(0, "cp1252")

    def amounts(name: str) -> int:
        return len(AMOUNT.findall(sample[:_CURRENCY_BYTES].decode(name, "ignore")))

    # A sign beside a number is likely a currency, so prefer the code pages that make it one.
    return sorted(dict.fromkeys([*likely, *_CODE_PAGES]), key=amounts, reverse=True)


def _text_rows(path: Path, content: bytes, encoding: str, delimiter: str) -> Rows:
    text = io.TextIOWrapper(io.BytesIO(content), encoding, "replace", newline="")
    lines = (line.strip("\ufeff\x1a") for line in text)  # marks of a file's start and end
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _holds_rows(cells, delimiter):
                raise csv.Error("a quoted cell swallows the rows after it")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise SourceError(
            f"Row {line} of {path} cannot be read: {error}. Look for a stray quote there."
        ) from error


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    """A note may run over several lines, but those do not go on with delimited numbers."""
    row = re.compile(rf"[\r\n].*(\d{re.escape(delimiter)}|{re.escape(delimiter)}\d).*\d")
    return any(row.search(cell) for cell in cells)


def _sheets(path: Path, content: bytes, wanted: str | None) -> Iterator[Reading]:
    from als_cvx.tables.workbook import Workbook

    book = Workbook(path, content)
    if wanted is not None and wanted not in book.sheets:
        raise SourceError(f"{path} has no sheet {wanted!r}. {suggestion(wanted, book.sheets)}")
    for title in book.sheets:
        if title == wanted or (wanted is None and title not in book.hidden):
            yield Reading(partial(book.rows, title), title, serial_zero=book.serial_zero)
