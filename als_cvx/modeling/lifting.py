"""Rewrites the user's expressions as plain DCP ones, and enforces the modelling rules.

Each decision, outcome, product and statistic is replaced by a free Variable, its stand-in.
The subproblem later ties the stand-ins together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
from cvxpy.constraints import FiniteSet

from als_cvx.errors import ModelError
from als_cvx.modeling.atoms import E, EventStatistic, Probability, Recourse, Statistic
from als_cvx.modeling.cvxpy_internals import (
    Atom,
    LogicExpression,
    PartialProblem,
    SuppFuncAtom,
    Wrap,
    nonneg_wrap,
    nonpos_wrap,
    own_domain,
)
from als_cvx.modeling.held import HeldProduct, operand_side
from als_cvx.modeling.logic import linear_form
from als_cvx.modeling.ranges import ValueBounds
from als_cvx.modeling.trees import (
    attribute_constraints,
    is_product,
    is_setting,
    nodes,
    rebuilt,
    stand_in,
    substituted,
)
from als_cvx.modeling.uncertain import Uncertain

# These keep their operands where a copy of the tree cannot replace them.
UNSUPPORTED = {
    PartialProblem: ("partial_optimize", "Use als_cvx.Recourse instead."),
    cp.transforms.indicator: ("indicator", "Put its constraints in the constraint list."),
    SuppFuncAtom: ("suppfunc", "Write the dual of the maximisation as a Recourse."),
    cp.perspective: ("perspective", "Use an atom such as quad_over_lin or rel_entr instead."),
    cp.gmatmul: ("gmatmul", "It is not convex: write it with exp, log and @."),
    FiniteSet: ("FiniteSet", "Put it among the Problem's own constraints."),
}


@dataclass
class Epigraph:
    """A random expression in plain DCP form: `output` bounds it wherever `constraints` hold."""

    atom: Any
    output: cp.Variable
    constraints: list[cp.Constraint]
    domain: list[cp.Constraint]  # the constraints that a strange outcome could break
    sense: int  # 1 if convex, so that `output` is an upper bound; -1 if concave; 0 if affine
    held: list[HeldProduct]  # those whose stand-ins are in `constraints`, inner ones first


@dataclass
class Scope:
    """Where in the model an expression stands."""

    averaged: bool  # inside E, CVaR or Probability
    recourse: dict[int, cp.Expression] = field(default_factory=dict)
    constraints: list[cp.Constraint] = field(default_factory=list)
    done: dict[int, Any] = field(default_factory=dict)
    within: tuple[Recourse, ...] = ()  # the outermost first
    # For each held product, the constraint between its operand and that one's stand-in.
    ties: dict[HeldProduct, cp.Constraint] = field(default_factory=dict)


class Lifter:
    """Lifts the parts of one model, and remembers what each stand-in stands for."""

    def __init__(self, constraints: Sequence[cp.Constraint]) -> None:
        """The bounds among `constraints` count towards the signs of factors."""
        self._ranges = ValueBounds(constraints)
        self.held: dict[tuple[int, ...], HeldProduct] = {}
        self.decisions: list[cp.Variable] = []
        self.uncertains: list[Uncertain] = []
        self.products: list[cp.Expression] = []
        self.terms: list[Epigraph] = []
        self.recourses: dict[int, Epigraph] = {}
        self.recourse_variables: dict[int, cp.Variable] = {}
        self.meaning: dict[int, cp.Expression] = {}  # by the stand-in's id
        self._stand_ins: dict[int, tuple[cp.Variable, cp.Expression]] = {}
        self._product_means: dict[int, E] = {}

    def plain(self, original: cp.Expression) -> cp.Variable:
        return self._stand_ins[id(original)][0]

    def lift(self, node: Any, scope: Scope) -> Any:
        if id(node) not in scope.done:
            scope.done[id(node)] = self._lift(node, scope)
        return scope.done[id(node)]

    def _lift(self, node: Any, scope: Scope) -> Any:
        for kind, (name, remedy) in UNSUPPORTED.items():
            if isinstance(node, kind):
                raise ModelError(f"als_cvx cannot look inside cvxpy's {name}. {remedy}")
        if isinstance(node, cp.Variable):
            return self._variable(node, scope)
        if is_setting(node):
            return cp.Constant(node.value)
        if not node.args:
            return node
        if isinstance(node, Statistic):
            return self._statistic(node, scope)
        if isinstance(node, Recourse):
            return self._recourse(node, scope)
        if is_product(node, scope.recourse):
            return self._product(node, scope)
        args = [self.lift(arg, scope) for arg in node.args]
        if isinstance(node, LogicExpression):
            lifted, constraints = linear_form(node, args)
            scope.constraints += constraints
            return lifted
        lifted = rebuilt(node, args)
        if not lifted.is_dcp():
            raise ModelError(_not_dcp(node))
        return lifted

    def _stand_in(self, original: cp.Expression, family: list[Any]) -> cp.Expression:
        if id(original) not in self._stand_ins:
            self._stand_ins[id(original)] = stand_in(original)
            self.meaning[self.plain(original).id] = original
            family.append(original)
        return self._stand_ins[id(original)][1]

    def _variable(self, variable: cp.Variable, scope: Scope) -> cp.Expression:
        if variable.id in scope.recourse:
            return scope.recourse[variable.id]
        if not isinstance(variable, Uncertain):
            _require_real(variable)
            return self._stand_in(variable, self.decisions)
        if not scope.averaged:
            raise ModelError(
                f"The Uncertain {variable} is used outside E. Say what to do with its randomness: "
                "wrap the expression in E(...) or CVaR(..., beta), or write a constraint as "
                "Probability(a <= b) >= level."
            )
        for decision in variable.depends_on:
            self._variable(decision, Scope(averaged=False))
        return self._stand_in(variable, self.uncertains)

    def _product(self, product: cp.Expression, scope: Scope) -> cp.Expression:
        side = operand_side(product, scope.recourse)
        if side is not None:
            return self._held_product(product, side, scope)
        self._note_variables(product, scope.averaged)
        if scope.averaged:
            return self._stand_in(product, self.products)
        # A product of expectations is the same in every scenario, and so is its own mean.
        return self._statistic(self._product_means.setdefault(id(product), E(product)), scope)

    def _held_product(self, node: Any, side: int, scope: Scope) -> cp.Expression:
        factor, operand = node.args[1 - side], self.lift(node.args[side], scope)
        self._note_variables(factor, scope.averaged)
        sense, sign = _sense(operand), self._ranges.sign(factor)
        if sense != 0 and sign == 0:
            raise ModelError(_unknown_sign(node, factor, node.args[side]))
        # A Recourse that stands in two statistics is lifted twice, but solved as one.
        key = (id(node), scope.averaged, *map(id, scope.within))
        if key not in self.held:
            recourse = scope.within[0] if scope.within else None
            needed_sign = 0 if sense == 0 else sign
            self.held[key] = HeldProduct(node, side, needed_sign, recourse)
        held = self.held[key]
        self.meaning[held.drift.id] = held.no_drift
        scope.ties[held] = _bounded(cp.vec(operand, order="C"), held.bound, sense)
        lifted = cp.reshape(held.scaled + held.drift, node.shape, order="C")
        if (sign * operand).is_nonneg() and sign != 0:
            lifted = nonneg_wrap(lifted)
        elif (sign * operand).is_nonpos() and sign != 0:
            lifted = nonpos_wrap(lifted)
        return _curved(lifted, sign * sense)

    def _note_variables(self, node: Any, averaged: bool) -> None:
        """Registers the decisions and outcomes of a smooth expression, which is not lifted."""
        if isinstance(node, cp.Variable):
            self._variable(node, Scope(averaged))
        for arg in node.args:
            self._note_variables(arg, averaged or isinstance(node, E))

    def _statistic(self, atom: Statistic, outer: Scope) -> cp.Expression:
        if any(v.id in outer.recourse for v in atom.variables()):
            raise ModelError(
                f"{atom} averages a variable that its Recourse chooses for one outcome at a "
                "time. Put the whole Recourse inside it instead."
            )
        if id(atom) not in self._stand_ins:
            scope = Scope(averaged=True)
            body = self.lift(atom.args[0], scope)
            if not (isinstance(atom, E) or body.is_convex()):
                raise ModelError(
                    f"{atom} is not convex, because {atom.args[0]} is not. CVaR needs a convex "
                    "argument, and Probability needs convex <= concave. The opposite event may "
                    "be so: for Probability(a >= b) <= 0.1, write Probability(a <= b) >= 0.9."
                )
            self._stand_in(atom, [])
            output = (
                cp.Variable(body.shape) if isinstance(atom, EventStatistic) else self.plain(atom)
            )
            self.terms.append(_epigraph(atom, body, scope, output))
        term = next(term for term in self.terms if term.atom is atom)
        if isinstance(atom, Probability):  # each step linearises it
            return self._stand_ins[id(atom)][1]
        sense = term.sense if isinstance(atom, E) else 1
        return _curved(self._stand_ins[id(atom)][1], sense)

    def _recourse(self, atom: Recourse, outer: Scope) -> cp.Expression:
        scope = Scope(outer.averaged, dict(outer.recourse), within=(*outer.within, atom))
        for variable in atom.over:
            _require_continuous(variable)
            self.recourse_variables[variable.id] = variable
            plain, scope.recourse[variable.id] = stand_in(variable)
            scope.constraints += attribute_constraints(variable, plain)
        body = self.lift(atom.objective.expr, scope)
        sense = 1 if atom.is_atom_convex() else -1
        require_curvature(atom.objective, body)
        constraints = [self.lift(constraint, scope) for constraint in atom.constraints]
        scope.constraints += constraints
        outer.constraints += scope.constraints
        outer.ties |= scope.ties
        body = _curved(body, sense)
        self.recourses[id(atom)] = _epigraph(atom, body, scope, cp.Variable(body.shape))
        return body


class _Convex(Wrap):
    """The identity, which the DCP rules must treat as convex only: it holds an upper bound."""

    def is_atom_concave(self) -> bool:
        return False

    def name(self) -> str:
        return str(self.args[0].name())


def _curved(expr: cp.Expression, sense: int) -> cp.Expression:
    if sense == 0:
        return expr
    return _Convex(expr) if sense > 0 else -_Convex(-expr)


def flattened(node: Any) -> Any:
    """`node` without the markers of curvature, which cvxpy's compiler does not know."""
    return substituted(node, lambda n: flattened(n.args[0]) if isinstance(n, _Convex) else None)


