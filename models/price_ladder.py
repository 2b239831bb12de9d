"""Prices for a good, a better and a best model. They end in .99, and lie at least 3 apart.

Run it with `python -m models.price_ladder`.
"""

import cvxpy as cp
import numpy as np
from scipy import special

import als_cvx as als

MENU = np.arange(4, 20) + 0.99
UNIT_COST, LEAST_GAP = np.array([3.0, 5, 6]), 3
WORTH, SHOPPERS = np.array([9.0, 11, 12]), 300


def mean_sales(prices: np.ndarray) -> np.ndarray:
    """Each shopper buys one of the three, or none, by a logit rule."""
    return SHOPPERS * special.softmax(np.r_[0, (WORTH - prices) / 2])[1:]


def day(prices: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The optimiser cannot see inside this."""
    return rng.poisson(mean_sales(prices))


def build() -> tuple[als.Problem, cp.Variable]:
    prices = cp.Variable(3, name="prices")
    # A model sells less as its own price rises, and more as another's does.
    signs = np.where(np.eye(3), -1, 1)
    sold = als.Uncertain(3, depends_on=prices, source=day, signs=signs, name="sold")
    ladder = [cp.FiniteSet(prices, MENU), cp.diff(prices) >= LEAST_GAP]
    return als.Problem(cp.Maximize(als.E((prices - UNIT_COST) @ sold)), ladder), prices


def main() -> None:
    problem, prices = build()
    problem.solve(budget=150, seed=0)
    print(f"{'prices':12} {prices.value}")
    print(problem.result)


if __name__ == "__main__":
    main()
