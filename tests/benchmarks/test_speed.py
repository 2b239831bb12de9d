"""The speed benchmark runs and measures the right things. No test here judges a time."""

import sys

import cvxpy as cp
import numpy as np
import pytest

from models.benchmarks.cases.standard import Facility

if sys.platform == "win32":
    pytest.skip("memory is measured on Linux and macOS", allow_module_level=True)

from models.benchmarks import corners, speed, workloads


@pytest.mark.slow
def test_the_quick_command_prints_every_figure(capsys):
    speed.main(["--quick"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    figures = {name: float(value.rstrip("× GBs")) for name, value, *_ in rows}
    assert len(figures) == 16
    assert all(value > 0 for name, value in figures.items() if "added memory" not in name)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_the_quick_command_solves_every_corner(capsys):
    corners.main(["--quick"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[2] for row in rows] == [corner.kind for corner in corners.CORNERS.values()]
    assert all(0 < float(row[4].rstrip(" GB")) < 6 for row in rows)


@pytest.mark.parametrize(
    ("target", "verdict"),
    [({"least": 4}, "**no**"), ({"least": 2}, "yes"), ({"most": 2}, "**no**"), ({}, "")],
)
def test_a_miss_is_marked(target, verdict):
    assert speed.ratio("a", 6, 2, "s", **target).row(judged=True).split(" | ")[3] == verdict


@pytest.mark.parametrize("stacked", [False, True])
def test_the_rebuilt_subproblem_has_the_cost_of_the_case(stacked):
    case, rng = Facility(4, 2), np.random.default_rng(0)
    x, slope = np.full(4, 5.0), rng.normal(0, 0.5, (8, 4))
    demands = rng.uniform(5, 12, (3, 8))
    problem = workloads.rebuilt(case, x, demands, slope, stacked)
    problem.solve(solver=cp.CLARABEL)

    def value(step):
        moved = (demands + slope @ step).reshape(3, 4, 2)
        return case.cost(x, moved).mean() + workloads.ALPHA / 2 * step @ step

    step = next(variable.value for variable in problem.variables() if variable.ndim == 1)
    assert problem.value == pytest.approx(value(step), abs=1e-6)
    assert problem.value < value(np.zeros(4)) - 1e-3
