"""A checked model, split into the parts that the rest of the library works on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, FiniteSet, Inequality

from als_cvx.arrays import Mask, dense
from als_cvx.errors import ModelError
from als_cvx.modeling.atoms import Recourse, Statistic, Tail, require_plain_chances
from als_cvx.modeling.cvxpy_internals import set_unchecked
from als_cvx.modeling.discrete import lattice_of
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.lifting import Lifter, Scope, domain_of, flattened, require_curvature
from als_cvx.modeling.limits import require_within_limits
from als_cvx.modeling.logic import require_booleans
from als_cvx.modeling.signature import Signature
from als_cvx.modeling.trees import attribute_constraints, contains, nodes
from als_cvx.modeling.uncertain import Uncertain


@dataclass
class RandomConstraint:
    """A constraint with a statistic in it. The subproblem may miss it by `miss`, at a price."""

    original: cp.Constraint
    miss: cp.Variable


def parameters_of(parts: Sequence[Any]) -> list[cp.Parameter]:
    """Every Parameter, also those in the bounds of variables that only `depends_on` names."""
    hidden = [v for node in nodes(parts) if isinstance(node, Uncertain) for v in node.depends_on]
    return list({p.id: p for part in [*parts, *hidden] for p in part.parameters()}.values())


def parameter_values(parts: Sequence[Any]) -> list[Any]:
    return [None if p.value is None else dense(p.value).tolist() for p in parameters_of(parts)]


@contextmanager
def parameters_at(parts: Sequence[Any], values: list[Any]) -> Iterator[None]:
    """Gives the Parameters some earlier `parameter_values` for a while, if they have changed."""
    every = zip(parameters_of(parts), values, parameter_values(parts), strict=True)
    changed = [(parameter, then, parameter.value) for parameter, then, now in every if then != now]
    try:
        for parameter, then, _ in changed:
            set_unchecked(parameter, np.array(then))
        yield
    finally:
        for parameter, _, now in changed:
            set_unchecked(parameter, now)


def _require_finite_constants(parts: Sequence[Any]) -> None:
    """NaN has no meaning anywhere, and infinity has one only as a limit."""
    for node in nodes(parts):
        if isinstance(node, cp.Problem) or (isinstance(node, cp.Expression) and node.is_constant()):
            continue
        for arg in node.args:
            if isinstance(arg, cp.Expression) and arg.is_constant() and arg.value is not None:
                value = arg.value.data if sp.issparse(arg.value) else arg.value
                limit = isinstance(node, Inequality | cp.maximum | cp.minimum)
                if (np.isnan(value) if limit else ~np.isfinite(value)).any():
                    raise ModelError(
                        f"{node} has NaN or infinity in {arg}. Make that a finite number."
                    )


def _require_real_constants(parts: Sequence[Any]) -> None:
    """What is evaluated on draws would lose an imaginary part."""
    for node in nodes(parts):
        if isinstance(node, cp.Constant | cp.Parameter) and node.is_complex():
            raise ModelError(f"{node} is complex. Write out its real and imaginary parts.")


class Model:
    """The user's problem at the present values of its Parameters.

    Attributes
    ----------
    cost, cost_constraints
        What to minimise, and the random constraints, in stand-ins.
    cost_products
        The held products in those.
    feasibility
        The constraints that involve decisions alone, in stand-ins. The user's own, which are
        the `certain_constraints`, come first.
    lattice
        The values that discrete decisions may take, which `feasibility` leaves out.
    terms
        The statistics, inner ones first.
    """

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: Sequence[cp.Constraint]
    ) -> None:
        self.objective, self.constraints = objective, list(constraints)
        require_within_limits([objective, *constraints])
        for parameter in parameters_of([objective, *constraints]):
            if parameter.value is None:
                raise ModelError(f"The Parameter {parameter} has no value. Set its .value first.")
        _require_finite_constants([objective, *constraints])
        _require_real_constants([objective, *(c for c in constraints if contains(c, Statistic))])
        require_plain_chances([objective, *constraints])
        require_booleans([objective, *constraints])
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1
        self.lifter = lifter = Lifter(self.constraints)
        scope = Scope(averaged=False)
        cost = lifter.lift(objective.expr, scope)
        require_curvature(objective, cost)
        self.cost = flattened(self.sign * cp.sum(cost))
        self.random_constraints: list[RandomConstraint] = []
        self.certain_constraints: list[cp.Constraint] = []
        certain, finite_sets = Scope(averaged=False), []
        for constraint in constraints:
            if contains(constraint, Statistic):
                self._add_random(constraint, scope)
            elif isinstance(constraint, FiniteSet):
                lifter.lift(constraint.expre, certain)  # so that its variables are decisions
                finite_sets.append(constraint)
            else:
                lifted = lifter.lift(constraint, certain)
                certain.constraints.append(lifted)
                self.certain_constraints.append(constraint)
        for held in certain.ties:
            raise ModelError(
                f"{held.node} makes a constraint on the decisions alone non-convex. Put its "
                "Recourse inside E(...), which lets the constraint be linearised."
            )
        self.cost_constraints = [*map(flattened, scope.constraints), *scope.ties.values()]
        self.cost_products = list(scope.ties)
        self._check_variables()

        self.terms = lifter.terms
        firsts = np.cumsum([0, *(term.atom.size for term in self.terms)])
        # Where each atom's entries begin among those of all statistics, by its id.
        self.statistic_places = {id(t.atom): int(firsts[i]) for i, t in enumerate(self.terms)}
        self.decisions = Layout(sorted(lifter.decisions, key=lambda v: v.id))  # as created
        self.lattice = lattice_of(self.decisions, finite_sets, [objective, *constraints])
        self.signatures = self._signatures()
        self.outcomes = Layout(u for signature in self.signatures for u in signature.outcomes)
        self.dependent = np.unique(np.concatenate([one.coordinates for one in self.signatures]))
        self.feasibility = [flattened(c) for c in certain.constraints] + self._implied()
        self.has_recourse = any(contains(term.atom, Recourse) for term in self.terms)
        levels = [term.atom.level for term in self.terms if isinstance(term.atom, Tail)]
        self.thinnest_tail = 1 - max(levels, default=0.0)

    def plain(self, originals: Any) -> list[cp.Variable]:
        """The stand-ins of `originals`."""
        return [self.lifter.plain(original) for original in originals]

    def random_entries(self, kind: type) -> Mask:
        """The entries of the random constraints that are of this `kind`, or hold such an atom."""
        originals = [constraint.original for constraint in self.random_constraints]
        return np.array([contains(c, kind) for c in originals for _ in range(c.size)], bool)

    def _add_random(self, constraint: cp.Constraint, scope: Scope) -> None:
        if not isinstance(constraint, Inequality | Equality):
            raise ModelError(
                f"The random constraint {constraint} must be written with <=, >= or ==."
            )
        excess = self.lifter.lift(constraint, scope).expr
        miss = cp.Variable(excess.shape)
        is_equality = isinstance(constraint, Equality)
        scope.constraints.append(excess == miss if is_equality else excess <= miss)
        self.random_constraints.append(RandomConstraint(constraint, miss))

    def _check_variables(self) -> None:
        if not self.lifter.uncertains:
            raise ModelError("The model has no Uncertain. Add one, or use a plain cvxpy Problem.")
        if not self.lifter.decisions:
            raise ModelError("The model has no decision. Add a cvxpy Variable to choose.")
        for variable in self.lifter.decisions:
            if variable.id in self.lifter.recourse_variables:
                raise ModelError(
                    f"{variable} is chosen inside a Recourse, after the outcome, but is also used "
                    "outside it. Move that use into the Recourse, or make a second Variable."
                )

    def _signatures(self) -> list[Signature]:
        groups: list[list[Uncertain]] = []
        for uncertain in sorted(self.lifter.uncertains, key=lambda u: u.id):
            # Equality, because each mention of a bound method is a new object.
            group = next((g for g in groups if g[0].origin == uncertain.origin), None)
            if group is None:
                groups.append([uncertain])
            else:
                group.append(uncertain)
        return [Signature(group, self.decisions) for group in groups]

    def restricted_outcomes(self) -> Mask:
        """The outcome entries whose Uncertain stands in an atom with a limited domain."""
        ids = {v.id for term in self.terms for c in term.domain for v in c.variables()}
        return np.concatenate(
            [np.full(u.size, self.lifter.plain(u).id in ids) for u in self.outcomes]
        )

    def _implied(self) -> list[cp.Constraint]:
        """Constraints from the decisions' attributes, and from the domains of atoms on them."""
        plains = self.plain(self.decisions)
        implied = [
            constraint
            for variable, plain in zip(self.decisions, plains, strict=True)
            for constraint in attribute_constraints(variable, plain)
        ]
        domains = domain_of([self.cost, *self.cost_constraints])
        domains += [constraint for term in self.terms for constraint in term.domain]
        known = {plain.id for plain in plains}
        return implied + [c for c in domains if {v.id for v in c.variables()} <= known]
