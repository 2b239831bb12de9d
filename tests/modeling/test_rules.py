"""A model that breaks a rule is refused before any draw, with the culprit and the remedy."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import als_cvx as als
from tests.workbench import compiled_model, never, outcome, scenarios

x = cp.Variable(bounds=[0, 10], name="x")
y = cp.Variable(name="y")
u = outcome((), x, name="u")
cost = als.E(cp.abs(u - x))


def recourse(objective, *constraints):
    return als.E(als.Recourse(objective, constraints, over=y))


def refusal(build):
    with pytest.raises(als.ModelError) as caught:
        build()
    return str(caught.value)


BAD_COSTS = {
    "non-convex atom": (lambda: cost + als.E(cp.sqrt(cp.abs(u) + 1)), "abs(u)", "DCP"),
    "non-convex sum": (lambda: als.E(cp.abs(u) - cp.abs(x)), "abs(x)", "Rewrite"),
    "concave": (lambda: als.E(cp.log(u)), "log(u)", "swap Minimize and Maximize"),
    "product of decisions": (lambda: cost + x * y, "x * y", "an Uncertain among them"),
    "factor of either sign": (lambda: als.E((x - 1) * cp.pos(u)), "sign of x + -1", "bounds"),
    "uncertain factor": (lambda: als.E(u * cp.abs(x)), "sign of u", "nonneg=True"),
    "concave product": (lambda: als.E(x * cp.minimum(u, 1)), "minimum(u", "swap Minimize"),
    "two kinks": (lambda: als.E(cp.abs(x) * cp.pos(u)), "abs(x) is not smooth", "one factor"),
    "kinked divisor": (lambda: als.E(x / cp.minimum(u, 1)), "minimum(u", "inv_pos"),
    "kink in prod": (lambda: als.E(cp.prod(cp.hstack([x, cp.pos(u)]))), "maximum(u", "multiply"),
    "outside E": (lambda: cost + u, "Uncertain u", "E(...)"),
    "product outside E": (lambda: cost + x * u, "Uncertain u", "E(...)"),
    "complex": (lambda: cost + cp.abs(cp.Variable(complex=True, name="z")), "z is", "two real"),
    "empty Parameter": (lambda: cost + cp.Parameter(name="p") * x, "Parameter p", ".value"),
    "NaN": (lambda: cost + als.E(np.nan * u), "nan", "finite"),
    "infinity": (lambda: cost + np.inf * x, "inf", "finite"),
    "no Uncertain": (lambda: als.E(x), "no Uncertain", "plain cvxpy"),
    "no decision": (lambda: als.E(outcome()), "no decision", "Variable"),
    "concave CVaR": (lambda: als.CVaR(cp.log(u), 0.9), "log(u)", "convex argument"),
    "negated CVaR": (lambda: -als.CVaR(u, 0.9), "CVaR(u", "sign"),
    "bare Recourse": (
        lambda: als.Recourse(cp.Minimize(y), [y >= u], over=y),
        "Uncertain u",
        "E(...)",
    ),
    "concave Recourse": (lambda: recourse(cp.Maximize(y), y <= u), "Recourse", "sign"),
    "non-convex Recourse": (
        lambda: recourse(cp.Minimize(y), cp.abs(y) >= u),
        "abs(y)",
        "convex <=",
    ),
    "two recourse variables": (
        lambda: recourse(cp.Minimize(y * (y + u)), y >= 0),
        "y is chosen in a Recourse",
        "one factor",
    ),
    "recourse variable outside": (
        lambda: y + recourse(cp.Minimize(y), y >= u),
        "y is chosen inside",
        "second Variable",
    ),
    "mean of a recourse variable": (
        lambda: recourse(cp.Minimize(y), als.E(y) >= u),
        "E(y)",
        "whole Recourse",
    ),
    "partial_optimize": (
        lambda: cost + partial_optimize(cp.Problem(cp.Minimize(y), [y >= x]), [y], [x]),
        "partial_optimize",
        "Recourse",
    ),
    "indicator": (lambda: cost + cp.transforms.indicator([x <= 1]), "indicator", "constraint list"),
    "suppfunc": (lambda: cost + cp.suppfunc(y, [cp.abs(y) <= 1])(x), "suppfunc", "Recourse"),
    "perspective": (
        lambda: cost + cp.perspective(cp.square(y), cp.Variable(nonneg=True)),
        "perspective",
        "quad_over_lin",
    ),
}
BAD_CONSTRAINTS = {
    "random": (lambda: u <= x, "Uncertain u", "Probability(a <= b)"),
    "certain Recourse with a price": (
        lambda: als.Recourse(cp.Minimize(x * y), [y >= 1], over=y) <= 5,
        "x * y",
        "inside E",
    ),
    "revenue from above": (lambda: als.E(x * cp.minimum(u, 1)) <= 1, "minimum(u", "convex <="),
    "non-convex": (lambda: cp.square(x) >= 1, "x, 2", "convex <= concave"),
    "convex mean from below": (lambda: als.E(cp.abs(u)) >= 1, "abs(u)", "convex <= concave"),
    "convex mean in an equality": (lambda: als.E(cp.abs(u)) == 1, "abs(u)", "affine == affine"),
    "CVaR from below": (lambda: als.CVaR(u, 0.9) >= 1, "CVaR(u", "convex <= concave"),
    "non-convex event": (lambda: als.Probability(cp.abs(u) >= x) >= 0.9, "abs(u)", "convex <="),
    "no level": (lambda: als.Probability(u <= x), "Probability(u <= x)", ">= 0.95"),
    "level in an equality": (lambda: als.Probability(u <= x) == 0.9, "u <= x", ">="),
    "strict level": (lambda: als.Probability(u <= x) > 0.9, "u <= x", ">="),
    "product with a chance": (lambda: x * als.Probability(u <= x) <= 0.1, "u <= x", "E(...)"),
    "equality as an event": (lambda: als.Probability(u == x) >= 0.9, "u == x", "inequality"),
    "E of a constraint": (lambda: als.E(u <= x), "u <= x", "Probability"),
    "CVaR of a constraint": (lambda: als.CVaR(u <= x, 0.9), "u <= x", "Probability"),
    "cone of means": (lambda: cp.SOC(x, cp.hstack([als.E(u)])), "E(u)", "<="),
    "finite set": (lambda: cp.FiniteSet(x + y, [1, 2]), "x + y", "new Variable"),
    "not a constraint": (lambda: True, "True", "list of comparisons"),
}


@pytest.mark.parametrize("case", BAD_COSTS)
def test_bad_costs(case):
    write, culprit, remedy = BAD_COSTS[case]
    message = refusal(lambda: als.Problem(cp.Minimize(write())).solve())
    assert culprit in message
    assert remedy in message


@pytest.mark.parametrize("case", BAD_CONSTRAINTS)
def test_bad_constraints(case):
    write, culprit, remedy = BAD_CONSTRAINTS[case]
    message = refusal(lambda: als.Problem(cp.Minimize(cost), [write()]).solve())
    assert culprit in message
    assert remedy in message


def test_only_the_faulty_subexpression_is_named():
    innocent = cp.Variable(name="innocent")
    faulty = cp.Minimize(cp.abs(innocent) + als.E(cp.sqrt(cp.abs(u))))
    assert "innocent" not in refusal(lambda: als.Problem(faulty).solve())


@pytest.mark.parametrize("level", [0, 1, -0.1, 95, np.nan, "0.9", None, True, [0.9, 0.8]])
def test_a_level_must_lie_between_0_and_1(level):
    assert "beta must be" in refusal(lambda: als.CVaR(u, level))
    assert "level must be" in refusal(lambda: als.Probability(u <= x) >= level)
    assert "level must be" in refusal(lambda: als.Probability(u <= x) <= level)


def test_a_level_in_a_parameter_is_checked_at_the_solve():
    problem = als.Problem(cp.Minimize(als.CVaR(u, cp.Parameter(value=1.5))))
    assert "not 1.5" in refusal(problem.solve)


@pytest.mark.parametrize(
    "parts",
    [
        lambda: (cp.abs(u - 1), []),
        lambda: (outcome(nonneg=True), []),
        lambda: (x, [u <= x]),
        lambda: (cost, []),
        lambda: (als.E(x * u), []),
        lambda: (als.E(cp.square(u)), []),
        lambda: (cp.sum_squares(outcome(2)), []),
        lambda: (als.CVaR(u, 0.9), []),
        lambda: (x, [als.Probability(u <= x) >= 0.9]),
        lambda: (recourse(cp.Minimize(y), y >= u), []),
    ],
)
@pytest.mark.parametrize("solver", [None, cp.SCS])
@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_a_plain_cvxpy_problem_refuses_the_model(parts, solver, ignore_dpp):
    objective, constraints = parts()
    problem = cp.Problem(cp.Minimize(objective), [y >= 0, *constraints])
    assert "als_cvx.Problem" in refusal(lambda: problem.solve(solver=solver, ignore_dpp=ignore_dpp))


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda: als.Uncertain(source=3), "Pass a function"),
        (lambda: als.Uncertain(source=als.Live), "an instance"),
        (lambda: als.Uncertain(source=never, depends_on=2 * x), "equality constraint"),
        (lambda: als.Uncertain(source=never, depends_on=2 * cp.Variable(2)), "equality constraint"),
        (lambda: als.Uncertain(source=never, depends_on=u), "u is not one"),
        (lambda: als.Recourse(y, [y >= u], over=y), "cp.Minimize"),
        (lambda: als.Recourse(cp.Minimize(y), [y >= u], over=[y, 1]), "over takes"),
        (lambda: als.Problem(cost), "cp.Minimize"),
    ],
)
def test_bad_arguments(build, words):
    assert words in refusal(build)


def test_uncertains_that_share_a_source_need_names_of_their_own():
    first, second = (als.Uncertain(source=never, depends_on=x, name="d") for _ in range(2))
    assert "name of its own" in refusal(als.Problem(cp.Minimize(als.E(first + second))).solve)


def test_the_atoms_have_the_curvature_and_sign_that_cvxpy_users_expect():
    positive = outcome((), x, nonneg=True)
    assert als.E(x * u).is_affine()
    assert als.E(cp.pos(x * u)).curvature == "CONVEX"
    assert als.E(x * cp.minimum(u, 1)).curvature == "CONCAVE"
    assert als.E((x - 10) * cp.minimum(u, 1)).curvature == "CONVEX"
    assert recourse(cp.Minimize(u * y), y >= 0).curvature == "CONVEX"
    assert als.E(cp.sqrt(u)).curvature == "CONCAVE"
    assert als.CVaR(u, 0.9).curvature == "CONVEX"
    assert recourse(cp.Maximize(y), y <= u).curvature == "CONCAVE"
    assert als.E(positive).is_nonneg()
    assert not als.E(u).is_nonneg()
    assert als.E(outcome((2, 3))).shape == (2, 3)


@pytest.mark.oldest
def test_a_diagonal_variable_counts_as_symmetric():
    x = cp.Variable((2, 2), diag=True)
    model = compiled_model(als.E(outcome()) - cp.von_neumann_entr(x), [cp.trace(x) == 1])
    step = model.subproblem.step(np.diag([0.8, 0.2]).ravel(), scenarios([0, 0], np.zeros(4)), 1e-6)
    assert step.value == pytest.approx(-np.log(2), abs=1e-4)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda x: cp.sum(cp.gmatmul(np.eye(2), x)), "gmatmul"),
        (lambda x: cp.abs(np.array([1j, 2]) @ x), "imaginary"),
    ],
)
def test_atoms_that_cannot_be_copied_or_evaluated_are_refused(term, words):
    x = cp.Variable(2, pos=True)
    with pytest.raises(als.ModelError, match=words):
        als.Problem(cp.Minimize(als.E(outcome((), x)) + term(x))).solve()
