"""Cases from operations, whose outcomes share their noise and bend sharply within the bounds."""

import cvxpy as cp
import numpy as np
from scipy import linalg, special

import als_cvx as als
from models.benchmarks.cases.base import Array, Case, Model
from models.benchmarks.cases.outcomes import poisson_excess


def normal_grid(count: int) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal. Even spacing resolves a sharp bend anywhere."""
    nodes = np.linspace(-8, 8, count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def normal_excess(mean: Array, spread: Array) -> Array:
    """E max(Y, 0) for a normal Y."""
    z = mean / spread
    return mean * special.ndtr(z) + spread * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


class Staffing(Case):
    """Five overlapping shifts cover a call centre's eight periods, and callers who wait hang up.

    One lognormal factor makes a whole day busy. Lost calls beyond a daily allowance are fined.
    """

    lower, upper, budget = np.zeros(5), np.full(5, 40.0), 2000
    load = np.array([14.0, 30, 42, 36, 33, 38, 26, 12])  # in agents kept busy
    on_duty = linalg.convolution_matrix(np.ones(4), 5)  # periods by shifts
    wage = np.array([170.0, 160, 160, 165, 185])
    calls_per_agent, volatility = 20.0, 0.15
    lost_call, allowance, fine = 6.0, 200, 4.0
    days, day_weights = normal_grid(801)

    def mean(self, agents: Array, day: Array) -> Array:
        """Erlang A in its normal limit, for callers whose mean patience is one call's length."""
        load = self.load * np.exp(self.volatility * day[:, None])
        return self.calls_per_agent * normal_excess(load - agents @ self.on_duty.T, np.sqrt(load))

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self.mean(X, rng.standard_normal(len(X)))).astype(float)

    def cost(self, X: Array, abandoned: Array) -> Array:
        lost = abandoned.sum(1)
        fined = np.maximum(lost - self.allowance, 0)
        return X @ self.wage + self.lost_call * lost + self.fine * fined

    def true(self, x: Array) -> float:
        lost = self.mean(x, self.days).sum(1)
        fined = poisson_excess(lost, self.allowance)
        return float(x @ self.wage + self.day_weights @ (self.lost_call * lost + self.fine * fined))

    def express(self, model: Model) -> cp.Expression:
        agents = model.variable("agents")
        lost = cp.sum(model.uncertain(8, nonneg=True))
        fined = cp.pos(lost - self.allowance)
        return self.wage @ agents + als.E(self.lost_call * lost + self.fine * fined)


class Tolls(Case):
    """Tolls on four river crossings, to shorten the mean commute. The rest take the train.

    Commuters settle into an equilibrium, so every toll moves every queue. Rain narrows all the
    roads at once, and incidents, which nobody foresees, stretch each road's delay.
    """

    lower, upper, budget = np.zeros(4), np.full(4, 10.0), 1500
    clear_minutes = np.array([14.0, 18, 22, 27, 42])  # the last is the train, which never jams
    capacity = np.array([0.16, 0.22, 0.12, 0.25, np.inf])  # in shares of a usual day's commuters
    minutes_per_dollar, indifference = 3.0, 5.0
    rain_chance, rain_capacity, volatility, incident_shape = 0.25, 0.8, 0.08, 3.0
    days, day_weights = normal_grid(33)

    def commute(self, toll: Array, day: Array, rain: Array) -> tuple[Array, Array]:
        """Each route's share of commuters, and its delay as a multiple of its clear time."""
        crowd = np.exp(self.volatility * day) / np.where(rain, self.rain_capacity, 1)
        pressure = crowd[:, None] / self.capacity
        fare = self.minutes_per_dollar * toll @ np.eye(4, 5)
        appeal = -(self.clear_minutes + fare) / self.indifference
        aversion = 0.15 * self.clear_minutes / self.indifference
        log_share = np.full(pressure.shape, np.log(0.2))
        for _ in range(12):  # Newton's method on the logit equilibrium, keeping the shares whole
            share = np.exp(log_share)
            jam = aversion * (pressure * share) ** 4
            surplus, give = appeal - jam - log_share, 1 / (1 + 4 * jam)
            level = ((share * (1 + give * surplus)).sum(1) - 1) / (share * give).sum(1)
            log_share += np.minimum(give * (surplus - level[:, None]), 0.5)
        share = np.exp(log_share)
        return share, 0.15 * (pressure * share) ** 4  # the Bureau of Public Roads' curve

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        day, rain = rng.standard_normal(len(X)), rng.random(len(X)) < self.rain_chance
        share, delay = self.commute(X, day, rain)
        incidents = rng.gamma(self.incident_shape, 1 / self.incident_shape, share.shape)
        return share * self.clear_minutes * (1 + delay * incidents)

    def cost(self, X: Array, minutes: Array) -> Array:
        return minutes.sum(1)

    def true(self, x: Array) -> float:
        rain = np.repeat([False, True], len(self.days))
        share, delay = self.commute(x, np.tile(self.days, 2), rain)
        weights = np.kron([1 - self.rain_chance, self.rain_chance], self.day_weights)
        return float(weights @ (share * (1 + delay)) @ self.clear_minutes)

    def express(self, model: Model) -> cp.Expression:
        model.variable("toll")
        return als.E(cp.sum(model.uncertain(5, nonneg=True)))


