"""The six standard cases: the paper's three, two from the literature and one about spread."""

import os
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import special

import als_cvx as als
from models import spam
from models.benchmarks.cases.base import Array, Case, Model


class Pricing(Case):
    """Shen and Liu, section 5.1: two prices, which move demand, then two stocks, which do not."""

    lower, upper, budget = np.zeros(4), np.array([10.0, 10, 15, 15]), 2000
    make, rush, hold = np.array([3.0, 2]), np.array([7.5, 9]), np.array([3.0, 3])

    def mean(self, price: Array) -> Array:
        appeal = np.exp(np.array([7, 8]) - np.array([1, 0.8]) * price)
        return np.array([6, 10]) * appeal / (1 + appeal.sum(-1, keepdims=True)) + 1

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.mean(X[:, :2]) + rng.uniform(-1, 1, (len(X), 2))

    def cost(self, X: Array, demand: Array) -> Array:
        price, stock = X[:, :2], X[:, 2:]
        short, left = np.maximum(demand - stock, 0), np.maximum(stock - demand, 0)
        return stock @ self.make - (price * demand).sum(1) + short @ self.rush + left @ self.hold

    def true(self, x: Array) -> float:
        price, stock = x[:2], x[2:]
        mean = self.mean(price)
        excess = mean - stock
        short = np.where(excess > 1, excess, (np.clip(excess, -1, 1) + 1) ** 2 / 4)
        return stock @ self.make - price @ mean + short @ self.rush + (short - excess) @ self.hold

    def express(self, model: Model) -> cp.Expression:
        price, stock = model.variable("price", 2), model.variable("stock")
        demand = model.uncertain(2, nonneg=True)
        mismatch = self.rush @ cp.pos(demand - stock) + self.hold @ cp.pos(stock - demand)
        return self.make @ stock + als.E(mismatch - price @ demand)


class Facility(Case):
    """Shen and Liu, section 5.2: every facility's first coordinate, then every second one.

    The objective has many local minima, so `best` is the lowest of 200 descents.
    """

    budget, descents = 5000, 200

    def __init__(self, sites: int = 10, facilities: int = 5) -> None:
        rng = np.random.default_rng(0)
        self.shape = (sites, facilities)
        self.sites = rng.uniform(0, 10, (sites, 2))
        self.capacity = rng.uniform(20, 40, facilities)
        self.mean, self.spread = rng.uniform(15, 25, (sites, 1)), rng.uniform(2, 5, (sites, 1))
        self.lower, self.upper = np.zeros(2 * facilities), np.full(2 * facilities, 10.0)
        self.stored_best = -131.983552 if self.shape == (10, 5) else None

    @cached_property
    def fixed_noise(self) -> Array:
        return self.noise(500, np.random.default_rng(99))

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        cut = special.ndtr(-self.mean / self.spread)
        return special.ndtri(cut + (1 - 2 * cut) * rng.random((count, *self.shape)))

    def demand(self, X: Array, noise: Array) -> Array:
        across = X[:, None, : self.shape[1]] - self.sites[:, :1]
        along = X[:, None, self.shape[1] :] - self.sites[:, 1:]
        far = np.maximum(across**2 + along**2, 1e-12)
        turnout = 1 - np.exp(-(1 / (1.5 * far)).sum(2, keepdims=True))
        return special.softmax(-far / 5, axis=2) * turnout * (self.mean + self.spread * noise)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.demand(X, self.noise(len(X), rng))

    def cost(self, X: Array, demand: Array) -> Array:
        """The recourse problem's value, which has this closed form."""
        load = demand.sum(1)
        return 0.5 * load.sum(1) - 1.5 * np.minimum(load, self.capacity).sum(1)

    def true(self, x: Array) -> float:
        return self.cost(x[None], self.demand(x[None], self.fixed_noise)).mean()

    def express(self, model: Model) -> cp.Expression:
        model.variable("places")
        demand = model.uncertain(self.shape, nonneg=True)
        served = cp.Variable(self.shape, nonneg=True)
        loss = cp.Minimize(0.5 * cp.sum(demand - served) - cp.sum(served))
        limits = [cp.sum(served, axis=0) <= self.capacity, served <= demand]
        return als.E(als.Recourse(loss, limits, over=served))


