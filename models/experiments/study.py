"""What the experiments share: options, parallel jobs, grid search, and writing the results."""

import argparse
import json
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import als_cvx as als

FIRST_PILOT = 1_000_000  # grid search uses seeds that no reported run does
Model = tuple[als.Problem, *tuple[cp.Variable, ...]]


def count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number of at least 1, not {text!r}")
    return int(text)


def command_line(description: str | None, replications: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run that shows it works")
    parser.add_argument("--replications", type=count, help=f"default {replications}, as the paper")
    parser.add_argument("--workers", type=count, default=os.cpu_count(), help="default: all cores")
    parser.add_argument("--out", type=Path, default="output", help="a folder (default: output)")
    parser.set_defaults(full_replications=replications)
    return parser


class Study:
    """One run of one experiment."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.quick, self.workers = name, options.quick, options.workers
        self.seeds = range(options.replications or (2 if self.quick else options.full_replications))
        self.folder: Path = options.out
        self.folder.mkdir(parents=True, exist_ok=True)  # fails now rather than after the work

    def map(self, label: str, job: Callable[..., Any], cases: Iterable[Sequence[Any]]) -> list[Any]:
        """`job(*case)` for each case, in order."""
        calls = [delayed(job)(*case) for case in cases]
        results = Parallel(self.workers, return_as="generator")(calls)
        return list(tqdm(results, desc=f"{self.name}: {label}", total=len(calls)))

    def replicate(
        self,
        label: str,
        job: Callable[..., Any],
        settings: Sequence[Sequence[Any]],
        seeds: Sequence[int] | None = None,
    ) -> np.ndarray:
        """`job(*setting, seed)`, with an axis for the settings and one for the seeds."""
        seeds = self.seeds if seeds is None else seeds
        results = np.array(self.map(label, job, [(*s, seed) for s in settings for seed in seeds]))
        return results.reshape(len(settings), len(seeds), *results.shape[1:])

    def grid_search(
        self, label: str, job: Callable[..., Any], grid: Sequence[Sequence[Any]], pilots: int
    ) -> tuple[int, list[float]]:
        """Where in `grid` the last value of `job` has its least median, and all the medians."""
        seeds = range(FIRST_PILOT, FIRST_PILOT + (1 if self.quick else pilots))
        ends = self.replicate(f"tuning {label}", job, grid, seeds).reshape(
            len(grid), len(seeds), -1
        )
        scores = np.median(ends[..., -1], axis=1)
        return int(scores.argmin()), scores.tolist()

    def write(self, figure: Figure, numbers: dict[str, Any], table: list[list[Any]]) -> None:
        """Saves the figure, all the numbers as JSON, and the main ones as a table."""
        stem = self.folder / self.name
        numbers = {"replications": len(self.seeds), "quick": self.quick} | numbers
        text = json.dumps(numbers, indent=1, default=lambda value: value.tolist())
        stem.with_suffix(".json").write_text(text + "\n", encoding="utf-8")
        rows = [table[0], ["---"] * len(table[0]), *table[1:]]
        text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
        stem.with_suffix(".md").write_text(text, encoding="utf-8")
        figure.savefig(stem.with_suffix(".png"), dpi=90)
        print(f"{text}\nWrote {stem}.png, .json and .md, from {len(self.seeds)} replications.")


class _Finished(Exception):
    """Ends a solve at its last iterate. The experiments know the truth, and need no report."""


def iterates(model: Model, start: np.ndarray, method: als.Classic, seed: int) -> np.ndarray:
    """The start and then each iterate, with the model's variables flattened and side by side."""
    problem, *variables = model
    path = [start]
    ends = np.cumsum([variable.size for variable in variables])
    for variable, value in zip(variables, np.split(start, ends[:-1]), strict=True):
        variable.value = value.reshape(variable.shape, order="F")

    def record(entry: dict[str, Any]) -> None:
        path.append(np.concatenate([np.ravel(entry[v.name()], order="F") for v in variables]))
        if len(path) - 1 == method.iterations:
            raise _Finished

    with suppress(_Finished):
        problem.solve(seed=seed, method=method, callback=record)
    return np.array(path)


def quartiles(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The first quartile, the median and the third quartile, along a new first axis."""
    return np.quantile(values, [0.25, 0.5, 0.75], axis=axis)


def summary(values: np.ndarray, style: str = ".3g") -> str:
    low, middle, high = quartiles(values)
    return f"{middle:{style}} ({low:{style}} to {high:{style}})"


def band(axes: Any, x: Any, values: np.ndarray, label: str, **style: Any) -> None:
    """The median of the rows of `values`, in a band from the first quartile to the third."""
    low, middle, high = quartiles(values)
    (line,) = axes.plot(x, middle, label=label, **style)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
