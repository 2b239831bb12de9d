"""Cases written without sight of Auto's code or scores. Tuning Auto on them would spoil them."""

import cvxpy as cp
import numpy as np
from scipy import special

import als_cvx as als
from models.benchmarks.cases.base import Array, Case, Model
from models.benchmarks.cases.operations import normal_grid


def scatter(spread: float, normals: Array) -> Array:
    """Lognormal factors whose mean is 1."""
    return np.exp(spread * normals - spread**2 / 2)


class Maize(Case):
    """Nitrogen and irrigation for a hectare of maize, chosen before the season's rain is known.

    Water that the crop cannot use washes nitrogen away, and nitrate beyond a limit is fined.
    """

    lower, upper, budget = np.zeros(2), np.array([400.0, 600]), 600  # kilograms and millimetres
    input_price, grain_price, limit, fine = np.array([1.2, 0.9]), 190.0, 30.0, 8.0
    usual_rain, rain_spread, yield_spread, nitrate_spread = 280.0, 0.3, 0.1, 0.35
    soil_nitrogen, thirst, top_yield = 45.0, 560.0, 14.0
    seasons, season_weights = normal_grid(161)

    def means(self, inputs: Array, season: Array) -> tuple[Array, Array]:
        """Tonnes of grain and kilograms of nitrogen leached."""
        nitrogen = self.soil_nitrogen + inputs[..., 0]
        water = self.usual_rain * np.exp(self.rain_spread * season) + inputs[..., 1]
        drained = 50 * np.logaddexp(0, (water - self.thirst) / 50)
        leached = nitrogen * (1 - 0.95 * np.exp(-drained / 350))
        fed = -np.expm1(-(nitrogen - leached) / 85)  # Mitscherlich's law of diminishing returns
        watered = special.expit((water - drained - 330) / 75)
        return self.top_yield * fed * watered, leached

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        season, pests, soil = rng.standard_normal((3, len(X)))
        grain, leached = self.means(X, season)
        return np.c_[
            grain * scatter(self.yield_spread, pests), leached * scatter(self.nitrate_spread, soil)
        ]

    def cost(self, X: Array, outcomes: Array) -> Array:
        fined = np.maximum(outcomes[:, 1] - self.limit, 0)
        return X @ self.input_price - self.grain_price * outcomes[:, 0] + self.fine * fined

    def true(self, x: Array) -> float:
        grain, leached = self.means(x, self.seasons)
        z = np.log(leached / self.limit) / self.nitrate_spread + self.nitrate_spread / 2
        fined = leached * special.ndtr(z) - self.limit * special.ndtr(z - self.nitrate_spread)
        by_season = self.fine * fined - self.grain_price * grain
        return float(x @ self.input_price + self.season_weights @ by_season)

    def start(self, seed: int) -> Array:
        """Sparing or lavish with each input: the middle of the box is already a fair plan."""
        rng = np.random.default_rng([seed, 1])
        return (rng.uniform(0.05, 0.25, 2) + 0.7 * rng.integers(2, size=2)) * self.upper

    def express(self, model: Model) -> cp.Expression:
        inputs, outcomes = model.variable("inputs"), model.uncertain(2, nonneg=True)
        fined = cp.pos(outcomes[1] - self.limit)
        return self.input_price @ inputs + als.E(self.fine * fined - self.grain_price * outcomes[0])


