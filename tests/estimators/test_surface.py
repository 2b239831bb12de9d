"""The fit behind Auto, against responses that are known."""

import numpy as np
import pytest
from scipy.special import expit

from als_cvx.estimators import misfit
from als_cvx.estimators.basis import Basis
from als_cvx.estimators.surface import Surface
from als_cvx.estimators.thinning import thin

NO_PAIRS = np.zeros(0, np.intp)
ALIKE = np.ones((2, 1))


def fit(points, outcomes, pairs=NO_PAIRS):
    return Surface(points, outcomes.reshape(len(points), -1), np.ones(len(points)), pairs)


def at(surface, *point):
    return surface.local_model(np.array(point), np.arange(len(surface.noise)), surface.weights)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_polynomial_without_noise_is_recovered(rng):
    x, y = (points := rng.uniform(-1, 1, (80, 2))).T
    local = at(fit(points, 3 * x - y**2 + x * y + x**3), 0.2, 0.5)
    assert local.mean_slope[0] == pytest.approx([3.62, -0.8], abs=1e-3)
    assert local.outcomes == pytest.approx(0.458, abs=1e-3)


def test_a_multiplicative_response_is_followed_where_it_is_small(rng):
    points = rng.uniform(0, 6, (2000, 1))
    local = at(fit(points, 1000 * np.exp(-points) * rng.gamma(25, 1 / 25, (2000, 1))), 5.0)
    assert local.mean_slope.item() == pytest.approx(-1000 * np.exp(-5), rel=0.1)
    assert local.outcomes.std() == pytest.approx(200 * np.exp(-5), rel=0.15)


def test_a_binary_response_is_followed_over_its_whole_range(rng):
    points = rng.uniform(-8, 8, (8000, 1))
    local = at(fit(points, 1.0 * (rng.random((8000, 1)) < expit(points))), 0.0)
    assert local.mean_slope.item() == pytest.approx(0.25, rel=0.15)


def test_the_spread_gets_its_slope(rng):
    points = rng.uniform(0, 2, (4000, 1))
    local = at(fit(points, np.exp(-points) * rng.standard_normal((4000, 1))), 1.0)
    spreads = [local.after(np.array([step])).std() for step in (0, 0.01)]
    assert spreads[0] == pytest.approx(np.exp(-1), rel=0.1)
    assert (spreads[1] - spreads[0]) / 0.01 == pytest.approx(-np.exp(-1), rel=0.2)


def test_with_many_draws_the_spread_follows_a_small_mean_all_the_way(rng):
    points = rng.uniform(0, 6, (100_000, 1))
    local = at(fit(points, rng.exponential(np.exp(-points))), 5.5)
    spreads = [local.after(np.array([step])).std() for step in (0, 0.01)]
    assert np.log(spreads[1] / spreads[0]) / 0.01 == pytest.approx(-1, abs=0.05)


def test_a_sparse_jacobian_beats_least_squares(rng):
    points = rng.uniform(-1, 1, (300, 8))
    outcomes = points + rng.standard_normal((300, 8))
    plain = np.linalg.lstsq(np.c_[points, np.ones(300)], outcomes)[0][:8].T
    ours = at(fit(points, outcomes), *np.zeros(8)).mean_slope
    assert ((ours - np.eye(8)) ** 2).sum() < 0.5 * ((plain - np.eye(8)) ** 2).sum()


def test_a_weak_slope_is_not_shrunk_away_when_it_is_the_only_one(rng):
    points = np.linspace(-1, 1, 12)[:, None]
    slopes = [at(fit(points, rng.normal(0.5 * points)), 0.0).mean_slope for _ in range(200)]
    assert np.mean(slopes) == pytest.approx(0.5, abs=0.15)


def test_replayed_noise_sharpens_the_slope(rng):
    points, noise = rng.uniform(-1, 1, (200, 1)), rng.standard_normal((100, 1)).repeat(2, axis=0)
    local = at(fit(points, points + noise, np.arange(0, 200, 2)), 0.0)
    assert local.mean_slope.item() == pytest.approx(1, abs=0.02)  # 0.12 is usual without


def test_a_trend_is_found_in_a_signal_and_not_in_noise(rng):
    points = rng.uniform(-1, 1, (2000, 1))
    surface = fit(points, rng.standard_normal(2000))
    excess, slopes = surface.trend(rng.normal(7 + points * [1, 0]), np.array([0.5]))
    assert excess == pytest.approx([0.5, 0], abs=0.12)
    assert slopes[:, 0] == pytest.approx([1, 0], abs=0.15)


@pytest.mark.parametrize("wrong", [False, True])
def test_twins_tell_misfit_from_noise(rng, wrong):
    points = rng.uniform(-1, 1, (100, 3)).repeat(2, axis=0)
    mean = points.sum(axis=1) + wrong * np.sin(40 * points.prod(axis=1))
    strength = misfit.twins(fit(points, rng.normal(mean, 0.2)), ALIKE, np.arange(0, 200, 2))
    assert (strength > 12) == wrong


def test_misfit_far_outside_the_window_is_not_laid_to_it(rng):
    inside = rng.uniform(-1, 1, (1000, 1)).repeat(2, axis=0)
    points = np.vstack([inside, rng.uniform(2, 3, (2000, 1))])
    outside = points[:, 0] > 1
    outcomes = rng.normal(points[:, 0] + outside * 5 * np.sin(200 * points[:, 0]), 0.2)
    surface = Surface(points, outcomes[:, None], np.where(outside, 1e-4, 1), NO_PAIRS)
    assert misfit.twins(surface, ALIKE, np.arange(0, 2000, 2)) < 12


def test_more_draws_never_cost_the_fit_its_terms(rng):
    """Twelve decisions have 103 terms. Only a long log, whose rows are free, gives some up."""
    points = rng.uniform(-1, 1, (30_000, 12))

    def terms(count, paid):
        return len(Basis(points[:count], np.ones(count), 24, paid).groups)

    assert terms(1000, True) == terms(30_000, True) == 103 > terms(30_000, False)


@pytest.mark.parametrize("wrong", [False, True])
def test_cubic_terms_show_on_the_coordinate_that_has_them(rng, wrong):
    x, y = (points := rng.uniform(-1, 1, (500, 2))).T
    strength = misfit.cubic_terms(fit(points, rng.normal(x**2 + 4 * wrong * y**3)), ALIKE)
    assert list(strength > 15) == [False, wrong]


def test_a_few_scenarios_keep_the_mean_and_the_tail(rng):
    noise = rng.standard_normal((20_000, 1))
    picks = [thin(noise, np.ones(20_000), 100, rng) for _ in range(20)]
    means = [weights @ noise[rows, 0] for rows, weights in picks]
    tails = [weights @ np.maximum(noise[rows, 0] - 2, 0) for rows, weights in picks]
    assert means == pytest.approx([noise.mean()] * 20, abs=1e-3)
    assert tails == pytest.approx([np.maximum(noise - 2, 0).mean()] * 20, rel=0.25)
