"""Evaluating many draws at once gives what cvxpy gives for each."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from tests.workbench import compiled_model, optimum, outcome, scenarios

A = np.arange(6.0).reshape(2, 3) - 2
# Convex functions of a positive vector v of 3, a positive 2 × 3 matrix m, and a decision x of 3.
EXPRESSIONS = {
    "broadcast": lambda v, m, x: cp.abs(m - v + x[0]),
    "broadcast column": lambda v, m, x: cp.pos(m - m[:, :1] + x),
    "matmul": lambda v, m, x: cp.abs(A @ v + m @ A[0] - (A.T @ m @ A.T)[0] + x[:2]),
    "indexing": lambda v, m, x: cp.abs(m[[0, 1], [2, 0]] - v[np.array([True, False, True])] + x[1]),
    "stacking": lambda v, m, x: cp.max(cp.vstack([m, v, x]), axis=0),
    "concatenate": lambda v, m, x: cp.max(cp.concatenate([m, m - x], axis=1), axis=1),
    "reshape": lambda v, m, x: cp.abs(cp.reshape(m, (3, 2), order="F")[1] - x[0]),
    "three axes": lambda v, m, x: cp.sum(
        cp.abs(cp.reshape(m, (1, 3, 2), order="C") - x[0]), axis=1
    ),
    "cumsum": lambda v, m, x: cp.pos(cp.cumsum(v - x)),
    "cumsum by row": lambda v, m, x: cp.abs(cp.cumsum(m, axis=1) - x),
    "cummax": lambda v, m, x: cp.cummax(v - x),
    "diff": lambda v, m, x: cp.tv(v - x),
    "trace": lambda v, m, x: cp.abs(cp.trace(A.T @ m + cp.diag(x))),
    "kron": lambda v, m, x: cp.norm1(cp.kron(A, m) - x[0], axis=0),
    "convolve": lambda v, m, x: cp.abs(cp.convolve(A[0], v - x)),
    "keepdims": lambda v, m, x: cp.norm(m - x, axis=1, keepdims=True),
    "norm_inf": lambda v, m, x: cp.norm_inf(m - x, axis=0),
    "frobenius": lambda v, m, x: cp.norm(m - x, "fro"),
    "spectral": lambda v, m, x: cp.norm(m - x, 2),
    "nuclear": lambda v, m, x: cp.normNuc(m - x),
    "mixed norm": lambda v, m, x: cp.mixed_norm(m - x, 2, 1),
    "min": lambda v, m, x: -cp.min(m + x, axis=1) - cp.minimum(v[0], x[0], 1),
    "log_sum_exp": lambda v, m, x: cp.log_sum_exp(m - x, axis=1),
    "quad_form": lambda v, m, x: cp.quad_form(v - x, np.eye(3) + 1),
    "quad_over_lin": lambda v, m, x: cp.quad_over_lin(m - x, v[0]),
    "squares by axis": lambda v, m, x: cp.sum_squares(m - x, axis=0),
    "matrix_frac": lambda v, m, x: cp.matrix_frac(x, cp.diag(v)),
    "log_det": lambda v, m, x: -cp.log_det(cp.diag(v + x)),
    "kl_div": lambda v, m, x: cp.kl_div(v, x) + cp.rel_entr(x, v),
    "entr": lambda v, m, x: -cp.entr(v + x) - cp.log1p(v) + cp.xexp(cp.pos(v - x)),
    "powers": lambda v, m, x: cp.power(v + x, 3) + cp.inv_pos(v) - cp.sqrt(v) + (v - 2 * x) ** 4,
    "means": lambda v, m, x: -cp.geo_mean(v + x) - cp.harmonic_mean(v),
    "huber": lambda v, m, x: cp.huber(m - x, 0.3) + cp.scalene(m - x, 2, 3),
    "loggamma": lambda v, m, x: cp.loggamma(v + x) - cp.log_normcdf(v),
    "order": lambda v, m, x: cp.sum_largest(m - x, 2) + cp.dotsort(v - x, [2, 1]) + cp.ptp(v),
    "std": lambda v, m, x: cp.std(v - x) + cp.var(m),
    "cvar": lambda v, m, x: cp.cvar(v - x, 0.5),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_evaluator_and_the_subproblem_agree_with_cvxpy(name):
    rng, x, write = np.random.default_rng(0), cp.Variable(3), EXPRESSIONS[name]
    expression = write(outcome(3, x), outcome((2, 3), x), x)
    shares = rng.uniform(1, 2, expression.shape)
    space = compiled_model(cp.sum(cp.multiply(shares, als.E(expression))))
    at, draws = rng.uniform(0.5, 2, 3), rng.uniform(0.5, 2, (4, 9))
    x.value = at  # some atoms compile differently once their arguments have values
    constants = [(cp.Constant(d[:3]), cp.Constant(d[3:].reshape(2, 3))) for d in draws]
    expected = np.array([write(v, m, cp.Constant(at)).value for v, m in constants])

    used = space.model.outcomes.size
    draws = {9: draws, 3: draws[:, :3], 6: draws[:, 3:]}[used]
    assert space.evaluator.sample(at, draws).value(expression) == pytest.approx(expected)
    step = space.subproblem.step(at, scenarios(draws, np.zeros((used, 3))), 1.0, np.array([at, at]))
    assert step.value == pytest.approx((shares * expected.mean(axis=0)).sum(), rel=1e-4)


def test_cvar_is_the_mean_of_the_worst_share_entry_by_entry():
    x = cp.Variable()
    risk = als.CVaR(outcome(2, x), 0.75)
    draws = np.column_stack([np.arange(10.0), -np.arange(10.0)])
    sample = compiled_model(cp.sum(risk)).evaluator.sample(np.zeros(1), draws)
    assert sample.value(risk)[0] == pytest.approx([(9 + 8 + 3.5) / 2.5, -(0 + 1 + 1) / 2.5])


def test_a_recourse_is_solved_for_each_draw():
    rng, x, y = np.random.default_rng(0), cp.Variable(2), cp.Variable(2, bounds=[0, 3])
    u = outcome(2, x)

    def parts(x, u, revenue):
        return cp.norm(y - u) + cp.pos(revenue - cp.sum(y)), [y[0] + 2 * y[1] <= cp.sum(x)]

    loss, limits = parts(x, u, x @ u)
    recourse = als.Recourse(cp.Minimize(loss), limits, over=y)
    at, draws = np.array([1.0, 2.0]), rng.uniform(0, 4, (35, 2))
    values = compiled_model(als.E(recourse)).evaluator.sample(at, draws).value(recourse)
    assert y.value is None  # the user's own recourse variable is left alone
    expected = [optimum(*parts(at, draw, at @ draw)) for draw in draws[::5]]
    assert values[::5] == pytest.approx(expected, abs=1e-5)


def test_recourses_that_share_a_variable_or_nest_choose_apart():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    u = outcome((), x)
    above = als.Recourse(cp.Minimize(y), [y >= u], over=y)
    below = als.Recourse(cp.Maximize(y), [y <= 2 * u - 5], over=y)
    inner = als.Recourse(cp.Minimize(z), [z >= cp.abs(y - u)], over=z)
    outer = als.Recourse(cp.Minimize(inner), [y <= x], over=y)
    space = compiled_model(als.E(above - below + outer))
    at, draws = np.array([2.0]), np.array([[1.0], [4.0]])
    expected = 5 - 2.5 + (0 + 2) / 2
    assert space.evaluator.sample(at, draws).objective() == pytest.approx(expected, abs=1e-5)
    step = space.subproblem.step(at, scenarios(draws, [0]), 1.0, np.array([at, at]))
    assert step.value == pytest.approx(expected, abs=1e-5)
