"""Large models are worked on in blocks, and a lack of memory loses no draw."""

import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx import arrays
from als_cvx.decisions.merit import Merit
from als_cvx.methods.auto import path
from als_cvx.methods.auto.contrasts import LEVEL_WEIGHT, contrast_gradients
from als_cvx.response import residuals
from als_cvx.response.belief import Belief
from als_cvx.response.learning import learn
from als_cvx.response.regression import basis
from als_cvx.response.regression.prior import Prior
from als_cvx.runs import run as runs
from als_cvx.subproblem import program
from als_cvx.task import capacity
from als_cvx.task.dataset import Draws
from tests.workbench import compiled_model, market, optimum, outcome, scenarios


def peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def fitted_merit(decisions, outcomes):
    """Of the cost `sum(x**2) + E(weights @ y)`, with weights 1, 2, 3, ..."""
    x, rng = cp.Variable(decisions, bounds=[0, 1]), np.random.default_rng(0)
    y = outcome(outcomes, x)
    compiled = compiled_model(cp.sum_squares(x) + als.E(np.arange(1, outcomes + 1) @ y))
    (dataset,), _ = compiled.open({}, bayesian=True)
    points, rows = rng.random((12, decisions)), np.arange(12)
    dataset.add(Draws(points, rng.normal(points[:, :1], 0.1, (12, outcomes)), rows, rows))
    here = np.full(decisions, 0.5)
    posterior = learn(dataset, compiled.feasible, here, np.ones(decisions))
    belief = Belief([dataset], [posterior], compiled.cost.restricted, np.ones(decisions))
    none = np.zeros(0)
    return Merit(compiled.cost, belief.response, belief.scenarios(4, rng), none, none), here


def test_slopes_by_many_outcomes_are_right_and_take_no_square_array(monkeypatch):
    merit, here = fitted_merit(1, 400)
    monkeypatch.setattr(arrays, "BLOCK", 5000)

    def by_means():
        return contrast_gradients(merit, np.zeros(0), here[None])[0, 0, 0] / LEVEL_WEIGHT

    assert by_means() == pytest.approx(np.arange(1, 401), rel=1e-6)
    assert peak(by_means) < 8 * 400**2


def test_slopes_by_many_decisions_are_right_and_take_no_square_array(monkeypatch):
    merit, here = fitted_merit(400, 1)
    monkeypatch.setattr(arrays, "BLOCK", 5000)
    steps, found = np.outer([1e-4, -1e-4], np.ones(400)), []

    def work():
        found.append(merit.appraise_around(here, steps, centre=False).costs.reshape(2, -1))
        found.append(merit.response.local_model(here, merit.scenarios).mean_slope[0])

    assert peak(work) < 8 * 400**2
    (ahead, behind), slopes = found
    assert slopes.any()
    assert (ahead - behind) / 2e-4 == pytest.approx(2 * here + slopes, abs=1e-5)


def test_levels_near_a_point_are_those_of_the_design_matrix():
    rng, count = np.random.default_rng(0), basis.MANY_COORDINATES + 1
    points = rng.uniform(1, 5, (5, count))
    points[:, 0] = [1, 5, 1, 5, 1]  # a coordinate with two values
    near = points[0] + np.diag(rng.uniform(-1, 3, count))  # some leave the box
    for one in basis.bases_for(points, np.outer([1, 5], np.ones(count)), None):
        coefficients = rng.standard_normal((3, len(one.terms)))
        assert one.levels(near, coefficients) == pytest.approx(one(near).levels(coefficients))


def test_a_prior_learned_in_blocks_is_the_same_in_less_memory(monkeypatch):
    rng = np.random.default_rng(0)
    (plain,) = basis.bases_for(rng.random((9, 3)), np.outer([-1, 1], np.ones(3)), None)
    prior = Prior.initial(plain, 60, sparse=False)
    estimates, errors = rng.normal(0, 0.1, prior.variances.shape), prior.variances * 0 + 1e-3
    found = []
    whole = peak(lambda: found.append(prior.updated(estimates, errors)))
    monkeypatch.setattr(arrays, "BLOCK", 5000)
    assert peak(lambda: found.append(prior.updated(estimates, errors))) < whole / 4
    for field in ("variances", "multiples", "log_odds"):
        assert getattr(found[1], field) == pytest.approx(getattr(found[0], field))
    assert found[1].chains[1].moves == pytest.approx(found[0].chains[1].moves)


