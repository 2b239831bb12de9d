"""What a run has found: the one value that a report is made from."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.methods.interface import Iterate, Method
from als_cvx.subproblem.solvers import Solver
from als_cvx.task.interface import Task


@dataclass(frozen=True)
class Findings:
    compiled: CompiledModel
    task: Task  # with every draw in its datasets, which later draws leave as they are
    seed: tuple[int, ...]  # of the report's own randomness
    method: Method
    solver: Solver
    last: Iterate
    start: Array
    answer: Array
    history: list[Array]  # a row an iteration: draws, value, and then the decision
    draws: int
    at_start: list[Array]  # each source's outcomes that were drawn exactly there
    at_answer: list[Array]  # likewise, after it was chosen
    missed: bool  # whether the method ended on a step that could not meet the random constraints
    notes: list[str]

    @property
    def has_held_out(self) -> bool:
        return any(len(outcomes) for outcomes in self.at_answer)

    def on(self, compiled: CompiledModel, stream: int) -> "Findings":
        """For one part of the report, which solves on `compiled` and has a generator of its own."""
        rng = np.random.default_rng([*self.seed, stream])
        task = replace(self.task, space=compiled.feasible, cost=compiled.cost, rng=rng)
        return replace(self, compiled=compiled, task=replace(task, subproblem=compiled.subproblem))
