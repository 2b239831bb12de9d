import csv

import openpyxl
import pytest

import als_cvx as als


@pytest.fixture
def read_rows(tmp_path):
    """Saves rows as a CSV file or a workbook, and reads them as a log of price and units."""

    def read_rows(rows, kind="csv", **options):
        path = tmp_path / f"log.{kind}"
        if kind == "csv":
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        else:
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)
        return als.Data.read(path, **{"decisions": ["price"], "outcomes": ["units"]} | options)

    return read_rows
