"""What all sources have in common."""

from typing import ClassVar

from als_cvx.methods.feed import Oracle


class Source:
    """Base of `Simulator`, `Stream`, `Data` and `Live`."""

    oracle: ClassVar[Oracle]


class Live(Source):
    """Outcomes that come from the world. Use `problem.start`, and then ask and tell."""

    oracle = "adaptive"
