"""Counts carried to another decision, against their exact distribution there."""

import numpy as np
import pytest
from scipy import stats

from als_cvx.response.posterior import Posterior

FAMILIES = {
    "Poisson": stats.poisson,
    "yes or no": lambda mean: stats.bernoulli(mean / 8),
    "binomial": lambda mean: stats.binom(8, mean / 8),
    "negative binomial": lambda mean: stats.nbinom(3, 3 / (3 + mean)),
}


def carried(draw):
    """Draws at means from 1 to 5, carried to a mean of 2."""
    rng = np.random.default_rng(0)
    means = rng.uniform(1, 5, (20_000, 1))
    counts, at = draw(means, rng).astype(float), np.array([2.0])
    posterior = Posterior(means, counts, np.arange(len(means)), np.array([[1.0], [5.0]]), at)
    return posterior.carried(at, np.ones(len(means)), rng)


@pytest.mark.parametrize("name", FAMILIES)
def test_arrivals_take_the_distribution_that_they_have_there(name):
    family = FAMILIES[name]
    counts = carried(lambda means, rng: family(means).rvs(random_state=rng))[0]
    shares = (counts[:, None] == np.arange(10)).mean(axis=0)
    assert shares == pytest.approx(family(2.0).pmf(np.arange(10)), abs=0.02)


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(lambda means, rng: rng.gamma(means), id="not whole"),
        pytest.param(lambda means, rng: rng.poisson(means) - 3, id="negative"),
        pytest.param(lambda means, rng: 4 * rng.poisson(means / 4), id="sold in packs"),
        pytest.param(lambda means, rng: rng.normal(5 + means, 1).round(), id="rounded"),
    ],
)
def test_other_outcomes_are_left_alone(draw):
    assert carried(draw) == {}
