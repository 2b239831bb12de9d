"""The range of a factor holds every value that it takes, and shows the sign that bounds give."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.modeling.ranges import ValueBounds
from tests.workbench import outcome

x = cp.Variable(2, bounds=[np.array([1.0, -2]), np.array([3.0, 4])])
y = cp.Variable(2)
flag = cp.Variable(boolean=True)

EXPRESSIONS = [
    2 * x - x[::-1] + 1,
    np.array([[1, -2], [0, 3]]) @ x,
    cp.multiply(x, x[::-1]),
    x @ x,
    x / x[0],
    x[0] / x[1],
    cp.exp(-x) - 0.01,
    cp.square(x) - 1,
    cp.log(x[0]) * x,
    cp.power(x[0], -2) - cp.sqrt(x[0]),
    cp.entr(x[0]),
]


@pytest.mark.parametrize("expr", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_a_range_holds_every_value(expr):
    lowest, highest = ValueBounds().of(expr)
    points = np.random.default_rng(0).uniform(*x.bounds, (50, 2))
    for x.value in points:
        assert (lowest <= np.ravel(expr.value)).all() and (np.ravel(expr.value) <= highest).all()


@pytest.mark.parametrize(
    "factor, constraints, sign",
    [
        (x[0] - 1, [], 1),
        (x[0] - 1.01, [], 0),
        (x - 4, [], -1),
        (x, [], 0),
        (x, [x[1] >= 0], 1),
        (y - 2, [2 * y >= cp.Parameter(value=4.0)], 1),
        (y, [y >= np.array([0, -np.inf])], 0),
        (y, [cp.sum(y) >= 0], 0),
        (y, [y + als.E(outcome(2)) >= 0], 0),
        (y - 5, [cp.FiniteSet(y, [5, 9])], 1),
        (1 - flag, [], 1),
        (cp.log(x[0]), [], 1),
        ((x[0] - 1) * als.E(outcome(nonneg=True)), [], 1),
        (x[0] * outcome(), [], 0),
    ],
    ids=lambda part: "",
)
def test_signs(factor, constraints, sign):
    assert ValueBounds(constraints).sign(factor) == sign


@pytest.mark.oldest
def test_a_boolean_entry_gives_the_others_no_sign():
    x = cp.Variable((2, 2), boolean=[(0,), (1,)], bounds=[-3, 4])
    assert ValueBounds().of(2 * x).tolist() == [[-6, 0, -6, -6], [8, 2, 8, 8]]