def _sense(body: cp.Expression) -> int:
    """1 for a convex expression, -1 for a concave one, and 0 for an affine one."""
    if body.is_convex() == body.is_concave():
        return 0
    return 1 if body.is_convex() else -1


def _bounded(body: cp.Expression, output: cp.Variable, sense: int) -> cp.Constraint:
    return flattened({1: body <= output, -1: body >= output, 0: body == output}[sense])


def _epigraph(atom: Any, body: cp.Expression, scope: Scope, output: cp.Variable) -> Epigraph:
    sense = _sense(body)
    constraints = [flattened(constraint) for constraint in scope.constraints]
    everything = [_bounded(body, output, sense), *constraints, *scope.ties.values()]
    domain = constraints + domain_of(everything)
    # An outcome in an operand can break whatever restricts the product.
    for held, tie in reversed(scope.ties.items()):
        if any(node is held.scaled for node in nodes(domain)):
            domain.append(tie)
    return Epigraph(atom, output, everything, domain, sense, list(scope.ties))


def domain_of(parts: list[Any]) -> list[cp.Constraint]:
    """The convex conditions under which the atoms in `parts` are defined."""
    atoms = (node for node in nodes(parts) if isinstance(node, Atom) and not node.is_constant())
    return [c for atom in atoms for c in own_domain(atom) if c.is_dcp()]


