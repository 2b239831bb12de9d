"""Groups of draws share a curve, as far as the draws bear that out."""

import numpy as np
import pytest

from als_cvx.response.posterior import Posterior
from als_cvx.response.regression.groups import Elimination, Hierarchy
from als_cvx.response.regression.matrices import SharedMatrix
from als_cvx.response.regression.terms import terms_for
from als_cvx.response.sites import Groups

BOX, CENTRE = np.array([[4.0], [11.0]]), np.array([7.0])


def fit(prices, sales, groups, wanted):
    seeds, groups = np.arange(len(prices)), Groups(groups, wanted)
    return Posterior(prices[:, None], sales[:, None], seeds, BOX, CENTRE, groups=groups)


def mean_and_slope(posterior):
    values, slopes = posterior.surface.tangent(CENTRE)
    return values[0].item(), slopes[0].item()


def test_elimination_agrees_with_one_regression_on_all_columns():
    rng = np.random.default_rng(0)
    terms, of, wanted = terms_for(1, 4), rng.integers(5, size=40), 2
    design = SharedMatrix(terms, [rng.standard_normal((1, 5, 40))], 40)
    active, variances = np.arange(5)[None], np.array([[2, 0.5, 0.1, 0.3]])
    weights, target = rng.uniform(0.5, 2, (1, 40)), rng.standard_normal((1, 40))
    jacobian = design.columns(active) * weights[:, None]
    hierarchy = Hierarchy(Groups(of, wanted), terms, 3, design, 1)
    found = Elimination(hierarchy, variances, jacobian, target, weights)
    covariance = np.linalg.inv(found.jacobian @ found.jacobian.mT + found.penalty + np.eye(5))
    common = covariance @ found.jacobian @ target[0]
    mean, covariance, _ = found.of_wanted(common, active, covariance, found.deviations(common))

    columns = np.vstack([jacobian[0], *(jacobian[0, :4] * (of == g) for g in range(5))])
    prior = np.r_[np.ones(5), np.tile(variances[0], 5)]
    whole = np.linalg.inv(columns @ columns.T + np.diag(1 / prior))
    pick = np.eye(5, 25) + np.diag([1, 1, 1, 1, 0]) @ np.eye(5, 25, k=5 + 4 * wanted)
    assert mean[0] == pytest.approx(pick @ whole @ columns @ target[0], abs=1e-7)
    assert covariance[0] == pytest.approx(pick @ whole @ pick.T, abs=1e-7)


def test_shops_of_different_sizes_share_their_elasticity():
    rng = np.random.default_rng(0)
    shops, sizes = np.repeat(np.arange(60), 5), 1e4 * rng.lognormal(0, 1, 60)
    prices = rng.uniform(4, 11, 300)
    sales = sizes[shops] * prices**-2 * rng.gamma(25, 1 / 25, 300)
    mean, slope = mean_and_slope(fit(prices, sales, shops, 3))
    assert slope * 7 / mean == pytest.approx(-2, abs=0.2)  # five rows alone err by about 0.35
    assert mean == pytest.approx(sizes[3] / 49, rel=0.3)


@pytest.mark.parametrize("count", [2, 12])
def test_groups_whose_slopes_cancel_each_keep_their_own(count):
    rng = np.random.default_rng(0)
    groups, prices = np.repeat(np.arange(count), 30), rng.uniform(4, 11, 30 * count)
    sales = 20 + np.where(groups % 2, 1, -1) * (prices - 7) + 0.5 * rng.standard_normal(30 * count)
    for wanted, slope in enumerate([-1, 1]):
        assert mean_and_slope(fit(prices, sales, groups, wanted))[1] == pytest.approx(
            slope, abs=0.2
        )


def test_a_new_batch_gets_the_common_curve_and_the_batches_noise():
    rng = np.random.default_rng(0)
    batches, shocks = np.repeat(np.arange(40), 8), 3 * rng.standard_normal(40)
    prices = (rng.uniform(5, 10, 40)[batches] + rng.uniform(-1, 1, 320)).clip(4, 11)
    sales = 30 - 1.5 * prices + shocks[batches] + 0.3 * rng.standard_normal(320)
    posterior = fit(prices, sales, batches, 40)
    mean, slope = mean_and_slope(posterior)
    assert slope == pytest.approx(-1.5, abs=0.12)  # without the batches, it errs by about 0.3
    assert mean == pytest.approx(19.5 + shocks.mean(), abs=0.3)
    noise = posterior.surface(CENTRE[None])[1].item() * posterior.residuals.noise
    assert noise.std() == pytest.approx(shocks.std(), rel=0.2)
    means = [posterior.sample(rng)(CENTRE[None])[0].item() for _ in range(200)]
    assert np.std(means) == pytest.approx(shocks.std() / np.sqrt(40), rel=0.4)


def chain_of_sixty(seed, slopes, freaks=()):
    """Five weeks in each shop, whose log sales fall with the price by between those `slopes`."""
    rng = np.random.default_rng(seed)
    sizes, slopes = rng.lognormal(5, 0.7, 60), rng.uniform(*slopes, 60)
    shops, prices = np.repeat(np.arange(60), 5), rng.uniform(2.3, 4.8, 300).round(2)
    means = sizes[shops] * np.exp(-slopes[shops] * (prices - 3.5))
    sales = rng.poisson(means * rng.lognormal(-0.02, 0.2, 300)).astype(float)
    sales[list(freaks)] *= 12
    draws = prices[:, None], sales[:, None], np.arange(300)
    box = np.array([[2.3], [4.8]])
    return Posterior(*draws, box, np.array([3.2]), groups=Groups(shops, 0), logged=True), slopes


@pytest.mark.parametrize("seed", [2, 3])
def test_slopes_that_differ_between_small_groups_are_not_taken_for_noise(seed):
    posterior, slopes = chain_of_sixty(seed, (0.35, 1))
    prices, logs = posterior.points[:, 0].reshape(60, 5), np.log(posterior.fitted[0]).reshape(60, 5)
    fitted = [np.polyfit(*shop, 1)[0] for shop in zip(prices, logs, strict=True)]
    assert np.std(fitted) > 0.35 * slopes.std()


@pytest.mark.parametrize("seed", [1, 3])
def test_a_freak_in_a_small_group_is_found(seed):
    posterior, _ = chain_of_sixty(seed, (0.4, 0.7), freaks=(17, 200))
    assert np.flatnonzero(posterior.outliers).tolist() == [17, 200]


def test_batches_with_no_noise_and_repeated_prices_are_fitted_exactly():
    batches = [[6, 7.5, 4, 7.5, 10], [7.5] * 5, [10, 7.5, 10], [7.5, 6, 6, 7.5], [7.5] * 7]
    prices, posterior = np.concatenate(batches), None
    of = np.repeat(np.arange(5), list(map(len, batches)))
    for count in (3, 4, 5):
        rows = of < count
        points = np.column_stack([prices, 2 * of / (count - 1) - 1])[rows]
        draws = points, 20 - 1.5 * points[:, :1], np.arange(len(points))
        box, groups = np.array([[4, -1], [10, 1.0]]), Groups(of[rows], count)
        posterior = Posterior(*draws, box, np.array([7.5, 1]), posterior, groups=groups)
        now = posterior.surface(np.array([[4, 1], [10, 1.0]]))[0, :, 0]
        assert now == pytest.approx([14, 5], abs=0.05)
