"""The prior variance of each coefficient, learned from the draws by empirical Bayes.

Along one coordinate, the variances of an outcome's powers form a Markov chain on a grid of
decades: they tend to fall with the degree, and once zero they stay so. An interaction's variance
is a multiple of the product of its factors'. One source's outcomes share the chain's
probabilities, so many outcomes together show what none shows alone, such as that slopes are
sparse or that nothing is curved.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from als_cvx.arrays import Array, Mask, blocks
from als_cvx.response.regression.basis import Basis
from als_cvx.response.regression.terms import Terms

DECADES = np.arange(-8, 3)
VARIANCES = np.r_[0, 10.0**DECADES]  # on the link's scale, over the whole box
# The chance of each change in decades, from one degree to the next.
JUMPS = {1: 0.01, 0: 0.14, -1: 0.35, -2: 0.2, -3: 0.05}
SURPRISE = 1e-5  # the chance of any other change, so that plain evidence always prevails
CONSTANT_VARIANCE = 100.0
MULTIPLES = np.r_[0, 10.0 ** np.arange(-4, 2)]  # for interactions
MULTIPLE_CHANCES = np.array([0.3, 0.05, 0.1, 0.15, 0.25, 0.14, 0.01])
PRIOR_COUNT = 3.0  # the number of chains that these beliefs weigh as much as
MOST_ODDS = 5.0  # a learned count of a move is capped at this times what they expect
# The chance that one term's multiple is so many places from its outcome's usual one.
MULTIPLE_JUMPS = {-1: 0.4, 0: 0.5, 1: 0.1}
INITIAL_ERROR = 0.3  # the error variance of the zero estimates that a first prior is updated on
POOLING_ROUNDS = 10
CHAIN_ARRAYS = 4  # the chains' arrays that are in use at once; small blocks are also quicker

# The first belief about a slope, in d dimensions.
SPARSE_EFFECT = 0.3  # over √d: the chance of any effect, under the sparse prior
DENSE_NO_EFFECT = 0.3  # times 1 - 1/d: the chance of no effect otherwise,
LEAST_NO_EFFECT = 0.02  # plus this
SPARSE_DECADES, DENSE_DECADES = 1.0, 0.3  # by which the usual variance lies below 1/d
SMALL_SLOPE_WEIGHT = 0.01  # added for each variance below the usual one

# Limits that keep single precision from overflow and underflow.
LEAST_VARIANCE, MOST_VARIANCE = 1e-30, 1e30
MOST_SQUARE, MOST_DEVIANCE = 1e8, 160


@dataclass(frozen=True)
class Chain:
    """A Markov chain over `VARIANCES`, from one degree to the next."""

    start: Array  # the chance of each variance, for the slope
    moves: Array  # degrees × variances × variances


@dataclass(frozen=True)
class Prior:
    """`variances` has a row an outcome and a column a term. The rest is what they share."""

    terms: Terms
    sparse: bool
    variances: Array
    groups: tuple[Mask, Mask]  # outcomes × places: an outcome's own coordinate, and the others
    chains: tuple[Chain, Chain]  # one for each group
    multiples: Array  # the chance of each of `MULTIPLES`
    log_odds: Array  # what each outcome's log evidence loses, as `variances` were not known
    between: Array | None = None  # with groups, the variances of their deviations

    @staticmethod
    def initial(basis: Basis, outcomes: int, sparse: bool) -> "Prior":
        """A `sparse` prior expects that most coordinates have no effect at all."""
        terms, groups = basis.terms, _groups(basis, outcomes)
        chain = _first_chain(terms.dimension, terms.degree, sparse)
        shape = (outcomes, len(terms))
        blank = Prior(
            terms,
            sparse,
            np.zeros(shape),
            groups,
            (chain, chain),
            MULTIPLE_CHANCES,
            np.zeros(outcomes),
        )
        return blank.updated(np.zeros(shape), np.full(shape, INITIAL_ERROR))

    def updated(self, estimates: Array, errors: Array) -> "Prior":
        """Given each coefficient's estimate and its error variance, with its own prior left out."""
        terms, count = self.terms, len(estimates)
        variances = np.full(estimates.shape, CONSTANT_VARIANCE)
        shape = (count, terms.dimension, terms.degree)
        main_estimates = estimates[:, terms.main].reshape(shape)
        main_errors = errors[:, terms.main].reshape(shape)
        found, evidence, chains = np.zeros(shape), np.zeros(shape[:2]), list(self.chains)
        first = _first_chain(terms.dimension, terms.degree, self.sparse)
        for group, members in enumerate(self.groups):
            if members.any():
                found[members], evidence[members], chains[group] = _learn_chains(
                    main_estimates[members], main_errors[members], chains[group], first
                )
        variances[:, terms.main] = found.reshape(count, terms.dimension * terms.degree)
        total, multiples = evidence.sum(axis=1), self.multiples
        if len(terms.degrees):
            crossed = terms.interactions
            counts = np.zeros(len(MULTIPLES))
            for part in blocks(count, len(terms.degrees) * len(MULTIPLES)):
                heredity = _heredity(terms, found[part])
                variances[part, crossed], more, usual = _learn_interactions(
                    estimates[part, crossed], errors[part, crossed], heredity, multiples
                )
                total[part] += more
                counts += usual
            multiples = _pooled(counts, MULTIPLE_CHANCES)
        densities = _log_density(estimates, errors, variances)
        unused = ~(self.groups[0] | self.groups[1])  # such a place is in no chain's evidence
        densities[:, terms.main][np.repeat(unused, terms.degree, axis=1)] = 0
        total -= densities[:, 1:].sum(axis=1)
        learned = (chains[0], chains[1])
        return Prior(terms, self.sparse, variances, self.groups, learned, multiples, total)


