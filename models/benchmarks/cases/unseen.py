"""Six more cases written without sight of Auto's code or scores, and never adapted to a solver."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy import special

import als_cvx as als
from models.benchmarks.cases.base import Array, Case, Model
from models.benchmarks.cases.operations import normal_excess, normal_grid


def lognormal(spreads: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows of lognormal factors whose mean is 1."""
    return rng.lognormal(-(spreads**2) / 2, spreads, (count, len(spreads)))


def lognormal_excess(mean: Array, spread: Array, limit: Array | float) -> Array:
    """E max(Y - limit, 0) for a lognormal Y whose logarithm has the given spread."""
    z = np.log(mean / limit) / spread + spread / 2
    return mean * special.ndtr(z) - limit * special.ndtr(z - spread)


class Quarry(Case):
    """The burden between a quarry's blast holes and the stemming that plugs them, in metres.

    A draw is one blast of 5,000 cubic metres. Boulders must be broken again, fines sell for
    little, and rock that flies beyond the cordon is charged by the metre.
    """

    lower, upper, budget = np.array([2.0, 1.5]), np.array([5.5, 6]), 300
    volume, bench, depth, loading = 5000.0, 12.0, 13.0, 8.5  # loading in kilograms a metre
    hole_price, prices = 170.0, np.array([1.1, 14, 9])  # a kilogram, a boulder, a cubic metre
    cordon, stray_price = 120.0, 60.0
    rock_spread, spreads = 0.2, np.array([0.06, 0.2, 0.45])  # explosive, fines and throw
    rocks, rock_weights = normal_grid(65)

    def means(self, design: Array, rock: Array) -> Array:
        """Explosive, boulders, fines and the longest throw. Sizes follow the Kuz-Ram model."""
        burden, stemming = design.T
        charge = self.loading * (self.depth - stemming)
        powder = charge / (1.2 * burden**2 * self.bench)
        median = 7 * np.exp(self.rock_spread * rock) * powder**-0.8 * charge ** (1 / 6)  # cm
        uniformity = (2.2 - 0.12 * burden) * (self.depth - stemming) / self.bench
        coarse, not_fine = (0.5 ** ((size / median) ** uniformity) for size in (90, 2))
        throw = 55 * (2.9 / stemming) ** 2.6 + 45 * (2.9 / burden) ** 2.6  # upwards and outwards
        amounts = self.volume * powder, self.volume * coarse / 4, self.volume * (1 - not_fine)
        return np.stack(np.broadcast_arrays(*amounts, throw), axis=-1)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        outcomes = self.means(X, rng.standard_normal(len(X)))
        outcomes[:, [0, 2, 3]] *= lognormal(self.spreads, len(X), rng)
        outcomes[:, 1] = rng.poisson(outcomes[:, 1])
        return outcomes

    def drilling(self, burden: Array) -> Array:
        return self.hole_price * self.volume / (1.2 * self.bench) * burden**-2

    def cost(self, X: Array, outcomes: Array) -> Array:
        stray = np.maximum(outcomes[:, 3] - self.cordon, 0)
        return self.drilling(X[:, 0]) + outcomes[:, :3] @ self.prices + self.stray_price * stray

    def true(self, x: Array) -> float:
        means = self.rock_weights @ self.means(x, self.rocks)
        stray = lognormal_excess(means[3], self.spreads[2], self.cordon)
        return float(self.drilling(x[0]) + means[:3] @ self.prices + self.stray_price * stray)

    def start(self, seed: int) -> Array:
        """Each length is 5% to 20% of its range from one bound or the other."""
        rng = np.random.default_rng([seed, 1])
        return self.from_unit(rng.uniform(0.05, 0.2, 2) + 0.75 * rng.integers(2, size=2))

    def express(self, model: Model) -> cp.Expression:
        design, outcomes = model.variable("design"), model.uncertain(4, nonneg=True)
        stray = cp.pos(outcomes[3] - self.cordon)
        by_blast = self.prices @ outcomes[:3] + self.stray_price * stray
        return self.drilling(design[0]) + als.E(by_blast)


