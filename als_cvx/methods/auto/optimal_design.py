"""Where to draw once there is a fit: where a draw best shows which plausible decision is best."""

import math

import numpy as np

from als_cvx.arrays import Array, Indices
from als_cvx.decisions.failure_map import HOPELESS, FailureMap
from als_cvx.decisions.merit import Merit
from als_cvx.methods.auto.candidates import candidate_sites
from als_cvx.methods.auto.contrasts import chance_gradient, contrast_gradients
from als_cvx.methods.auto.design import can_pair, deal_rows, is_steered, picked_count
from als_cvx.methods.interface import Request
from als_cvx.response.belief import TINY, Belief
from als_cvx.response.posterior import Latent
from als_cvx.task.interface import Task

FEWEST_CANDIDATES = 240
MOST_UPDATES = 25  # of the covariance in one round; each may add several sites
LEADER_SHARE = 0.06  # of the draws are at the leader, so that a wrong fit shows itself there
CHECK_SHARE = 0.15  # of the sites lie near it, whatever the posterior says, for the same reason
JITTER = 1e-9  # relative, on the diagonal of a matrix that may be singular
LEAST_VARIANCE = 1e-12  # of a contrast, relative to the largest
NO_ROOM, TAKEN = -1.0, -2.0  # gains that rank below every real one


def informative(
    task: Task,
    belief: Belief,
    merit: Merit,
    multipliers: Array,
    plausible: Array,
    box: Array,
    rows: int,
) -> Request:
    """The draws that best tell the leader, the first of the `plausible` decisions, from the rest.

    This is a greedy Bayesian L-optimal design: it minimises the summed standard deviations of
    the contrasts, to first order in the posterior's coefficients.
    """
    at_leader = int(LEADER_SHARE * rows + task.rng.random())  # rounded at random, so without bias
    sites = picked_count(task, rows - at_leader)
    replicates = (rows - at_leader) / max(sites, 1)
    paired = can_pair(task) and sites > 1
    candidates = candidate_sites(task, plausible, box, max(FEWEST_CANDIDATES, 2 * sites))

    predictors = predictors_for(
        belief, merit, multipliers, plausible, candidates, replicates, paired
    )
    checks = _near_leader(task, candidates, plausible[0], box, int(CHECK_SHARE * sites))
    success = FailureMap(task).success(candidates)
    checks = checks[success[checks] >= 1 - HOPELESS]
    singles, pairs = _pick(predictors, success, sites, paired, checks)
    return deal_rows(candidates[pairs], candidates[singles], candidates[:1], at_leader, rows)


def predictors_for(
    belief: Belief,
    merit: Merit,
    multipliers: Array,
    plausible: Array,
    candidates: Array,
    replicates: float,
    paired: bool,
) -> list["Predictor"]:
    """All that draws at the `candidates` would inform, with the contrasts of the `plausible`."""
    points = np.vstack([plausible, candidates])
    gradients = contrast_gradients(merit, multipliers, plausible)
    predictors = []
    for dataset, posterior, columns in belief.by_source():
        if not is_steered(dataset):
            continue
        latents = posterior.latents(dataset.locate(points))  # the mean's, and any of the spread's
        for latent, gradient in zip(latents, gradients[..., columns], strict=False):
            predictors.append(Predictor(latent, gradient, replicates, paired, dataset.replays))
    for place, chance in merit.response.chances.regressed.items():
        gradient = chance_gradient(merit, multipliers, plausible, place)
        for one in chance.indicators:
            if not is_steered(one.dataset):
                continue
            latent = one.posterior.latents(one.dataset.locate(points))[0]
            predictors.append(Predictor(latent, gradient, replicates, paired, one.dataset.replays))
    return predictors