class Dosing(Case):
    """Doses of two drugs that work better together, judged by two yes-or-no events a patient.

    Exposure is lognormal and correlated between the drugs, and bimodal for the first, which some
    patients clear slowly.
    """

    lower, upper, budget = np.zeros(2), np.array([400.0, 60]), 800
    potent, toxic = np.array([130.0, 28]), np.array([480.0, 65])  # milligrams
    synergy, most_response = 1.5, 0.85
    variation = np.array([[0.35, 0], [0.2, 0.3]])  # from two normal traits to log exposures
    slow_chance, slow_exposure = 0.15, np.array([2.5, 1])
    values = np.array([-1.0, 1.3])  # of a response and of harm, as costs
    nodes, node_weights = normal_grid(65)

    def chances(self, dose: Array, traits: Array, slow: Array) -> Array:
        exposure = dose * np.exp(traits @ self.variation.T) * np.where(slow, self.slow_exposure, 1)
        strength = exposure / self.potent
        effect = strength.sum(1) + self.synergy * strength.prod(1)
        burden = (exposure / self.toxic).sum(1)
        return np.c_[self.most_response * effect**2 / (1 + effect**2), -np.expm1(-(burden**3))]

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        traits, slow = rng.standard_normal(X.shape), rng.random((len(X), 1)) < self.slow_chance
        return (rng.random(X.shape) < self.chances(X, traits, slow)).astype(float)

    def cost(self, X: Array, events: Array) -> Array:
        return events @ self.values

    def true(self, x: Array) -> float:
        traits = np.stack(np.meshgrid(self.nodes, self.nodes), axis=-1).reshape(-1, 2)
        usual, slow = (self.chances(x, traits, np.array(kind)) for kind in (False, True))
        chances = (1 - self.slow_chance) * usual + self.slow_chance * slow
        return float(np.kron(self.node_weights, self.node_weights) @ chances @ self.values)

    def start(self, seed: int) -> Array:
        """Timid or rash: a uniform start would often lie in the long valley of good pairs."""
        low, high = (0.5, 0.9) if seed % 2 else (0.02, 0.12)
        return np.random.default_rng([seed, 1]).uniform(low, high, 2) * self.upper

    def express(self, model: Model) -> cp.Expression:
        model.variable("dose")
        return als.E(self.values @ model.uncertain(2, nonneg=True))