class Moulding(Case):
    """Four settings of an injection moulding press, judged by four yes-or-no defects a part.

    The settings are the melt's temperature, the pressure, and the seconds of holding and of
    cooling. A short, sunken or warped part is scrapped, once only. Flash is trimmed at a price.
    """

    lower, upper, budget = np.array([200.0, 50, 1, 4]), np.array([270.0, 130, 12, 35]), 2500
    running_cost = np.array([0, 0, 0.012, 0.012])  # the press is paid for by the second
    scrap, trim = 1.8, 0.5
    resin_spread, mould_spread = 0.12, 5.0
    nodes, node_weights = normal_grid(33)

    def chances(self, settings: Array, resin: Array, mould: Array) -> Array:
        """Of a short shot, a sink mark, warping and flash."""
        melt, pressure, hold, cool = settings.T
        wall = 45 + self.mould_spread * mould
        log_viscosity = 3500 * (1 / (melt + 273) - 1 / 508) + self.resin_spread * resin  # Arrhenius
        flow = np.log(pressure / 90) - 0.6 * log_viscosity
        packing = pressure / 90 * -np.expm1(-hold / 3.5)  # until the gate freezes
        ejected = wall + (melt - wall) * np.exp(-(hold + cool) / 16)
        log_odds = [
            -3 - 9 * flow - 0.2 * mould,
            7 * (0.4 - packing) + (melt - 235) / 40,
            (ejected - 120) / 13,
            -2 + 7 * flow + 2 * np.log(pressure / 90),
        ]
        return special.expit(np.stack(np.broadcast_arrays(*log_odds), axis=-1))

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        chances = self.chances(X, *rng.standard_normal((2, len(X))))
        return (rng.random(chances.shape) < chances).astype(float)

    def cost(self, X: Array, defects: Array) -> Array:
        scrapped = defects[:, :3].max(1)
        return X @ self.running_cost + self.scrap * scrapped + self.trim * defects[:, 3]

    def true(self, x: Array) -> float:
        chances = self.chances(x, self.nodes[:, None], self.nodes)
        waste = self.scrap * (1 - (1 - chances[..., :3]).prod(-1)) + self.trim * chances[..., 3]
        return float(x @ self.running_cost + self.node_weights @ waste @ self.node_weights)

    def express(self, model: Model) -> cp.Expression:
        settings, defects = model.variable("settings"), model.uncertain(4, nonneg=True)
        waste = self.scrap * cp.max(defects[:3]) + self.trim * defects[3]
        return self.running_cost @ settings + als.E(waste)


class Caching(Case):
    """How many seconds a web cache keeps seven kinds of page, and how much server time to reserve.

    The reservation moves no outcome. Short lifetimes load the servers, whose time beyond the
    reservation is dear, and long ones serve stale pages. A draw is one minute of traffic.
    """

    lower, upper, budget = np.r_[np.ones(7), 0], np.r_[np.full(7, 180.0), 600], 2000
    pages = np.array([5.0, 40, 300, 120, 60, 400, 25])
    visits = np.array([4.0, 0.6, 0.08, 0.15, 0.5, 0.03, 1])  # to each page, per second
    edits = 1 / np.array([200.0, 400, 900, 2500, 1500, 1200, 300])  # likewise
    work = np.array([1.5, 0.6, 0.25, 0.5, 0.8, 0.2, 0.4])  # server seconds for each miss
    stale_cost = np.array([0.5, 1.2, 2, 1.5, 0.8, 3, 0.4])
    reserved_price, burst_price, volatility, work_scale = 1.0, 4.0, 0.3, 1.5
    minutes, minute_weights = normal_grid(129)

    def means(self, lifetime: Array, minute: Array) -> tuple[Array, Array]:
        """Stale pages served and server seconds, from the cycle of one miss and one lifetime."""
        visits = self.visits * np.exp(self.volatility * minute[:, None])
        misses = 60 * self.pages * visits / (1 + visits * lifetime)
        stale_seconds = lifetime + np.expm1(-self.edits * lifetime) / self.edits
        return misses * visits * stale_seconds, misses * self.work

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        stale, load = self.means(X[:, :7], rng.standard_normal(len(X)))
        return np.c_[rng.poisson(stale), rng.gamma(load / self.work_scale, self.work_scale)]

    def cost(self, X: Array, outcomes: Array) -> Array:
        reserved, stale, load = X[:, 7], outcomes[:, :7], outcomes[:, 7:].sum(1)
        burst = np.maximum(load - reserved, 0)
        return self.reserved_price * reserved + stale @ self.stale_cost + self.burst_price * burst

    def true(self, x: Array) -> float:
        stale, loads = self.means(x[:7], self.minutes)
        reserved, load = x[7], loads.sum(1)  # gammas of one scale add up to a gamma
        shape, edge = load / self.work_scale, reserved / self.work_scale
        burst = load * special.gammaincc(shape + 1, edge) - reserved * special.gammaincc(
            shape, edge
        )
        by_minute = stale @ self.stale_cost + self.burst_price * burst
        return float(self.reserved_price * reserved + self.minute_weights @ by_minute)

    def express(self, model: Model) -> cp.Expression:
        model.variable("lifetime", 7)
        reserved, outcomes = cp.sum(model.variable("reserved")), model.uncertain(14, nonneg=True)
        burst = cp.pos(cp.sum(outcomes[7:]) - reserved)
        by_minute = self.stale_cost @ outcomes[:7] + self.burst_price * burst
        return self.reserved_price * reserved + als.E(by_minute)