class Waterworks(Case):
    """The alum dose, the pH and the chlorine dose of a plant that makes river water fit to drink.

    Organic matter that the alum leaves behind uses up chlorine and turns it into trihalomethanes.
    A draw is one day: turbidity, trihalomethanes, and how many of eight samples grow coliforms.
    """

    lower, upper, budget = np.array([10.0, 5.5, 0.5]), np.array([90.0, 8, 6]), 600  # doses in mg/l
    dose_price, acid_price, river_ph = np.array([9.0, 0, 45]), 70.0, 8.0
    limits, fines, spreads = np.array([0.3, 60]), np.array([900.0, 18]), np.array([0.4, 0.2])
    samples, failure_price = 8, 250.0
    days, day_weights = normal_grid(129)

    def means(self, settings: Array, day: Array) -> tuple[Array, Array]:
        """Turbidity and trihalomethanes, and the chance that a sample fails."""
        alum, ph, chlorine = settings.T
        carbon = 5 * np.exp(0.25 * day)
        active = alum / (1 + ((ph - 6.3) / 1.1) ** 2)
        settled = special.expit(4 * np.log(active / (4.5 * carbon)))
        turbidity = 0.08 + 0.001 * alum + 0.35 * carbon * (1 - settled)
        left = carbon * (1 - 0.6 * active / (active + 20))
        residual = 0.25 * np.logaddexp(0, (chlorine - 0.55 * left) / 0.25)
        potent = residual / (1 + 10 ** (ph - 7.5))  # the part that is hypochlorous acid
        survivors = 0.002 + 3 * np.exp(-5 * potent / (1 + turbidity))
        byproducts = 9 * left**1.1 * chlorine**0.55 * np.exp(0.25 * (ph - 7))
        return np.stack([turbidity, byproducts], axis=-1), -np.expm1(-survivors)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        levels, chance = self.means(X, rng.standard_normal(len(X)))
        levels *= lognormal(self.spreads, len(X), rng)
        return np.c_[levels, rng.binomial(self.samples, chance)]

    def chemicals(self, settings: Array) -> Array:
        return settings @ self.dose_price + self.acid_price * (self.river_ph - settings.T[1]) ** 2

    def cost(self, X: Array, outcomes: Array) -> Array:
        fined = np.maximum(outcomes[:, :2] - self.limits, 0) @ self.fines
        return self.chemicals(X) + fined + self.failure_price * outcomes[:, 2]

    def true(self, x: Array) -> float:
        levels, chance = self.means(x, self.days)
        fined = lognormal_excess(levels, self.spreads, self.limits) @ self.fines
        by_day = fined + self.failure_price * self.samples * chance
        return float(self.chemicals(x) + self.day_weights @ by_day)

    def start(self, seed: int) -> Array:
        """A cautious plant: plenty of both chemicals, and little acid."""
        return np.random.default_rng([seed, 1]).uniform([55, 7, 4], [85, 7.8, 5.8])

    def express(self, model: Model) -> cp.Expression:
        settings, outcomes = model.variable("settings"), model.uncertain(3, nonneg=True)
        fined = self.fines @ cp.pos(outcomes[:2] - self.limits)
        return self.chemicals(settings) + als.E(fined + self.failure_price * outcomes[2])


