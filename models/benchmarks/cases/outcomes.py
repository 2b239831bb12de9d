"""Cases that are hard for their outcomes: counts, coin flips, heavy tails, skew, or no noise."""

import itertools

import cvxpy as cp
import numpy as np
from scipy import optimize, special

import als_cvx as als
from models.benchmarks.cases.base import Array, Case, Model


def poisson_excess(mean: Array, level: Array | float) -> Array:
    """E max(N - level, 0) for a Poisson count N and a level that is not negative."""
    whole = np.floor(level)
    above = special.pdtrc(whole, mean)
    at = np.exp(whole * np.log(mean) - mean - special.gammaln(whole + 1))
    return mean * (above + at) - level * above


class Tickets(Case):
    """One decision and a count: price a tour, and pay to rebook whoever does not fit the bus."""

    lower, upper, budget = np.array([5.0]), np.array([80.0]), 1000
    unit_cost, seats, rebooking = 4.0, 12, 30.0

    def mean(self, price: Array) -> Array:
        return 50 * np.exp(-price / 18)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self.mean(X)).astype(float)

    def cost(self, X: Array, sold: Array) -> Array:
        over = np.maximum(sold - self.seats, 0)
        return (self.rebooking * over - (X - self.unit_cost) * sold)[:, 0]

    def true(self, x: Array) -> float:
        over = poisson_excess(self.mean(x), self.seats)
        return (self.rebooking * over - (x - self.unit_cost) * self.mean(x))[0]

    def start(self, seed: int) -> Array:
        """Too cheap or too dear: a uniform start would often have nothing left to gain."""
        rng = np.random.default_rng([seed, 1])
        return rng.uniform(45, 80, 1) if seed % 2 else rng.uniform(5, 20, 1)

    def express(self, model: Model) -> cp.Expression:
        price = model.variable("price")
        sold = model.uncertain(1, nonneg=True)
        over = cp.sum(cp.pos(sold - self.seats))
        return als.E(self.rebooking * over - (price - self.unit_cost) @ sold)


class Offers(Case):
    """Binary outcomes: a visitor takes or leaves each of three add-ons at the quoted price."""

    lower, upper, budget = np.array([2.0, 5, 10]), np.array([20.0, 40, 120]), 5000
    unit_cost = np.array([2.0, 5, 10])
    worth, doubt = np.array([9.0, 14, 35]), np.array([2.0, 5, 14])

    def chance(self, price: Array) -> Array:
        return special.expit((self.worth - price) / self.doubt)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return (rng.random(X.shape) < self.chance(X)).astype(float)

    def cost(self, X: Array, taken: Array) -> Array:
        return -((X - self.unit_cost) * taken).sum(1)

    def true(self, x: Array) -> float:
        return float(-(x - self.unit_cost) @ self.chance(x))

    def express(self, model: Model) -> cp.Expression:
        price = model.variable("price")
        return als.E(-(price - self.unit_cost) @ model.uncertain(3, nonneg=True))


class Floods(Case):
    """Heavy tails: defences at four plants scale down Pareto losses that have no third moment.

    A loss beyond the plant's reserve costs half as much again.
    """

    lower, upper, budget = np.zeros(4), np.full(4, 20.0), 10000
    exposure, reach = np.array([30.0, 18, 45, 12]), np.array([5.0, 3, 6, 4])
    tail, reserve = 2.5, 10.0

    def scale(self, spent: Array) -> Array:
        return self.exposure * (0.1 + 0.9 * np.exp(-spent / self.reach))

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.scale(X) * rng.pareto(self.tail, X.shape)

    def cost(self, X: Array, loss: Array) -> Array:
        return (X + loss + 0.5 * np.maximum(loss - self.reserve, 0)).sum(1)

    def true(self, x: Array) -> float:
        scale = self.scale(x)
        beyond = (1 + self.reserve / scale) ** (1 - self.tail)
        return (x + scale / (self.tail - 1) * (1 + 0.5 * beyond)).sum()

    def express(self, model: Model) -> cp.Expression:
        spent = model.variable("spent")
        loss = model.uncertain(4, nonneg=True)
        return cp.sum(spent) + als.E(cp.sum(loss + 0.5 * cp.pos(loss - self.reserve)))