def _groups(basis: Basis, outcomes: int) -> tuple[Mask, Mask]:
    own = _own(outcomes, len(basis.logged))
    if basis.support is None:
        return own, ~own
    return basis.support.narrow(own) > 0, basis.support.narrow(~own) > 0


def _own(outcomes: int, dimension: int) -> Mask:
    """Where outcome i meets coordinate i, as a good's demand meets its own price."""
    period = min(outcomes, dimension)
    if period < 2:
        return np.zeros((outcomes, dimension), bool)
    return np.arange(outcomes)[:, None] % period == np.arange(dimension) % period


@cache
def _first_chain(dimension: int, degree: int, sparse: bool) -> Chain:
    dimension = max(dimension, 1)
    if sparse:
        no_effect = 1 - SPARSE_EFFECT / np.sqrt(dimension)
        usual = -np.log10(dimension) - SPARSE_DECADES
    else:
        no_effect = DENSE_NO_EFFECT * (1 - 1 / dimension) + LEAST_NO_EFFECT
        usual = -np.log10(dimension) - DENSE_DECADES
    bell = np.exp(-((DECADES - usual) ** 2) / 2)
    sizes = bell + np.where(usual > DECADES, SMALL_SLOPE_WEIGHT, 0.0) + SURPRISE
    start = np.r_[no_effect, (1 - no_effect) * sizes / sizes.sum()]
    moves = np.zeros((len(VARIANCES), len(VARIANCES)))
    for jump, chance in JUMPS.items():
        moves[1:, 1:] += chance * np.eye(len(DECADES), k=jump)
    moves[:, 1:] += SURPRISE / (1 + VARIANCES[1:])
    moves[:, 0] = 1 - moves.sum(axis=1)
    return Chain(start, np.tile(moves, (degree - 1, 1, 1)))


def _learn_chains(
    estimates: Array, errors: Array, chain: Chain, first: Chain
) -> tuple[Array, Array, Chain]:
    """One step of the Baum-Welch algorithm, on arrays of chains × degrees."""
    variances, evidence = np.empty(estimates.shape), np.empty(len(estimates))
    counts = []
    for part in blocks(len(estimates), CHAIN_ARRAYS * estimates.shape[1] * len(VARIANCES)):
        variances[part], evidence[part], seen = _follow_chains(estimates[part], errors[part], chain)
        counts.append(seen)
    starts = np.sum([seen.start for seen in counts], axis=0)
    moves = np.sum([seen.moves for seen in counts], axis=0)
    # Among many chains, noise alone lifts some variances from zero. The cap stops such rare
    # moves from being learned as common ones.
    moves = np.minimum(moves, MOST_ODDS * first.moves * moves.sum(axis=2, keepdims=True))
    return variances, evidence, Chain(_pooled(starts, first.start), _pooled(moves, first.moves))