class Charging(Case):
    """The current, as a C-rate, in each of five stages of a battery's fast charge from 5% to 80%.

    Lithium plates when the current is more than the anode can take, which is less in a full or a
    cold cell. Heat speeds the other ageing. A draw is one cell's wear and its last temperature.
    """

    lower, upper, budget = np.full(5, 0.5), np.full(5, 6.0), 1000
    stage_minutes = 9.0  # at a rate of 1
    tolerated = np.array([4.6, 3.5, 2.6, 1.9, 1.3])  # the rate at which plating starts, at 25 C
    minute_price, wear_price, heat_price, too_hot = 0.25, 1.0, 0.3, 45.0
    wear_shape, sensor_spread = 8.0, 1.5
    rooms, room_weights = normal_grid(65)

    def means(self, rates: Array, room: Array) -> tuple[Array, Array]:
        ambient = 24 + 4 * room
        temperature, wear = ambient, np.zeros_like(room)
        for rate, tolerated in zip(rates.T, self.tolerated, strict=True):
            minutes, steady = self.stage_minutes / rate, ambient + 2.6 * rate**2
            before, temperature = temperature, steady + (temperature - steady) / np.exp(minutes / 9)
            warmth = (before + temperature) / 2 - 25
            plating = np.logaddexp(0, 6 * (rate / (tolerated * np.exp(0.022 * warmth)) - 1)) / 6
            wear = wear + 0.02 * np.sqrt(minutes) * np.exp(0.07 * warmth) + 3 * plating**1.5
        return wear, temperature

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        wear, temperature = self.means(X, rng.standard_normal(len(X)))
        worn = wear * rng.wald(1, self.wear_shape, len(X))
        return np.c_[worn, rng.normal(temperature, self.sensor_spread)]

    def waiting(self, rates: Array) -> Array:
        return rates**-1.0 @ np.full(5, self.minute_price * self.stage_minutes)

    def cost(self, X: Array, outcomes: Array) -> Array:
        heat = np.maximum(outcomes[:, 1] - self.too_hot, 0)
        return self.waiting(X) + self.wear_price * outcomes[:, 0] + self.heat_price * heat

    def true(self, x: Array) -> float:
        wear, temperature = self.means(x, self.rooms)
        heat = normal_excess(temperature - self.too_hot, np.array(self.sensor_spread))
        by_room = self.wear_price * wear + self.heat_price * heat
        return float(self.waiting(x) + self.room_weights @ by_room)

    def express(self, model: Model) -> cp.Expression:
        rates, outcomes = model.variable("rates"), model.uncertain(2)
        heat = cp.pos(outcomes[1] - self.too_hot)
        return self.waiting(rates) + als.E(self.wear_price * outcomes[0] + self.heat_price * heat)


class Beamline(Case):
    """Four quadrupoles and two steering magnets that bring an accelerator's beam through a slit.

    The beam enters off axis, so focusing also steers it. Its energy and intensity vary from pulse
    to pulse. A draw is one pulse's counts behind the slit and at a loss monitor beside it.
    """

    lower = np.array([0.1, 0.1, 0.1, 0.1, -2, -2])  # inverse focal lengths, then milliradians
    upper, budget = np.array([0.8, 0.8, 0.8, 0.8, 2, 2]), 1800
    drifts = np.array([2.0, 1.5, 1.5, 1.5, 3])  # metres before each quadrupole, and to the slit
    polarity = np.array([[1.0, -1], [-1, 1], [1, -1], [-1, 1]])  # horizontal and vertical
    offset, width, divergence = np.array([0.9, -0.6]), np.array([1.5, 1.2]), np.array([0.6, 0.8])
    slit = np.array([1.5, 1.5])  # half widths, in millimetres
    yields, worth = np.array([120.0, 15]), np.array([1.0, -1])  # counts for a whole pulse
    magnet_price = np.array([6.0, 6, 6, 6, 0.5, 0.5])
    energy_spread, intensity_shape = 0.03, 25.0
    pulses, pulse_weights = normal_grid(33)

    def means(self, magnets: Array, pulse: Array) -> Array:
        """Thin lenses. Three rays in each plane carry the centre, the width and the divergence."""
        bending = magnets / (1 + self.energy_spread * pulse[:, None])
        place, angle = np.zeros((2, 3, len(pulse), 2))
        place[0], angle[0] = self.offset, bending[:, 4:]
        place[1], angle[2] = self.width, self.divergence
        for lens, polarity in enumerate(self.polarity):
            place += self.drifts[lens] * angle
            angle -= bending[:, lens, None] * polarity * place
        place += self.drifts[-1] * angle
        centre, size = place[0], np.hypot(place[1], place[2])
        low, high = (special.ndtr((edge - centre) / size) for edge in (-self.slit, self.slit))
        passed = (high - low).prod(1)
        return self.yields * np.c_[passed, 1 - passed]

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        intensity = rng.gamma(self.intensity_shape, 1 / self.intensity_shape, (len(X), 1))
        return rng.poisson(intensity * self.means(X, rng.standard_normal(len(X)))).astype(float)

    def cost(self, X: Array, counts: Array) -> Array:
        return X**2 @ self.magnet_price - counts @ self.worth

    def true(self, x: Array) -> float:
        return float(self.cost(x, self.pulse_weights @ self.means(x, self.pulses)))

    def start(self, seed: int) -> Array:
        """A rough tune: the quadrupoles about equal, and little steering."""
        rng = np.random.default_rng([seed, 1])
        return np.r_[rng.uniform(0.35, 0.55, 4), rng.uniform(-0.5, 0.5, 2)]

    def express(self, model: Model) -> cp.Expression:
        power = self.magnet_price @ cp.square(model.variable("magnets"))
        return power - als.E(self.worth @ model.uncertain(2, nonneg=True))


