"""The posterior behind Auto, against responses that are known."""

from copy import copy

import numpy as np
import pytest
from scipy.special import expit

from als_cvx.response.posterior import Posterior
from als_cvx.response.residuals import Residuals
from als_cvx.response.thinning import thin
from als_cvx.response.trend import trend


def fit(points, outcomes, *centre, seeds=None):
    box = np.array([points.min(axis=0), points.max(axis=0)])
    seeds = np.arange(len(points)) if seeds is None else seeds
    return Posterior(points, outcomes.reshape(len(points), -1), seeds, box, np.array(centre))


class Local:
    """The first outcome at the centre of a fit."""

    def __init__(self, *data, **options):
        self.posterior = posterior = fit(*data, **options)
        (mean, spread), (self.slopes, spread_slopes) = posterior.surface.tangent(posterior.centre)
        size = np.sqrt(posterior.residuals.weights @ posterior.residuals.noise[:, 0] ** 2)
        self.mean, self.slope = mean[0], self.slopes[0]
        self.spread, self.spread_slope = size * spread[0], size * spread_slopes[0]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_polynomial_without_noise_is_recovered(rng):
    x, y = (points := rng.uniform(-1, 1, (80, 2))).T
    local = Local(points, 3 * x - y**2 + x * y + x**3, 0.2, 0.5)
    assert local.slope == pytest.approx([3.62, -0.8], abs=1e-3)
    assert (local.mean, local.spread) == pytest.approx((0.458, 0), abs=1e-3)


def test_a_multiplicative_response_is_followed_where_it_is_small(rng):
    points = rng.uniform(0, 6, (2000, 1))
    local = Local(points, 1000 * np.exp(-points) * rng.gamma(25, 1 / 25, (2000, 1)), 5.0)
    assert local.slope.item() == pytest.approx(-1000 * np.exp(-5), rel=0.1)
    assert local.spread == pytest.approx(200 * np.exp(-5), rel=0.15)


@pytest.mark.slow
def test_constant_elasticity_is_a_straight_line(rng):
    """With a plain scale for the price, sixty draws leave errors several times as large."""
    errors = []
    for _ in range(20):
        prices = np.exp(rng.uniform(0, 4, (60, 1)))
        local = Local(prices, prices**-2 * rng.gamma(25, 1 / 25, prices.shape), 3.0)
        errors.append(abs(3 * local.slope.item() / local.mean + 2))
    assert np.median(errors) < 0.05


def test_a_binary_response_is_followed_over_its_whole_range(rng):
    points = rng.uniform(-8, 8, (8000, 1))
    local = Local(points, 1.0 * (rng.random((8000, 1)) < expit(points)), 0.0)
    assert local.slope.item() == pytest.approx(0.25, rel=0.15)


def test_the_spread_gets_its_slope(rng):
    points = rng.uniform(0, 2, (4000, 1))
    local = Local(points, np.exp(-points) * rng.standard_normal((4000, 1)), 1.0)
    assert local.spread == pytest.approx(np.exp(-1), rel=0.1)
    assert local.spread_slope.item() == pytest.approx(-np.exp(-1), rel=0.2)


@pytest.mark.slow
def test_with_many_draws_the_spread_follows_a_small_mean_all_the_way(rng):
    points = rng.uniform(0, 6, (100_000, 1))
    local = Local(points, rng.exponential(np.exp(-points)), 5.5)
    assert local.spread_slope.item() / local.spread == pytest.approx(-1, abs=0.05)


def test_a_sparse_jacobian_beats_least_squares(rng):
    points = rng.uniform(-1, 1, (300, 8))
    outcomes = points + rng.standard_normal((300, 8))
    plain = np.linalg.lstsq(np.c_[points, np.ones(300)], outcomes)[0][:8].T
    ours = Local(points, outcomes, *np.zeros(8)).slopes
    assert ((ours - np.eye(8)) ** 2).sum() < 0.5 * ((plain - np.eye(8)) ** 2).sum()