def require_curvature(objective: cp.Minimize | cp.Maximize, lifted: cp.Expression) -> None:
    minimised = isinstance(objective, cp.Minimize)
    if not (lifted.is_convex() if minimised else lifted.is_concave()):
        needed, found = ("convex", "concave") if minimised else ("concave", "convex")
        raise ModelError(
            f"{type(objective).__name__} needs a {needed} expression, but {objective.expr} is "
            f"{found}. Check its sign, or swap Minimize and Maximize."
        )


def _require_continuous(variable: cp.Variable) -> None:
    if variable.attributes["integer"] or variable.attributes["boolean"]:
        raise ModelError(
            f"{variable} is an integer or boolean variable in a Recourse, which is then not "
            "convex. Make it continuous, or decide it before the outcome."
        )
    _require_real(variable)


def _require_real(variable: cp.Variable) -> None:
    if variable.is_complex():
        raise ModelError(f"{variable} is complex. Use two real variables for its parts.")


def _unknown_sign(product: Any, factor: cp.Expression, operand: cp.Expression) -> str:
    return (
        f"{product} is neither convex nor concave, because {operand} is not affine and the sign "
        f"of {factor} is not known. Give its variables bounds that keep all of it on one side of "
        "zero, and declare an Uncertain nonneg=True. Or multiply it out into terms of known "
        "sign, or make the operand a variable of a Recourse, whose factor may have any sign."
    )


def _not_dcp(node: Any) -> str:
    if isinstance(node, cp.Constraint):
        return (
            f"The constraint {node} is not convex by the DCP rules. Write it as "
            "convex <= concave, or affine == affine."
        )
    return (
        f"The subexpression {node} is neither convex nor concave by the DCP rules, which apply "
        "to decisions and outcomes together. Rewrite it with cvxpy's atoms. The exceptions "
        "are products with an Uncertain among them: one of smooth factors is affine, and a "
        "smooth factor keeps the other's curvature if it is nonneg, and reverses it if nonpos. "
        "Write each kink once: with a salvage value, revenue is "
        "(price - salvage) * cp.minimum(demand, stock) + salvage * stock."
    )
