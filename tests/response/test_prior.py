"""The prior that is learned from estimates of the coefficients, with no fit."""

import numpy as np
import pytest

from als_cvx.response.regression.basis import bases_for
from als_cvx.response.regression.prior import Prior, equivalent_variance, pooled_chances

ERROR = 1e-4  # the variance of each estimate


def learned(coefficients, dimension, seed=0):
    """The shrinkage of each coefficient, whose true values `coefficients` sets."""
    rng = np.random.default_rng(seed)
    box = np.outer([-1, 1], np.ones(dimension))
    (basis,) = bases_for(rng.uniform(-1, 1, (9, dimension)), box, None)
    truth = coefficients(basis.terms)
    estimates = rng.normal(truth, np.sqrt(ERROR))
    prior = Prior.initial(basis, len(truth), sparse=False)
    for _ in range(4):
        prior = prior.updated(estimates, np.full_like(truth, ERROR))
    return prior.variances / (prior.variances + ERROR), truth, estimates


def one_outcome(values):
    def coefficients(terms):
        truth = np.zeros((1, len(terms)))
        truth[0, 1 : 1 + len(values)] = values
        return truth

    return coefficients


def test_clear_terms_are_kept_and_higher_powers_are_shrunk_away():
    kept, _, _ = learned(one_outcome([1, 0.3]), 1)
    assert (kept[0, :3] > 0.99).all() and (kept[0, 6:] < 0.05).all()


def test_plain_evidence_prevails_over_the_fall_with_the_degree():
    kept, _, _ = learned(one_outcome([0, 0, 0, 0, 0, 0.5]), 1)
    assert kept[0, 6] > 0.99


def test_many_outcomes_together_learn_that_each_has_only_its_own_slope():
    def diagonal(terms):
        truth = np.zeros((12, len(terms)))
        truth[np.arange(12), terms.linear] = 1
        return truth

    kept, truth, estimates = learned(diagonal, 12)
    assert (kept[truth == 1] > 0.99).all()
    errors = ((kept * estimates - truth) ** 2)[:, 1:].sum()
    assert errors < 3 * 12 * ERROR  # knowing which twelve matter would leave a third of that


def test_the_equivalent_variance_shrinks_as_the_mixture_does():
    chances, variances, error = np.array([0.5, 0.3, 0.2]), np.array([0, 1, 100.0]), np.array(2.0)
    found = equivalent_variance(chances, variances, error)
    assert found / (found + error) == pytest.approx(chances @ (variances / (variances + error)))


def test_an_outcome_in_doubt_follows_the_others_and_a_sure_one_does_not():
    evidence = np.array([[0.0] * 20 + [0, 30], [30.0] * 20 + [0, 0]])
    chances = pooled_chances(evidence, np.array([0.5, 0.5]))
    assert chances[1, 20] > 0.8 and chances[0, 21] > 0.99
