"""The share of the best profit that is lost by pricing from a log, beside an analyst's models.

Run it with `python -m models.benchmarks.logs FOLDER`, where the folder holds tuna.csv, cigar.csv
and cheese.csv. docs/benchmarks.md says where they come from. It needs `pip install ".[bench]"`.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import stats

import als_cvx as als
from models.benchmarks.cases.base import Array
from models.benchmarks.logs.analysts import ANALYSTS
from models.benchmarks.logs.regressions import Demand
from models.benchmarks.logs.worlds import CASES, TRUTHS, Sample, world
from models.benchmarks.report import markdown, two_digits

LEAST_LOSS = 1e-3  # smaller losses count as equal
GRID, FINE_GRID, SWEEPS = 200, 1000, 3


def best_prices(log: Sample, demand: Demand, start: Array, points: int) -> Array:
    """Coordinate ascent on a grid, which for one price is a global search."""
    best = start
    for good in np.tile(np.arange(len(best)), SWEEPS if len(best) > 1 else 1):
        grid = np.tile(best, (points, 1))
        grid[:, good] = np.linspace(log.box[0, good], log.box[1, good], points)
        best = grid[log.profit(grid, demand).argmax()]
    return best


def ours(log: Sample, seed: int) -> tuple[Array, tuple[float, float]]:
    """The prices, and the interval for their profit."""
    context = log.context if log.context.shape[1] else None
    prices = cp.Variable(len(log.costs), bounds=list(log.box), name="price")
    source = als.Data(log.prices, log.sales, context=context)
    demand = als.Uncertain(len(log.costs), depends_on=prices, source=source, nonneg=True)
    problem = als.Problem(cp.Maximize(als.E((prices - log.costs) @ demand)))
    problem.solve(seed=seed, context=None if context is None else context.iloc[:1])
    assert problem.result is not None
    return prices.value, problem.result.interval


def trial(folder: Path, case: str, run: tuple[str, int]) -> list[float]:
    """The loss of als_cvx and then of each analyst, and last whether the interval held."""
    truth, seed = run
    log = world(CASES[case][0], folder).sample(case, truth, seed)
    median = np.median(log.prices, axis=0).clip(*log.box)
    optima = [best_prices(log, log.truth, start, FINE_GRID) for start in (median, *log.box)]
    with warnings.catch_warnings(action="ignore"):
        decided, (low, high) = ours(log, seed)
        theirs = [best_prices(log, fit(log), median, GRID) for fit in ANALYSTS.values()]
    profits = log.profit(np.array([decided, *theirs]))
    return [*(1 - profits / log.profit(np.array(optima)).max()), float(low <= profits[0] <= high)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help=f"by default, all of: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=10, help="for each of the five truths")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    options = parser.parse_args(arguments)
    cases = options.cases or list(CASES)
    for case in cases:
        if case not in CASES:
            parser.error(f"there is no case {case!r}. Choose from {', '.join(CASES)}.")
        if not (path := options.folder / CASES[case][0].file).exists():
            parser.error(f"{path} is missing. docs/benchmarks.md says where to get it.")

    print(markdown(["Case", "als_cvx", *ANALYSTS, "Lead", "Covered"], []))
    runs, leads, covered = list(product(TRUTHS, range(options.seeds))), [], []
    with ProcessPoolExecutor(options.jobs) as pool:
        for case in cases:
            *losses, held = np.mean(list(pool.map(partial(trial, options.folder, case), runs)), 0)
            leads.append(max(min(losses[1:]), LEAST_LOSS) / max(losses[0], LEAST_LOSS))
            covered.append(held)
            cells = [
                case,
                *(f"{loss:.2%}" for loss in losses),
                two_digits(leads[-1]),
                f"{held:.0%}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
    lead = two_digits(float(stats.gmean(leads)))
    print(f"\nThe lead's geometric mean is {lead}, and {np.mean(covered):.1%} of intervals held.")


if __name__ == "__main__":
    main()