class Reserves(Case):
    """Reserve prices for six advertising slots, each sold in ten second-price auctions a draw.

    Bidders are Poisson in number, with lognormal values. An auction's takings jump to the house
    advert's worth as the reserve passes the top bid.
    """

    median = np.array([1.0, 2.5, 0.6, 4, 1.5, 2])
    lower, upper, budget = np.full(6, 0.05), np.array([5.0, 10, 3, 12, 8, 6]), 3000
    dispersion = np.array([0.8, 0.5, 0.7, 0.35, 0.9, 0.4])
    bidders = np.array([2.0, 1.5, 3, 1.2, 1, 2.5])
    traffic = np.array([3.0, 1.5, 4, 1, 2, 1.5])
    house, auctions = 0.2 * median, 10
    nodes, node_weights = special.roots_sh_legendre(80)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        # From the top down, the bids' upper-tail probabilities are a Poisson process.
        tails = rng.exponential(size=(2, self.auctions, *X.shape)).cumsum(0) / self.bidders
        top, second = self.median * np.exp(-self.dispersion * special.ndtri(np.minimum(tails, 1)))
        return np.where(top >= X, np.maximum(second, X), self.house).mean(0)

    def cost(self, X: Array, takings: Array) -> Array:
        return -takings @ self.traffic

    def true(self, x: Array) -> float:
        lowest = np.log(x / self.median) / self.dispersion
        unsold = np.exp(-self.bidders * special.ndtr(-lowest))
        span = 8 - lowest
        z = lowest + span * self.nodes[:, None]
        two_above = special.pdtrc(1, self.bidders * special.ndtr(-z))
        bid_slope = self.dispersion * self.median * np.exp(self.dispersion * z)
        premium = span * (self.node_weights @ (two_above * bid_slope))
        return float(-(unsold * self.house + (1 - unsold) * x + premium) @ self.traffic)

    def express(self, model: Model) -> cp.Expression:
        model.variable("reserve")
        return als.E(-self.traffic @ model.uncertain(6, nonneg=True))


class Power(Case):
    """A utility offers rebates for shedding load in four zones, and buys each zone's power ahead.

    The purchases move no outcome. Once the loads are known, a linear programme moves spare power
    between zones and buys the rest at the spot price. Loads are correlated, and bimodal from heat.
    """

    lower, upper, budget = np.zeros(8), np.array([100.0] * 4 + [200, 140, 260, 100]), 3000
    mild, hot = np.array([100.0, 70, 140, 45]), np.array([135.0, 85, 175, 65])
    heat_chance = 0.3
    shared, own = np.array([6.0, 4, 8, 2]), np.array([8.0, 7, 10, 5])
    flexible, reluctance = np.array([0.3, 0.2, 0.25, 0.4]), np.array([25.0, 18, 35, 30])
    forward, transfer, spot = np.array([62.0, 70, 58, 74]), 45.0, 220.0

    def shed_share(self, rebate: Array) -> Array:
        """S-shaped: a token rebate moves nobody."""
        return self.flexible * rebate**3 / (rebate**3 + self.reluctance**3)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        heat, shocks = rng.random((len(X), 1)) < self.heat_chance, rng.standard_normal((len(X), 5))
        wanted = np.where(heat, self.hot, self.mild)
        wanted = wanted + self.shared * shocks[:, :1] + self.own * shocks[:, 1:]
        shed = wanted * self.shed_share(X[:, :4])
        return np.c_[wanted - shed, shed]

    def balancing(self, short_by_zone: Array, short_overall: Array) -> Array:
        """The linear programme's value: only the overall shortage cannot be met by transfers."""
        return self.transfer * short_by_zone.sum(-1) + (self.spot - self.transfer) * short_overall

    def cost(self, X: Array, outcomes: Array) -> Array:
        rebate, bought, load, shed = X[:, :4], X[:, 4:], outcomes[:, :4], outcomes[:, 4:]
        short = load - bought
        balancing = self.balancing(np.maximum(short, 0), np.maximum(short.sum(1), 0))
        return bought @ self.forward + (rebate * shed).sum(1) + balancing

    def true(self, x: Array) -> float:
        rebate, bought = x[:4], x[4:]
        wanted, kept = np.array([self.mild, self.hot]), 1 - self.shed_share(rebate)
        short = wanted * kept - bought
        overall_spread = np.hypot(kept @ self.shared, np.linalg.norm(kept * self.own))
        balancing = self.balancing(
            normal_excess(short, kept * np.hypot(self.shared, self.own)),
            normal_excess(short.sum(1), overall_spread),
        )
        mild, hot = bought @ self.forward + wanted * (1 - kept) @ rebate + balancing
        return float((1 - self.heat_chance) * mild + self.heat_chance * hot)

    def express(self, model: Model) -> cp.Expression:
        rebate, bought = model.variable("rebate", 4), model.variable("bought")
        outcomes = model.uncertain(8)
        load, shed = outcomes[:4], outcomes[4:]
        inflow, topped_up = cp.Variable(4), cp.Variable(4, nonneg=True)
        balancing = als.Recourse(
            cp.Minimize(cp.sum(self.transfer * cp.pos(inflow) + self.spot * topped_up)),
            [bought + inflow + topped_up >= load, cp.sum(inflow) == 0],
            over=[inflow, topped_up],
        )
        return self.forward @ bought + als.E(rebate @ shed + balancing)


