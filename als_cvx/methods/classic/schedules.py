"""Numbers that change with the iteration."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from als_cvx.errors import OptionError, require_positive

ROUNDING = 1e-12  # the relative error that a schedule's value may carry


@dataclass(frozen=True)
class Power:
    """`start * (t + 1) ** exponent` at iteration t = 0, 1, ...; rounded up where it is a count."""

    start: float
    exponent: float

    def __post_init__(self) -> None:
        require_positive("Power's start", self.start)
        if not (isinstance(self.exponent, Real) and math.isfinite(self.exponent)):
            raise OptionError(f"Power's exponent must be a number, not {self.exponent!r}.")

    def __call__(self, iteration: int) -> float:
        return float(self.start * (iteration + 1) ** self.exponent)


Schedule = float | Callable[[int], float]


def value_at(name: str, schedule: Schedule, iteration: int) -> float:
    if callable(schedule):
        return require_positive(f"{name} at iteration {iteration}", schedule(iteration))
    return require_positive(name, schedule)


def count_at(name: str, schedule: Schedule, iteration: int) -> int:
    """The value rounded up, except that 3.0000000000000004 is 3."""
    return math.ceil(value_at(name, schedule, iteration) * (1 - ROUNDING))
