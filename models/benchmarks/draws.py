"""Auto, Classic and four black-box peers on the same cases, starts and budgets.

Run it with `python -m models.benchmarks.draws`. The peers need `pip install ".[bench]"`.
With --budget, every case gets that many draws, and Auto meets three peers made for small budgets.
One of them needs `pip install ".[botorch]"`.
Finished runs are kept in the output folder, and the table and figure show all that are there.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from tqdm import tqdm

from models.benchmarks.cases import CASES
from models.benchmarks.contenders import AT_FULL_BUDGETS, AT_SMALL_BUDGETS, CONTENDERS
from models.benchmarks.report import Report
from models.benchmarks.study import MODES, TUNING_SEEDS, Trial, print_failures

SHARES = (0.1, 0.3, 1.0)  # of a case's budget, along the figure's axis
PANELS = 6
LEAST_BUDGET = 10
QUICK_CASE, QUICK_BUDGET = "tickets", 80


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help=f"by default, all of: {', '.join(CASES)}")
    add("--budget", type=int, help="draws for every case, against the small-budget peers")
    add("--methods", nargs="*", choices=CONTENDERS, help="those to run")
    add("--modes", nargs="+", choices=MODES, help="the first is plotted")
    add("--seeds", type=int, default=10, help="scored runs of each method (default 10)")
    add("--output", type=Path, default=Path("output/draws"), help="default: output/draws")
    add("--redo", action="store_true", help="forget the kept runs of these methods and cases")
    add("--no-figure", action="store_true", help="skip the figure and its smaller budgets")
    add("--jobs", type=int, default=1, help="processes to use")
    add("--quick", action="store_true", help="check that it runs: one seed, a tiny budget")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}. Choose from {', '.join(CASES)}.")
    if min(options.seeds, options.jobs) < 1:
        parser.error("--seeds and --jobs must be at least 1.")
    if options.budget is not None and options.budget < LEAST_BUDGET:
        parser.error(f"--budget must be at least {LEAST_BUDGET}.")
    options.compared = AT_SMALL_BUDGETS if options.budget else AT_FULL_BUDGETS
    if options.methods is None:
        options.methods = options.compared
    if others := [method for method in options.methods if method not in options.compared]:
        parser.error(f"{others[0]} runs only {'without' if options.budget else 'with'} --budget.")
    # The small-budget peers cannot use common draws, so by default Auto does not either.
    options.modes = options.modes or (MODES[:1] if options.budget else MODES)
    if options.quick:
        options.seeds, options.output = 1, options.output / "quick"
    options.cases = options.cases or ([QUICK_CASE] if options.quick else list(CASES))
    return options


def complete(trials: list[Trial], options: argparse.Namespace) -> None:
    trials = list({trial.path: trial for trial in trials}.values())
    for trial in trials if options.redo else ():
        trial.path.unlink(missing_ok=True)
    tuning_seeds = TUNING_SEEDS[:1] if options.quick else TUNING_SEEDS
    work = partial(Trial.complete, seeds=options.seeds, tuning_seeds=tuning_seeds)
    with ProcessPoolExecutor(options.jobs) if options.jobs > 1 else nullcontext() as pool:
        finished = pool.map(work, trials) if pool else map(work, trials)
        list(tqdm(finished, total=len(trials), unit="trial", disable=None))
    for trial in trials:
        print_failures(trial.path)


def installed(methods: list[str]) -> list[str]:
    """The methods that can run. Prints how to get each of the others."""
    for contender in (CONTENDERS[method] for method in methods):
        if not contender.installed:
            remedy = f'pip install ".[{contender.extra}]"'
            print(f"Not run: {contender.label}. Use {remedy}.", file=sys.stderr)
    return [method for method in methods if CONTENDERS[method].installed]


def budget_for(case: str, options: argparse.Namespace) -> int:
    return options.budget or (QUICK_BUDGET if options.quick else CASES[case]().budget)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    methods = installed(options.methods)
    budgets = {case: budget_for(case, options) for case in options.cases}
    shares = SHARES[-1:] if options.quick else SHARES
    plotted = [] if options.no_figure or options.budget else options.cases[:PANELS]
    curves = {case: [round(share * budgets[case]) for share in shares] for case in plotted}
    wanted = [(case, mode, budget) for case, budget in budgets.items() for mode in options.modes]
    wanted += [(case, options.modes[0], step) for case, steps in curves.items() for step in steps]
    complete([Trial(m, *run, options.output) for run in wanted for m in methods], options)

    report = Report(options.output, options.seeds, options.compared)
    tables = "\n\n".join(report.table(budgets, mode) for mode in options.modes)
    print(tables)
    options.output.mkdir(parents=True, exist_ok=True)
    name = f"draws-{options.budget}.md" if options.budget else "draws.md"
    (options.output / name).write_text(tables + "\n", encoding="utf-8")
    if curves:
        report.figure(curves, options.modes[0]).savefig(options.output / "draws.png", dpi=110)
        print(f"\nThe figure is {options.output / 'draws.png'}", file=sys.stderr)


if __name__ == "__main__":
    main()
