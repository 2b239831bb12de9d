"""Caution may hold an answer back, but not for one wild draw, and never in silence."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.methods.auto import round as rounds
from tests.shop import sales_log, seller

MEDIA = Path(__file__).parents[3] / "shared" / "data" / "media.csv"


def reallocated(spends, revenues, rivals):
    """Each spend may go from 0.3 to 3 times its mean, within the present total."""
    usual = spends.mean(axis=0)
    spend = cp.Variable(len(usual), bounds=[0.3 * usual, 3 * usual])
    spend.value = usual
    log = als.Data(spends, revenues, context={"rivals": rivals})
    revenue = als.Uncertain(depends_on=spend, source=log)
    problem = als.Problem(cp.Maximize(als.E(revenue)), [cp.sum(spend) <= usual.sum()])
    problem.solve(seed=0, context={"rivals": rivals.mean()})
    return problem.result, spend.value - usual


@pytest.mark.slow
def test_a_few_weeks_far_from_the_rest_do_not_swamp_a_clear_gain():
    rng, returns = np.random.default_rng(0), np.array([4.0, 1.0])
    spends, rivals = rng.exponential(10, (200, 2)), rng.uniform(500, 1500, 200)
    revenues = rng.normal(spends @ returns + rivals, 1)
    revenues[:12] += [3, 5, 8, 12, 20, 40, 80, 150, 300, 600, 900, 1000]  # events, of every size
    result, change = reallocated(spends, revenues, rivals)
    assert change @ returns > 0.9 * 3 * 0.7 * spends[:, 1].mean()
    assert np.ptp(result.interval) < 0.2 * result.value


@pytest.mark.slow
@pytest.mark.skipif(not MEDIA.exists(), reason="the marketing sample is not in this repository")
def test_the_marketing_sample_gets_its_gain():
    table = np.loadtxt(MEDIA, delimiter=",", skiprows=1, usecols=range(1, 8))
    result, _ = reallocated(table[:, 1:6], table[:, 0], table[:, 6])
    assert result.improvement.value > 80_000 and result.improvement.interval[0] > 0
    assert np.ptp(result.interval) < 0.2 * result.value


def test_the_user_is_told_what_caution_turned_down(monkeypatch):
    results = []
    for caution in (0, 30):
        monkeypatch.setattr(rounds, "CAUTION", caution)
        problem, price = seller(als.Data(*sales_log(40, low=2, high=8)))
        price.value = 4.0
        problem.solve(seed=0)
        results.append(problem.result)
    bold, held = results
    assert "Caution" not in str(bold) and held.value < 0.98 * bold.value
    (note,) = (note for note in held.notes if note.startswith("Caution held"))
    named = float(note.split("about ")[1].split()[0])
    assert named == pytest.approx(bold.value - held.value, rel=0.2)
