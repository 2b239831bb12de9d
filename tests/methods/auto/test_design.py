"""The design loop and its acquisitions, against optimal designs that are known."""

from dataclasses import replace

import numpy as np
import pytest

import als_cvx as als
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.decisions.optima import sample_optima
from als_cvx.decisions.samples import sampled_merits
from als_cvx.methods.auto.acquisition import CumulativeRegret, Information, Question
from als_cvx.methods.auto.design import design, pick
from als_cvx.methods.auto.pool import Memory
from als_cvx.methods.auto.predictor import Predictor
from als_cvx.methods.auto.round import Round
from als_cvx.methods.auto.trust_region import TrustRegion
from als_cvx.response.noise import Latent, Noise
from als_cvx.task.interface import Step
from tests.decisions.bench import believed, bounded, task_of
from tests.workbench import outcome

GRID = np.linspace(-1, 1, 42)


def of_a_line(contrast, candidates=GRID, paired=False):
    """For `contrast @` the line at 0 and at 1, under a vague prior and noise of variance one."""
    points = np.r_[0, 1, candidates]
    features, ones = np.column_stack([points**0, points])[None], np.ones((len(points), 1))
    noise = Noise(np.ones(1), np.full(1, 1e-4), np.zeros(1))
    latent = Latent(features, 100 * np.eye(2)[None], ones, noise, 0 * ones)
    return Predictor(latent, np.array([contrast], float)[..., None], 1, paired, replays=True)


def information(sites, paired=False):
    acquisition = object.__new__(Information)
    acquisition.sites, acquisition.paired = sites, paired
    return acquisition


def test_the_variance_after_some_draws_is_that_of_bayesian_least_squares():
    predictor, drawn = of_a_line([0, 1]), np.array([3, 20, 40])
    before, promised = predictor.contrast_variances[0], predictor.reductions()[0, 3]
    predictor.add(drawn[:1])
    assert before - predictor.contrast_variances[0] == pytest.approx(promised)
    predictor.add(drawn[1:])
    rows = np.column_stack([np.ones(3), GRID[drawn]])
    exact = np.linalg.inv(rows.T @ rows + np.eye(2) / 100).sum()
    assert predictor.contrast_variances[0] == pytest.approx(exact, rel=1e-5)


def test_a_slope_is_learned_at_both_ends_of_the_range():
    singles, _ = pick([of_a_line([-1, 1])], information(6), np.ones(len(GRID)), 1)
    assert sorted(singles) == [0, 1, 2, 39, 40, 41]


def test_no_draw_is_spent_where_it_would_fail():
    singles, _ = pick([of_a_line([-1, 1])], information(6), 1.0 * (GRID < 0.5), 1)
    assert 0.4 < GRID[singles].max() < 0.5 and GRID[singles].min() == -1


def test_a_replayed_pair_is_picked_for_a_slope():
    candidates = np.array([-1, 1, 0.1, 0.2, -0.9, -0.8])
    predictor = of_a_line([-1, 1], candidates, paired=True)
    singles, pairs = pick([predictor], information(2, paired=True), np.ones(6), 1)
    assert pairs.tolist() in ([0, 1], [2, 3], [4, 5]) and not len(singles)


@pytest.fixture(scope="module")
def last():
    """A round on 12 noisy draws of a demand whose best price is 23 / 3."""
    price, rng = bounded(0, 13), np.random.default_rng(0)
    task, prices = task_of(-als.E((price - 2) * outcome((), price)), [7]), np.linspace(5, 9, 12)
    belief = believed(task, prices, rng.normal(20 - 1.5 * prices, 1))
    region, step = TrustRegion.around(task, task.start, 1.0), Step(task.start, np.nan, False)
    now = Round(region, FailureMap(task), Memory(task.start), belief, step, 0.0, final=False)
    now.optimise()
    return now


def drawn(last, aim, rows, budget):
    """How far from the incumbent each row of a batch lies."""
    last.task = replace(last.task, budget=budget)
    samples = last.samples(aim.rivals)
    merits = sampled_merits(last.belief, last.quick, samples, last.decision)
    plausible = np.vstack([last.decision, sample_optima(last.descent, merits, last.pool, 1)[0]])
    question = Question(last, samples, plausible, last.descent.box, rows)
    decisions = design(question, aim(question)).decisions
    assert len(decisions) == rows and ((decisions >= 0) & (decisions <= 13)).all()
    return np.abs(decisions - last.decision)[:, 0]


def test_the_last_batch_of_a_total_stays_at_the_incumbent_and_an_early_one_does_not(last):
    assert drawn(last, CumulativeRegret, 20, budget=20).max() < 0.3
    assert drawn(last, CumulativeRegret, 20, budget=2000).max() > 0.3


def test_information_is_sought_further_out_than_a_total_can_afford(last):
    free, paid = (drawn(last, aim, 20, 2000).mean() for aim in (Information, CumulativeRegret))
    assert free > 2 * paid
