"""A posterior keeps to declared signs and zeros, and can tell when the draws do not."""

import numpy as np
import pytest

from als_cvx.response.contradictions import contradictions
from als_cvx.response.posterior import Posterior

ROUNDING = 1e-7
RESPONSES = {
    "flat": lambda x: np.zeros(len(x)),
    "contrary": lambda x: 3 * x[:, 0] - 2 * x[:, 1],
    "wavy": lambda x: 3 * np.sin(3 * x[:, 0]) * x[:, 1] + x[:, 2],
    "step": lambda x: 8.0 * (x[:, 0] < 2),
    "positive": lambda x: 10 + np.exp(x[:, 0] * (x[:, 2] - 2)),
    "negative": lambda x: -10 - np.exp(x[:, 1]),
}


def fit(points, outcomes, signs):
    box = np.array([points.min(axis=0), points.max(axis=0)])
    outcomes, signs = outcomes.reshape(len(points), -1), np.array(signs, float, ndmin=2)
    return Posterior(points, outcomes, np.arange(len(points)), box, box.mean(axis=0), signs=signs)


def assert_keeps_to(signs, surface, box, rng):
    points = rng.uniform(*box, (300, box.shape[1]))
    points[:100] = np.where(rng.random(points[:100].shape) < 0.5, *box)  # corners
    for coordinate, sign in enumerate(signs.T):
        ahead = points.copy()
        ahead[:, coordinate] += 0.01 * np.ptp(box[:, coordinate])
        change = surface(ahead) - surface(points)
        assert not (sign * change[0] < -ROUNDING).any()
        assert not change[..., sign == 0].any()
    for point in points[98:102]:
        _, slopes = surface.tangent(point)
        assert not (signs * slopes[0] < -100 * ROUNDING).any()
        assert not slopes[:, signs == 0].any()


@pytest.mark.parametrize("rows", [10, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("last", [np.nan, 0], ids=["dense", "sparse"])
def test_no_value_slope_or_sample_breaks_a_sign_whatever_the_draws(rows, last):
    rng = np.random.default_rng(rows)
    points = rng.uniform(1, 3, (rows, 3))
    outcomes = np.column_stack([response(points) for response in RESPONSES.values()])
    outcomes += rng.normal(0, 0.3, outcomes.shape)
    signs = np.tile([-1, 1, np.nan], (len(RESPONSES), 1))
    signs[::2, 2] = last
    posterior = fit(points, outcomes, signs)
    for surface in [posterior.surface, *(posterior.sample(rng) for _ in range(10))]:
        assert_keeps_to(signs, surface, posterior.box, rng)


def test_each_outcome_gets_the_slopes_of_its_own_coordinates_from_fewer_draws_than_there_are():
    rng = np.random.default_rng(0)
    own = np.eye(40)
    slopes = -2 * own + 0.5 * np.roll(own, 1, axis=1)
    slopes[7] = 0
    points = rng.uniform(-1, 1, (20, 40))
    posterior = fit(points, points @ slopes.T + rng.normal(0, 0.01, (20, 40)), np.sign(slopes))
    _, found = posterior.surface.tangent(np.zeros(40))
    np.testing.assert_allclose(found[0], slopes, atol=0.05)


@pytest.mark.slow
def test_a_true_sign_brings_a_faint_slope_closer():
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        points = rng.uniform(-1, 1, (12, 1))
        outcomes = -0.5 * points + rng.normal(size=(12, 1))
        fits = [fit(points, outcomes, sign).surface for sign in (-1, np.nan)]
        errors.append([one.tangent(np.zeros(1))[1][0].item() + 0.5 for one in fits])
    signed, free = np.square(errors).mean(axis=0)
    assert signed < free


def test_a_wrong_sign_and_a_wrong_zero_are_found():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (80, 3))
    outcomes = points @ np.array([[1, 1, 0], [0, 1, -1]]).T + rng.normal(0, 0.3, (80, 2))
    found = contradictions(fit(points, outcomes, [[-1, 1, 0], [0, 1, 0]]))
    assert sorted(found) == [(0, 0, True), (1, 2, False)]


@pytest.mark.slow
def test_true_signs_are_seldom_called_wrong():
    alarms = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        points = rng.uniform(1, 3, (rng.choice([10, 40, 160]), 3))
        x, y, _ = points.T
        outcomes = [
            rng.standard_t(3, len(x)),
            8.0 * (x < 2) + rng.normal(0, 0.1, len(x)),
            rng.poisson(20 * y / x**3),
            rng.random(len(x)) < 1 / x,
        ]
        signs = np.tile([-1, 1, 0], (len(outcomes), 1))
        alarms += bool(contradictions(fit(points, np.column_stack(outcomes), signs)))
    assert alarms <= 3
