"""Sources that are functions."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from als_cvx.errors import OptionError, require_choice
from als_cvx.sources.base import Source


class _Function(Source):
    def __init__(self, fn: Callable[..., Any]) -> None:
        if not callable(fn):
            raise OptionError(f"{type(self).__name__} needs a function, not {fn!r:.60}.")
        self.fn = fn
        try:
            rng = inspect.signature(fn).parameters.get("rng")
        except (TypeError, ValueError):  # a built-in may have no signature
            rng = None
        self._rng_by_name = rng is not None and rng.kind is not rng.POSITIONAL_ONLY

    def call(self, arguments: Sequence[Any], seed: Sequence[int]) -> Any:
        """One call of the function. It runs wherever the executor puts it."""
        rng = np.random.default_rng(seed)
        # The function may write into its arguments, and the call may have to be made again.
        arguments = [one.copy() if isinstance(one, np.ndarray) else one for one in arguments]
        return self.fn(*arguments, rng=rng) if self._rng_by_name else self.fn(*arguments, rng)


class Simulator(_Function):
    """Draws an outcome at any decision: the paper's adaptive oracle.

    Parameters
    ----------
    fn
        `fn(*decisions, rng)` returns one outcome. `rng` is a `numpy.random.Generator`.
    vectorized
        Each decision and the outcome gain a leading axis, with one row a draw.
    common_random_numbers
        Declares that all randomness comes from `rng`, so that the same noise can be replayed
        at another decision.
    on_failure
        With "skip", a call that raises, or gives None or a result that is not finite, is left
        out. It counts against the budget, and the report says how many did.
    """

    oracle = "adaptive"

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        vectorized: bool = False,
        common_random_numbers: bool = False,
        on_failure: Literal["raise", "skip"] = "raise",
    ) -> None:
        super().__init__(fn)
        require_choice("on_failure", on_failure, ("raise", "skip"))
        self.on_failure = on_failure
        self.vectorized, self.common_random_numbers = bool(vectorized), bool(common_random_numbers)


class Stream(_Function):
    """Gives fresh observations at decisions that the solver does not choose: the static oracle.

    `fn(n, rng)` returns `(decisions, outcomes)`, with `n` rows each.
    """

    oracle = "static"
