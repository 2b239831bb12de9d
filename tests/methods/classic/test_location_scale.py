"""Residuals, spreads and scenarios: the paper's equations 6, 7 and 9."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

import als_cvx as als
from als_cvx.methods.classic.location_scale import LocationScale

AT = np.array([0.5])
ESTIMATORS = [als.LocalLinear(0.8), als.LocalPolynomial(2, 2.0), als.Neighbors(800), als.Spline()]


def draws(count, seed, at=None):
    """Two outcomes with means 3x and -x, spreads exp(x) and 2, and a correlation of 0.8."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (count, 1)) if at is None else np.tile(at, (count, 1))
    noise = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], count)
    return X, X * [3, -1] + np.hstack([np.exp(X), 2 + 0 * X]) * noise


def local_model(oracle, estimator, varying):
    if oracle == "fixed":
        fit, noise = LocationScale.learn_with_noise(estimator, *draws(1500, 0), varying)
    else:
        fit = LocationScale.learn(estimator, *draws(1500, 0), varying)
        noise = fit.noise(*draws(1500, 1, AT if oracle == "adaptive" else None))
    return fit.local_model(AT, noise)


@pytest.mark.parametrize("varying", [False, True])
def test_draws_at_the_iterate_are_the_scenarios_themselves(varying):
    fit = LocationScale.learn(als.LocalLinear(1.0), *draws(50, 0), varying)
    points, outcomes = draws(7, 1, AT)
    local = fit.local_model(AT, fit.noise(points, outcomes))
    np.testing.assert_allclose(local.outcomes, outcomes)
    assert local.spread_slope.any() == varying


@pytest.mark.parametrize(
    ("oracle", "estimator"),
    [("adaptive", ESTIMATORS[0]), ("fixed", ESTIMATORS[0]), *(("static", e) for e in ESTIMATORS)],
    ids=str,
)
def test_scenarios_have_the_mean_spread_and_correlation_of_the_decision(oracle, estimator):
    local = local_model(oracle, estimator, varying=True)
    for step in (0.0, -0.3):
        x, scenarios = AT[0] + step, local.after(np.array([step]))
        assert scenarios.mean(axis=0) == pytest.approx([3 * x, -x], abs=0.35)
        assert scenarios.std(axis=0) == pytest.approx([np.exp(x), 2], rel=0.15)
        assert np.corrcoef(scenarios.T)[0, 1] == pytest.approx(0.8, abs=0.05)
    assert local.spread_slope[:, 0] == pytest.approx([np.exp(0.5), 0], abs=0.5)


@pytest.mark.parametrize("oracle", ["static", "fixed"])
def test_a_constant_spread_pools_the_residuals_of_all_decisions(oracle):
    local = local_model(oracle, als.LocalLinear(0.8), varying=False)
    pooled = np.sqrt(np.sinh(2) / 2)
    assert local.outcomes.std(axis=0) == pytest.approx([pooled, 2], rel=0.1)
    assert np.corrcoef(local.outcomes.T)[0, 1] == pytest.approx(0.8 * np.sinh(1) / pooled, abs=0.06)


def test_the_spread_keeps_its_slope_at_the_edge_of_the_draws():
    fit = LocationScale.learn(als.LocalLinear(2.0), *draws(2000, 0), True)
    local = fit.local_model(np.array([1.0]), np.array([[0.0, 0.0], [1.0, 1.0]]))
    spread = local.outcomes[1, 0] - local.outcomes[0, 0]
    assert local.spread_slope[0, 0] / spread == pytest.approx(1, abs=0.15)


def test_an_estimator_that_memorises_a_log_does_not_hide_its_noise():
    tree = als.Regressor(DecisionTreeRegressor())
    _, noise = LocationScale.learn_with_noise(tree, *draws(300, 0), False)
    assert 2 < noise[:, 1].std() < 3.5  # the tree's own error adds to the true 2


@pytest.mark.parametrize("estimator", [als.LocalLinear(), als.Neighbors(), als.Spline()], ids=repr)
def test_outcomes_without_noise_stay_without(estimator):
    X = np.random.default_rng(0).uniform(-1, 1, (40, 1))
    Y = np.hstack([0 * X, 0 * X + 1e9, 2 * X])
    with np.errstate(all="raise", under="ignore"):
        fit, noise = LocationScale.learn_with_noise(estimator, X, Y, True)
        scenarios = fit.local_model(AT, noise).after(np.array([0.25]))
    np.testing.assert_allclose(scenarios, np.tile([0, 1e9, 1.5], (40, 1)), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_noise_in_one_region_only_does_not_leak_into_the_other(unit):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (500, 1))
    Y = unit * (X > 0) * rng.standard_normal(X.shape)
    fit, noise = LocationScale.learn_with_noise(als.LocalLinear(0.2), X, Y, True)
    quiet, loud = (fit.local_model(at, noise).outcomes.std() / unit for at in (-AT, AT))
    assert quiet < 0.02
    assert 0.5 < loud < 1.5
