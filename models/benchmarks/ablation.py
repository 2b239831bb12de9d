"""What each part of Auto is worth: how the gaps change when it is left out, on paired seeds.

Run it with `python -m models.benchmarks.ablation`. Each part is switched off by patching the
package, so none of this is an option of the product. Finished cases are kept in a folder.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import stats

from als_cvx.errors import SolveError
from als_cvx.methods.auto.acquisition import Acquisition, Question
from als_cvx.methods.auto.space_filling import space_filling
from als_cvx.methods.interface import Request
from als_cvx.response.forms import polynomial
from als_cvx.response.regression.links import PLAIN
from als_cvx.results.findings import Findings
from als_cvx.results.history import History
from als_cvx.results.result import Result
from models.benchmarks.cases import CASES, Case
from models.benchmarks.cases.base import Array
from models.benchmarks.report import markdown, two_digits
from models.benchmarks.study import load, save

STUDIED = [
    *("pricing", "linear_pricing", "spread", "spam", "tickets", "offers", "floods", "reactor"),
    *("bakery", "spares", "queues", "launch", "campaign", "kiosk", "channels", "alignment"),
    *("tolls", "dosing", "fishery", "maize"),
]
BUDGETS = (100, 40, 300)  # the seeds take them in turn
NEVER = 1e-300  # a prior chance that no evidence overcomes
LEAST_GAP = 1e-5
WHOLE = "nothing"  # that is left out


@dataclass(frozen=True)
class Part:
    """`patches` leave it out. `acts` names a function, and tells from a call if the part had a say.

    A run in which it had none is the same without it, and is not made again.
    """

    patches: dict[str, Any]
    acts: dict[str, Callable[..., Any]] = field(default_factory=dict)


def _evenly(question: Question, acquisition: Acquisition) -> Request:
    """Stands in for the design, and fills the trust region instead."""
    here = question.plausible[0]
    radius = np.abs(question.box - here).max(axis=0)
    return space_filling(question.last.task, here, radius, question.rows)


def _no_report(findings: Findings, status: str, draws: int) -> Result:
    """The interval would take a quarter of the time, and has no say in the gap."""
    return Result(np.nan, (-np.inf, np.inf), status, draws, History())


def _nothing(*arguments: Any) -> None:
    return None


def _is_something(result: Any, *arguments: Any) -> bool:
    return result is not None


def _forms_with(wanted: Callable[[polynomial.Polynomial], bool]) -> Part:
    """The others stay for outcomes that nothing else suits, such as a yes or no."""
    forms = [one if wanted(one) else replace(one, chance=NEVER) for one in polynomial.FORMS]
    return Part({"response.forms.FORMS": forms})


COUNTS, STARTS = "methods.auto.path.refine_counts", "methods.auto.method.further_starts"
BIAS, SHAPE = "methods.auto.path.Path._is_biased", "methods.auto.round.shape_correction"
FOLLOW = "methods.auto.trust_region.TrustRegion.after_design"
PARTS = {
    "design": Part({"methods.auto.path.design": _evenly}),
    "links": _forms_with(lambda form: form.link == PLAIN),
    "log-decision": _forms_with(lambda form: form.basis == 0),
    "tied-spread": Part({"response.spread.POWER_CHANCES": np.array([1, NEVER, NEVER])}),
    "pooling": Part({"response.regression.prior.PRIOR_COUNT": 1e9}),
    "remainder": Part(
        {"response.noise.REMAINDER_PENALTY": np.inf},
        {"response.regression.laplace.likeliest_remainder": lambda found, *_: found.any()},
    ),
    "checks": Part(
        {"methods.auto.acquisition.CHECK_SHARE": 0, "methods.auto.acquisition.INCUMBENT_SHARE": 0}
    ),
    "caution": Part({"methods.auto.round.Round.choose": _nothing}),
    "pool": Part({"methods.auto.pool.SMALLEST_POOL": 0, "methods.auto.pool.LARGEST_POOL": 0}),
    "shrinking": Part(
        {FOLLOW: lambda region, *_, **__: region},
        {FOLLOW: lambda after, before, *_: (after.radius != before.radius).any()},
    ),
    "bias-test": Part({BIAS: _nothing}, {BIAS: lambda is_biased, *_: is_biased}),
    "shape": Part({SHAPE: _nothing}, {SHAPE: _is_something}),
    "counts": Part({COUNTS: _nothing}, {COUNTS: lambda _, now: now.belief.has_counts}),
    "starts": Part(
        {"methods.auto.multistart.RUGGED": np.inf},
        {"methods.auto.multistart._trial": lambda *_: True},
    ),
}


@cache
def _case(name: str) -> Case:
    return CASES[name]()


def run(part: str, name: str, seed: int, budget: int) -> dict[str, Any]:
    """One solve's gap and seconds, and with nothing left out the parts that had a say."""
    acted = set()

    def watched(label: str, function: Callable[..., Any], acts: Callable[..., Any]) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            if acts(result := function(*arguments, **options), *arguments):
                acted.add(label)
            return result

        return call

    patches = {"runs.run.assess": _no_report} | ({} if part == WHOLE else PARTS[part].patches)
    for label, one in PARTS.items() if part == WHOLE else ():
        for target, acts in one.acts.items():
            patches[target] = watched(label, resolve_name(f"als_cvx.{target}"), acts)
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for target, value in patches.items():
            stack.enter_context(patch(f"als_cvx.{target}", value))
        case, began = _case(name), time.process_time()
        found = case.start(seed)  # where a failure would leave its user
        with suppress(SolveError):
            found = case.solve(seed, budget=budget)
        seconds = time.process_time() - began
    return {"gap": case.gap(found, case.start(seed)), "seconds": seconds, "acted": sorted(acted)}


