"""The atoms that turn a random cost into a number: E, CVaR, Probability and Recourse."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from als_cvx import tails
from als_cvx.arrays import Array
from als_cvx.errors import ModelError, OptionError
from als_cvx.modeling.convex_forms import Band, ConvexForm, TailMean
from als_cvx.modeling.cvxpy_internals import AtomWithoutGradient
from als_cvx.modeling.held import as_linearised
from als_cvx.modeling.trees import is_product, nodes, rebuilt
from als_cvx.modeling.uncertain import refuse_plain_problem, variable_list

if TYPE_CHECKING:
    from als_cvx.modeling.evaluator import Sample


class ModelAtom(AtomWithoutGradient):
    """An atom that only `als_cvx.Problem` can solve, shaped and signed like its first argument."""

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_convex(self) -> bool:
        return self.is_atom_convex() and self._body.is_convex()

    def is_concave(self) -> bool:
        return self.is_atom_concave() and self._body.is_concave()

    @cached_property
    def _body(self) -> cp.Expression:
        return as_linearised(self.args[0])

    def numeric(self, values: list[Any]) -> Any:
        return values[0]  # reached only when nothing in it is random

    def canonicalize(self) -> NoReturn:
        refuse_plain_problem(f"An expression with {type(self).__name__}(...) in it")


class Statistic(ModelAtom):
    """A summary of its first argument over the distribution of the outcomes.

    A risk measure is a subclass with the three abstract methods. It must be convex and increasing
    in the costs, and leave a constant as it is.
    """

    def __init__(self, expr: Any, *settings: Any) -> None:
        if isinstance(expr, cp.Constraint):
            raise ModelError(
                f"{type(self).__name__} takes an expression, and {expr} is not one. "
                "Write E(a) <= b, CVaR(a - b, beta) <= 0, or Probability(a <= b) >= level."
            )
        super().__init__(expr, *settings)

    @abstractmethod
    def on_samples(self, values: Array, weights: Array) -> Array:
        """A row for each sample in `values`, which is samples × draws × entries."""

    @abstractmethod
    def contributions(self, values: Array, weights: Array) -> Array:
        """A row for each draw of one sample. The weighted mean of these is the statistic."""

    @abstractmethod
    def convex_form(self, costs: cp.Variable, weights: cp.Parameter, unit: Array) -> ConvexForm:
        """The statistic of `costs`, which is scenarios × entries, by cvxpy's DPP rules.

        The costs and the form's value are both in multiples of `unit`, which has one number an
        entry. A statistic that doubles when the costs do can ignore that.
        """

    def reported(self, sample: "Sample") -> Array:
        """Its value on one sample, where no search needs it to have a slope."""
        return self.on_samples(sample.rows(self.args[0])[None], sample.weights)


class E(Statistic):
    """The expectation of `expr`, entry by entry. It has the curvature and sign of `expr`."""

    def __init__(self, expr: Any) -> None:
        super().__init__(expr)

    def is_atom_concave(self) -> bool:
        return True

    def is_atom_smooth(self) -> bool:
        return True

    def on_samples(self, values: Array, weights: Array) -> Array:
        return weights @ values

    def contributions(self, values: Array, weights: Array) -> Array:
        return values

    def convex_form(self, costs: cp.Variable, weights: cp.Parameter, unit: Array) -> ConvexForm:
        return ConvexForm(weights @ costs)


class Tail(Statistic):
    """A statistic of the upper tail that begins at `level`."""

    level_name = "level"

    def __init__(self, expr: Any, level: float | cp.Parameter) -> None:
        if not isinstance(level, cp.Expression):
            _checked_level(self.level_name, level)
        super().__init__(expr, level)

    @property
    def level(self) -> float:
        given = self.args[1]
        return _checked_level(self.level_name, given.value if given.is_constant() else given)


def _checked_level(name: str, level: Any) -> float:
    try:
        if 0 < float(level) < 1 and not isinstance(level, str):
            return float(level)
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f"{name} must be a number strictly between 0 and 1, such as 0.95, not {level}."
    )


class CVaR(Tail):
    """The mean of the worst (largest) `1 - beta` share of `expr`, entry by entry.

    It is convex where `expr` is. To guard a profit, use `-CVaR(-profit, beta)`.
    """

    level_name = "CVaR's beta"

    def __init__(self, expr: Any, beta: float | cp.Parameter) -> None:
        super().__init__(expr, beta)

    def on_samples(self, values: Array, weights: Array) -> Array:
        columns = values.swapaxes(0, 1).reshape(len(weights), -1)
        return tails.tail_mean(columns, weights, 1 - self.level).reshape(len(values), -1)

    def contributions(self, values: Array, weights: Array) -> Array:
        edge = np.array([tails.quantile(column, weights, self.level) for column in values.T])
        return edge + np.maximum(values - edge, 0) / (1 - self.level)

    def convex_form(self, costs: cp.Variable, weights: cp.Parameter, unit: Array) -> ConvexForm:
        return TailMean(costs, weights, self.size, 1 - self.level)


class EventStatistic(Statistic):
    """One number about the event that no entry of its first argument is above zero."""

    written: str

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def name(self) -> str:
        return self.written

    def contributions(self, values: Array, weights: Array) -> Array:
        return np.zeros((len(values), 1))  # no mean over the draws gives it

    @abstractmethod
    def from_chances(self, chances: Array) -> Array:
        """Its value for each of these chances of the event."""


class Quantile(EventStatistic, Tail):
    """The `level` quantile of the largest entry, each entry in units of its own spread.

    It is at most zero exactly when all entries are, with probability `level`.
    """

    level_name = "Probability's level"

    def __init__(self, expr: Any, level: float | cp.Parameter, label: str) -> None:
        self.written = label
        super().__init__(expr, level)

    def get_data(self) -> list[str]:
        return [self.written]

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def on_samples(self, values: Array, weights: Array) -> Array:
        worst = (tails.worst(rows, weights) for rows in values)
        return np.array([[tails.quantile(rows, weights, self.level)] for rows in worst])

    def from_chances(self, chances: Array) -> Array:
        return tails.probit(self.level) - tails.probit(chances)  # as for a normal outcome

    def convex_form(self, costs: cp.Variable, weights: cp.Parameter, unit: Array) -> ConvexForm:
        return Band(costs, weights, unit, self.level)


class Probability(EventStatistic):
    """The chance that an inequality holds, as in `Probability(a <= b) >= level`.

    For an inequality between arrays, it is the chance that all entries hold together. Each step
    linearises it, so the DCP rules take it as affine.
    """

    def __init__(self, constraint: cp.Constraint) -> None:
        if not isinstance(constraint, Inequality):
            raise ModelError(
                f"Probability takes one inequality, such as demand <= stock, not {constraint}. "
                "Join several with cp.hstack. For a yes or no, write `ok >= 1` or `ok <= 0`."
            )
        self.constraint, self.written = constraint, f"Probability({constraint})"
        super().__init__(constraint.expr)

    def copy(self, args: list[Any] | None = None, id_objects: object = None) -> "Probability":
        copied = Probability(self.constraint)
        copied.args = list(self.args if args is None else args)
        return copied

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_convex(self) -> bool:
        return True

    def is_concave(self) -> bool:
        return True

    def numeric(self, values: list[Any]) -> float:
        return float(np.all(values[0] <= 0))

    def on_samples(self, values: Array, weights: Array) -> Array:
        return np.array([[tails.smooth_chance(rows, weights)] for rows in values])

    def reported(self, sample: "Sample") -> Array:
        return np.array([sample.chance(self)])

    def from_chances(self, chances: Array) -> Array:
        return chances

    def convex_form(self, costs: cp.Variable, weights: cp.Parameter, unit: Array) -> ConvexForm:
        return ConvexForm(cp.Constant(np.zeros(1)))  # the corrections hold its tangent

    def __ge__(self, level: Any) -> cp.Constraint:
        """A fixed level makes it a bound on a quantile, whose kinks a step can keep."""
        if isinstance(level, cp.Expression) and not level.is_constant():
            return super().__ge__(level)
        chance: Any = Quantile(self.args[0], level, self.written) <= 0
        return chance.set_label(f"{self} >= {level}")

    def __le__(self, level: Any) -> cp.Constraint:
        if not isinstance(level, cp.Expression):
            _checked_level(Quantile.level_name, level)
        return super().__le__(level)

    def _refuse(self, other: object) -> NoReturn:
        raise ModelError(f"Compare {self} with >= or <=, as in {self} >= 0.95.")

    __lt__ = __gt__ = __eq__ = _refuse
    __hash__ = Statistic.__hash__


def require_plain_chances(parts: Sequence[Any]) -> None:
    """A Probability has a slope only where it stands outside every product and statistic."""
    for node in nodes(parts):
        if isinstance(node, ModelAtom) or is_product(node):
            for inner in nodes(node.args):
                if isinstance(inner, Probability):
                    raise ModelError(
                        f"{node} has {inner} inside it. A Probability may be added to other "
                        "terms and scaled by constants. For more, let the source return whether "
                        "the event happened, as 0 or 1, and use that Uncertain inside E(...)."
                    )


class Recourse(ModelAtom):
    """The optimal value of a convex problem that is solved after the outcome is seen.

    Parameters
    ----------
    objective
        `cp.Minimize`, which makes this convex, or `cp.Maximize`, which makes it concave.
    constraints
        DCP constraints on `over`, the decisions and the outcomes. Here and in the objective,
        decisions and outcomes may multiply the variables in `over`.
    over
        The Variable, or list of them, chosen afresh for each outcome.
    """

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: Sequence[cp.Constraint] = (),
        *,
        over: cp.Variable | Sequence[cp.Variable],
    ) -> None:
        self.constraints = checked_parts("Recourse", objective, constraints)
        self.objective = objective
        self.over = variable_list("over", over)
        super().__init__(objective.expr, *(arg for c in self.constraints for arg in c.args))

    def is_atom_convex(self) -> bool:
        return isinstance(self.objective, cp.Minimize)

    def is_atom_concave(self) -> bool:
        return isinstance(self.objective, cp.Maximize)

    @cached_property
    def _body(self) -> cp.Expression:
        return as_linearised(self.args[0], {variable.id for variable in self.over})

    def numeric(self, values: list[Any]) -> None:
        return None

    def copy(self, args: list[Any] | None = None, id_objects: object = None) -> "Recourse":
        rest = iter(self.args if args is None else args)
        objective = type(self.objective)(next(rest))
        constraints = [rebuilt(c, [next(rest) for _ in c.args]) for c in self.constraints]
        return Recourse(objective, constraints, over=self.over)

    def name(self) -> str:
        return f"Recourse({self.objective})"


def checked_parts(owner: str, objective: object, constraints: Any) -> list[cp.Constraint]:
    """The constraints as a list, once they and the objective have the right types."""
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise ModelError(
            f"{owner} needs cp.Minimize(...) or cp.Maximize(...) first, not {objective}."
        )
    if isinstance(constraints, cp.Constraint | Probability):
        constraints = [constraints]
    parts = [] if constraints is None else list(constraints)
    for part in parts:
        if isinstance(part, Probability):
            raise ModelError(f"{part} needs a level. Write {part} >= 0.95, for example.")
        if not isinstance(part, cp.Constraint):
            raise ModelError(
                f"{owner}'s constraints hold {part}, which is not a cvxpy constraint. "
                "Pass a flat list of comparisons, such as [x <= 1]."
            )
    return parts
