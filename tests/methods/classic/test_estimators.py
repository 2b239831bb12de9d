"""Each estimator against closed forms, and on awkward designs."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression, LogisticRegression, MultiTaskLasso
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

import als_cvx as als

TUNED = [als.LocalLinear(), als.LocalPolynomial(2), als.Neighbors(), als.Spline()]
EVERY = [
    *TUNED,
    als.LocalLinear(0.7),
    als.LocalPolynomial(3, 1e-6),
    als.Neighbors(1),
    als.Regressor(LinearRegression()),
]
SLOPES = np.array([[2.0, -1.0], [0.0, 0.5], [0.0, 0.0]])


def uniform(count, dimension, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, dimension))


def noise(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def plane_fit(offsets, outcomes, weights):
    root = np.sqrt(weights)[:, None]
    design = np.column_stack([np.ones(len(offsets)), offsets])
    solution = np.linalg.lstsq(root * design, root * outcomes)[0]
    return solution[0], solution[1:].T


@pytest.mark.parametrize("bandwidth", [0.6, (0.5, 1.5), 1000.0])
def test_local_linear_solves_equation_11_with_the_papers_kernel(bandwidth):
    X, Y, points = uniform(300, 2), noise(300, 3), 0.7 * uniform(5, 2, seed=2)
    for point, *got in zip(points, *als.LocalLinear(bandwidth).fit(X, Y)(points), strict=True):
        kernel = 0.75**2 * np.maximum(1 - np.abs((X - point) / bandwidth).max(axis=1) ** 2, 0)
        for mine, expected in zip(got, plane_fit(X - point, Y, kernel), strict=True):
            np.testing.assert_allclose(mine, expected, atol=1e-10)


def test_neighbors_fits_a_plane_to_the_nearest_draws():
    X, Y, point = np.vstack([uniform(98, 2), [1, 1], [-1, -1]]), noise(100, 2), np.array([0.2, 0.1])
    nearest = np.argsort(np.abs(X - point).max(axis=1))[:25]
    value, slopes = plane_fit(X[nearest] - point, Y[nearest], np.ones(25))
    got = als.Neighbors(25).fit(X, Y)(point[None])
    np.testing.assert_allclose(got[0][0], value, atol=1e-10)
    np.testing.assert_allclose(got[1][0], slopes, atol=1e-10)


@pytest.mark.parametrize("estimator", EVERY, ids=repr)
def test_a_plane_is_recovered_within_the_data_and_far_beyond(estimator):
    X, points = uniform(60, 2), np.array([[0.0, 0.3], [1.0, -1.0], [9.0, -30.0]])
    values, slopes = estimator.fit(X, X @ SLOPES.T + [1, 2, 0])(points)
    np.testing.assert_allclose(values, points @ SLOPES.T + [1, 2, 0], atol=1e-4)
    np.testing.assert_allclose(slopes, np.broadcast_to(SLOPES, (3, 3, 2)), atol=1e-5)
    assert not values[:, 2].any()


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_of_the_given_degree_is_recovered(degree):
    X, (a, b) = uniform(200, 2), (0.5, -0.4)
    Y = X[:, :1] ** degree + 3 * X[:, :1] * X[:, 1:]
    value, slopes = als.LocalPolynomial(degree, 0.8).fit(X, Y)(np.array([[a, b]]))
    assert value[0, 0] == pytest.approx(a**degree + 3 * a * b)
    assert slopes[0, 0] == pytest.approx([degree * a ** (degree - 1) + 3 * b, 3 * a])


@pytest.mark.parametrize("estimator", TUNED, ids=repr)
def test_units_do_not_matter(estimator):
    X, points, unit = uniform(80, 2), uniform(3, 2, seed=2), np.array([1e-4, 1e5])
    Y = np.sin(3 * X) + 0.1 * noise(80, 2)
    values, slopes = estimator.fit(X, Y)(points)
    scaled = estimator.fit(X * unit, Y * [1e6, 1e-3])(points * unit)
    np.testing.assert_allclose(scaled[0] / [1e6, 1e-3], values, atol=1e-5)
    np.testing.assert_allclose(scaled[1] * unit / [[1e6], [1e-3]], slopes, atol=1e-5)


def test_one_bandwidth_serves_dimensions_of_very_different_range():
    X = uniform(100, 2) * [10, 0.001]
    slopes = als.LocalLinear(5).fit(X, X @ SLOPES.T)(np.zeros((1, 2)))[1]
    np.testing.assert_allclose(slopes[0], SLOPES, atol=1e-6)


def slope_error(estimator, function, derivative, dimension=1):
    """The root mean square error of the slopes, from 400 draws with noise of 0.2."""
    X, points = uniform(400, dimension), 0.8 * uniform(40, dimension, seed=2)
    slopes = estimator.fit(X, function(X) + 0.2 * noise(400, 1))(points)[1][:, 0]
    return np.sqrt(((slopes - derivative(points)) ** 2).mean(axis=0))


@pytest.mark.parametrize("estimator", TUNED, ids=repr)
def test_cross_validation_is_narrow_on_a_wave_and_wide_on_a_line(estimator):
    wave = (lambda x: np.sin(6 * x), lambda x: 6 * np.cos(6 * x))
    line = (lambda x: x, np.ones_like)
    assert slope_error(estimator, *wave) < 0.35 * slope_error(als.LocalLinear(4), *wave)
    assert slope_error(estimator, *line) < 0.5 * slope_error(als.LocalLinear(0.1), *line)


def test_cross_validation_gives_each_dimension_its_own_bandwidth():
    surface = (
        lambda x: np.sin(5 * x[:, :1]) + x[:, 1:],
        lambda x: np.column_stack([5 * np.cos(5 * x[:, 0]), np.ones(len(x))]),
    )
    curved, straight = slope_error(als.LocalLinear(), *surface, dimension=2)
    assert curved < 1.2  # the slope's own size is 3.5
    assert straight < 0.6 * slope_error(als.LocalLinear(0.3), *surface, dimension=2)[1]


def test_splines_serve_in_twelve_dimensions_where_a_local_fit_does_not():
    additive = (
        lambda x: np.sin(2.5 * x).sum(axis=1, keepdims=True),
        lambda x: 2.5 * np.cos(2.5 * x),
    )
    spline, local = (
        slope_error(e, *additive, 12).mean() for e in (als.Spline(), als.LocalLinear())
    )
    assert spline < 0.5 * local


@pytest.mark.parametrize("estimator", EVERY, ids=repr)
@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_a_decision_that_never_varied_gets_no_slope(estimator, count):
    X = np.column_stack([np.linspace(0, 1, count), np.full(count, 0.3)])
    with np.errstate(all="raise", under="ignore"):
        values, slopes = estimator.fit(X, noise(count, 2))(np.array([[0.5, 0.3], [0.5, 7.0]]))
    assert np.abs(values).max() < 10
    np.testing.assert_allclose(slopes[..., 1], 0, atol=1e-9)


@pytest.mark.parametrize("estimator", [als.LocalLinear(1e-3), als.Neighbors(3)], ids=repr)
def test_a_neighbourhood_of_one_repeated_price_widens_to_the_next(estimator):
    X = np.repeat([1.0, 2.0, 3.0, 4.0, 5.0], 100)[:, None]
    slopes = estimator.fit(X, 9 - 2 * X + 0.5 * noise(500, 1))(np.array([[1.0], [3.0], [3.5]]))[1]
    np.testing.assert_allclose(slopes, -2, atol=0.4)


def test_a_bandwidth_that_holds_no_draws_still_gives_a_usable_slope():
    X = 5 * uniform(600, 1)
    slopes = als.LocalLinear(1e-6).fit(X, -2 * X + 0.5 * noise(600, 1))(
        np.linspace(-9, 9, 37)[:, None]
    )
    np.testing.assert_allclose(slopes[1], -2, atol=1)


def test_two_decisions_that_always_moved_together_keep_a_local_fit():
    X = uniform(400, 1) * np.ones(2)
    slopes = als.LocalLinear(0.2).fit(X, X[:, :1] ** 2)(np.array([[0.5, 0.5]]))[1]
    np.testing.assert_allclose(slopes, 0.5, atol=0.03)


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), SVR()),
        GaussianProcessRegressor(RBF(1.0), alpha=0.01, optimizer=None),
        RandomForestRegressor(20),
        KNeighborsRegressor(),
        MultiTaskLasso(1e-4),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.oldest
def test_any_scikit_learn_regressor_gives_slopes_and_is_left_as_it_was(model):
    X, before = uniform(400, 2), repr(model)
    Y = X @ SLOPES.T + 0.05 * noise(400, 3)
    first, again = (als.Regressor(model).fit(X, Y)(0.5 * uniform(10, 2, seed=2))[1] for _ in "12")
    np.testing.assert_allclose(first.mean(axis=0), SLOPES, atol=0.25)
    np.testing.assert_array_equal(first, again)
    assert repr(model) == before
    assert not hasattr(model, "n_features_in_")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: als.LocalLinear(0), "positive number"),
        (lambda: als.LocalLinear([1, np.nan]), "positive number"),
        (lambda: als.LocalLinear("Auto"), 'must be "auto"'),
        (lambda: als.LocalLinear(None), 'must be "auto"'),
        (
            lambda: als.LocalLinear([1, 2, 3]).fit(uniform(9, 2), noise(9, 1)),
            "3 entries.*2 numbers",
        ),
        (lambda: als.LocalPolynomial(0), "degree"),
        (lambda: als.Neighbors(2.5), "whole number"),
        (lambda: als.Regressor(SVR), "such as SVR"),
        (lambda: als.Regressor(LogisticRegression()), "needs a scikit-learn regressor"),
        (lambda: als.Regressor(SVR(C=-1)).fit(uniform(9, 2), noise(9, 1)), "fitted to 9 draws"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(als.ALSError, match=message):
        make()
