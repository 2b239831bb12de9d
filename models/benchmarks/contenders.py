"""The methods that are compared, each with the settings that it is tuned over."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np

import als_cvx as als
from models.benchmarks import peers
from models.benchmarks.cases import Case, Model
from models.benchmarks.cases.base import Array
from models.benchmarks.surrogates import bayesian, quadratic, thompson

Setting = dict[str, Any]
CLASSIC_ITERATIONS, CLASSIC_SCENARIOS = 50, 16


@dataclass(frozen=True)
class Contender:
    label: str
    run: Callable[..., Array]  # (case, seed, budget, common, **setting) -> decision
    settings: list[Setting]
    needs: str = "als_cvx"  # a module
    uses_common_draws: bool = True
    extra: str = "bench"  # the optional dependencies that hold the module

    @property
    def installed(self) -> bool:
        return find_spec(self.needs) is not None


def grid(**values: tuple[Any, ...]) -> list[Setting]:
    return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]


def auto(case: Case, seed: int, budget: int, common: bool) -> Array:
    return case.solve(seed, budget=budget, common=common)


def classic(
    case: Case,
    seed: int,
    budget: int,
    common: bool,
    alpha: float,
    bandwidth: float,
    noise: Literal["constant", "varying"],
) -> Array:
    """The paper's method, with α growing like a square root.

    So that one grid serves all cases, `bandwidth` is a share of each range, and `alpha` is in
    units of a typical start's excess cost over the squared range.
    """
    model = Model(case, common)
    ranges, inputs = case.window[1] - case.window[0], model.variables[0].size
    excess = np.median([case.true(case.start(1000 + k)) for k in range(5)]) - case.best
    rows = max(budget // CLASSIC_ITERATIONS, 4 * (inputs + 1))
    scenarios = min(rows // 4, CLASSIC_SCENARIOS)
    method = als.Classic(
        alpha=als.Power(float(alpha * excess / np.mean(ranges**2)), 0.5),
        scenarios=scenarios,
        samples=rows - scenarios,
        estimator=als.LocalLinear(bandwidth * ranges[:inputs]),
        noise=noise,
    )
    return model.solve(seed, budget=budget, method=method)


PEERS = {
    "spsa": Contender(
        "SPSA",
        partial(peers.run, peers.spsa),
        grid(first_step=(0.003, 0.01, 0.03, 0.1), probe=(0.03, 0.1, 0.25)),
    ),
    "cma": Contender(
        "CMA-ES", partial(peers.run, peers.cma_es), grid(generations=(30, 100, 300)), "cma"
    ),
    "bobyqa": Contender(
        "Py-BOBYQA", partial(peers.run, peers.bobyqa), grid(calls=(60, 200)), "pybobyqa"
    ),
    "astro": Contender("ASTRO-DF", partial(peers.run, peers.astro_df), [{}], "simopt"),
}
SURROGATE_PEERS = {
    "botorch": Contender(
        "BoTorch",
        partial(peers.run, bayesian.solve),
        [{}],
        "botorch",
        uses_common_draws=False,
        extra="botorch",
    ),
    "thompson": Contender(
        "Outcome GP", partial(peers.run, thompson.solve), [{}], uses_common_draws=False
    ),
    "quadratic": Contender(
        "Quadratic", partial(peers.run, quadratic.solve), [{}], uses_common_draws=False
    ),
}
CONTENDERS = {
    "auto": Contender("Auto", auto, [{}]),
    "classic": Contender(
        "Classic",
        classic,
        grid(alpha=(1, 5, 25), bandwidth=(0.08, 0.25), noise=("constant", "varying")),
        uses_common_draws=False,
    ),
    **PEERS,
    **SURROGATE_PEERS,
}
AT_FULL_BUDGETS = ("auto", "classic", *PEERS)
AT_SMALL_BUDGETS = ("auto", *SURROGATE_PEERS)
