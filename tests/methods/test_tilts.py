"""Tilts against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest

from als_cvx.estimators.local_model import LocalModel
from als_cvx.methods.tilts import missed_slope


def log_and_square(decision, outcomes, weights):
    with np.errstate(invalid="ignore"):
        return np.hstack([np.log(outcomes), outcomes**2])


def scenarios(*outcomes):
    """Equally likely outcomes that all rise one for one with the decision."""
    column, weights = np.array(outcomes)[:, None], np.full(len(outcomes), 1 / len(outcomes))
    return LocalModel(column, weights, 0 * column, np.ones((1, 1)), np.zeros((1, 1)))


@pytest.mark.parametrize(
    ("used", "better", "expected"),
    [
        ((1.0, 2.0), (1.0, 4.0), [-1 / 8, 2]),
        ((1.0, 2.0), (-1.0, 6.0), [0, 2]),
        ((-1.0, 4.0), (1.0, 4.0), [0, 2]),
    ],
)
def test_the_missed_slope_is_zero_only_where_a_scenario_leaves_the_domain(used, better, expected):
    cost = SimpleNamespace(contributions=log_and_square)
    tilt = missed_slope(cost, np.zeros(1), scenarios(*used), scenarios(*better), np.array([1e-6]))
    assert tilt[:, 0] == pytest.approx(expected, abs=1e-5)
