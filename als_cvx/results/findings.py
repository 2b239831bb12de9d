"""What a run has found: the one value that a report is made from."""

from dataclasses import dataclass

from als_cvx.arrays import Array
from als_cvx.compiled import CompiledModel
from als_cvx.methods.interface import Method
from als_cvx.task.interface import Task


@dataclass(frozen=True)
class Findings:
    compiled: CompiledModel
    task: Task  # with every draw in its datasets, and a generator for the report alone
    method: Method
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
