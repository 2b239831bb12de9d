"""Evaluates the user's own expressions on a sample of outcomes."""

from collections.abc import Callable
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from als_cvx import tails
from als_cvx.arrays import Array, dense
from als_cvx.modeling.atoms import ModelAtom, Recourse, Statistic
from als_cvx.modeling.held import HeldProduct
from als_cvx.modeling.model import Model
from als_cvx.modeling.numerics import Kernel, kernel

# Takes a Recourse and a function that evaluates expressions; returns one optimal value a draw.
RecourseSolver = Callable[[Recourse, Callable[[cp.Expression], Array]], Array]


class RecourseValues(Protocol):
    """Solves the model's Recourse atoms, exactly or for a quick estimate."""

    def __call__(self, atom: Recourse, value: Callable[[cp.Expression], Array]) -> Array: ...

    def estimate(self, atom: Recourse, value: Callable[[cp.Expression], Array]) -> Array: ...

    def operands(
        self, atom: Recourse, value: Callable[[cp.Expression], Array]
    ) -> dict[HeldProduct, Array]: ...


class Evaluator:
    """Holds what can be reused between the samples of one model."""

    def __init__(self, model: Model, recourse: RecourseValues) -> None:
        self.model = model
        self.recourse = recourse
        self._kernels: dict[int, Kernel] = {}
        self._nodes: dict[int, Any] = {}  # kept alive, so that no other object takes their ids
        self.constants: dict[int, Array] = {}
        self.weighted: set[int] = set()
        self.plain: set[int] = set()  # cvxpy's own atoms
        self.floor = np.concatenate(
            [np.full(u.size, 0.0 if u.is_nonneg() else -np.inf) for u in model.outcomes]
        )
        self.learn(model.objective, *model.constraints)
        for held in model.lifter.held.values():
            self.learn(held.factor, held.no_drift)

    def learn(self, *roots: Any) -> None:
        """Notes which nodes are constant, and which depend on the weights of the draws."""
        for root in roots:
            if id(root) in self._nodes:
                continue
            self._nodes[id(root)] = root
            self.learn(*root.args)
            if not isinstance(root, ModelAtom):
                self.plain.add(id(root))
            given = isinstance(root, cp.Expression) and not isinstance(root, cp.Variable)
            if given and all(id(arg) in self.constants for arg in root.args):
                self.constants[id(root)] = dense(root.value)[None]
            elif isinstance(root, Statistic) or any(id(a) in self.weighted for a in root.args):
                self.weighted.add(id(root))

    def kernel(self, atom: Any) -> Kernel:
        if id(atom) not in self._kernels:
            self._kernels[id(atom)] = kernel(atom)
        return self._kernels[id(atom)]

    def within_signs(self, outcomes: Array) -> Array:
        """Estimated outcomes, with those declared nonneg raised to zero."""
        return np.maximum(outcomes, self.floor)

    def sample(self, decision: Array, outcomes: Array, weights: Array | None = None) -> "Sample":
        """The model at a flat `decision`, or one for each draw, with a row of `outcomes` a draw."""
        decisions, layout = self.model.decisions, self.model.outcomes
        known = {id(v): decisions.part(np.atleast_2d(decision), v) for v in decisions}
        known |= {id(u): layout.part(outcomes, u) for u in layout}
        if weights is None:
            weights = np.full(len(outcomes), 1 / len(outcomes))
        return Sample(self, known, weights)


class Sample:
    """The values of expressions, one row a draw, or a single row where nothing is random."""

    def __init__(self, evaluator: Evaluator, known: dict[int, Array], weights: Array) -> None:
        self.evaluator, self.known, self.weights = evaluator, known, weights
        self.chances: dict[int, float] = {}  # by the id of an atom: better than these draws show

    def reweighted(self, weights: Array) -> "Sample":
        """The same draws with other weights. Only statistics are computed again."""
        kept = {key: v for key, v in self.known.items() if key not in self.evaluator.weighted}
        return Sample(self.evaluator, kept, weights)

    def objective(self) -> float:
        return float(self.value(self.evaluator.model.objective.expr).item())

    def value(self, expr: cp.Expression) -> Array:
        self.evaluator.learn(expr)
        with np.errstate(all="ignore"):  # a value outside its domain shows as NaN
            return self._value(expr)

    def rows(self, expr: cp.Expression) -> Array:
        """`expr` as a matrix with a flat row for each draw."""
        value = self.value(expr)
        return np.broadcast_to(value.reshape(len(value), -1), (len(self.weights), expr.size))

    def chance(self, atom: Any) -> float:
        """The chance of the event that `atom` is about."""
        if id(atom) in self.chances:
            return self.chances[id(atom)]
        return float(self.weights @ tails.holds(self.rows(atom.args[0])))

    def _value(self, expr: cp.Expression) -> Array:
        key = id(expr)
        value = self.known.get(key, self.evaluator.constants.get(key))
        if value is None:
            if key in self.evaluator.plain:
                value = self.evaluator.kernel(expr)([self._value(arg) for arg in expr.args])
            elif isinstance(expr, Recourse):
                value = self._recourse(expr)
            else:
                value = self._statistic(expr).reshape(-1, *expr.shape)
            self.known[key] = value
        return value

    def _recourse(self, atom: Recourse) -> Array:
        return self.evaluator.recourse(atom, self._value)

    def _statistic(self, atom: Statistic) -> Array:
        return atom.reported(self)
