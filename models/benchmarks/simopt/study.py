"""Runs one method on one of SimOpt's problems, and keeps each run's score on disk."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import als_cvx as als
from models.benchmarks.simopt import library, tpe
from models.benchmarks.simopt.task import Model, Score, Task
from models.benchmarks.study import load, save

FAILURES = (als.ALSError, np.linalg.LinAlgError, ArithmeticError)


def end_values(task: Task, folder: Path) -> tuple[float, float]:
    """The objective at the start and at the best known decision, which bound a gap's scale."""
    path = folder / "ends" / f"{task.name}.json"
    if not path.exists():
        save(path, {"start": task.score(task.start).value, "best": task.score(task.best).value})
    ends = json.loads(path.read_text())
    return ends["start"], ends["best"]


@dataclass(frozen=True)
class Trial:
    """A method on a task, with one kind of draws."""

    method: str
    task: Task
    mode: str
    folder: Path

    @property
    def path(self) -> Path:
        return self.folder / self.method / f"{self.task.name}-{self.mode}-{self.task.budget}.json"

    def record(self) -> dict[str, Any]:
        """The `runs` by seed, as far as they have been made."""
        return load(self.path)

    def scores(self, seeds: int) -> list[Score] | None:
        """The scores of the first `seeds` runs, or None if one has yet to be made."""
        runs = [self.record()["runs"].get(str(seed)) for seed in range(seeds)]
        return None if None in runs else [Score(run["value"], run["excess"]) for run in runs]

    def complete(self, seeds: int) -> None:
        """Makes the runs that are not on disk yet."""
        record = self.record()
        for seed in range(seeds):
            if str(seed) not in record["runs"]:
                record["runs"][str(seed)] = self.attempt(seed)
                save(self.path, record)

    def attempt(self, seed: int) -> dict[str, Any]:
        task, common = self.task, self.mode == "common"
        run: dict[str, Any] = {"decision": task.start}  # where a failure would leave its user
        began = time.process_time()
        try:
            if self.method == "auto":
                x = Model(task, common).solve(seed, task.budget)
            elif self.method == "optuna":
                x = tpe.solve(task, seed, common)
            else:  # random search tries fractions on RMITD-1 and IRONORE-1
                x = task.rounded(library.solve(self.method, task.name, seed, task.budget, common))
            run["decision"] = tuple(x.tolist())
        except FAILURES as error:
            run["error"] = str(error)
        run["seconds"] = time.process_time() - began
        return run | task.score(run["decision"])._asdict()
