"""Many prices, each of which moves its own demand and its two neighbours'.

Run it with `python -m models.benchmarks.banded`. It compares Auto, told those signs, with a linear
regression of each demand on its three prices, which is the true form. The regression gets Auto's
own draws, and then as many at uniformly random prices. The gap is the share of the best profit
that is lost.
"""

import argparse
import time

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import als_cvx as als

LOW, HIGH, UNIT_COST, NOISE = 2.0, 12.0, 1.0, 2.0


class Market:
    """Demand is `base + slopes @ price + noise`, for goods that stand in a ring."""

    def __init__(self, goods: int, rng: np.random.Generator) -> None:
        self.goods, own = goods, np.eye(goods)
        neighbours = np.roll(own, 1, axis=1) + np.roll(own, -1, axis=1)
        self.signs = neighbours - own
        self.base = rng.uniform(20, 28, goods)
        self.slopes = neighbours * rng.uniform(0.1, 0.5, own.shape)
        self.slopes -= own * rng.uniform(2, 3, goods)

    def demand(self, price: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.base + price @ self.slopes.T + rng.normal(0, NOISE, price.shape)

    def gap(self, price: np.ndarray) -> float:
        def profit(price: np.ndarray) -> float:
            return float((price - UNIT_COST) @ (self.base + self.slopes @ price))

        return 1 - profit(price) / profit(best_prices(self.base, self.slopes))


def best_prices(base: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    def loss(price: np.ndarray) -> tuple[float, np.ndarray]:
        margin, demand = price - UNIT_COST, base + slopes @ price
        return -float(margin @ demand), -demand - margin @ slopes

    start, bounds = np.full(len(base), (LOW + HIGH) / 2), [(LOW, HIGH)] * len(base)
    return minimize(loss, start, jac=True, bounds=bounds).x


def by_regression(market: Market, prices: np.ndarray, demands: np.ndarray) -> np.ndarray:
    base, slopes = np.zeros(market.goods), np.zeros_like(market.slopes)
    for good, band in enumerate(market.signs != 0):
        design = np.column_stack([np.ones(len(prices)), prices[:, band]])
        fit = np.linalg.lstsq(design, demands[:, good])[0]
        base[good], slopes[good, band] = fit[0], fit[1:]
    return best_prices(base, slopes)


def trial(goods: int, budget: int, seed: int) -> list[float]:
    """The three gaps, and Auto's seconds."""
    rng = np.random.default_rng(seed)
    market = Market(goods, rng)
    price = cp.Variable(goods, bounds=[LOW, HIGH], name="price")
    demand = als.Uncertain(
        goods, depends_on=price, source=market.demand, signs=market.signs, name="demand"
    )
    problem = als.Problem(cp.Maximize(als.E((price - UNIT_COST) @ demand)))
    began = time.process_time()
    run = problem.start(budget=budget, seed=seed)
    run.solve()
    seconds = time.process_time() - began
    drawn, uniform = run.observations(demand), rng.uniform(LOW, HIGH, (budget, goods))
    answers = [
        price.value,
        by_regression(market, drawn["price"], drawn["demand"]),
        by_regression(market, uniform, market.demand(uniform, rng)),
    ]
    return [*map(market.gap, answers), seconds]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--goods", type=int, nargs="+", default=[5, 200], help="default: 5 200")
    parser.add_argument("--budget", type=int, default=60, help="draws (default 60)")
    parser.add_argument("--seeds", type=int, default=5, help="runs of each size (default 5)")
    options = parser.parse_args(arguments)
    if min(options.goods) < 3 or options.seeds < 1:
        parser.error("a ring needs at least 3 goods, and --seeds must be at least 1.")
    print("| Prices | Auto | Regression, same draws | Regression, uniform draws | CPU seconds |")
    print("|---|---|---|---|---|")
    for goods in options.goods:
        runs = [trial(goods, options.budget, seed) for seed in range(options.seeds)]
        *gaps, seconds = np.mean(runs, axis=0)
        print(f"| {goods} | {' | '.join(f'{gap:.3%}' for gap in gaps)} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