class Spam(Case):
    """Shen and Liu, section 5.3: seven weights and an intercept, against senders who adapt.

    Without `rows`, Spambase is read from the file named by the environment variable SPAMBASE, or
    else from OpenML.
    """

    budget, ridge = 20000, spam.RIDGE / 2

    def __init__(self, kappa: float = 0.5, rows: Array | None = None) -> None:
        self.kappa = kappa
        self.upper = np.r_[np.full(7, spam.RADIUS[kappa]), spam.MOST_INTERCEPT]
        self.lower = -self.upper
        if rows is not None:
            self.rows = rows
        elif kappa == 0.5:
            self.stored_best = 0.40556767

    @cached_property
    def rows(self) -> Array:
        """Seven features and a label for each mail."""
        return spam.load(os.environ.get("SPAMBASE"))

    def respond(self, X: Array, rows: Array) -> Array:
        return np.c_[rows[:, :7] * (1 - self.kappa * X[:, :7]), rows[:, 7]]

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.respond(X, self.rows[rng.integers(len(self.rows), size=len(X))])

    def cost(self, X: Array, mail: Array) -> Array:
        score = (X[:, :7] * mail[:, :7]).sum(1) + X[:, 7]
        return np.logaddexp(0, score) - mail[:, 7] * score + self.ridge * (X[:, :7] ** 2).sum(1)

    def true(self, x: Array) -> float:
        return self.cost(x[None], self.respond(x[None], self.rows)).mean()

    def start(self, seed: int) -> Array:
        return np.random.default_rng([seed, 1]).normal(0, 0.3, 8).clip(self.lower, self.upper)

    def express(self, model: Model) -> cp.Expression:
        weights, intercept = model.variable("weights", 7), model.variable("intercept")
        mail = model.uncertain(8)
        score = weights @ mail[:7] + intercept[0]
        return als.E(cp.logistic(score) - mail[7] * score) + self.ridge * cp.sum_squares(weights)


class LinearPricing(Case):
    """Izzo, Ying and Zou (2021): five goods with normal demand, linear in the price."""

    lower, upper, budget = np.zeros(5), np.full(5, 5.0), 2000
    base = np.array([6.5488, 6.7152, 6.6028, 6.5449, 6.4237])

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.base - 1.5 * X + rng.standard_normal(X.shape)

    def cost(self, X: Array, demand: Array) -> Array:
        return -(X * demand).sum(1)

    def true(self, x: Array) -> float:
        return float(-x @ (self.base - 1.5 * x))

    def express(self, model: Model) -> cp.Expression:
        price = model.variable("price")
        return als.E(-price @ model.uncertain(5))


class Network(Case):
    """SimOpt's SAN-1: choose 13 mean task times; pay the longest path plus the sum of 1 / mean."""

    lower, upper, budget = np.full(13, 0.01), np.full(13, 10.0), 10000
    stored_best = 18.0534645
    arcs = ((1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5), (4, 7), (5, 6), (5, 8),
            (6, 9), (7, 8), (8, 9))  # fmt: skip

    @cached_property
    def fixed_noise(self) -> Array:
        return np.random.default_rng(99).standard_exponential((40000, 13))

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return X * rng.standard_exponential(X.shape)

    def cost(self, X: Array, took: Array) -> Array:
        done = np.zeros((10, len(took)))
        for task, (tail, head) in enumerate(self.arcs):
            done[head] = np.maximum(done[head], done[tail] + took[:, task])
        return done[9] + (1 / X).sum(1)

    def true(self, x: Array) -> float:
        return self.cost(x[None], x * self.fixed_noise).mean()

    def start(self, seed: int) -> Array:
        return np.full(13, 8.0)

    def find_best(self) -> float:
        return self.descend(np.ones(13))

    def express(self, model: Model) -> cp.Expression:
        mean = model.variable("mean")
        took = model.uncertain(13, nonneg=True)
        done: dict[int, cp.Expression] = {1: 0}
        for task, (tail, head) in enumerate(self.arcs):
            end = done[tail] + took[task]
            done[head] = cp.maximum(done[head], end) if head in done else end
        return als.E(done[9]) + cp.sum(cp.inv_pos(mean))


class Spread(Case):
    """Effort narrows an error and leaves its mean alone, so learning means finds no use for it."""

    lower, upper, budget = np.zeros(3), np.full(3, 3.0), 5000
    price = np.array([0.5, 1.0, 2.0])

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return np.exp(-X) * rng.standard_normal(X.shape)

    def cost(self, X: Array, error: Array) -> Array:
        return 4 * np.abs(error).sum(1) + X @ self.price

    def true(self, x: Array) -> float:
        return 4 * np.sqrt(2 / np.pi) * np.exp(-x).sum() + x @ self.price

    def express(self, model: Model) -> cp.Expression:
        effort = model.variable("effort")
        return 4 * als.E(cp.norm1(model.uncertain(3))) + self.price @ effort
