"""Selling one stock over six weeks, and planning again each week from the same draws.

Run it with `python -m models.markdown`.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

import als_cvx as als

STOCK, LOWEST, HIGHEST = 400, 10.0, 60.0
SHOPPERS = np.array([300.0, 280, 250, 220, 200, 180])  # each week
WILLINGNESS = np.array([34.0, 31, 28, 25, 22, 19])  # the mean price that they would pay
NOISE = 0.25  # of the mean demand
WEEKS = len(SHOPPERS)
DRAWS = 150  # simulated seasons, all before the first week


def mean_demand(price: np.ndarray) -> np.ndarray:
    return SHOPPERS * np.exp(-price / WILLINGNESS)


def season(price: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each week's demand at that week's price. The optimiser cannot see inside this."""
    return mean_demand(price) * rng.gamma(NOISE**-2, NOISE**2, WEEKS)


def build() -> tuple[als.Problem, cp.Variable, cp.Parameter, cp.Parameter]:
    price = cp.Variable(WEEKS, bounds=[LOWEST, HIGHEST], name="price")
    # A week's price lowers that week's demand, and leaves the others alone.
    signs = -np.eye(WEEKS)
    demand = als.Uncertain(
        WEEKS, depends_on=price, source=season, signs=signs, nonneg=True, name="demand"
    )
    left = cp.Parameter(nonneg=True, name="left")
    ahead = cp.Parameter(WEEKS, nonneg=True, name="ahead")  # 1 for a week to come, and else 0
    # The stock goes to the dearest weeks first. While prices fall, those are the earliest.
    sold = cp.Variable(WEEKS, nonneg=True, name="sold")
    limits = [sold <= cp.multiply(ahead, demand), cp.sum(sold) <= left]
    revenue = als.Recourse(cp.Maximize(price @ sold), limits, over=sold)
    return als.Problem(cp.Maximize(als.E(revenue))), price, left, ahead


def sell_season(draws: int, seed: int) -> Iterator[tuple[int, float, float]]:
    """Each week, the stock left and the price that is set."""
    problem, price, left, ahead = build()
    shops = np.random.default_rng(seed)  # stands in for your real sales
    left.value = STOCK
    for week in range(WEEKS):
        ahead.value = np.where(np.arange(WEEKS) >= week, 1.0, 0.0)
        problem.solve(budget=draws if week == 0 else 0, seed=seed)  # 0 reuses the draws so far
        yield week, float(left.value), float(price.value[week])
        left.value = max(left.value - season(price.value, shops)[week], 0)
        if left.value == 0:
            return


def main() -> None:
    for week, left, price in sell_season(DRAWS, seed=0):
        print(f"week {week + 1}: {left:3.0f} left, price {price:.2f}")


if __name__ == "__main__":
    main()
