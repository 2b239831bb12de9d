"""The calls into simoptlib, which is optional and so imported on first use."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from models.benchmarks.cases.base import Array

BOX_SOLVERS = ("astrodf", "neldmd", "strong", "spsa", "adam", "aloe", "rndsrch")
CONSTRAINED_SOLVERS = ("rndsrch", "fcsa")
FIRST_STREAM = 3  # SimOpt's experiments keep the streams before it for other uses
SOLVER_STREAMS = 3


def _load(module: str) -> Any:
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, sooner
    return import_module(module)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hides the solvers' warnings about flat costs and singular fits: the gap tells."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def new_problem(name: str, **factors: Any) -> Any:
    return _load("simopt.directory").problem_directory[name](fixed_factors=factors)


def replicate(problem: Any, X: Array, rng: np.random.Generator) -> list[Any]:
    """SimOpt's result of one replication at each row. Equal states of `rng` give equal noise."""
    generator = _load("mrg32k3a.mrg32k3a").MRG32k3a
    seeds = rng.integers(1, 2**31, (len(X), problem.model.n_rngs, 6))
    results = []
    for x, states in zip(map(tuple, X.tolist()), seeds.tolist(), strict=True):
        streams = [generator(tuple(state)) for state in states]
        problem.model.factors.update(problem.vector_to_factor_dict(x))
        problem.model.before_replicate(streams)
        problem.before_replicate(streams)
        results.append(problem.replicate(x))
    return results


def _cheapest_feasible(iterates: list[Any], tolerance: float) -> list[Any]:
    """FCSA's iterates that seemed feasible, with the cheapest last.

    In simoptlib 1.2.4, FCSA's own choice has the wrong sign, and so never leaves a feasible start.
    """
    feasible = [each for each in iterates if max(each.stoch_constraints_mean) <= tolerance]
    return sorted(feasible, key=lambda each: each.objectives_mean[0], reverse=True)


def solve(solver_name: str, name: str, seed: int, budget: int, common: bool) -> Array:
    """A solver's last recommendation, at its defaults and on the streams that SimOpt gives it."""
    problem = new_problem(name, budget=budget)
    solver_class = _load("simopt.directory").solver_directory[solver_name.upper()]
    factors = {"crn_across_solns": common}
    if solver_name == "fcsa":
        factors["report_all_solns"] = True
    solver = solver_class(fixed_factors=factors)
    generator, count = _load("mrg32k3a.mrg32k3a").MRG32k3a, problem.model.n_rngs
    streams = [
        generator(s_ss_sss_index=[FIRST_STREAM + seed, index, 0])
        for index in range(count + SOLVER_STREAMS)
    ]
    solver.solution_progenitor_rngs = streams[:count]
    solver.attach_rngs(streams[count:])
    recommended = solver.recommended_solns  # the run fills this list
    with _quiet():
        solver.run(problem)
    if solver_name == "fcsa":
        recommended = _cheapest_feasible(recommended, solver.factors["tolerance"])
    x = recommended[-1].x if recommended else problem.factors["initial_solution"]
    return np.clip(np.array(x, float), problem.lower_bounds, problem.upper_bounds)