class Vaccination(Case):
    """The share of each of five age groups to vaccinate against influenza, in a town of 50,000.

    The young spread it and the old are admitted to hospital, so each group's doses shield the
    others. Some seasons fizzle out. The last people in a group are the dearest to reach.
    """

    lower, upper, budget = np.zeros(5), np.full(5, 0.95), 1200
    people = np.array([3000.0, 8000, 17000, 13000, 9000])
    contacts = np.array(  # daily, of a member of the row's group with the column's
        [
            [2.5, 1.6, 3.9, 1.1, 0.4],
            [0.6, 9.0, 3.8, 1.6, 0.5],
            [0.7, 1.8, 7.0, 2.8, 0.8],
            [0.3, 1.0, 3.7, 4.0, 1.2],
            [0.1, 0.4, 1.5, 1.7, 2.4],
        ]
    )
    efficacy = np.array([0.6, 0.65, 0.6, 0.55, 0.4])
    severity = np.array([0.012, 0.002, 0.004, 0.012, 0.06])  # admissions for each infection
    transmission, volatility, imported = 0.115, 0.15, 0.004
    dose, outreach, admission = 0.012, 0.018, 14.0  # in thousands
    seasons, season_weights = normal_grid(97)

    def mean(self, coverage: Array, season: Array) -> Array:
        """Admissions, from the final size of an SIR epidemic."""
        spread = self.transmission * np.exp(self.volatility * season[:, None])
        susceptible = 1 - self.efficacy * coverage
        infected = susceptible * np.ones_like(spread)
        for _ in range(10):  # from above, Newton's method falls straight to the only positive root
            escaped = susceptible * np.exp(-self.imported - spread * (infected @ self.contacts.T))
            slope = np.eye(5) - (escaped * spread)[..., None] * self.contacts
            infected -= np.linalg.solve(slope, (infected + escaped - susceptible)[..., None])[
                ..., 0
            ]
        return self.people * self.severity * infected

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self.mean(X, rng.standard_normal(len(X)))).astype(float)

    def campaign(self, coverage: Array) -> Array:
        return (self.dose * coverage - self.outreach * np.log1p(-coverage)) @ self.people

    def cost(self, X: Array, admitted: Array) -> Array:
        return self.campaign(X) + self.admission * admitted.sum(1)

    def true(self, x: Array) -> float:
        admitted = self.season_weights @ self.mean(x, self.seasons).sum(1)
        return float(self.campaign(x) + self.admission * admitted)

    def express(self, model: Model) -> cp.Expression:
        coverage = model.variable("coverage")
        campaign = self.people @ (self.dose * coverage - self.outreach * cp.log(1 - coverage))
        return campaign + als.E(self.admission * cp.sum(model.uncertain(5, nonneg=True)))


