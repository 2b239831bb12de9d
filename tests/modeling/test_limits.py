"""A model past a limit is refused before any draw, under a cap on memory and time."""

import subprocess
import sys
from pathlib import Path

import pytest

CAPPED = """
import resource
import cvxpy as cp, als_cvx as als
from tests.workbench import outcome

resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for decisions, outcomes, moved in [(1, 20_000, True), (50_000, 1, False), (2000, 2000, True)]:
    x = cp.Variable(decisions, bounds=[0, 1])
    y = outcome(outcomes, x if moved else None)
    try:
        als.Problem(cp.Minimize(cp.sum(x) + als.E(cp.sum(y)))).solve(100)
    except als.ModelError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
@pytest.mark.slow
def test_too_many_outcomes_decisions_or_slopes_are_refused_with_the_limit():
    root = Path(__file__).parents[2]
    child = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, cwd=root)
    outcomes, decisions, slopes = child.stdout.splitlines()
    assert "20,000 outcomes. The limit is 5,000" in outcomes
    assert "50,000 decisions. The limit is 5,000" in decisions
    assert "4,000,000 slopes" in slopes and "The limit is 1,000,000" in slopes
