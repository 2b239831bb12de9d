"""Sharing an advertising budget among four channels, and what a larger budget would be worth.

Run it with `python -m models.advertising`.
"""

import cvxpy as cp
import numpy as np

import als_cvx as als

CHANNELS = ("search", "social", "video", "print")
BUDGET, MARGIN = 100.0, 0.5  # in thousands: a month's budget, and the margin on an order
CEILING = np.array([300.0, 220, 400, 90])  # orders a month, at any spend
HALFWAY = np.array([15.0, 20, 60, 40])  # the spend that brings half of those


def mean_orders(spend: np.ndarray) -> np.ndarray:
    return CEILING * spend / (spend + HALFWAY)


def month(spend: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each channel's orders. The optimiser cannot see inside this."""
    return mean_orders(spend) * rng.gamma(100, 0.01, len(spend))


def build() -> tuple[als.Problem, cp.Variable]:
    spend = cp.Variable(len(CHANNELS), nonneg=True, name="spend")
    # Spending on a channel raises its own orders, and leaves the others alone.
    signs = np.eye(len(CHANNELS))
    orders = als.Uncertain(spend.shape, depends_on=spend, source=month, signs=signs, name="orders")
    profit = MARGIN * als.E(cp.sum(orders)) - cp.sum(spend)
    return als.Problem(cp.Maximize(profit), [cp.sum(spend) <= BUDGET]), spend


def main() -> None:
    problem, spend = build()
    problem.solve(budget=100, seed=0)
    for channel, amount in zip(CHANNELS, spend.value, strict=True):
        print(f"{channel:12} {amount:.1f}")
    print(f"{'one more':12} would add {problem.constraints[0].dual_value:.2f} beyond its cost")
    print(problem.result)


if __name__ == "__main__":
    main()