class Timetable(Case):
    """Minutes of slack in each of nine sections of a railway line. A late train stays late.

    Slack lengthens the journey of all on board. Lateness costs those who alight, and more so past
    five minutes at the junctions, where connections leave. A draw is one train's nine delays.
    """

    lower, upper, budget = np.zeros(9), np.full(9, 10.0), 2500
    incidents, incident_minutes = np.array([0.9, 0.3, 0.6, 1.2, 0.2, 0.5, 0.4, 1, 0.7]), 2.5
    on_board = np.array([2.2, 2.6, 3.4, 3, 1.8, 2, 2.8, 3.6, 2.4])  # hundreds of passengers
    alighting = np.array([0.3, 0.4, 1.2, 1.9, 0.3, 0.4, 0.5, 1.8, 2.4])
    connecting = np.array([0, 0, 0.6, 1.2, 0, 0, 0, 1, 0.5])
    late_price, missed_price, connection = 2.5, 6.0, 5.0
    phases = np.arange(40)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        lost = rng.gamma(rng.poisson(self.incidents, X.shape), self.incident_minutes)
        behind = np.cumsum(lost - X, axis=1)
        return behind - np.minimum.accumulate(np.minimum(behind, 0), axis=1)  # Lindley's recursion

    def cost(self, X: Array, late: Array) -> Array:
        missed = np.maximum(late - self.connection, 0) @ self.connecting
        plain = X @ self.on_board + self.late_price * late @ self.alighting
        return plain + self.missed_price * missed

    def poisson(self, means: Array) -> Array:
        """A row of the chances of each number of phases, for each mean."""
        count, mean = self.phases, means[:, None]
        return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))

    def true(self, x: Array) -> float:
        """Exact: a delay is a sum of exponential phases, whose number is a Markov chain."""
        size, scale = len(self.phases), self.incident_minutes
        added, ended = self.poisson(self.incidents), self.poisson(x / scale)
        chances, rows = np.ones(1), []
        for more, fewer in zip(added, ended, strict=True):
            chances = np.convolve(np.convolve(chances, more)[:size], fewer[::-1])[size - 1 :]
            chances[0] = 1 - chances[1:].sum()
            rows.append(chances)
        outlasting = np.convolve(self.phases, self.poisson(np.array([self.connection / scale]))[0])
        late, missed = scale * np.array([self.phases, outlasting[:size]]) @ np.transpose(rows)
        plain = x @ self.on_board + self.late_price * late @ self.alighting
        return float(plain + self.missed_price * missed @ self.connecting)

    def express(self, model: Model) -> cp.Expression:
        slack, late = model.variable("slack"), model.uncertain(9, nonneg=True)
        missed = self.connecting @ cp.pos(late - self.connection)
        by_train = self.late_price * self.alighting @ late + self.missed_price * missed
        return self.on_board @ slack + als.E(by_train)


