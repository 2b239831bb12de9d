import gc
import os

import pytest

# Tests run side by side on small matrices, where more BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through every imported library again


@pytest.fixture
def without_report(monkeypatch):
    """For studies of decisions alone, which need no interval."""
    from als_cvx.results.result import Result

    def bare(findings, status, draws):
        return Result(float("nan"), (-float("inf"), float("inf")), status, draws, [])

    monkeypatch.setattr("als_cvx.runs.run.assess", bare)
