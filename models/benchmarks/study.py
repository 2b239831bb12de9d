"""Tunes and scores one method on one case, and keeps each run's gap on disk."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import als_cvx as als
from models.benchmarks.cases import CASES
from models.benchmarks.contenders import CONTENDERS, Setting

MODES = ("independent", "common")
TUNING_SEEDS = range(1000, 1005)  # never scored
SOLVED = 1e-7  # a smaller gap is within the error of a case's best value, and counts as this


def tune(
    settings: Sequence[Setting], gap: Callable[[int, Setting], float], seeds: Sequence[int]
) -> Setting:
    """The setting of least geometric mean gap: all run two seeds, and the best third the rest."""
    logs: list[list[float]] = [[] for _ in settings]
    racing = list(range(len(settings)))
    for heat, kept in ((seeds[:2], max(2, len(settings) // 3)), (seeds[2:], 1)):
        for index in racing if len(racing) > 1 else ():
            logs[index] += [np.log(max(gap(seed, settings[index]), SOLVED)) for seed in heat]
        racing = sorted(racing, key=lambda index: sum(logs[index]))[:kept]
    return settings[racing[0]]


def save(path: Path, record: dict[str, Any]) -> None:
    """Writes the file whole or not at all, so that a benchmark can be stopped at any time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(record, indent=1))
    partial.replace(path)


def load(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {"runs": {}}


def print_failures(path: Path) -> None:
    for seed, run in load(path)["runs"].items():
        if "error" in run:
            where = f"{path.parent.name} on {path.stem}, seed {seed}"
            print(f"{where}, failed and counts as a gap of 1: {run['error']}", file=sys.stderr)


@dataclass(frozen=True)
class Trial:
    """A method on a case, with one kind of draws and one budget."""

    method: str
    case: str
    mode: str
    budget: int
    folder: Path

    @property
    def path(self) -> Path:
        mode = self.mode if CONTENDERS[self.method].uses_common_draws else MODES[0]
        return self.folder / self.method / f"{self.case}-{mode}-{self.budget}.json"

    def record(self) -> dict[str, Any]:
        """The tuned `setting`, and `runs` by seed, as far as they have been made."""
        return load(self.path)

    def gaps(self, seeds: int) -> np.ndarray | None:
        """The gaps of the first `seeds` runs, or None if one has yet to be made."""
        runs = [self.record()["runs"].get(str(seed)) for seed in range(seeds)]
        return None if None in runs else np.maximum([run["gap"] for run in runs], SOLVED)

    def complete(self, seeds: int, tuning_seeds: Sequence[int] = TUNING_SEEDS) -> None:
        """Makes the runs that are not on disk yet."""
        contender, case, record = CONTENDERS[self.method], CASES[self.case](), self.record()
        common = self.mode == "common" and contender.uses_common_draws

        def attempt(seed: int, setting: Setting) -> dict[str, Any]:
            began = time.process_time()
            try:
                x = contender.run(case, seed, self.budget, common, **setting)
            except (als.ALSError, np.linalg.LinAlgError) as error:
                return {"gap": 1.0, "error": str(error)}  # its user would stay at the start
            return {"seconds": time.process_time() - began, "gap": case.gap(x, case.start(seed))}

        if "setting" not in record:
            record["setting"] = tune(
                contender.settings, lambda *run: attempt(*run)["gap"], tuning_seeds
            )
        for seed in range(seeds):
            if str(seed) not in record["runs"]:
                record["runs"][str(seed)] = attempt(seed, record["setting"])
                save(self.path, record)
