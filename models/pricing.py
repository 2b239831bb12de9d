"""Joint pricing and production of two products (the paper's section 5.1).

Run it with `python -m models.pricing`.
"""

from typing import Any

import cvxpy as cp
import numpy as np

import als_cvx as als

MAKE, RUSH, HOLD = np.array([3.0, 2.0]), np.array([7.5, 9.0]), np.array([3.0, 3.0])  # unit costs
MOST_PRICE, MOST_STOCK = 10.0, 15.0


def mean_demand(price: np.ndarray) -> np.ndarray:
    """Customers choose one product, or neither, by a logit rule."""
    appeal = np.exp(np.array([7.0, 8.0]) - np.array([1.0, 0.8]) * price)
    return np.array([6.0, 10.0]) * appeal / (1 + appeal.sum(axis=-1, keepdims=True)) + 1


def market(price: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One demand for each row of prices. The optimiser cannot see inside this."""
    return mean_demand(price) + rng.uniform(-1, 1, price.shape)


def build(source: Any = None) -> tuple[als.Problem, cp.Variable, cp.Variable]:
    """The problem, its prices and its stocks. Demand comes from `source`, or from the market."""
    price = cp.Variable(2, bounds=[0, MOST_PRICE], name="price")
    stock = cp.Variable(2, bounds=[0, MOST_STOCK], name="stock")
    source = als.Simulator(market, vectorized=True) if source is None else source
    demand = als.Uncertain(2, depends_on=price, source=source, nonneg=True, name="demand")

    mismatch = RUSH @ cp.pos(demand - stock) + HOLD @ cp.pos(stock - demand)
    cost = MAKE @ stock + als.E(mismatch - price @ demand)
    return als.Problem(cp.Minimize(cost)), price, stock


def main() -> None:
    problem, price, stock = build()
    problem.solve(budget=2000, seed=0)
    print(f"{'price':12} {price.value.round(2)}\n{'stock':12} {stock.value.round(2)}")
    print(problem.result)


if __name__ == "__main__":
    main()
