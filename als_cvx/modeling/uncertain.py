"""The random array that a decision moves."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import cvxpy as cp
from numpy.typing import ArrayLike

from als_cvx.errors import ModelError
from als_cvx.modeling.cvxpy_internals import rename
from als_cvx.modeling.signs import checked_signs
from als_cvx.modeling.slices import Slice
from als_cvx.sources.base import Source
from als_cvx.sources.simulator import Simulator


def refuse_plain_problem(culprit: object) -> NoReturn:
    raise ModelError(
        f"{culprit} is part of an als_cvx model, which a plain cvxpy Problem cannot solve. "
        "Use als_cvx.Problem(objective, constraints) instead."
    )


def variable_list(name: str, given: object) -> list[cp.Variable]:
    """A Variable or a sequence of them, as a list without repeats."""
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    for item in items:
        if not isinstance(item, cp.Variable) or isinstance(item, Uncertain):
            raise ModelError(
                f"{name} takes a cvxpy Variable or a list of them, and {item} is not one. "
                "For a slice or an expression, pass the whole Variable, or tie a new Variable "
                "to it with an equality constraint."
            )
    return list({item.id: item for item in items}.values())


def _slices(given: object) -> list[Slice]:
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    slices = []
    for item in items:
        one = Slice.of(item)
        if one is None or isinstance(one.variable, Uncertain):
            raise ModelError(
                f"depends_on takes cvxpy Variables or their slices, and {item} is not one. "
                "Pass the Variables that it is made of, and compute it in the source. Or tie a "
                "new Variable to it with an equality constraint, and pass that. Do so for a "
                "Parameter too: draws do not record a value that the source reads for itself."
            )
        if not one.entries.size:
            raise ModelError(f"depends_on has an empty slice of {one.variable}. Leave it out.")
        slices.append(one)
    return slices


class Uncertain(cp.Variable):
    """A random array whose distribution moves with a decision.

    Used twice in a model, it is the same draw. Uncertains that share one source object are
    drawn together.

    Parameters
    ----------
    shape
        As for a cvxpy Variable.
    source
        A `Simulator`, `Stream`, `Data` or `Live`. A bare function means `Simulator(function)`.
    depends_on
        A Variable, a slice of one such as `price[:3]`, a list of those, or None for an outcome
        that no decision moves.
    name
        Shown in messages, and the key of this outcome where a source returns a dict.
    nonneg
        Declares that the outcome is never negative, which the DCP rules can then use.
    signs
        What is known of the mean's slopes: 1 rises, -1 falls, 0 no effect at all, NaN unknown.
        One number for all, or an array with a row for each entry of the outcome and a column for
        each entry of `depends_on`, both in row-major order.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...] = (),
        *,
        source: Source | Callable[..., Any],
        depends_on: cp.Expression | Sequence[cp.Expression] | None = None,
        name: str | None = None,
        nonneg: bool = False,
        signs: ArrayLike | None = None,
    ) -> None:
        lengths = shape if isinstance(shape, list | tuple) else [shape]
        if any(isinstance(length, cp.Expression) for length in lengths):
            raise ModelError("Uncertain takes a shape first. Pass the decisions as depends_on=.")
        super().__init__(shape, name=name)
        if name is None:
            rename(self, f"uncertain{self.id}")
        if isinstance(source, type) or not (isinstance(source, Source) or callable(source)):
            raise ModelError(
                f"The source of {self} is {source!r}. Pass a function, or an instance of "
                "Simulator, Stream, Data or Live."
            )
        self.source = source if isinstance(source, Source) else Simulator(source)
        self.origin = source
        self.slices = [] if depends_on is None else _slices(depends_on)
        # The whole Variables, of which the source is given the slices.
        self.depends_on = list({one.variable.id: one.variable for one in self.slices}.values())
        self.signs = None
        if signs is not None:
            self.signs = checked_signs(signs, self.name(), self.shape, self.slices)
        # Not a cvxpy attribute: cvxpy would swap in a plain Variable and optimise it in silence.
        self._never_negative = bool(nonneg)

    def is_nonneg(self) -> bool:
        return self._never_negative

    def canonicalize(self) -> NoReturn:
        refuse_plain_problem(f"The Uncertain {self}")

    def is_dpp(self, context: str = "dcp") -> NoReturn:
        # Only a plain Problem asks this, and it compiles a square without `canonicalize`.
        self.canonicalize()

    def __repr__(self) -> str:
        return f"Uncertain({self.shape}, {self})"
