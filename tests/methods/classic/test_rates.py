"""The mean squared error of the Jacobian, as `Classic` estimates it while n grows."""

from types import SimpleNamespace

import numpy as np
import pytest

import als_cvx as als
from als_cvx.methods.interface import Request
from als_cvx.task.dataset import Dataset, Draws
from als_cvx.task.interface import Step, Task

SIZES, REPLICATIONS = (100, 400, 1600, 6400), 200


def slope_errors(oracle, dimension, seed):
    """Runs the method with a cost that holds the iterate at 0, where the true slopes are 2."""
    rng, errors, coordinates = np.random.default_rng(seed), [], np.arange(dimension)

    def step(decision, local, alpha):
        errors.append(((local.mean_slope - 2) ** 2).sum())
        return Step(decision, 0.0, False)

    ones = np.ones(dimension)
    space = SimpleNamespace(
        lower=-ones, upper=ones, units=lambda _: 2 * ones, project=lambda x, _: x
    )
    dataset = Dataset(oracle, coordinates, coordinates, np.ones((1, dimension), bool))
    method = als.Classic(
        alpha=1,
        scenarios=1,
        samples=lambda t: SIZES[t],
        iterations=len(SIZES),
        estimator=als.LocalLinear(0.7),
    )
    task = Task(space, None, SimpleNamespace(step=step), [dataset], 0 * ones, 10**6, None, rng)
    search, reply = method.search(task), None
    while len(errors) < len(SIZES):
        if isinstance(event := search.send(reply), Request):
            X = (
                event.decisions
                if oracle == "adaptive"
                else rng.uniform(-1, 1, event.decisions.shape)
            )
            Y = np.sin(2 * X).sum(axis=1, keepdims=True) + rng.standard_normal((len(X), 1))
            reply = [Draws(X, Y, np.arange(len(X)), np.arange(len(X)))]
    return errors


def measured_rate(oracle, dimension):
    errors = [slope_errors(oracle, dimension, seed) for seed in range(REPLICATIONS)]
    return -np.polyfit(np.log(SIZES), np.log(np.mean(errors, axis=0)), 1)[0]


@pytest.mark.parametrize(
    ("oracle", "dimension", "rate"),
    [("adaptive", 1, 2 / 3), ("adaptive", 3, 2 / 3), ("static", 1, 4 / 7), ("static", 3, 4 / 9)],
)
@pytest.mark.slow
def test_the_error_falls_at_the_papers_rate(oracle, dimension, rate):
    assert measured_rate(oracle, dimension) == pytest.approx(rate, abs=0.07)
