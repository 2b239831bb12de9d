"""cvxpy's logic on booleans, against brute force."""

from copy import deepcopy
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.logic import And, Or, Xor, iff, implies

import als_cvx as als
from tests.workbench import compiled_model, outcome, scenarios

CHOICES = list(product((0.0, 1.0), repeat=3))
FORMULAS = {
    "not": lambda a, b, c: ~a,
    "and": lambda a, b, c: a & b,
    "or": lambda a, b, c: a | c,
    "xor": lambda a, b, c: b ^ c,
    "implies": lambda a, b, c: implies(a, b),
    "iff": lambda a, b, c: iff(a, c),
    "all": And,
    "any": Or,
    "odd": Xor,
    "nested": lambda a, b, c: (a & ~b) | ((b ^ c) & ~a),
    "given": lambda a, b, c: (a & cp.Constant(True)) | (b & ~switch(1)),
}


def switch(value):
    return cp.Parameter(boolean=True, value=np.array(value))


def booleans():
    return [cp.Variable(boolean=True, name=name) for name in "abc"]


def table(variables, expr):
    """cvxpy's own value of `expr` for each choice."""
    values = []
    for choice in CHOICES:
        for variable, value in zip(variables, choice, strict=True):
            variable.value = np.array(value)
        values.append(float(expr.value))
    for variable in variables:
        variable.value = None
    return np.array(values)


def chosen(variables):
    return CHOICES.index(tuple(float(variable.value) for variable in variables))


@pytest.mark.oldest
@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("place", ["true", "false", "cost", "mean"])
def test_a_step_is_the_best_choice(name, place):
    variables = booleans()
    formula, x = FORMULAS[name](*variables), cp.hstack(variables)
    truth, noise = table(variables, formula), outcome((), variables)
    cost = {"cost": als.E(noise) + 2 * formula, "mean": als.E(noise - 2 * formula)}
    limits = {"true": [formula == 1], "false": [formula <= 0]}
    extra = {"true": 99 * (1 - truth), "false": 99 * truth, "cost": 2 * truth, "mean": -2 * truth}
    model = compiled_model(cost.get(place, als.E(noise)), [x >= 0, *limits.get(place, [])])
    for slope in np.random.default_rng(0).normal(size=(4, 3)):
        step = model.subproblem.step(np.zeros(3), scenarios([0, 0], slope), 1e-4)
        values = CHOICES @ slope + extra[place]
        assert tuple(step.decision) == CHOICES[values.argmin()]
        assert step.value == pytest.approx(values.min(), abs=1e-4)


@pytest.mark.parametrize("name", FORMULAS)
def test_the_cost_is_evaluated_as_by_cvxpy(name):
    variables = booleans()
    formula = FORMULAS[name](*variables)
    model = compiled_model(als.E(formula * outcome((), variables)))
    costs = model.cost.appraise(np.array(CHOICES), np.full((8, 1, 1), 3.0), np.ones(1)).costs
    assert costs.tolist() == (3 * table(variables, formula)).tolist()


def sold(formula, demand):
    served = cp.Variable(nonneg=True)
    limits = [served <= demand, served <= 4 * formula]
    return als.Recourse(cp.Maximize(served), limits, over=served)


# How a formula stands beside a demand near 5, and what it then earns where it is true.
USES = {
    "factor": (lambda formula, demand: als.E(formula * demand), 5),
    "outside": (lambda formula, demand: formula * als.E(demand), 5),
    "kink": (lambda formula, demand: als.E(formula * cp.minimum(demand, 4)), 4),
    "capacity": (lambda formula, demand: als.E(cp.minimum(demand, 4 * formula)), 4),
    "recourse": (lambda formula, demand: als.E(sold(formula, demand)), 4),
    "tail": (lambda formula, demand: -als.CVaR(-cp.minimum(demand, 4 * formula), 0.8), 4),
}


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("name", ["all", "odd", "nested"])
def test_logic_beside_an_outcome(use, name):
    variables, fees, (earned, worth) = booleans(), np.array([0.7, 0.3, 1.1]), USES[use]
    formula = FORMULAS[name](*variables)
    demand = als.Uncertain(source=lambda rng: rng.normal(5, 0.1))
    profit = earned(formula, demand) - fees @ cp.hstack(variables)
    best = (worth * table(variables, formula) - CHOICES @ fees).argmax()
    als.Problem(cp.Maximize(profit)).solve(250, seed=0)
    assert chosen(variables) == best


@pytest.mark.slow
def test_a_source_is_asked_only_what_the_logic_allows_and_the_run_resumes(tmp_path):
    shops, online = cp.Variable(3, boolean=True), cp.Variable(boolean=True)
    gains = np.array([3.0, -1, 2, -2.5])

    def sales(shops, online, rng):
        assert online or not shops.any()
        return gains @ np.r_[shops, online] + 0.1 * rng.normal()

    profit = als.E(als.Uncertain(depends_on=[shops, online], source=sales))
    problem = als.Problem(cp.Maximize(profit), [implies(shops, online) == 1])
    copy = deepcopy(problem)
    value = problem.solve(40, seed=0, checkpoint=tmp_path / "run")
    assert shops.value.tolist() == [1, 0, 1] and online.value == 1
    assert value == pytest.approx(2.5, abs=0.2)
    assert copy.resume(tmp_path / "run").solve() == pytest.approx(value)


def test_logic_that_contradicts_itself_is_infeasible():
    a, b, _ = booleans()
    problem = als.Problem(cp.Minimize(als.E(outcome((), a))), [a ^ b == 1, iff(a, b) == 1])
    assert problem.solve(50) == np.inf and problem.status == "infeasible"


def test_logic_on_a_parameter_is_a_number():
    closed = switch(0)
    x = cp.Variable(bounds=[0, 5 * ~closed])
    feasible = compiled_model(als.E(outcome((), x)), [~closed * x >= 2]).feasible
    assert (feasible.lower, feasible.upper) == (2, 5)


def test_what_logic_cannot_mean_is_refused():
    (a, b, _), some = booleans(), cp.Variable(2, boolean=[(0,)])
    aim = cp.Minimize(als.E(outcome((), a)))
    with pytest.raises(als.ModelError, match="only some entries"):
        als.Problem(aim, [some & a == 1]).solve()
    with pytest.raises(als.ModelError, match="cannot hold logic"):
        als.Problem(aim, [cp.FiniteSet(~a & b, [1])]).solve()


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_twelve_markets_that_each_need_a_shop_and_a_licence():
    shop, licence = cp.Variable(12, boolean=True), cp.Variable(12, boolean=True)
    means = np.random.default_rng(0).permutation(np.linspace(1, 12, 12))
    demand = als.Uncertain(12, source=lambda rng: rng.normal(means, 0.1))
    shop.value = licence.value = np.zeros(12)
    profit = als.E((shop & licence) @ demand) - cp.sum(3 * shop + 2.5 * licence)
    als.Problem(cp.Maximize(profit)).solve(40, seed=0)
    assert (shop.value == (means > 5.5)).all() and (licence.value == shop.value).all()
