"""Solves the largest models that are taken, with their reports, under a cap of 6 GB.

Run it with `python -m models.benchmarks.corners`, on Linux. Each corner has a fresh process.
"""

import argparse
import resource
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

import als_cvx as als
from als_cvx.task.capacity import most_rows
from models.benchmarks import workloads
from models.benchmarks.cases.base import Array
from models.benchmarks.speed import apart

CAP = 6 * 2**30  # bytes of address space, as after `ulimit -v 6291456`
QUICK_SIZE, QUICK_ROWS = 4, 100


class Corner(NamedTuple):
    decisions: int
    outcomes: int
    kind: Literal["Auto", "Classic", "log"] = "Auto"


CORNERS = {
    "square": Corner(1000, 1000),
    "decisions": Corner(5000, 1),
    "outcomes": Corner(1, 5000),
    "long": Corner(50, 50),
    "narrow": Corner(1, 1),
    "log": Corner(2, 498, "log"),
    "classic": Corner(2, 498, "Classic"),
}


def build(corner: Corner, rows: int) -> als.Problem:
    """Each outcome falls with one price, or with the mean of several."""
    count, outcomes, kind = corner
    prices, base = cp.Variable(count, bounds=[0, 10]), np.linspace(12, 24, outcomes)

    def market(prices: Array, rng: np.random.Generator) -> Array:
        if outcomes >= count:
            return rng.normal(base - 1.5 * prices[:, np.arange(outcomes) % count], 2)
        return rng.normal(base - 1.5 * prices.reshape(len(prices), -1, outcomes).mean(axis=1), 2)

    source: Any = als.Simulator(market, vectorized=True)
    if kind == "log":
        rng = np.random.default_rng(0)
        tried = rng.uniform(0, 10, (rows, count))
        source = als.Data(tried, market(tried, rng))
    demand = als.Uncertain(outcomes, depends_on=prices, source=source)
    if count == outcomes:
        return als.Problem(cp.Maximize(als.E((prices - 2) @ demand)))
    effort = cp.sum_squares(prices - 3) / count
    return als.Problem(cp.Maximize(-als.E(cp.sum(demand)) / outcomes - effort))


def solve(corner: Corner, rows: int, **options: Any) -> workloads.Usage:
    """Caps this process for good, and solves on that many `rows`."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    problem = build(corner, rows)
    if corner.kind == "Classic":
        options["method"] = als.Classic(alpha=0.1, scenarios=10, samples=rows // 5 - 10)

    def work() -> None:
        problem.solve(None if corner.kind == "log" else rows, seed=0, **options)
        str(problem.result)

    return workloads.usage(work)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corners", nargs="*", help=f"by default, all of: {', '.join(CORNERS)}")
    parser.add_argument("--quick", action="store_true", help="check that it runs, at tiny sizes")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.corners if name not in CORNERS]:
        parser.error(f"there is no corner {unknown[0]!r}. Choose from {', '.join(CORNERS)}.")
    print("| Decisions | Outcomes | Kind | Draws | Peak | Time |")
    print("|--:|--:|---|--:|--:|--:|")
    for name in options.corners or CORNERS:
        count, outcomes, kind = CORNERS[name]
        rows = most_rows(count + outcomes)
        if options.quick:
            count, outcomes, rows = min(count, QUICK_SIZE), min(outcomes, QUICK_SIZE), QUICK_ROWS
        used = apart(options.quick, solve, Corner(count, outcomes, kind), rows)
        cells = f"{count:,} | {outcomes:,} | {kind} | {rows:,} | {used.peak:.2g} GB"
        print(f"| {cells} | {used.seconds:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
