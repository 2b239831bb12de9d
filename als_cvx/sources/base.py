"""What all sources have in common."""

from typing import ClassVar, Literal

# The paper's words: a source draws where it is asked, or where it likes, or has drawn already.
Oracle = Literal["adaptive", "static", "fixed"]


class Source:
    """Base of `Simulator`, `Stream`, `Data` and `Live`."""

    oracle: ClassVar[Oracle]


class Live(Source):
    """Outcomes that come from the world. Use `problem.start`, and then ask and tell."""

    oracle = "adaptive"
