"""Time and memory, each figure beside its target.

Run it with `python -m models.benchmarks.speed`, on Linux or macOS. Every measurement has a
fresh process with one BLAS thread. Times are CPU times, but for the sleeping simulator's.
"""

import argparse
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

from models.benchmarks import workloads

T = TypeVar("T")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    detail: str = ""
    least: float | None = None
    most: float | None = None

    def row(self, judged: bool) -> str:
        target, met = "", True
        if self.least is not None:
            target, met = f"≥ {self.least:g}{self.unit}", self.value >= self.least
        elif self.most is not None:
            target, met = f"≤ {self.most:g}{self.unit}", self.value <= self.most
        verdict = ("yes" if met else "**no**") if target and judged else ""
        cells = [self.name, f"{self.value:.3g}{self.unit}", target, verdict, self.detail]
        return "| " + " | ".join(cells) + " |"


def apart(quick: bool, work: Callable[..., T], *arguments: Any) -> T:
    """Runs `work` in a new process. A quick one shares its imports, and so understates memory."""
    context = multiprocessing.get_context("forkserver") if quick else None
    if context:
        context.set_forkserver_preload([workloads.__name__])
    with (
        mock.patch.dict(os.environ, ONE_THREAD),
        ProcessPoolExecutor(1, context or multiprocessing.get_context("spawn")) as child,
    ):
        return child.submit(work, *arguments).result()


def ratio(name: str, above: float, below: float, unit: str, **target: float) -> Figure:
    value = above / below if below else float("nan")
    return Figure(name, value, "×", f"{above:.3g} {unit} against {below:.3g} {unit}", **target)


def iteration(quick: bool) -> Iterator[Figure]:
    took = {k: 1000 * v for k, v in apart(quick, workloads.iteration, 2 if quick else 60).items()}
    cached = took["cached"]
    name = "Facility 10 × 5 × 5: rebuilding in cvxpy, over a whole iteration"
    yield ratio(name, took["by scenario"], cached, "ms", least=3)
    yield ratio("The same, rebuilt with its scenarios in one matrix", took["stacked"], cached, "ms")


def report(quick: bool) -> Iterator[Figure]:
    count = 2 if quick else 200
    solving, printing = apart(quick, workloads.report, count)
    yield Figure(f"Facility 10 × 5 × 5: {count} iterations and the interval", solving, " s")
    yield Figure("Its ranges and notes, when they are first read", printing, " s")


def size(quick: bool) -> Iterator[Figure]:
    sizes = {(4, 2, 3): 0.5} if quick else {(50, 10, 10): 0.5, (100, 20, 10): 1.5}
    for shape, most in sizes.items():
        for noise in ("constant", "varying"):
            used = apart(quick, workloads.facility, *shape, 2, noise)
            name = f"Facility {' × '.join(map(str, shape))}, {noise} spread: peak memory"
            yield Figure(name, used.peak, " GB", f"2 iterations in {used.seconds:.3g} s", most=most)


def scenarios(quick: bool) -> Iterator[Figure]:
    count, steps = (2, 1) if quick else (50, 10)
    few, many = (
        apart(quick, workloads.facility, 10, 5, m, steps, "constant") for m in (count, 10 * count)
    )
    name = f"Facility 10 × 5, {10 * count} scenarios over {count}"
    yield ratio(f"{name}: time", many.seconds, few.seconds, "s", most=15)
    yield ratio(f"{name}: added memory", 1000 * many.growth, 1000 * few.growth, "MB", most=15)


def budget(quick: bool) -> Iterator[Figure]:
    budgets = (30, 300) if quick else (2000, 20_000, 200_000)
    took = {draws: apart(quick, workloads.auto, draws).seconds for draws in budgets}
    for draws in budgets[:-1]:
        name = f"Auto on pricing, {10 * draws:,} draws over {draws:,}: time"
        yield ratio(name, took[10 * draws], took[draws], "s", most=12)


def readme(quick: bool) -> Iterator[Figure]:
    used = apart(quick, workloads.first_solve, 50 if quick else None)
    yield Figure("A default solve of the README's model", used.seconds, " s", most=3)


def prices(quick: bool) -> Iterator[Figure]:
    count, draws = (3, 20) if quick else (200, 5000)
    used = apart(quick, workloads.many_prices, count, draws)
    name = f"Auto on {count} prices with {draws:,} draws"
    yield Figure(name, used.seconds, " s", f"a peak of {used.peak:.2g} GB", most=120)


def log(quick: bool) -> Iterator[Figure]:
    counts = (30, 300) if quick else (100_000, 1_000_000)
    used = {"arrays": [apart(quick, workloads.log_from_arrays, rows) for rows in counts], "CSV": []}
    with tempfile.TemporaryDirectory() as folder:
        for rows in counts:
            workloads.write_log(rows, path := Path(folder, "log.csv"))
            used["CSV"].append(apart(quick, workloads.log_from_file, path))
    for form, (few, many) in used.items():
        name = f"Pricing from {form}, {counts[1]:,} rows"
        yield ratio(f"{name} over {counts[0]:,}: time", many.seconds, few.seconds, "s", most=15)
        yield Figure(f"{name}: peak memory", many.peak, " GB", most=1)


def workers(quick: bool) -> Iterator[Figure]:
    draws, count = (20, 2) if quick else (2000, 8)
    alone = apart(quick, workloads.slow_solve, draws, 1, False)
    for kind in ("threads",) if quick else ("threads", "processes"):
        shared = apart(quick, workloads.slow_solve, draws, count, kind == "processes")
        name = f"{draws:,} draws of 20 ms: one worker over {count} {kind}"
        yield ratio(name, alone, shared, "s", least=5)


SECTIONS = {
    f.__name__: f
    for f in (iteration, report, size, scenarios, budget, readme, prices, log, workers)
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default, all of: {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="check that it runs, at tiny sizes")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    print("| Figure | Measured | Target | Met | From |\n| --- | --: | --: | --- | --- |")
    for name in options.sections or SECTIONS:
        for figure in SECTIONS[name](options.quick):
            print(figure.row(judged=not options.quick), flush=True)


if __name__ == "__main__":
    main()
