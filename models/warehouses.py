"""Which of six warehouses to open, when a town orders more the nearer its nearest one is.

Run it with `python -m models.warehouses`.
"""

import cvxpy as cp
import numpy as np

import als_cvx as als

SITES = np.array([[1, 1], [5, 1], [9, 2], [2, 8], [5, 5], [8, 8]])
RENT = np.array([60.0, 45, 50, 55, 80, 50])  # a week
TOWNS = np.array([[0, 2], [2, 0], [6, 0], [10, 1], [1, 9], [4, 6], [6, 4], [9, 9], [10, 6]])
MOST_ORDERS = np.array([30, 25, 20, 15, 30, 45, 40, 35, 20])  # a week, from next door
MARGIN, MOST_OPEN = 2.5, 4


def mean_orders(opened: np.ndarray) -> np.ndarray:
    appeal = np.exp(-np.linalg.norm(TOWNS[:, None] - SITES, axis=2) / 5)
    return MOST_ORDERS * (opened * appeal).max(axis=1)


def week(opened: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each town's orders. The optimiser cannot see inside this."""
    return rng.poisson(mean_orders(opened))


def build() -> tuple[als.Problem, cp.Variable]:
    opened = cp.Variable(len(SITES), boolean=True, name="opened")
    orders = als.Uncertain(len(TOWNS), depends_on=opened, source=week, name="orders")
    profit = MARGIN * als.E(cp.sum(orders)) - RENT @ opened
    return als.Problem(cp.Maximize(profit), [cp.sum(opened) <= MOST_OPEN]), opened


def main() -> None:
    problem, opened = build()
    problem.solve(budget=200, seed=0)
    print(f"{'open':12} {np.flatnonzero(opened.value)}")
    print(problem.result)


if __name__ == "__main__":
    main()
