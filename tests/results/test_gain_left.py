"""The note on what is left to gain speaks of real gains, in any units, and never of rounding."""

import cvxpy as cp
import pytest

import als_cvx as als


def notes(source, objective, constraints=lambda y: [], budget=60):
    x = cp.Variable(bounds=[0, 10], name="x")
    x.value = 3.0
    y = als.Uncertain(2, depends_on=x, source=source)
    problem = als.Problem(cp.Maximize(als.E(objective(x, y))), constraints(y))
    problem.solve(budget, seed=0)
    return " ".join(problem.result.notes)


def test_an_outcome_that_is_always_zero_leaves_nothing_to_gain():
    said = notes(lambda x, rng: [0.0, 0.0], lambda x, y: x * y[0])
    assert "left to gain" not in said and "rare event" in said


@pytest.mark.slow
def test_nor_does_one_beside_an_outcome_that_varies():
    said = notes(
        lambda x, rng: [0.0, x + rng.normal()], lambda x, y: x * y[0], lambda y: [als.E(y[1]) <= 7]
    )
    assert "left to gain" not in said


@pytest.mark.slow
def test_nor_does_an_exact_optimum_of_zero():
    said = notes(lambda x, rng: [x - 3, x], lambda x, y: -cp.square(y[0]))
    assert "left to gain" not in said and "start" not in said


@pytest.mark.slow
def test_a_real_gain_in_tiny_units_is_still_named():
    def faint(x, rng):
        return 1e-12 * (20 - 1.5 * x + 12 * rng.standard_normal(2))

    assert "left to gain" in notes(faint, lambda x, y: x * y[0], budget=20)
