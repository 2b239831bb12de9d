"""What each part of Auto is worth: how much the gap grows when it is left out.

Run it with `python -m models.benchmarks.ablation`. Each part is switched off by patching the
package's own constants, so none of this is an option of the product.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import stats

from als_cvx.methods.auto.space_filling import space_filling
from als_cvx.methods.interface import Request
from als_cvx.task.interface import Task
from models.benchmarks.cases import CASES
from models.benchmarks.cases.base import Array

NEVER = 1e-300  # a prior chance that no evidence overcomes
LEAST_GAP = 1e-7


def _evenly(task: Task, *others: Any) -> Request:
    """Stands in for the design, and fills the trust region instead."""
    plausible, box, rows = others[-3:]
    radius = np.abs(box - plausible[0]).max(axis=0)
    return space_filling(task, plausible[0], radius, rows)


PARTS: dict[str, dict[str, Any]] = {
    "links": {"posterior.forms.LINK_CHANCES": (1, NEVER, NEVER)},
    "log-decision": {"posterior.forms.BASIS_CHANCES": (1, NEVER)},
    "tied-spread": {"posterior.spread.TIE_CHANCES": np.array([1, NEVER, NEVER])},
    "pooling": {"posterior.prior.PRIOR_COUNT": 1e9},
    "remainder": {"posterior.noise.REMAINDER_PENALTY": np.inf},
    "design": {"methods.auto.optimal_design.informative": _evenly},
    "bias-test": {
        "methods.auto.path.BIAS_THRESHOLD": np.inf,
        "methods.auto.optimal_design.CHECK_SHARE": 0,
    },
    "caution": {"methods.auto.round.CAUTION": 0},
    "shape": {"methods.auto.shape.LEAST_ROWS": np.inf},
    "starts": {"methods.auto.multistart.RUGGED": np.inf},
}


def gaps(part: str | None, name: str, budget: int | None, seeds: int) -> Array:
    case = CASES[name]()
    with ExitStack() as stack:
        for target, value in ({} if part is None else PARTS[part]).items():
            stack.enter_context(patch(f"als_cvx.{target}", value))
        found = [case.gap(case.solve(s, budget=budget), case.start(s)) for s in range(seeds)]
    return np.maximum(found, LEAST_GAP)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES, metavar="case")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--budget", type=int, help="by default, each case's own")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    options = parser.parse_args(arguments)
    with ProcessPoolExecutor(options.jobs) as pool:
        runs = {
            (part, name): pool.submit(gaps, part, name, options.budget, options.seeds)
            for part, name in product([None, *options.parts], options.cases)
        }
        whole = np.array([runs[None, name].result() for name in options.cases])
        print(f"{'left out':14} {'gap grows by':>12} {'error':>6}  most on")
        for part in options.parts:
            ratios = np.array([runs[part, name].result() for name in options.cases]) / whole
            by_case = stats.gmean(ratios, axis=1)
            error = np.expm1(stats.sem(np.log(ratios), axis=None))
            most = f"{options.cases[by_case.argmax()]}, {by_case.max():.2g}"
            print(f"{part:14} {stats.gmean(by_case):12.2f} {error:6.0%}  {most}", flush=True)


if __name__ == "__main__":
    main()
