"""Cases that are hard for the shape of their objective: large, curved, flat, coupled or hilly."""

import cvxpy as cp
import numpy as np
from scipy import special

import als_cvx as als
from models.benchmarks.cases.base import Array, Case, Model


class Catalogue(Case):
    """Twenty prices, on five shelves of four substitutes. A shock common to all moves demand."""

    budget, descents, stored_best = 10000, 60, -6059.051512

    def __init__(self) -> None:
        rng = np.random.default_rng(20)
        self.unit_cost, self.volume = rng.uniform(2, 10, 20), rng.uniform(20, 100, 20)
        self.lower, self.upper = self.unit_cost, 4 * self.unit_cost
        same_shelf = np.kron(np.eye(5), np.ones((4, 4))) - np.eye(20)
        self.own = rng.uniform(0.9, 1.6, 20)
        self.cross = same_shelf * rng.uniform(0.02, 0.1, (20, 20))

    def mean(self, price: Array) -> Array:
        markup = price / self.unit_cost
        return self.volume * np.exp(self.own * (2 - markup) + np.log(markup / 2) @ self.cross.T)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        traffic = rng.gamma(50, 1 / 50, (len(X), 1))
        return self.mean(X) * traffic * rng.gamma(16, 1 / 16, X.shape)

    def cost(self, X: Array, demand: Array) -> Array:
        return -((X - self.unit_cost) * demand).sum(1)

    def true(self, x: Array) -> float:
        return float(-(x - self.unit_cost) @ self.mean(x))

    def express(self, model: Model) -> cp.Expression:
        price = model.variable("price")
        return als.E(-(price - self.unit_cost) @ model.uncertain(20, nonneg=True))


class Queues(Case):
    """Strong curvature: three service rates, with waits that soar as a rate nears its load."""

    load = np.array([4.0, 9, 2])
    lower, upper, budget = load + 0.05, load + 10, 4000
    wage, patience = np.array([3.0, 1, 6]), np.array([2.0, 3, 1.5])

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.standard_exponential(X.shape) / (X - self.load)

    def cost(self, X: Array, wait: Array) -> Array:
        return X @ self.wage + wait @ self.patience

    def true(self, x: Array) -> float:
        return float(x @ self.wage + self.patience @ (1 / (x - self.load)))

    def express(self, model: Model) -> cp.Expression:
        rate = model.variable("rate")
        return self.wage @ rate + als.E(self.patience @ model.uncertain(3, nonneg=True))


class Launch(Case):
    """A flat start: two products begin so dear that, in most weeks, nobody buys either."""

    lower, upper, budget = np.full(2, 10.0), np.full(2, 100.0), 2000
    unit_cost, worth, doubt = np.array([10.0, 14]), np.array([30.0, 42]), np.array([3.5, 4])
    visitors = 200

    def chance(self, price: Array) -> Array:
        return special.expit((self.worth - price) / self.doubt)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(self.visitors, self.chance(X)).astype(float)

    def cost(self, X: Array, sold: Array) -> Array:
        return -((X - self.unit_cost) * sold).sum(1)

    def true(self, x: Array) -> float:
        return float(-self.visitors * (x - self.unit_cost) @ self.chance(x))

    def start(self, seed: int) -> Array:
        return np.random.default_rng([seed, 1]).uniform([65, 80], [90, 100])

    def find_best(self) -> float:
        return self.descend(self.worth)

    def express(self, model: Model) -> cp.Expression:
        price = model.variable("price")
        return als.E(-(price - self.unit_cost) @ model.uncertain(2, nonneg=True))


class Campaign(Case):
    """Interactions: quality makes buyers mind the price less, and advertising multiplies both."""

    lower, upper, budget = np.array([10.0, 0, 0]), np.array([80.0, 3, 1500]), 3000
    volatility = 0.2

    def mean(self, X: Array) -> Array:
        price, quality, advertising = X.T
        awareness = 0.3 + advertising / (advertising + 400)
        return 400 * awareness * np.exp(-price / (12 + 14 * (1 - np.exp(-quality))))

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        shock = rng.lognormal(-(self.volatility**2) / 2, self.volatility, len(X))
        return (self.mean(X) * shock)[:, None]

    def cost(self, X: Array, demand: Array) -> Array:
        price, quality, advertising = X.T
        return advertising + 60 * quality**2 - (price - 8 - 4 * quality) * demand[:, 0]

    def true(self, x: Array) -> float:
        return self.cost(x[None], self.mean(x[None])[:, None])[0]

    def express(self, model: Model) -> cp.Expression:
        plan = model.variable("plan")
        price, quality, advertising = plan[0], plan[1], plan[2]
        margin = (price - 8 - 4 * quality) * model.uncertain(1, nonneg=True)[0]
        return advertising + 60 * cp.square(quality) - als.E(margin)


class Kiosk(Case):
    """Several local minima: where to stand in a town with four busy spots of unequal worth."""

    lower, upper, budget, descents = np.zeros(2), np.full(2, 10.0), 3000, 20
    spots = np.array([[2.0, 2.5], [7.5, 7.8], [2.2, 7.6], [7.8, 2.0]])
    crowds, widths = np.array([34.0, 50, 26, 38]), np.array([1.7, 1.2, 1.5, 1.3])
    margin, depot, haulage = 2.0, np.array([4.0, 5]), 0.2

    def mean(self, place: Array) -> Array:
        far = ((place[..., None, :] - self.spots) ** 2).sum(-1)
        return 4 + np.exp(-far / (2 * self.widths**2)) @ self.crowds

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self.mean(X)[:, None]).astype(float)

    def cost(self, X: Array, sold: Array) -> Array:
        return self.haulage * ((X - self.depot) ** 2).sum(1) - self.margin * sold[:, 0]

    def true(self, x: Array) -> float:
        return self.cost(x[None], self.mean(x[None])[:, None])[0]

    def express(self, model: Model) -> cp.Expression:
        place = model.variable("place")
        takings = self.margin * als.E(model.uncertain(1, nonneg=True)[0])
        return self.haulage * cp.sum_squares(place - self.depot) - takings
