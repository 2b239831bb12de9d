"""What a run gives up while it lasts: the true cost of all its draws, above the best decision's.

Run it with `python -m models.benchmarks.regret`. Both peers use Auto's own posterior and steps,
so that the methods differ only in where they draw.
"""

import argparse
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from scipy import stats

import als_cvx as als
from als_cvx.methods.auto import path
from als_cvx.methods.auto.acquisition import Acquisition, Question
from als_cvx.methods.interface import Request
from models.benchmarks.cases import FURTHER, HELD_OUT, STANDARD, Case, Model
from models.benchmarks.cases.base import Array

MOST_DECISIONS = 5
EXPLORED_SHARE = 0.2


class Shops(Case):
    """The model of the guide to live experiments, with wider bounds. It starts in the middle."""

    lower, upper, budget = np.array([3.0]), np.array([13.0]), 400

    def simulate(self, X: Array, rng: np.random.Generator) -> Array:
        return 20 - 1.5 * X + rng.standard_normal(X.shape)

    def cost(self, X: Array, demand: Array) -> Array:
        return -((X - 2) * demand)[:, 0]

    def true(self, x: Array) -> float:
        return float(-(x[0] - 2) * (20 - 1.5 * x[0]))

    def start(self, seed: int) -> Array:
        return (self.lower + self.upper) / 2

    def express(self, model: Model) -> cp.Expression:
        return als.E(-(model.variable("price") - 2) @ model.uncertain(1))


CASES: dict[str, Callable[[], Case]] = {"shops": Shops, **STANDARD, **FURTHER, **HELD_OUT}


def drawn_by_auto(case: Case, seed: int, budget: int, aim: Any) -> tuple[Array, Array]:
    """The whole decision at each draw, and the answer."""
    model = Model(case)
    model.place(case.start(seed))
    run = model.problem.start(budget=budget, seed=seed, method=als.Auto(aim=aim))
    tried = []
    while not run.done:
        batch = run.ask()
        tried.append(np.hstack([batch[variable] for variable in model.variables]))
        run.tell(batch)
    run.finish()
    return np.vstack(tried), np.concatenate([variable.value for variable in model.variables])


def total(case: Case, seed: int, budget: int) -> Array:
    return drawn_by_auto(case, seed, budget, "total")[0]


def final(case: Case, seed: int, budget: int) -> Array:
    return drawn_by_auto(case, seed, budget, "final")[0]


def commit(case: Case, seed: int, budget: int) -> Array:
    """Seeks the best answer with a fifth of the draws, and keeps to it for the rest."""
    tried, answer = drawn_by_auto(case, seed, int(EXPLORED_SHARE * budget), "final")
    return np.vstack([tried, np.tile(answer, (budget - len(tried), 1))])


def thompson(case: Case, seed: int, budget: int) -> Array:
    """The batches of `total`, with each draw at the best decision of a posterior sample."""

    def at_rivals(question: Question, acquisition: Acquisition) -> Request:
        rivals = question.last.task.space.project(question.plausible[1:])
        return Request(np.resize(rivals, (question.rows, rivals.shape[1])))

    with patch.object(path, "design", at_rivals):
        return total(case, seed, budget)


METHODS = {"total": total, "final": final, "commit": commit, "thompson": thompson}


def given_up(case: Case, tried: Array) -> float:
    """The mean over the draws of the true cost, less the best."""
    decisions, counts = np.unique(case.check(tried), axis=0, return_counts=True)
    return float(np.average([case.true(x) for x in decisions], weights=counts) - case.best)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all with up to five decisions")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--budget", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    names = options.cases or [n for n in CASES if len(CASES[n]().lower) <= MOST_DECISIONS]

    print(f"{'given up a draw':16}{'best cost':>10}", *(f"{m:>9}" for m in options.methods))
    table = []
    for name in names:
        case, row = CASES[name](), []
        for method in options.methods:
            runs = (METHODS[method](case, seed, options.budget) for seed in range(options.seeds))
            row.append(np.mean([given_up(case, tried) for tried in runs]))
        table.append(row)
        print(f"{name:16}{case.best:10.4g}", *(f"{one:9.3g}" for one in row), flush=True)
    ratios = stats.gmean(np.array(table) / np.array(table)[:, :1])
    print(f"{'geometric mean ratio':26}", *(f"{one:9.2f}" for one in ratios))


if __name__ == "__main__":
    main()
