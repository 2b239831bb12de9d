"""Any DCP feasible set: its optimum is found, and no draw is ever made outside it."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from tests.workbench import compiled_model, optimum, outcome

TARGET = np.array([2.0, -1.0, 0.7])
# The attributes of a decision of three entries, and the constraints on it.
SETS = {
    "no bounds": ({}, lambda x: []),
    "bounds as attributes": ({"bounds": [0, 1]}, lambda x: []),
    "bounds on one side": ({"bounds": [None, np.array([1, np.inf, 3])]}, lambda x: []),
    "nonneg with bounds": ({"nonneg": True, "bounds": [-1, 1]}, lambda x: []),
    "bounds as constraints": ({}, lambda x: [x >= 0, 2 * x <= 2]),
    "pinned": ({"bounds": [np.array([1, -2, 0]), np.array([1, 2, 2])]}, lambda x: []),
    "all pinned": ({"bounds": [0.5, 0.5]}, lambda x: []),
    "simplex": ({"nonneg": True}, lambda x: [cp.sum(x) == 1]),
    "plane": ({}, lambda x: [x[0] + 2 * x[1] == 1]),
    "plane as two inequalities": ({}, lambda x: [cp.sum(x) <= 1, cp.sum(x) >= 1]),
    "half-space": ({}, lambda x: [x[0] <= x[1]]),
    "ball": ({}, lambda x: [cp.norm(x) <= 1]),
    "diamond": ({}, lambda x: [cp.norm1(x - 0.2) <= 1]),
    "exponential": ({}, lambda x: [cp.log_sum_exp(x) <= 1]),
}


def solved_distance(x, constraints, target, scale=1.0, **options):
    """Minimises the mean squared distance of x plus noise from `target`. Returns all draws."""
    asked = []

    def noisy(rows, rng):
        asked.extend(rows)
        return rows + 0.02 * scale * rng.standard_normal(rows.shape)

    u = als.Uncertain(x.shape, depends_on=x, source=als.Simulator(noisy, vectorized=True))
    problem = als.Problem(cp.Minimize(als.E(cp.sum_squares(u - target))), constraints)
    problem.solve(budget=300, seed=0, starts=1, **options)
    return np.array(asked)


def worst_violation(x, constraints, points):
    worst = 0.0
    for point in points:
        x.save_value(point)
        worst = max([worst, *(np.max(c.violation()) for c in [*constraints, *x.domain])])
    return worst


@pytest.mark.parametrize("name", SETS)
@pytest.mark.slow
def test_the_optimum_is_found_from_feasible_draws_alone(name):
    attributes, write = SETS[name]
    x = cp.Variable(3, **attributes)
    constraints = write(x)
    x.value = x.project(np.array([5.0, 4.0, 3.0]))  # breaks whatever constraints there are
    asked = solved_distance(x, constraints, TARGET)
    found = x.value
    assert worst_violation(x, constraints, [*asked, found]) <= 1e-8
    optimum(cp.sum_squares(x - TARGET), constraints)
    assert found == pytest.approx(x.value, abs=0.1)


def test_classic_draws_only_on_the_simplex_too():
    x = cp.Variable(3, nonneg=True)
    method = als.Classic(alpha=4, scenarios=2, samples=8)
    asked = solved_distance(x, [cp.sum(x) == 1], np.array([0.9, -1, 0.5]), method=method)
    assert asked.min() >= 0
    assert asked.sum(axis=1) == pytest.approx(1, abs=1e-9)
    assert x.value == pytest.approx([0.7, 0, 0.3], abs=0.1)


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "diag"])
@pytest.mark.slow
def test_a_matrix_keeps_its_structure(attribute):
    x, target = cp.Variable((2, 2), **{attribute: True}), np.array([[1.0, 2.0], [1.0, -1.0]])
    asked = solved_distance(x, [], target)
    found = x.value.toarray() if attribute == "diag" else x.value
    assert asked == pytest.approx(asked.transpose(0, 2, 1), abs=1e-8)
    assert attribute != "PSD" or np.linalg.eigvalsh(asked).min() > -1e-8
    assert attribute != "diag" or not asked[:, 0, 1].any()
    optimum(cp.sum_squares(x - target))
    assert found == pytest.approx(x.value.toarray() if attribute == "diag" else x.value, abs=0.1)


@pytest.mark.filterwarnings("error:.*sparse CVXPY")
@pytest.mark.slow
def test_a_sparse_matrix_keeps_its_pattern():
    x = cp.Variable((2, 2), sparsity=([0, 1], [1, 0]))
    asked = solved_distance(x, [], np.array([[1.0, 2.0], [-1.0, 3.0]]))
    assert not asked[:, [0, 1], [0, 1]].any()
    assert x.value_sparse.toarray() == pytest.approx(np.array([[0, 2], [-1, 0]]), abs=0.1)


@pytest.mark.slow
def test_a_constraint_through_another_decision_binds_the_draws():
    x, other = cp.Variable(), cp.Variable(bounds=[0, 1])
    asked = solved_distance(x, [cp.abs(x) <= 2 * other], 5.0)
    assert np.abs(asked).max() <= 2 + 1e-8
    assert (x.value, other.value) == pytest.approx((2, 1), abs=1e-3)


@pytest.mark.parametrize("size", [1e-6, 1, 1e7])
@pytest.mark.parametrize("shape", ["ball", "squares", "simplex"])
def test_projection_in_any_units(shape, size):
    x = cp.Variable(2)
    constraints, nearest = {
        "ball": ([cp.norm(x) <= size], [0.6, 0.8]),
        "squares": ([cp.sum_squares(x) <= size**2], [0.6, 0.8]),
        "simplex": ([x >= 0, cp.sum(x) == size], [0.3, 0.7]),
    }[shape]
    feasible = compiled_model(als.E(outcome((), x)), constraints).feasible
    assert feasible.upper / size == pytest.approx([1, 1], abs=1e-5)
    points = feasible.project(size * np.array([[1.2, 1.6], [0.5, 0.5]])) / size
    assert points == pytest.approx(np.array([nearest, [0.5, 0.5]]), abs=1e-5)


def test_the_domain_of_an_atom_bounds_a_decision():
    x = cp.Variable()
    feasible = compiled_model(als.E(outcome((), x)) - cp.log(x - 1) - cp.sqrt(3 - x)).feasible
    assert (*feasible.lower, *feasible.upper) == pytest.approx((1, 3))


@pytest.mark.parametrize(
    "write",
    [
        lambda x: [x >= 2],
        lambda x: [cp.sum(x) >= 2.001],
        lambda x: [cp.norm(x - 2) <= 1],
        lambda x: [x[0] == x[1], x[0] == x[1] + 0.1],
        lambda x: [cp.Constant(1) <= 0],
        lambda x: [cp.Variable() >= np.inf],
    ],
)
@pytest.mark.parametrize("sense, value", [(cp.Minimize, np.inf), (cp.Maximize, -np.inf)])
def test_an_empty_set_is_infeasible_and_spends_nothing(write, sense, value):
    x = cp.Variable(2, bounds=[0, 1])
    problem = als.Problem(sense(als.E(outcome((), x))), write(x))
    assert problem.solve() == value
    assert (problem.status, problem.result.draws, x.value) == ("infeasible", 0, None)
