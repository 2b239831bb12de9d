"""Optuna's TPE sampler at its defaults. Optuna is optional, and so imported on first use.

TPE takes each trial's mean as exact, so its best trial is often just its luckiest. The last fifth
of the budget therefore compares the best few decisions on fresh replications.
"""

from typing import Any

import numpy as np

from models.benchmarks.cases.base import Array
from models.benchmarks.simopt import library
from models.benchmarks.simopt.task import Score, Task, mean_score

TRIALS = 80
FINALISTS = 5
FINAL_WEIGHT = 4  # a finalist gets the replications of this many trials
SHARES = TRIALS + FINALISTS * FINAL_WEIGHT  # the budget, counted in trials


def solve(task: Task, seed: int, common: bool) -> Array:
    """The finalist that does best on fresh replications. The first trial is SimOpt's start."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    problem, replications = library.new_problem(task.name), task.budget // SHARES
    sign = -problem.minmax[0]

    def estimate(x: tuple[float, ...], count: int, stage: int, index: int) -> Score:
        """With the value as a cost. Common draws are common to the decisions of one stage."""
        rng = np.random.default_rng([seed, stage, 0 if common else index])
        score = mean_score(library.replicate(problem, np.tile(x, (count, 1)), rng))
        return Score(sign * score.value, score.excess)

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial({f"x{j}": value for j, value in enumerate(task.start)})
    tried: dict[tuple[float, ...], list[Score]] = {}
    for index in range(TRIALS):
        trial = study.ask()
        x = _suggest(trial, task, problem)
        score = estimate(x, replications, stage=0, index=index)
        if task.constraint:
            trial.set_constraint("excess", score.excess)
        study.tell(trial, score.value)
        tried.setdefault(x, []).append(score)

    finalists = sorted(tried, key=lambda x: _rank(Score(*np.mean(tried[x], axis=0))))[:FINALISTS]
    final = {
        x: estimate(x, FINAL_WEIGHT * replications, stage=1, index=index)
        for index, x in enumerate(finalists)
    }
    return np.array(min(final, key=lambda x: _rank(final[x])))


def _suggest(trial: Any, task: Task, problem: Any) -> tuple[float, ...]:
    """A decision that meets the deterministic constraints, so that no trial is lost to them."""
    bounds = zip(problem.lower_bounds, task.search_upper or problem.upper_bounds, strict=True)
    x = np.zeros(problem.dim)
    for j, (low, high) in enumerate(bounds):
        suggest = trial.suggest_int if j in task.integers else trial.suggest_float
        x[j] = suggest(f"x{j}", low, high)
    if task.restriction:
        x = task.restriction.repair(x)
    return tuple(x.tolist())


def _rank(score: Score) -> tuple[float, float]:
    """Feasible decisions come first, by their cost, and then the others by their miss."""
    return max(score.excess, 0), score.value
