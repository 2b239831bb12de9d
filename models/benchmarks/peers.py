"""Black-box optimisers. Each sees the sampled cost alone, and works in the unit cube."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.benchmarks.cases import Case
from models.benchmarks.cases.base import Array


@dataclass
class BlackBox:
    """One run of a case, as a peer sees it."""

    case: Case
    seed: int
    budget: int
    common: bool
    draws: int = 0

    def __post_init__(self) -> None:
        self.start = self.case.to_unit(self.case.start(self.seed))
        self.rng = np.random.default_rng(self.seed)

    def __call__(self, u: Array, batch: int, stream: int) -> float:
        """The mean cost of `batch` draws. With common draws, equal streams give equal noise."""
        self.draws += batch
        rng = np.random.default_rng([self.seed, 2, stream]) if self.common else self.rng
        X = np.tile(self.case.from_unit(u), (batch, 1))
        return float(self.case.cost(X, self.case.simulate(X, rng)).mean())

    def decisions(self, points: Array) -> Array:
        return np.array([self.case.from_unit(u) for u in points])

    def draw(self, points: Array) -> tuple[Array, Array]:
        """The nearest feasible points, and an independent outcome at each."""
        self.draws += len(points)
        X = self.decisions(points)
        return self.case.to_unit(X), self.case.simulate(X, self.rng)


def spsa(box: BlackBox, first_step: float, probe: float) -> Array:
    """Spall's gains, calibrated on ten slopes as he advises, with the last half averaged."""
    steps = min(500, box.budget // 2)
    batch, u, path = box.budget // (2 * steps), box.start, []

    def slope(u: Array, k: int) -> Array:
        offset = probe / (k + 1) ** 0.101 * (2 * box.rng.integers(2, size=len(u)) - 1)
        ahead, behind = (u + offset).clip(0, 1), (u - offset).clip(0, 1)
        return (box(ahead, batch, k) - box(behind, batch, k)) / (ahead - behind)

    gain = first_step / (np.mean([np.abs(slope(u, k)) for k in range(10)]) + 1e-12)
    for k in range(10, steps):
        decay = ((steps / 10 + 10) / (steps / 10 + k)) ** 0.602
        u = (u - gain * decay * slope(u, k)).clip(0, 1)
        path.append(u)
    return np.mean(path[len(path) // 2 :] or [u], axis=0)


def cma_es(box: BlackBox, generations: int) -> Array:
    """Returns the population's mean, averaged over the last quarter of the generations."""
    import cma

    size = len(box.start)
    padded = np.r_[box.start, [0.5] * (size == 1)]  # CMA-ES needs two coordinates
    options = {"bounds": [0, 1], "seed": box.seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(padded, 0.2, options)
    batch, means = max(1, box.budget // (generations * search.popsize)), []
    for generation in range(box.budget // (batch * search.popsize)):
        points = search.ask()
        search.tell(points, [box(u[:size], batch, generation) for u in points])
        means.append(search.result.xfavorite[:size])
    return np.mean(means[-max(1, len(means) // 4) :], axis=0)


def bobyqa(box: BlackBox, calls: int) -> Array:
    """In its noisy mode, or on one fixed sample where the draws are common."""
    import pybobyqa

    size, calls = len(box.start), min(calls, box.budget)
    return pybobyqa.solve(
        lambda u: box(u, box.budget // calls, 0),
        box.start,
        bounds=(np.zeros(size), np.ones(size)),
        maxfun=calls,
        rhobeg=0.15,
        npt=2 * size + 1,
        objfun_has_noise=not box.common,
        do_logging=False,
    ).x


def astro_df(box: BlackBox) -> Array:
    """SimOpt's solver at its defaults. It chooses its own radius and sample sizes."""
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Objective, RepResult
    from simopt.models.example import ExampleProblem
    from simopt.solvers.astrodf import ASTRODF

    size = len(box.start)

    class Wrapped(ExampleProblem):
        gradient_available = False
        lower_bounds, upper_bounds = (0.0,) * size, (1.0,) * size

        def replicate(self, u: tuple[float, ...]) -> Any:
            stream = int(self.model.noise_model.rng.random() * 2**32)
            return RepResult(objectives=[Objective(stochastic=box(np.array(u), 1, stream))])

        def get_random_solution(self, rng: Any) -> tuple[float, ...]:
            return tuple(rng.random() for _ in range(size))

    problem = Wrapped(fixed_factors={"initial_solution": tuple(box.start), "budget": box.budget})
    solver = ASTRODF(fixed_factors={"crn_across_solns": box.common, "use_gradients": False})
    first, *others = (MRG32k3a(s_ss_sss_index=[box.seed + 3, i, 0]) for i in range(4))
    solver.solution_progenitor_rngs = [first]
    solver.attach_rngs(others)
    return np.array(solver.run(problem)["solution"].iloc[-1])


def run(peer: Any, case: Case, seed: int, budget: int, common: bool, **setting: Any) -> Array:
    """The decision that a peer returns, with its draws counted from outside."""
    box = BlackBox(case, seed, budget, common)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about flat costs and spent budgets: the gap tells
        u = peer(box, **setting)
    if box.draws > budget:
        raise AssertionError(f"{box.draws} draws were made on a budget of {budget}")
    return case.from_unit(u)
