"""How often the 95% interval holds the true cost of the answer, and the ranges the best decision.

Run it with `python -m models.benchmarks.coverage`.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import stats

import als_cvx as als


def straight(price: Any) -> Any:
    return 20 - 1.5 * price


def curved(price: Any) -> Any:
    return 60 * np.exp(-price / 4)


def kinked(price: Any) -> Any:
    """No link or polynomial has this form, so the fit is biased."""
    return 30 - 1.5 * price - 3 * np.maximum(price - 7, 0)


@dataclass(frozen=True)
class Case:
    """A shop sets a price and a stock. Its demand is `mean(price)` plus normal noise."""

    name: str
    mean: Callable[[Any], Any]
    size: int  # the budget, or the rows of the log
    logged: bool

    def demand(self, price: Any, rng: np.random.Generator) -> Any:
        return self.mean(price) + 2 * rng.standard_normal(np.shape(price))

    def true_cost(self, price: Any, stock: Any) -> Any:
        z = (stock - self.mean(price)) / 2
        shortage = 2 * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        return 2 * stock + 5 * shortage - price * self.mean(price)

    def best(self) -> tuple[float, float]:
        """The best price and stock."""
        prices = np.linspace(0, 10, 10_001)
        stocks = self.mean(prices) + 2 * stats.norm.ppf(0.6)
        at = self.true_cost(prices, stocks).argmin()
        return prices[at], stocks[at]


CASES = [
    Case("simulator-40", straight, 40, logged=False),
    Case("simulator-150", curved, 150, logged=False),
    Case("simulator-2000", curved, 2000, logged=False),
    Case("simulator-150-kinked", kinked, 150, logged=False),
    Case("log-60", straight, 60, logged=True),
    Case("log-600", straight, 600, logged=True),
    Case("log-600-curved", curved, 600, logged=True),
]


class Trial(NamedTuple):
    covered: bool  # whether the interval holds the true cost of the answer
    price_covered: bool  # whether the range holds the best price
    stock_covered: bool
    half_width: float  # of the interval
    gap: float
    price_half_width: float


def solved(case: Case, seed: int) -> tuple[als.Result, float]:
    """The result, and the true cost of its answer."""
    source: Any = als.Simulator(case.demand, vectorized=True)
    if case.logged:
        rng = np.random.default_rng(seed)
        prices = rng.uniform(3, 10, case.size)
        source = als.Data(prices, case.demand(prices, rng))
    price = cp.Variable(bounds=[0, 10], name="price")
    stock = cp.Variable(bounds=[0, 60], name="stock")
    demand = als.Uncertain(depends_on=price, source=source)
    cost = 2 * stock + als.E(5 * cp.pos(demand - stock) - price * demand)
    problem = als.Problem(cp.Minimize(cost))
    problem.solve(None if case.logged else case.size, seed=seed)
    assert problem.result is not None
    return problem.result, case.true_cost(price.value, stock.value)


def trial(case: Case, seed: int) -> Trial:
    result, truth = solved(case, seed)
    (low, high), (best_price, best_stock) = result.interval, case.best()
    price_range, stock_range = result.ranges["price"], result.ranges["stock"]
    return Trial(
        covered=low <= truth <= high,
        price_covered=price_range[0] <= best_price <= price_range[1],
        stock_covered=stock_range[0] <= best_stock <= stock_range[1],
        half_width=(high - low) / 2,
        gap=truth - case.true_cost(best_price, best_stock),
        price_half_width=(price_range[1] - price_range[0]) / 2,
    )


def main(arguments: list[str] | None = None) -> None:
    names = [case.name for case in CASES]
    parser = argparse.ArgumentParser(description="Measures the coverage of intervals and ranges.")
    parser.add_argument("--runs", type=int, default=200, help="seeds a case (default 200)")
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--workers", type=int, help="processes (default: one a core)")
    options = parser.parse_args(arguments)
    of_interval = f"{'covered':>8} {'half width':>11} {'median gap':>11}"
    print(f"{'case':20} {of_interval} {'best price':>11} {'half width':>11} {'best stock':>11}")
    with ProcessPoolExecutor(options.workers) as pool:
        for case in (case for case in CASES if case.name in options.cases):
            runs = np.array(list(pool.map(partial(trial, case), range(options.runs))))
            covered, price, stock = runs[:, :3].mean(axis=0)
            width, gap, price_width = np.median(runs[:, 3:], axis=0)
            of_interval = f"{covered:8.1%} {width:11.2f} {gap:11.3f}"
            of_ranges = f"{price:11.1%} {price_width:11.2f} {stock:11.1%}"
            print(f"{case.name:20} {of_interval} {of_ranges}", flush=True)


if __name__ == "__main__":
    main()