def test_replayed_noise_sharpens_the_slope(rng):
    points, noise = rng.uniform(-1, 1, (200, 1)), rng.standard_normal((100, 1)).repeat(2, axis=0)
    local = Local(points, points + noise, 0.0, seeds=np.arange(100).repeat(2))
    assert local.slope.item() == pytest.approx(1, abs=0.02)  # 0.12 is usual without


def test_a_trend_is_found_in_a_signal_and_not_in_noise(rng):
    points = rng.uniform(-1, 1, (2000, 1))
    posterior = fit(points, rng.standard_normal(2000), 0.0)
    excess, slopes = trend(posterior, rng.normal(7 + points * [1, 0]), np.array([0.5]))
    assert excess == pytest.approx([0.5, 0], abs=0.12)
    assert slopes[:, 0] == pytest.approx([1, 0], abs=0.15)


@pytest.mark.parametrize("rough", [False, True])
def test_the_fit_turns_local_where_no_polynomial_fits_far_away(rng, rough):
    points = rng.uniform(-1, 3, (1000, 1)).repeat(2, axis=0)
    ripples = rough * 5 * np.maximum(points - 1, 0) * np.sin(200 * points)
    local = Local(points, rng.normal(points + ripples, 0.2), 0.0)
    assert local.posterior.is_local.item() == rough
    assert local.slope.item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("height", [0, 1.5])
def test_a_bump_too_narrow_for_the_polynomial_shows_as_a_bias(rng, height):
    points = np.vstack([rng.uniform(-1, 1, (3000, 1)), np.zeros((60, 1))])
    posterior = fit(points, rng.normal(points + height * (points == 0)), 0.0)
    assert (posterior.central_bias(np.ones(1)) > 3.5) == (height > 0)


def test_an_outcome_with_no_noise_leaves_the_samples_sound(rng):
    residuals = Residuals.as_drawn(rng.standard_normal((100, 2)) * [1, 1e-170])
    assert residuals.normals(2000, rng).std(axis=1) == pytest.approx([1, 1], abs=0.1)


def test_samples_spread_as_the_error_of_least_squares_does(rng):
    points = rng.uniform(-1, 1, (400, 1))
    posterior = fit(points, rng.normal(3 * points, 2), 0.0)
    means = [posterior.sample(rng)(np.array([[0.5]]))[0].item() for _ in range(400)]
    assert np.std(means) == pytest.approx(2 * np.sqrt((1 + 3 * 0.5**2) / 400), rel=0.35)


def test_samples_keep_the_correlation_between_outcomes(rng):
    points, noise = rng.uniform(-1, 1, (400, 1)), rng.standard_normal((400, 1))
    posterior = fit(points, 3 * points + noise * [1, -1], 0.0)
    means = np.array([posterior.sample(rng)(np.array([[0.5]]))[0, 0] for _ in range(200)])
    assert np.corrcoef(means.T)[0, 1] < -0.7


def test_a_few_scenarios_keep_the_mean_and_the_tail(rng):
    noise = rng.standard_normal((20_000, 1))
    picks = [thin(noise, np.ones(20_000), 100, rng) for _ in range(20)]
    means = [weights @ noise[rows, 0] for rows, weights in picks]
    tails = [weights @ np.maximum(noise[rows, 0] - 2, 0) for rows, weights in picks]
    assert means == pytest.approx([noise.mean()] * 20, abs=1e-3)
    assert tails == pytest.approx([np.maximum(noise - 2, 0).mean()] * 20, rel=0.25)


def test_the_nearest_draws_show_a_bias_at_its_size_and_little_where_there_is_none():
    def bias(seed):
        rng, at = np.random.default_rng(seed), np.array([[7.0]])
        prices = np.r_[np.full(60, 7.0), rng.choice([0.0, 2, 9.5, 10], 200)][:, None]
        posterior = fit(prices, rng.normal(30 - 1.5 * prices, 2), 7.0)
        missing = copy(posterior)  # the same fit, had the draws at 7 been higher by one
        missing.winsorised = posterior.outcomes + (prices == 7)
        spread = posterior.surface(at)[1]
        return [(one.misfit(at) * spread).item() for one in (posterior, missing)]

    sound, missed = np.median([bias(seed) for seed in range(7)], axis=0)
    assert sound < 0.25
    assert missed == pytest.approx(1, abs=0.3)
