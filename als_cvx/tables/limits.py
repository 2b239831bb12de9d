"""The largest file that is read. A larger one is refused before it can use up the memory."""

from pathlib import Path

from als_cvx.errors import SourceError

MEGABYTE = 10**6
MOST_FILE_BYTES = 1000 * MEGABYTE
MOST_UNPACKED_BYTES = 750 * MEGABYTE
MOST_ROWS = 5_000_000
CHUNK_BYTES = MEGABYTE  # read at a time, so that a limit is noticed soon after it is passed
REMEDY = "Save only the rows and columns that you need, or pass them to Data() as a frame."


def require_file_size(path: Path, size: int) -> None:
    if size > MOST_FILE_BYTES:
        limit = MOST_FILE_BYTES // MEGABYTE
        raise SourceError(f"{path} is larger than the limit of {limit:,} MB for a file. {REMEDY}")


def require_unpacked_size(path: Path, size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        limit = MOST_UNPACKED_BYTES // MEGABYTE
        raise SourceError(f"{path} unpacks to more than the limit of {limit:,} MB. {REMEDY}")


def require_rows(path: Path, last_row: int) -> None:
    if last_row > MOST_ROWS:
        raise SourceError(
            f"{path} runs to row {last_row:,}, past the limit of {MOST_ROWS:,} rows. "
            f"Delete any stray cells down there. {REMEDY}"
        )
