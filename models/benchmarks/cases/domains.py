"""Cases that are hard for their feasible set or units: bounds that bind, none at all, a simplex."""

import cvxpy as cp
import numpy as np
from scipy import optimize, special

import als_cvx as als
from models.benchmarks.cases.base import Array, Case, Model
from models.benchmarks.cases.standard import Pricing


class Channels(Case):
    """An optimum at bounds: of six advertising channels, two deserve nothing and two their cap.

    Only total sales are seen, so one noisy number has to tell the channels apart.
    """

    lower, upper, budget = np.zeros(6), np.full(6, 10.0), 3000
    lift, knee = np.array([22.0, 7, 2, 30, 9, 3]), np.array([4.0, 2, 4, 12, 3, 5])

    def mean(self, spent: Array) -> Array:
        return 100 + np.log1p(spent / self.knee) @ self.lift

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return (self.mean(X) + 4 * rng.standard_normal(len(X)))[:, None]

    def cost(self, X: Array, sales: Array) -> Array:
        return X.sum(1) - sales[:, 0]

    def true(self, x: Array) -> float:
        return x.sum() - self.mean(x)

    def express(self, model: Model) -> cp.Expression:
        spent = model.variable("spent")
        return cp.sum(spent) - als.E(model.uncertain(1)[0])


class Alignment(Case):
    """No bounds: four offsets steer five measured errors of a machine, from far out of true."""

    lower, upper, budget = np.full(4, -np.inf), np.full(4, np.inf), 2000
    aligned, noise, wear = np.array([12.0, -7, 3, 25]), np.array([1.0, 2, 1, 3, 1.5]), 0.01
    gains = np.array(
        [
            [1.0, 0.4, 0, 0],
            [-0.3, 1.5, 0.5, 0],
            [0, 0.2, 2, 0.1],
            [0.2, 0, -0.4, 0.5],
            [0.5, -0.5, 0, 0.3],
        ]
    )

    @property
    def window(self) -> tuple[Array, Array]:
        return np.full(4, -40.0), np.full(4, 40.0)

    def mean(self, offset: Array) -> Array:
        strain = (offset - self.aligned) @ self.gains.T
        return 0.6 * strain + 2 * np.tanh(strain / 3) + 0.5

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.mean(X) + self.noise * rng.standard_normal((len(X), 5))

    def cost(self, X: Array, error: Array) -> Array:
        return (error**2).sum(1) + self.wear * (X**2).sum(1)

    def true(self, x: Array) -> float:
        return (self.mean(x) ** 2 + self.noise**2).sum() + self.wear * x @ x

    def start(self, seed: int) -> Array:
        return np.random.default_rng([seed, 1]).standard_normal(4)

    def express(self, model: Model) -> cp.Expression:
        offset = model.variable("offset")
        return als.E(cp.sum_squares(model.uncertain(5))) + self.wear * cp.sum_squares(offset)


class Portfolio(Case):
    """A simplex: five shares of a fund, whose returns fall as they are crowded. Losses count twice.

    The returns are normal, in per cent, and correlated.
    """

    lower, upper, budget = np.zeros(5), np.ones(5), 4000
    uncrowded, crowding = np.array([12.0, 9, 7, 5, 2]), np.array([4.0, 2, 1.5, 0.5, 0.2])
    market, own = np.array([4.0, 3, 2, 1, 0.5]), np.array([5.0, 4, 2.5, 2, 1])

    def mean(self, share: Array) -> Array:
        return self.uncrowded / (1 + self.crowding * share)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        shocks = rng.standard_normal((len(X), 6))
        return self.mean(X) + self.market * shocks[:, :1] + self.own * shocks[:, 1:]

    def cost(self, X: Array, returns: Array) -> Array:
        gain = (X * returns).sum(1)
        return np.maximum(-gain, 0) - gain

    def true(self, x: Array) -> float:
        mean = x @ self.mean(x)
        spread = np.hypot(x @ self.market, np.linalg.norm(x * self.own))
        z = mean / spread
        return spread * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - mean * special.ndtr(-z) - mean

    def start(self, seed: int) -> Array:
        return np.random.default_rng([seed, 1]).dirichlet(np.full(5, 0.5))

    def project(self, x: Array) -> Array:
        shifts = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, len(x) + 1)
        return np.maximum(x - shifts.max(), 0)

    def descend(self, x: Array) -> float:
        whole = optimize.LinearConstraint(np.ones(5), 1, 1)
        box = optimize.Bounds(0, 1)
        return optimize.minimize(self.true, x, bounds=box, constraints=whole, tol=1e-13).fun

    def check(self, X: Array) -> Array:
        off = np.abs(X.sum(1) - 1)
        if off.max() > 1e-6:
            raise AssertionError(f"the shares {X[off.argmax()]} do not add up to 1")
        return super().check(X)

    def express(self, model: Model) -> cp.Expression:
        share = model.variable("share")
        model.constraints.append(cp.sum(share) == 1)
        gain = share @ model.uncertain(5)
        return als.E(cp.pos(-gain) - gain)


class PricingInCents(Pricing):
    """`Pricing` with prices in cents and quantities in millions: its gaps should be the same."""

    cents, million = 100.0, 1e6
    units = np.array([cents, cents, million, million])
    lower, upper = Pricing.lower * units, Pricing.upper * units
    make, rush, hold = Pricing.make * cents, Pricing.rush * cents, Pricing.hold * cents
    original = Pricing()

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return self.million * self.original.simulate(X[:, :2] / self.cents, rng)

    def true(self, x: Array) -> float:
        return self.cents * self.million * self.original.true(x / self.units)

    def find_best(self) -> float:
        return self.cents * self.million * self.original.best
