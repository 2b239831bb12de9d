"""How draws scatter about their mean. Each outcome gets the first likelihood that suits it."""

from als_cvx.arrays import Array
from als_cvx.response.likelihoods import counts, heavy_tails
from als_cvx.response.likelihoods.base import Likelihood

LIKELIHOODS: list[type[Likelihood]] = [
    counts.YesOrNo,
    counts.Counts,
    heavy_tails.HeavyTails,
    Likelihood,
]


def likelihood_for(values: Array, logged: bool) -> Likelihood:
    return next(kind for kind in LIKELIHOODS if kind.suits(values, logged))(values, logged)
