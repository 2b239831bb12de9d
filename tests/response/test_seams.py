"""The form and the likelihood of the contributors' page, each put in by its one line."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import als_cvx as als
from als_cvx.response import forms, likelihoods
from als_cvx.response.forms.base import Form, LinearFit
from als_cvx.response.posterior import Posterior
from tests.test_docs import code_of

PAGE = Path(__file__).parents[2] / "docs" / "contributing.md"
BOX = np.array([[0.0], [10.0]])


@pytest.fixture(scope="module")
def page():
    names = {}
    exec(code_of(PAGE), names)
    return names


def fitted(prices, sales, **options):
    rows = np.arange(len(prices))
    return Posterior(prices[:, None], sales[:, None], rows, BOX, np.array([6.0]), **options)


def kinked(price, rng):
    return rng.normal(20 - price - 4 * np.maximum(price - 6, 0), 0.2)


def test_a_new_form_wins_where_it_is_right_and_only_there(page, monkeypatch):
    rng = np.random.default_rng(0)
    prices, at = rng.uniform(0, 10, 200), np.array([[6.0]])
    bent, curved = kinked(prices, rng), rng.normal(20 * np.exp(-prices / 4), 0.2)
    without = [fitted(prices, sales).surface(at)[0].item() for sales in (bent, curved)]
    monkeypatch.setattr(forms, "FORMS", [*forms.FORMS, page["BrokenLine"]()])
    found = [fitted(prices, sales).surface(at)[0].item() for sales in (bent, curved)]
    assert abs(found[0] - 14) < 0.12 < abs(without[0] - 14)
    assert found[1] == pytest.approx(without[1], abs=0.02)


def test_a_new_form_serves_the_design_the_steps_and_the_report(page, monkeypatch):
    monkeypatch.setattr(forms, "FORMS", [*forms.FORMS, page["BrokenLine"]()])
    price = cp.Variable(bounds=[0, 10], name="price")
    demand = als.Uncertain(depends_on=price, source=kinked)
    problem = als.Problem(cp.Maximize(als.E(price * demand)))
    problem.solve(60, seed=0)
    assert price.value == pytest.approx(6, abs=0.15)
    assert problem.value == pytest.approx(84, abs=2)
    assert np.ptp(problem.result.ranges[price]) < 1


def test_a_linear_form_has_the_posterior_of_least_squares(monkeypatch):
    class Line(Form):
        chance = 1.0

        def fit(self, targets, warm):
            return LinearFit(targets, lambda x: np.column_stack([x**0, x]), prior_sd=100.0)

    monkeypatch.setattr(forms, "FORMS", [Line()])
    rng = np.random.default_rng(0)
    prices = rng.uniform(0, 10, 150).repeat(2)
    sales, at = rng.normal(1 - prices, 2), np.array([[9.0]])
    posterior, line = fitted(prices, sales), stats.linregress(prices - 9, sales)
    assert posterior.surface(at)[0].item() == pytest.approx(line.intercept, abs=0.05)
    samples = [posterior.sample(rng)(at)[0].item() for _ in range(500)]
    assert np.std(samples) == pytest.approx(line.intercept_stderr, rel=0.2)


def test_a_form_that_knows_nothing_of_signs_sits_out(page, monkeypatch):
    monkeypatch.setattr(forms, "FORMS", [*forms.FORMS, page["BrokenLine"]()])
    prices = np.linspace(0, 10, 100)
    posterior = fitted(prices, kinked(prices, np.random.default_rng(0)), signs=np.ones((1, 1)))
    assert (np.diff(posterior.surface(prices[:, None])[0, :, 0]) > -1e-9).all()


def test_a_new_likelihood_sees_past_a_ceiling(page, monkeypatch):
    rng = np.random.default_rng(0)
    prices, at = rng.uniform(0, 10, 600), np.array([[3.0]])
    sales = np.minimum(rng.normal(20 - prices, 3), 18.5)
    without = fitted(prices, sales).surface(at)[0].item()
    monkeypatch.setattr(likelihoods, "LIKELIHOODS", [page["Capped"], *likelihoods.LIKELIHOODS])
    assert abs(fitted(prices, sales).surface(at)[0].item() - 17) < 0.35 < abs(without - 17)