class Wakes(Case):
    """Yaw angles for six turbines of a wind farm's eight, to steer their wakes off those behind.

    A yawed turbine gives up some of its own power. The wind's direction and speed vary within one
    bin of the controller's table, and a draw is each turbine's megawatts over ten minutes.
    """

    lower, upper, budget = np.zeros(6), np.full(6, 40.0), 4000  # degrees
    # Two rows, in rotor diameters. The last turbine of each has nobody to spare, so is not yawed.
    east = np.array([0.0, 1, 5, 6.5, 10.5, 11, 15, 17])
    north = np.array([0.0, 3.5, 0.15, 3.8, 0.4, 3.9, 0.5, 4.3])
    thrust, expansion, free_power = 0.8, 0.03, 2.0
    veer, speed_spread, gust_spread = np.radians(2.5), 0.04, 0.08
    directions, direction_weights = normal_grid(65)

    def power(self, yaw: Array, direction: Array) -> Array:
        """Gaussian wakes with Jimenez's deflection. Axes are draw, source of a wake, and target."""
        angle = np.radians(yaw) @ np.eye(6, 8)
        cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
        behind = np.maximum(self.east - self.east[:, None], 0)
        drift = np.tan(self.veer * direction)[:, None, None] * behind
        deflection = self.thrust / 2 * cos**2 * sin * behind / (1 + 0.1 * behind)
        aside = self.north - self.north[:, None] - drift + deflection
        width = 0.35 + self.expansion * behind
        depth = 1 - np.sqrt(1 - self.thrust * cos / (8 * width**2))
        deficits = (behind > 0) * depth * np.exp(-((aside / width) ** 2) / 2)
        return self.free_power * (1 - deficits).prod(1) ** 3 * np.cos(angle) ** 1.9

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        normals = rng.standard_normal((len(X), 10))
        wind = scatter(3 * self.speed_spread, normals[:, 1:2])  # power goes as the speed cubed
        return self.power(X, normals[:, 0]) * wind * scatter(self.gust_spread, normals[:, 2:])

    def cost(self, X: Array, megawatts: Array) -> Array:
        return -megawatts.sum(1)

    def true(self, x: Array) -> float:
        return float(-self.direction_weights @ self.power(x, self.directions).sum(1))

    def start(self, seed: int) -> Array:
        """Almost facing the wind, as a farm runs before anyone steers its wakes."""
        return np.random.default_rng([seed, 1]).uniform(0, 6, 6)

    def express(self, model: Model) -> cp.Expression:
        model.variable("yaw")
        return als.E(-cp.sum(model.uncertain(8, nonneg=True)))


class Radio(Case):
    """Transmit powers, in dBm, of twelve wireless links that share a channel and interfere.

    Every path fades by Rayleigh's law. The operator values the logarithm of each link's
    throughput, so that no link is starved, and pays for the power.
    """

    links = 12
    lower, upper, budget = np.full(links, -10.0), np.full(links, 30.0), 5000
    noise, floor, milliwatt_price = 1e-9, 0.1, 0.002  # milliwatts, bits per hertz, utility
    log_ratios = np.linspace(-22, 18, 101)  # of signal to interference and noise

    def __init__(self) -> None:
        link = np.arange(self.links)
        senders = 60 * (link % 4 + 1j * (link // 4)) + 14 * np.exp(2.4j * link)  # metres
        lengths = np.array([8, 22, 14, 30, 18, 10, 26, 12, 34, 16, 9, 24])
        receivers = senders + lengths * np.exp(1.7j * link)
        gain = 1e-4 * np.abs(receivers[:, None] - senders) ** -3.5
        self.own_gain, self.cross_gain = np.diag(gain), gain * (1 - np.eye(self.links))

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        power, fading = 10 ** (X / 10), rng.exponential(size=(len(X), self.links, self.links))
        signal = power * self.own_gain * np.diagonal(fading, axis1=1, axis2=2)
        interference = np.einsum("nij,ij,nj->ni", fading, self.cross_gain, power)
        return np.log2(1 + signal / (self.noise + interference))

    def cost(self, X: Array, throughput: Array) -> Array:
        bill = self.milliwatt_price * (10 ** (X / 10)).sum(1)
        return bill - np.log1p(throughput / self.floor).sum(1)

    def true(self, x: Array) -> float:
        """Integrates the utility's slope times the chance of beating each ratio, which is exact."""
        power, ratio = 10 ** (x / 10), np.exp(self.log_ratios)
        needed = ratio[:, None] / (power * self.own_gain)
        drowned = (1 + needed[..., None] * self.cross_gain * power).prod(-1)
        beaten = np.exp(-needed * self.noise) / drowned
        slope = ratio / (1 + ratio) / (self.floor * np.log(2) + np.log1p(ratio))
        utility = (self.log_ratios[1] - self.log_ratios[0]) * slope @ beaten.sum(1)
        return float(self.milliwatt_price * power.sum() - utility)

    def express(self, model: Model) -> cp.Expression:
        power = cp.exp(np.log(10) / 10 * model.variable("level"))
        utility = cp.sum(cp.log1p(model.uncertain(self.links, nonneg=True) / self.floor))
        return self.milliwatt_price * cp.sum(power) - als.E(utility)
