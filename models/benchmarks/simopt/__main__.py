"""Auto beside SimOpt's solvers and Optuna, on SimOpt's simulators, starts and budgets.

Run it with `python -m models.benchmarks.simopt`, after `pip install ".[bench]"`.
Finished runs are kept in the output folder, and the tables show all that are there.
"""

import argparse
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

from models.benchmarks.simopt.problems import TASKS
from models.benchmarks.simopt.report import LABELS, Report
from models.benchmarks.simopt.study import Trial
from models.benchmarks.study import MODES, print_failures

QUICK_PROBLEM, QUICK_BUDGET, QUICK_REPLICATIONS = "PARAMESTI-1", 100, 200


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m models.benchmarks.simopt", description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", help=f"by default, all of: {', '.join(TASKS)}")
    add("--methods", nargs="*", choices=LABELS, default=list(LABELS), help="those to run")
    add("--modes", nargs="+", choices=MODES, default=list(MODES), help="by default, both")
    add("--seeds", type=int, default=10, help="scored runs of each method (default 10)")
    add("--output", type=Path, default=Path("output/simopt"), help="default: output/simopt")
    add("--redo", action="store_true", help="forget the kept runs of these methods and problems")
    add("--quick", action="store_true", help="check that it runs: one seed, a tiny budget")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.problems if name not in TASKS]:
        parser.error(f"there is no problem {unknown[0]!r}. Choose from {', '.join(TASKS)}.")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1.")
    if find_spec("simopt") is None:
        parser.error('SimOpt is not installed. Use pip install ".[bench]".')
    if options.quick:
        options.seeds, options.output = 1, options.output / "quick"
    options.problems = options.problems or ([QUICK_PROBLEM] if options.quick else list(TASKS))
    takes_optuna = any("optuna" in TASKS[name].solvers for name in options.problems)
    if takes_optuna and "optuna" in options.methods and find_spec("optuna") is None:
        parser.error('Optuna is not installed. Use pip install ".[bench]", or name --methods.')
    return options


def complete(trials: list[Trial], options: argparse.Namespace) -> None:
    for trial in trials if options.redo else ():
        trial.path.unlink(missing_ok=True)
    for trial in tqdm(trials, unit="trial", disable=None):
        trial.complete(options.seeds)
    for trial in trials:
        print_failures(trial.path)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    tasks = [TASKS[name] for name in options.problems]
    if options.quick:
        tasks = [replace(t, budget=QUICK_BUDGET, replications=QUICK_REPLICATIONS) for t in tasks]
    trials = [
        Trial(method, task, mode, options.output)
        for task in tasks
        for mode in options.modes
        for method in options.methods
        if method in ("auto", *task.solvers)
    ]
    complete(trials, options)

    report = Report(options.output, options.seeds)
    tables = "\n\n".join(report.tables(tasks, mode) for mode in options.modes)
    print(tables)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "simopt.md").write_text(tables + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
