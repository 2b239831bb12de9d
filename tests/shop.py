"""A shop that sets a price and a stock: the small model behind the tests of runs and results."""

import cvxpy as cp
import numpy as np
from scipy import stats

import als_cvx as als

# Eight batches of 18 and an interval: a run whose shape does not depend on Auto.
SHORT = als.Classic(alpha=4, scenarios=8, samples=10, iterations=8, estimator=als.LocalLinear(2.0))
BEST_PRICE, BEST_STOCK = 7.667, 9.007


def market(price, rng):
    return 20 - 1.5 * price + 2 * rng.standard_normal(np.shape(price))


def true_cost(price, stock):
    mean = 20 - 1.5 * price
    z = (stock - mean) / 2
    return 2 * stock + 10 * (stats.norm.pdf(z) - z * stats.norm.sf(z)) - price * mean


def sales_log(rows, seed=0, low=4.0, high=10.0):
    rng = np.random.default_rng(seed)
    prices = rng.uniform(low, high, rows)
    return prices, market(prices, rng)


class Shop:
    def __init__(self, source=market, *, unit_cost=2, highest=10, constraints=lambda shop: []):
        self.price = cp.Variable(bounds=[0, highest], name="price")
        self.stock = cp.Variable(bounds=[0, 30], name="stock")
        self.demand = als.Uncertain(depends_on=self.price, source=source, name="demand")
        shortage = 5 * cp.pos(self.demand - self.stock)
        cost = unit_cost * self.stock + als.E(shortage - self.price * self.demand)
        self.problem = als.Problem(cp.Minimize(cost), constraints(self))

    def solve(self, *args, **options):
        self.problem.solve(*args, **options)
        return self

    @property
    def result(self):
        return self.problem.result

    @property
    def decision(self):
        return float(self.price.value), float(self.stock.value)

    @property
    def answer(self):
        """Everything that two runs must share to count as the same."""
        result = self.result
        return self.decision, result.value, result.interval, result.draws, list(result.history)


class Counted:
    """The market, with a record of its calls. `faults` maps a call's number to an exception."""

    def __init__(self, faults=None):
        self.prices, self.outcomes, self.faults = [], [], dict(faults or {})

    def __call__(self, price, rng):
        if len(self.prices) in self.faults:
            raise self.faults.pop(len(self.prices))
        self.prices.append(float(price))
        self.outcomes.append(market(price, rng))
        return self.outcomes[-1]


def world(batch, week):
    """What a live shop sees, the same in any process."""
    return market(batch["price"], np.random.default_rng([7, week]))


def seller(source, cost=2.0, **attributes):
    """The problem of a price alone, and that price."""
    price = cp.Variable(name="price", **(attributes or {"bounds": [0, 15]}))
    demand = als.Uncertain(depends_on=price, source=source, name="demand")
    return als.Problem(cp.Maximize(als.E((price - cost) * demand))), price
