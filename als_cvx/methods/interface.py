"""What a method is given, and what it gives back.

A method is a generator. It yields a `Request` when it wants draws, and is sent them; it
yields an `Iterate` after each iteration. It never calls a source, so the same code serves
`solve`, ask and tell, and the replay of a saved run.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal

from als_cvx.arrays import Array
from als_cvx.response.belief import Belief
from als_cvx.task.dataset import Draws
from als_cvx.task.interface import Task


@dataclass(frozen=True)
class Request:
    """Asks every source that can draw for one outcome at each row of `decisions`."""

    decisions: Array
    pairs: int = 0  # this many leading pairs of rows share their noise, where a source replays it


@dataclass(frozen=True)
class Iterate:
    """One finished iteration."""

    decision: Array
    value: float  # the local model's estimate of the objective at `decision`
    best: Array  # what to return if the run ended here
    missed: bool = False  # whether the step could not meet the random constraints
    radius: Array | None = None  # how far from `best` the draws were relied on
    belief: Belief | None = None  # that `best` rests on, if the method has one
    forgone: float = 0.0  # what that belief expects of a decision that caution turned down


Ending = Literal["converged", "budget_spent"]
Search = Generator[Request | Iterate, list[Draws], Ending]


class Method:
    """Base of `Auto` and `Classic`."""

    holds_out = True  # whether some draws are kept back, to measure the start and the answer
    bayesian = False  # whether it can pool a log's categories, and knows how far to trust its fit

    @property
    def varying(self) -> bool:
        """Whether its local models give the spread a slope."""
        raise NotImplementedError

    def budgets(self, task: Task) -> tuple[int, int | None]:
        """The rows that one step needs, and those that the whole run does, if that is fixed."""
        raise NotImplementedError

    def first_scenarios(self, task: Task) -> int:
        """How many its first step is solved on."""
        raise NotImplementedError

    def search(self, task: Task) -> Search:
        raise NotImplementedError

    def envelope_weight(self, iterations: int) -> float | None:
        """The ρ of the Moreau envelope that measures stationarity, if the method has one."""
        return None