def gaps(folder: Path, budgets: list[int], seeds: int, part: str, name: str) -> list[float]:
    """Makes the runs that are not on disk yet. Those with nothing left out must come first."""
    path = folder / part / f"{name}.json"
    record, whole, found = load(path), load(folder / WHOLE / path.name)["runs"], []
    for seed in range(seeds):
        budget = budgets[seed % len(budgets)]
        if (key := f"{seed} at {budget}") not in record["runs"]:
            idle = part != WHOLE and PARTS[part].acts and part not in whole[key]["acted"]
            record["runs"][key] = whole[key] if idle else run(part, name, seed, budget)
            save(path, record)
        found.append(record["runs"][key]["gap"])
    return found


def row(part: str, found: Array, whole: Array, names: list[str]) -> list[str]:
    """`found` and `whole` are cases × seeds."""
    logs = np.log(found / whole)
    by_case = np.exp(logs.mean(axis=1))
    change = f"{np.exp(logs.mean()):.2f} ± {np.expm1(stats.sem(logs, axis=None)):.0%}"
    most = f"`{names[by_case.argmax()]}`, {two_digits(by_case.max())}"
    sizes = [two_digits(f(found)) for f in (np.median, np.mean, np.max)]
    paired = ["", "", ""] if part == WHOLE else [str(np.count_nonzero(logs)), change, most]
    return [part, *sizes, str((found > 1).sum()), *paired]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, metavar="case", default=STUDIED)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--folder", type=Path, default=Path("output/ablation"))
    options = parser.parse_args(arguments)
    sizes = ["Median gap", "Mean", "Worst", "Worse than the start"]
    print(markdown(["Left out", *sizes, "Runs changed", "Gap grows by", "Most on"], []))
    with ProcessPoolExecutor(options.jobs) as pool:
        for part in [WHOLE, *options.parts]:
            of_case = partial(gaps, options.folder, options.budgets, options.seeds, part)
            found = np.maximum(list(pool.map(of_case, options.cases)), LEAST_GAP)
            if part == WHOLE:
                whole = found
            print(f"| {' | '.join(row(part, found, whole, options.cases))} |", flush=True)


if __name__ == "__main__":
    main()