def test_normals_for_many_outcomes_are_correlated_as_the_noise_without_a_square_array():
    rng, count = np.random.default_rng(0), 2 * residuals.MANY_OUTCOMES
    noise = rng.standard_normal((6, count))
    noise[:, 0] = 0
    noise -= noise.mean(axis=0)
    errors = residuals.Residuals.as_drawn(noise)
    assert peak(lambda: errors.normals(1, rng)) < count**2
    truth = np.eye(5)
    truth[1:, 1:] = np.corrcoef(noise[:, 1:5].T)
    assert np.cov(errors.normals(4000, rng)[:5]) == pytest.approx(truth, abs=0.1)


def test_the_lean_objective_gives_the_true_step(monkeypatch):
    monkeypatch.setattr(program, "MOST_OBJECTIVE_NUMBERS", 0)
    x, rng = cp.Variable(3, bounds=[-5, 5]), np.random.default_rng(0)
    y = outcome(2, x)
    compiled = compiled_model(als.E(cp.sum_squares(y)), [als.E(y[0]) >= 2])
    drawn, slope, alpha = rng.normal(1, 1, (4, 2)), rng.normal(size=(2, 3)), np.array([1, 2, 4.0])
    step = compiled.subproblem.step(np.zeros(3), scenarios(drawn, slope), alpha)

    move = cp.Variable(3, bounds=[-5, 5])
    cost = sum(cp.sum_squares(row + slope @ move) for row in drawn) / 4
    limit = drawn[:, 0].mean() + slope[0] @ move >= 2
    optimum(cost + alpha @ cp.square(move) / 2, [limit])
    assert step.decision == pytest.approx(move.value, abs=1e-4)
    assert step.multipliers == pytest.approx([limit.dual_value], rel=1e-3)


@pytest.mark.parametrize(("distinct", "fitted"), [(10, 100), (100, 20)])
def test_a_fit_is_thinned_only_if_it_has_too_many_distinct_points(monkeypatch, distinct, fitted):
    monkeypatch.setattr(capacity, "MOST_SITE_NUMBERS", 20 * (1 + capacity.OUTCOME_WEIGHT))
    price, rows = cp.Variable(bounds=[0, 10]), np.arange(100)
    compiled = compiled_model(als.E(outcome((), price)))
    (dataset,), _ = compiled.open({}, bayesian=True)
    points = 10 * (rows % distinct)[:, None] / distinct
    dataset.add(Draws(points, market(points, np.random.default_rng(0)), rows, rows))
    posterior = learn(dataset, compiled.feasible, np.array([5.0]), np.array([10.0]))
    assert len(posterior.points) == fitted


def shop():
    price, calls = cp.Variable(bounds=[0, 10]), []
    source = als.Simulator(lambda price, rng: calls.append(price) or market(price, rng))
    demand = als.Uncertain(depends_on=price, source=source)
    return als.Problem(cp.Maximize(als.E((price - 2) * demand))), calls


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), [(path, "learn"), (runs, "assess")])
def test_a_lack_of_memory_is_explained_and_loses_no_draw(monkeypatch, tmp_path, module, name):
    held = []

    def exhausted(*arguments):
        large = np.zeros(1)
        held.append(weakref.ref(large))
        raise MemoryError

    problem, calls = shop()
    with monkeypatch.context() as patch:
        patch.setattr(module, name, exhausted)
        with pytest.raises(als.ALSError, match=r"memory ran out.*run\.save") as caught:
            problem.solve(12, seed=0)
    assert isinstance(caught.value, MemoryError)
    assert held[0]() is None
    assert problem.run.draws == len(calls) > 0

    problem.run.save(tmp_path / "run")
    assert problem.resume(tmp_path / "run").solve() == shop()[0].solve(12, seed=0)
    assert len(calls) == 12
