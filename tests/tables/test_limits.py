"""Files past a limit are refused, in a process with little memory and time to spare."""

import io
import subprocess
import sys
import zipfile

import openpyxl
import pytest

SHEET = "xl/worksheets/sheet1.xml"
READER = """
import resource, sys, time, warnings
import openpyxl
import als_cvx as als

with open("/proc/self/statm") as file:
    memory = int(file.read().split()[0]) * resource.getpagesize() + 300 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
seconds = int(time.process_time()) + 20
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
for path in sys.argv[1:]:
    try:
        print(als.Data.read(path, decisions=["price"], outcomes=["units"]))
    except als.SourceError as error:
        print(error)
"""


def workbook(path, chunks, declared=None):
    """A sheet of three rows, followed by the XML in `chunks`."""
    book, plain = openpyxl.Workbook(), io.BytesIO()
    for row in [["price", "units"], [5, 30], [6, 21], [8, 14]]:
        book.active.append(row)
    book.save(plain)
    source = zipfile.ZipFile(plain)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in set(source.namelist()) - {SHEET}:
            archive.writestr(name, source.read(name))
        head, end, tail = source.read(SHEET).partition(b"</sheetData>")
        with archive.open(SHEET, "w") as sheet:
            for chunk in [head, *chunks, end, tail]:
                sheet.write(chunk)
        if declared:
            archive.getinfo(SHEET).file_size = declared
    return path


def stray(column, row):
    return [f'<row r="{row}"><c r="{column}{row}"><v>1</v></c></row>'.encode()]


def assert_read_as(expected):
    command = [sys.executable, "-c", READER, *map(str, expected)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for line, words in zip(done.stdout.splitlines(), expected.values(), strict=True):
        assert words in line


pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")


def test_each_limit_is_named(tmp_path):
    huge, long = tmp_path / "huge.csv", tmp_path / "long.csv"
    with huge.open("wb") as file:
        file.truncate(3 * 10**9)
    long.write_bytes(b"price,units\n" + b"1,2\n" * 5_000_000)
    assert_read_as(
        {
            huge: "limit of 1,000 MB for a file",
            long: "limit of 5,000,000 rows",
            workbook(tmp_path / "a.xlsx", [], declared=900 * 10**6): "limit of 750 MB",
            workbook(tmp_path / "b.xlsx", [b"<row/>" * 5_000_000]): "limit of 5,000,000 rows",
            workbook(tmp_path / "c.xlsx", stray("A", 2 * 10**9)): "row 2,000,000,000, past the",
            workbook(tmp_path / "d.xlsx", stray("XFD", 1_048_576)): "Data(3 rows",
        }
    )


@pytest.mark.slow
def test_a_workbook_that_understates_its_size(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [b" " * 10**6] * 900, declared=1000)
    assert_read_as({path: "limit of 750 MB"})
