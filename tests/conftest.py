import os

import pytest

# Tests run side by side on small matrices, where more BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def without_report(monkeypatch):
    """For studies of decisions alone, where the report would take a quarter of the time."""
    from als_cvx.results.result import Result

    def bare(findings, status):
        return Result(float("nan"), (-float("inf"), float("inf")), status, findings.draws, [])

    monkeypatch.setattr("als_cvx.runs.run.assess", bare)


@pytest.fixture
def without_ranges(monkeypatch):
    """For studies of the interval alone, where the ranges would take a third of the time."""
    monkeypatch.setattr(
        "als_cvx.results.assessment._with_optima",
        lambda findings, belief, failures, result: (result, 0.0),
    )