class Wildfire(Case):
    """The share of the fuel to clear from each of twelve stands of forest in a branching valley.

    A fire starts in one stand, and reaches another only if every stand on the way carries it. So
    clearing one shields those beyond. A draw is the share of each stand that one fire destroys.
    """

    lower, upper, budget = np.zeros(12), np.full(12, 0.9), 4000
    downstream = (0, 0, 1, 2, 3, 1, 5, 6, 2, 8, 3, 10)  # each stand's neighbour towards the first
    ignition = np.array([14, 6, 5, 4, 3, 12, 10, 16, 6, 14, 4, 6]) / 100
    fuel = np.array([0.8, 1.2, 1.3, 1.1, 0.9, 1.4, 1, 1.2, 1.1, 1.5, 0.9, 1])
    worth = np.array([90.0, 12, 10, 18, 140, 8, 25, 6, 10, 5, 14, 60])  # three hold villages
    clearing = np.array([5.0, 6, 7, 5, 8, 4, 5, 4, 3, 5, 3, 4])
    severity_shape = 4.0
    weathers, weather_weights = normal_grid(49)

    def __init__(self) -> None:
        below = np.eye(12, dtype=bool)  # a stand, and all between it and the first
        for stand, neighbour in enumerate(self.downstream):
            below[stand] |= below[neighbour]
        shared = below[:, None] & below
        fork = 11 - shared[..., ::-1].argmax(-1)
        self.paths = ((below[:, None] ^ below) | np.eye(12, dtype=bool)[fork]).astype(float)

    def behaviour(self, cleared: Array, weather: Array) -> tuple[Array, Array]:
        """The chance that each stand carries a fire, and the mean share destroyed if it burns."""
        intensity = self.fuel * np.exp(0.6 * weather[:, None] - 2.5 * cleared)
        return -np.expm1(-2 * intensity), 0.2 + 0.6 * intensity / (1 + intensity)

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        carries, severity = self.behaviour(X, rng.standard_normal(len(X)))
        stops, origin = rng.random(X.shape) >= carries, rng.choice(12, len(X), p=self.ignition)
        burnt = np.einsum("njk,nk->nj", self.paths[origin], stops) == 0
        shape = self.severity_shape
        return burnt * rng.beta(shape * severity, shape * (1 - severity))

    def work(self, cleared: Array) -> Array:
        """The steepest ground is left until last."""
        return (cleared / 4 + cleared**2) @ self.clearing

    def cost(self, X: Array, destroyed: Array) -> Array:
        return self.work(X) + destroyed @ self.worth

    def true(self, x: Array) -> float:
        carries, severity = self.behaviour(x, self.weathers)
        burnt = np.tensordot(self.ignition, np.exp(self.paths @ np.log(carries).T), 1).T
        return float(self.cost(x, self.weather_weights @ (burnt * severity)))

    def start(self, seed: int) -> Array:
        """A forest that has had little care."""
        return np.random.default_rng([seed, 1]).uniform(0, 0.25, 12)

    def express(self, model: Model) -> cp.Expression:
        cleared = model.variable("cleared")
        return self.work(cleared) + als.E(self.worth @ model.uncertain(12, nonneg=True))


UNSEEN: dict[str, Callable[[], Case]] = {
    "quarry": Quarry,
    "waterworks": Waterworks,
    "charging": Charging,
    "beamline": Beamline,
    "timetable": Timetable,
    "wildfire": Wildfire,
}