def _follow_chains(estimates: Array, errors: Array, chain: Chain) -> tuple[Array, Array, Chain]:
    """Each chain's variances and log evidence, and the expected counts of starts and moves."""
    likelihood, peak = _likelihood(estimates.T, errors.T, VARIANCES)
    forward, scales = np.empty_like(likelihood), np.empty_like(peak)
    for k in range(len(likelihood)):
        predicted = chain.start if k == 0 else forward[k - 1] @ chain.moves[k - 1]
        joint = likelihood[k] * predicted
        scales[k] = joint.sum(axis=1, keepdims=True)
        forward[k] = joint / scales[k]
    backward, ahead = np.ones_like(likelihood), likelihood / scales
    for k in range(len(likelihood) - 1, 0, -1):
        ahead[k] *= backward[k]
        backward[k - 1] = ahead[k] @ chain.moves[k - 1].T
    chances = forward * backward
    moves = chain.moves * (forward[:-1].swapaxes(1, 2) @ ahead[1:])
    counts = Chain(chances[0].sum(axis=0), moves)
    evidence = (np.log(scales) + peak).sum(axis=(0, 2))
    return equivalent_variance(chances, VARIANCES, errors.T).T, evidence, counts


def _heredity(terms: Terms, main: Array) -> Array:
    """Each interaction's scale: the largest variance, times each factor's share of that."""
    # A factor takes the largest variance of its degree or above, since a coordinate can matter
    # and have no slope, as at a peak.
    envelope = np.maximum.accumulate(main[:, :, ::-1], axis=2)[:, :, ::-1]
    largest = envelope.max(axis=(1, 2))[:, None, None] + LEAST_VARIANCE
    factors = envelope[:, terms.coordinates, terms.degrees - 1] / largest
    return largest[:, 0] * np.where(terms.degrees > 0, factors, 1).prod(axis=2)


def _learn_interactions(
    estimates: Array, errors: Array, heredity: Array, multiples: Array
) -> tuple[Array, Array, Array]:
    """Each outcome has a usual multiple, and each of its terms lies within a decade or so of it."""
    variances = heredity[..., None] * MULTIPLES
    likelihood, peak = _likelihood(estimates, errors, variances)
    near = _near_multiples()
    by_term = likelihood @ near.T
    by_outcome = (np.log(by_term) + peak).sum(axis=1) + np.log(multiples)
    best = by_outcome.max(axis=1, keepdims=True)
    usual = np.exp(by_outcome - best)
    evidence = best[:, 0] + np.log(usual.sum(axis=1))
    usual /= usual.sum(axis=1, keepdims=True)
    chances = likelihood * ((usual[:, None] / by_term) @ near)
    found = equivalent_variance(chances, variances, errors)
    return found, evidence, usual.sum(axis=0)


@cache
def _near_multiples() -> Array:
    size = len(MULTIPLES)
    near = np.zeros((size, size))
    for jump, chance in MULTIPLE_JUMPS.items():
        near += chance * np.eye(size, k=jump)
    near += SURPRISE
    return near / near.sum(axis=1, keepdims=True)


def equivalent_variance(chances: Array, variances: Array, errors: Array) -> Array:
    """The one variance that shrinks an estimate as much as the mixture does."""
    weights = chances / (variances + errors[..., None])
    return np.einsum("...g,...g->...", weights, variances) / np.einsum("...g->...", weights)


def _pooled(counts: Array, belief: Array) -> Array:
    """The posterior mean of some chances, under a Dirichlet prior whose mean is `belief`."""
    total = counts + PRIOR_COUNT * belief
    return total / total.sum(axis=-1, keepdims=True)


def _likelihood(estimates: Array, errors: Array, variances: Array) -> tuple[Array, Array]:
    """Of each estimate at each variance, over its peak; and the log of that peak."""
    # Single precision is ample for chances, and this is where a large fit spends its time.
    total = (variances + errors[..., None]).astype(np.float32).clip(LEAST_VARIANCE, MOST_VARIANCE)
    squares = (estimates**2).clip(max=MOST_SQUARE).astype(np.float32)[..., None]
    deviance = np.log(total) + squares / total
    least = deviance.min(axis=-1, keepdims=True)
    likelihood = np.exp(np.maximum(least - deviance, -MOST_DEVIANCE) / 2)
    return likelihood.astype(float), -least.astype(float) / 2


def _log_density(estimates: Array, errors: Array, variances: Array) -> Array:
    total = variances + errors
    return -(np.log(total) + estimates**2 / total) / 2


def pooled_chances(log_evidence: Array, belief: Array) -> Array:
    """The chance of each alternative, a row, for each outcome, a column.

    The outcomes share a prior that is learned by EM, so one in doubt follows the others.
    """
    likelihood = np.exp(log_evidence - log_evidence.max(axis=0))
    shared = belief
    for _ in range(POOLING_ROUNDS):
        chances = likelihood * shared[:, None]
        chances /= chances.sum(axis=0)
        shared = _pooled(chances.sum(axis=1), belief)
    return chances