class Reactor(Case):
    """No noise: the temperature and the hours of a batch in which A turns to B and B to waste."""

    lower, upper, budget = np.array([320.0, 0.2]), np.array([400.0, 8]), 300
    values = np.array([-100.0, 20])  # of product and of waste, as costs
    hourly, heating = 3.0, 0.002

    def shares(self, X: Array) -> Array:
        kelvin, hours = X[..., 0], X[..., 1]
        make = 0.9 * np.exp(6000 * (1 / 360 - 1 / kelvin))
        spoil = 0.12 * np.exp(9000 * (1 / 360 - 1 / kelvin))
        product = make * (np.exp(-spoil * hours) - np.exp(-make * hours)) / (make - spoil)
        return np.stack([product, 1 - np.exp(-make * hours) - product], axis=-1)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.shares(X)

    def cost(self, X: Array, shares: Array) -> Array:
        return shares @ self.values + self.hourly * X[:, 1] + self.heating * (X[:, 0] - 300) ** 2

    def true(self, x: Array) -> float:
        return self.cost(x[None], self.shares(x[None]))[0]

    def express(self, model: Model) -> cp.Expression:
        setting = model.variable("setting")
        running = self.hourly * setting[1] + self.heating * cp.square(setting[0] - 300)
        return als.E(self.values @ model.uncertain(2, nonneg=True)) + running


class Bakery(Case):
    """A kinked cost on gamma demand: near normal at a low price, and very skewed at a high one."""

    lower, upper, budget = np.array([2.0, 0]), np.array([12.0, 200]), 3000
    make, rush, waste = 1.5, 6.0, 0.5

    def shape_and_scale(self, price: Array) -> tuple[Array, Array]:
        shape = 0.5 + 30 * np.exp(-0.7 * (price - 2))
        return shape, 220 * np.exp(-price / 3) / shape

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(*self.shape_and_scale(X[:, :1]))

    def cost(self, X: Array, demand: Array) -> Array:
        (price, stock), wanted = X.T, demand[:, 0]
        short, left = np.maximum(wanted - stock, 0), np.maximum(stock - wanted, 0)
        return self.make * stock + self.rush * short + self.waste * left - price * wanted

    def true(self, x: Array) -> float:
        price, stock = x
        shape, scale = self.shape_and_scale(price)
        mean, level = shape * scale, stock / scale
        short = mean * special.gammaincc(shape + 1, level) - stock * special.gammaincc(shape, level)
        left = short + stock - mean
        return self.make * stock + self.rush * short + self.waste * left - price * mean

    def express(self, model: Model) -> cp.Expression:
        price, stock = model.variable("price", 1), model.variable("stock")
        demand = model.uncertain(1, nonneg=True)
        mismatch = self.rush * cp.pos(demand - stock) + self.waste * cp.pos(stock - demand)
        return self.make * stock[0] + als.E(cp.sum(mismatch) - price @ demand)


class Spares(Case):
    """A kinked cost on small counts: upkeep makes two parts fail less, and spares cover the rest.

    The objective has a kink at every whole number of spares, and its minimum lies on one.
    """

    lower, upper, budget = np.zeros(4), np.array([5.0, 5, 12, 12]), 4000
    neglected = np.array([8.0, 4])
    upkeep, spare, outage = np.array([4.0, 3]), np.array([2.0, 3]), np.array([15.0, 25])

    def mean(self, effort: Array) -> Array:
        return self.neglected / (1 + effort) ** 1.5

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self.mean(X[:, :2])).astype(float)

    def cost(self, X: Array, failures: Array) -> Array:
        short = np.maximum(failures - X[:, 2:], 0)
        return X[:, :2] @ self.upkeep + X[:, 2:] @ self.spare + short @ self.outage

    def true(self, x: Array) -> float:
        short = poisson_excess(self.mean(x[:2]), x[2:])
        return float(x[:2] @ self.upkeep + x[2:] @ self.spare + short @ self.outage)

    def find_best(self) -> float:
        """The parts do not interact, so settle each in turn, over every whole stock."""
        x = np.zeros(4)

        def value(effort: float, part: int, stock: int) -> float:
            trial = x.copy()
            trial[[part, part + 2]] = effort, stock
            return self.true(trial)

        for part, stock in itertools.product(range(2), range(13)):
            found = optimize.minimize_scalar(value, bounds=(0, 5), args=(part, stock))
            if found.fun < self.true(x):
                x[[part, part + 2]] = found.x, stock
        return self.true(x)

    def express(self, model: Model) -> cp.Expression:
        effort, stock = model.variable("effort", 2), model.variable("stock")
        short = cp.pos(model.uncertain(2, nonneg=True) - stock)
        return self.upkeep @ effort + self.spare @ stock + als.E(self.outage @ short)