def _near_leader(task: Task, candidates: Array, leader: Array, box: Array, count: int) -> Indices:
    """`count` at random from the half of the candidates that lies nearest the leader."""
    widths = np.where(box[1] > box[0], box[1] - box[0], 1)
    distances = (((candidates - leader) / widths) ** 2).sum(axis=1)
    nearest = np.argsort(distances)[: len(candidates) // 2]
    return task.rng.permutation(nearest)[:count]


class Predictor:
    """The posterior covariance of one linear predictor, as experiments are added to the design.

    The experiments are each candidate alone and, if `paired`, then each pair's sum and then each
    pair's difference. In the subscripts, o is an outcome, e an experiment, c a contrast, t a term
    of the predictor and n a newly added experiment.
    """

    def __init__(
        self, latent: Latent, gradient: Array, replicates: float, paired: bool, replays: bool
    ) -> None:
        plausible = gradient.shape[1]  # the latent's first points; the candidates follow them
        gradient = (gradient * latent.gain[:plausible]).transpose(2, 0, 1)
        self.contrasts = gradient @ latent.features[:, :plausible]

        rows = latent.features[:, plausible:] * latent.precision[plausible:].T[:, :, None]
        noise = latent.noise
        remainder = latent.remainder[plausible:].T
        variance = noise.single[:, None] / replicates + remainder
        if paired:
            first, second = rows[:, ::2], rows[:, 1::2]
            rows = np.hstack([rows, (first + second) / np.sqrt(2), (first - second) / np.sqrt(2)])
            remainder = (remainder[:, ::2] + remainder[:, 1::2]) / 2
            of_difference = (noise.difference if replays else noise.single)[:, None] / replicates
            of_sum = 2 * noise.single[:, None] / replicates - of_difference
            variance = np.hstack([variance, of_sum + remainder, of_difference + remainder])
        self.rows = rows
        self.noise_variances = variance

        self.covariance = latent.covariance
        self.experiment_variances = np.einsum("oet,oet->oe", rows @ self.covariance, rows)
        weighted = self.contrasts @ self.covariance
        self.cross = weighted @ rows.swapaxes(1, 2)  # each contrast's covariance with each row
        self.contrast_variances = np.einsum("oct,oct->c", weighted, self.contrasts)

    def reductions(self) -> Array:
        """By how much each experiment would lower the variance of each contrast."""
        predictive = self.experiment_variances.clip(0) + self.noise_variances
        return np.einsum("oce,oe->ce", self.cross**2, 1 / predictive)

    def add(self, experiments: Indices) -> None:
        """Conditions on `experiments`. The update of a covariance does not need their results."""
        new = self.rows[:, experiments]
        with_terms = self.covariance @ new.swapaxes(1, 2)
        predictive = new @ with_terms
        index = np.arange(len(experiments))
        diagonal = np.abs(predictive[:, index, index]) * (1 + JITTER)
        predictive[:, index, index] = diagonal + self.noise_variances[:, experiments]
        gain = np.linalg.solve(predictive, with_terms.swapaxes(1, 2))  # Kalman's

        with_rows = self.rows @ with_terms
        with_contrasts = self.contrasts @ with_terms
        row_gain = gain @ self.rows.swapaxes(1, 2)
        contrast_gain = gain @ self.contrasts.swapaxes(1, 2)
        self.experiment_variances -= np.einsum("oen,one->oe", with_rows, row_gain)
        self.cross -= with_contrasts @ row_gain
        self.contrast_variances -= np.einsum("ocn,onc->c", with_contrasts, contrast_gain)
        self.covariance = self.covariance - with_terms @ gain  # not in place: it is the posterior's


def _gains(predictors: list[Predictor]) -> Array:
    """How much each experiment would lower the summed standard deviations, up to a factor."""
    variances = np.sum([one.contrast_variances for one in predictors], axis=0).clip(0)
    weights = 1 / np.sqrt(variances + LEAST_VARIANCE * variances.max() + TINY)
    return weights @ np.sum([one.reductions() for one in predictors], axis=0)


def _pick(
    predictors: list[Predictor], success: Array, sites: int, paired: bool, checks: Indices
) -> tuple[Indices, Indices]:
    """The candidates to draw at alone, `checks` among them, and those to draw at in pairs.

    A candidate's gain is weighted by its chance of `success`, as a draw that fails gains nothing.
    """
    candidates = len(success)
    singles: list[int] = list(checks)
    pairs: list[int] = []
    for predictor in predictors:
        predictor.add(checks)
    pair_count = candidates // 2
    per_update = math.ceil(sites / MOST_UPDATES)
    while (left := sites - len(singles) - 2 * len(pairs)) > 0:
        gains = _gains(predictors)
        gains[:candidates] *= success
        if paired:
            # A pair takes two sites, and gives both a sum and a difference.
            per_site = gains[candidates:].reshape(2, pair_count).mean(axis=0)
            per_site *= success.reshape(pair_count, 2).min(axis=1)
            if left < 2:
                per_site[:] = NO_ROOM
            per_site[pairs] = TAKEN
            gains = np.concatenate([gains[:candidates], per_site])
        gains[singles] = TAKEN
        count = max(min(per_update, left // 2), 1)
        experiments = []
        for choice in np.argsort(-gains, kind="stable")[:count]:
            if choice < candidates:
                singles.append(choice)
                experiments.append(choice)
            else:
                pairs.append(choice - candidates)
                experiments += [choice, choice + pair_count]
        for predictor in predictors:
            predictor.add(np.array(experiments))
    members = [2 * pair + side for pair in pairs for side in (0, 1)]
    return np.array(singles, np.intp), np.array(members, np.intp)