class Fishery(Case):
    """Fishing effort in each of twelve years, on a depleted stock that regrows by Gompertz's law.

    A year's effort moves every later catch, and good and bad years come in runs. Leaving too few
    fish to spawn is penalised. The unfished stock is about 1.
    """

    years = 12
    lower, upper, budget = np.zeros(years), np.full(years, 1.2), 5000
    first_stock, memory, volatility, persistence = 0.35, 0.6, 0.18, 0.5
    price, effort_cost, floor, penalty = 100.0, 12.0, 0.3, 150.0
    discount = 0.95 ** np.arange(years)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        shocks = self.volatility * rng.standard_normal(X.shape)
        catch, spawners = np.empty(X.shape), np.empty(X.shape)
        grown, climate = np.full(len(X), self.first_stock), np.zeros(len(X))
        for year in range(self.years):
            climate = self.persistence * climate + shocks[:, year]
            stock = grown * np.exp(climate)
            spawners[:, year] = stock * np.exp(-X[:, year])
            catch[:, year] = -stock * np.expm1(-X[:, year])
            grown = spawners[:, year] ** self.memory
        return np.c_[catch, spawners]

    def net_cost(self, effort: Array, catch: Array, missing: Array) -> Array:
        yearly = self.effort_cost * effort - self.price * catch + self.penalty * missing
        return yearly @ self.discount

    def cost(self, X: Array, outcomes: Array) -> Array:
        catch, spawners = np.split(outcomes, 2, axis=1)
        return self.net_cost(X, catch, np.maximum(self.floor - spawners, 0))

    def true(self, x: Array) -> float:
        """The logarithm of the spawning stock is linear in the efforts and the normal shocks."""
        carried, lasting = (
            np.tril(linalg.toeplitz(rate ** np.arange(self.years)))
            for rate in (self.memory, self.persistence)
        )
        log_median = carried[:, 0] * np.log(self.first_stock) - carried @ x
        spread = self.volatility * np.linalg.norm(carried @ lasting, axis=1)
        spawners = np.exp(log_median + spread**2 / 2)
        z = (np.log(self.floor) - log_median) / spread
        missing = self.floor * special.ndtr(z) - spawners * special.ndtr(z - spread)
        return float(self.net_cost(x, spawners * np.expm1(x), missing))

    def express(self, model: Model) -> cp.Expression:
        effort = model.variable("effort")
        outcomes = model.uncertain(2 * self.years, nonneg=True)
        catch, spawners = outcomes[: self.years], outcomes[self.years :]
        return als.E(self.net_cost(effort, catch, cp.pos(self.floor - spawners)))
