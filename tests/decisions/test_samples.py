"""Plausible costs, against the sampling distribution of least squares."""

import numpy as np
import pytest

import als_cvx as als
from als_cvx.decisions.merit import Merit
from als_cvx.decisions.samples import (
    cost_samples,
    deviation,
    draw_samples,
    quantile_deviation,
    sampled_merits,
)
from tests.decisions.bench import believed, bounded, task_of
from tests.workbench import outcome


@pytest.fixture(scope="module")
def line():
    x, rng = bounded(-1, 1), np.random.default_rng(0)
    task, points = task_of(als.E(outcome((), x)), [0]), rng.uniform(-1, 1, 400)
    belief = believed(task, points, rng.normal(3 * points, 2))
    merit = Merit(task.cost, belief.response, belief.scenarios(400, rng), np.zeros(0), np.zeros(0))
    return belief, merit, draw_samples(belief, 300, rng)


def test_costs_spread_as_the_error_of_least_squares_does(line):
    belief, merit, samples = line
    at = np.array([[0.0], [0.6]])
    found = deviation(cost_samples(belief, merit, samples, at).costs, merit(at))
    exact = 2 * np.sqrt((1 + 3 * at[:, 0] ** 2) / 400)
    assert (0.8 * exact < found).all() and (found < 2 * exact).all()  # some lack of fit is allowed


def test_a_sample_gives_one_cost_however_it_is_asked(line):
    belief, merit, samples = line
    at = np.array([[0.3], [-0.8]])
    together = cost_samples(belief, merit, samples[:5], at).costs[:, 0]
    alone = cost_samples(belief, merit, samples[:5], at[:1]).costs[:, 0]
    minimised = [one(at[:1])[0] for one in sampled_merits(belief, merit, samples[:5], at[0])]
    assert alone == pytest.approx(together) and minimised == pytest.approx(together)


@pytest.mark.parametrize("share", [0.6827, 0.95])
def test_the_deviation_of_normal_samples_is_their_standard_one(share):
    samples = np.random.default_rng(0).normal(5, [1, 10], (20_000, 2))
    assert quantile_deviation(samples, np.array(5.0), share) == pytest.approx([1, 10], rel=0.03)
    assert deviation(samples, np.array(5.0)) == pytest.approx([1, 10], rel=0.03)


@pytest.mark.parametrize("wild", [1e9, np.inf, np.nan])
@pytest.mark.parametrize("count", [6, 24])
def test_one_wild_sample_does_not_overrule_the_rest(wild, count):
    samples = np.r_[wild, np.resize([-1.0, 1.0], count - 1)]
    assert quantile_deviation(samples, np.array(0.0), 0.6827) == pytest.approx(1, rel=1e-3)
    tame = deviation(samples[1:], np.array(0.0))
    assert deviation(samples, np.array(0.0)) == pytest.approx(tame, rel=2.1 / count)


def test_the_deviation_varies_less_than_a_quantile():
    samples, zero = np.random.default_rng(0).normal(size=(24, 5000)), np.array(0.0)
    assert deviation(samples, zero).std() < 0.85 * quantile_deviation(samples, zero, 0.6827).std()


def test_with_no_sample_defined_the_deviation_is_infinite():
    assert deviation(np.full((6, 1), np.nan), np.zeros(1)) == [np.inf]
