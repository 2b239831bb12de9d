"""Where to draw: where a draw most reduces the doubt about which plausible decision is best."""

import numpy as np
from scipy.stats import qmc

from als_cvx.arrays import Array, Indices
from als_cvx.methods.auto.belief import Belief
from als_cvx.methods.auto.merit import Merit
from als_cvx.methods.dataset import Dataset
from als_cvx.methods.interface import Request, Task
from als_cvx.posterior.response import Latent

SCALES = np.array([1, 0.6, 0.35, 0.2, 0.1, 0.04])  # of the radius, for the candidates
RELATIVE_SHARE = 0.2  # of them take the decision's own size for the radius, if that is less
CANDIDATES = 240
MOST_PICKS = 25  # updates of the covariance in one round; each may take several sites
LEADER_SHARE = 0.06  # of the draws are at the best decision, which checks the fit where it counts
CHECK_SHARE = 0.15  # of the sites lie near it, whatever the posterior says, for the same reason
LEVEL_WEIGHT = 0.02  # of the doubt about its value, beside that about the differences
DECADES, RESPONSES = 4, 8  # how far down a silent source is searched, and for how many responses


def site_count(task: Task, rows: int) -> int:
    """Past this many, more draws at the same sites do as well as more sites, and fit faster."""
    return min(rows, 25 + min(5 * task.dimension, 100 + task.dimension))


def replays(task: Task) -> bool:
    return any(dataset.replays and len(dataset.inputs) for dataset in task.datasets)


def space_filling(task: Task, centre: Array, radius: Array, rows: int) -> Request:
    """A Latin hypercube after `centre` itself, for when the draws say nothing yet."""
    rng, steered = task.rng, task.steered
    sites = min(rows, 2 * site_count(task, rows))
    unit = qmc.LatinHypercube(len(steered), seed=rng).random(sites)
    points = task.scatter(centre, radius, 2 * unit - 1)
    if any(map(silent, task.datasets)):
        points = _towards_bounds(task, points)
    here = task.space.project(centre[None], steered)
    pairs = sites // 4 if replays(task) else 0
    return _request(points[: 2 * pairs], points[2 * pairs :], here, max(rows // 10, 1), rows)


def silent(dataset: Dataset) -> bool:
    """Whether nearly all of its draws have given one and the same outcome."""
    outcomes = dataset.draws.outcomes
    if dataset.oracle != "adaptive" or not len(dataset.inputs) or not len(outcomes):
        return False
    differ = (outcomes != np.median(outcomes, axis=0)).any(axis=1).sum()
    return bool(differ < min(RESPONSES, len(outcomes) / 10))


def _towards_bounds(task: Task, points: Array) -> Array:
    """Half of `points` moved to far smaller distances from a bound, where a response may hide."""
    space, steered, moved = task.space, task.steered, points[::2]
    below = np.isfinite(space.lower) & ((space.upper > 0) | ~np.isfinite(space.upper))
    bound = np.where(below, space.lower, space.upper)
    bounded = steered[np.isfinite(bound[steered])]
    shrink = 10.0 ** (-DECADES * task.rng.random((len(moved), 1)))
    moved[:, bounded] = bound[bounded] + (moved[:, bounded] - bound[bounded]) * shrink
    return space.project(points, steered)


def informative(
    task: Task,
    belief: Belief,
    merit: Merit,
    multipliers: Array,
    plausible: Array,
    box: Array,
    rows: int,
) -> Request:
    """The draws that best tell the first of the `plausible` decisions from the others.

    This is a greedy Bayesian L-optimal design: it minimises the summed standard deviations of
    the differences in cost, to first order in the posterior's coefficients.
    """
    at_leader = int(LEADER_SHARE * rows + task.rng.random())
    sites = site_count(task, rows - at_leader)
    points = _candidates(task, plausible, box, max(CANDIDATES, 2 * sites))
    paired = replays(task) and sites > 1
    both, gradients = np.vstack([plausible, points]), _gradients(merit, multipliers, plausible)
    doubts = [
        _Doubt(
            latent,
            gradient[:, :, columns],
            (rows - at_leader) / max(sites, 1),
            paired,
            dataset.replays,
        )
        for dataset, posterior, columns in zip(
            belief.datasets, belief.posteriors, belief.columns, strict=True
        )
        if dataset.oracle == "adaptive" and len(dataset.inputs)
        for latent, gradient in zip(
            posterior.latents(dataset.locate(both)), gradients, strict=False
        )
    ]
    offsets = (points - plausible[0]) / np.where(box[1] > box[0], box[1] - box[0], 1)
    nearest = np.argsort((offsets**2).sum(axis=1))[: len(points) // 2]
    checks = task.rng.permutation(nearest)[: int(CHECK_SHARE * sites)]
    singles, pairs = _pick(doubts, len(points), sites, paired, checks)
    return _request(points[pairs], points[singles], points[:1], at_leader, rows)


def _request(pairs: Array, singles: Array, leader: Array, at_leader: int, rows: int) -> Request:
    """Goes round the sites until there are `rows`. Pairs lead, and the leader's draws follow."""
    left = rows - at_leader
    paired = int(left * len(pairs) / max(len(pairs) + len(singles), 1)) // 2 * 2
    singles = singles if len(singles) else leader
    parts = [(pairs, paired), (leader, at_leader), (singles, left - paired)]
    decisions = [points[np.arange(count) % len(points)] for points, count in parts if count]
    return Request(np.vstack(decisions), paired // 2)


def _candidates(task: Task, plausible: Array, box: Array, count: int) -> Array:
    """The plausible decisions, then points around them at all scales. Neighbours are partners."""
    rng, steered = task.rng, task.steered
    leader = plausible[0]
    centres = plausible[
        rng.integers(len(plausible), size=count // 2) * rng.integers(2, size=count // 2)
    ]
    reach = np.maximum(leader - box[0], box[1] - leader)[steered]
    scales = rng.choice(SCALES, (count // 2, 1))
    relative = rng.random((count // 2, 1)) < RELATIVE_SHARE
    reach = np.where(relative, np.minimum(reach, np.abs(centres[:, steered])), reach)
    offsets = scales * reach * np.cos(np.pi * rng.random((2, count // 2, len(steered))))
    mirrored = rng.random(count // 2) < 0.5
    offsets[1, mirrored] = -offsets[0, mirrored]
    points = np.repeat(centres, 2, axis=0)
    points[:, steered] += offsets.swapaxes(0, 1).reshape(len(points), -1)
    direct = np.stack([np.broadcast_to(leader, plausible.shape), plausible], axis=1)
    points = np.vstack([direct.reshape(-1, len(leader)), np.clip(points, *box)])
    return task.space.project(points, steered)


def sensitivity(merit: Merit, multipliers: Array, decision: Array) -> Array:
    """The Lagrangian's derivative by each outcome's mean."""
    return _gradients(merit, multipliers, decision[None])[0, 0, 0] / LEVEL_WEIGHT


def _gradients(merit: Merit, multipliers: Array, plausible: Array) -> Array:
    """The contrasts' derivatives by each outcome's mean and log spread, at each decision.

    As 2 × contrasts × decisions × outcomes. A contrast is a rival's Lagrangian less the leader's,
    the leader's own cost, or what its constraints cost.
    """
    moments = merit.response.moments(plausible)
    count, outcomes = moments.shape[1:]
    sizes = 0.05 * moments[1] + 1e-6 * np.abs(moments[0])
    moved = np.tile(moments[:, :, None], (1, 1, 1 + 2 * outcomes, 1))
    index = np.arange(outcomes)
    moved[0, :, 1 + index, index] += sizes.T
    moved[1, :, 1 + outcomes + index, index] *= 1.05
    decisions = np.repeat(plausible, 1 + 2 * outcomes, axis=0)
    appraisal = merit.appraise(decisions, moved.reshape(2, -1, outcomes))
    values = np.array([appraisal.costs, appraisal.excess @ multipliers]).reshape(2, count, -1)
    with np.errstate(invalid="ignore"):
        slopes = (values[..., 1:] - values[..., :1]) / np.hstack([sizes, np.full_like(sizes, 0.05)])
    of_cost, of_constraints = np.where(np.isfinite(slopes), slopes, 0)
    differences = np.eye(count)
    differences[:, 0] = -1
    differences[0, 0] = LEVEL_WEIGHT
    contrasts = differences[:, :, None] * (of_cost + of_constraints)
    own = np.zeros_like(contrasts[:1])
    own[0, 0] = count * of_constraints[0]
    return np.array(np.split(np.concatenate([contrasts, own]), 2, axis=2))


class _Doubt:
    """The covariance of one linear predictor, as experiments are added to the design.

    An experiment is a candidate alone or, after those, the sum or the difference of a pair.
    """

    def __init__(
        self, latent: Latent, gradient: Array, draws: float, paired: bool, shared: bool
    ) -> None:
        count = gradient.shape[1]
        gradient = (gradient * latent.gain[:count]).transpose(2, 0, 1)
        self.contrasts = gradient @ latent.features[:, :count]
        rows = latent.features[:, count:] * latent.precision[count:].T[:, :, None]
        noise, remainder = latent.noise, latent.remainder[count:].T
        variance = noise.single[:, None] / draws + remainder
        if paired:
            first, second = rows[:, ::2], rows[:, 1::2]
            rows = np.hstack([rows, (first + second) / np.sqrt(2), (first - second) / np.sqrt(2)])
            remainder = (remainder[:, ::2] + remainder[:, 1::2]) / 2
            difference = (noise.difference if shared else noise.single)[:, None] / draws
            of_sum = 2 * noise.single[:, None] / draws - difference
            variance = np.hstack([variance, of_sum + remainder, difference + remainder])
        self.rows, self.noise, self.covariance = rows, variance, latent.covariance
        self.own = np.einsum("ijp,ijp->ij", rows @ self.covariance, rows)
        weighted = self.contrasts @ self.covariance
        self.cross = weighted @ rows.swapaxes(1, 2)
        self.variances = np.einsum("irp,irp->r", weighted, self.contrasts)

    def reductions(self) -> Array:
        """By how much each experiment would lower the variance of each contrast."""
        return np.einsum("irj,ij->rj", self.cross**2, 1 / (self.own.clip(0) + self.noise))

    def add(self, experiments: Indices) -> None:
        chosen = self.rows[:, experiments]
        shared = self.covariance @ chosen.swapaxes(1, 2)
        total = chosen @ shared
        index = np.arange(len(experiments))
        total[:, index, index] = (
            np.abs(total[:, index, index]) * (1 + 1e-9) + self.noise[:, experiments]
        )
        weights = np.linalg.solve(total, shared.swapaxes(1, 2))
        with_rows, with_contrasts = self.rows @ shared, self.contrasts @ shared
        of_rows = weights @ self.rows.swapaxes(1, 2)
        self.own = self.own - np.einsum("ijk,ikj->ij", with_rows, of_rows)
        self.cross = self.cross - with_contrasts @ of_rows
        self.variances = self.variances - np.einsum(
            "irk,ikr->r", with_contrasts, weights @ self.contrasts.swapaxes(1, 2)
        )
        self.covariance = self.covariance - shared @ weights


def _pick(
    doubts: list[_Doubt], candidates: int, sites: int, paired: bool, checks: Indices
) -> tuple[Indices, Indices]:
    """The candidates to draw at alone, and those to draw at in pairs."""
    singles: list[int] = list(checks)
    for doubt in doubts:
        doubt.add(checks)
    pairs: list[int] = []
    half, at_once = candidates // 2, -(-sites // MOST_PICKS)
    while (left := sites - len(singles) - 2 * len(pairs)) > 0:
        variances = np.sum([doubt.variances for doubt in doubts], axis=0).clip(0)
        weights = 1 / np.sqrt(variances + 1e-12 * variances.max() + 1e-300)
        gains = weights @ np.sum([doubt.reductions() for doubt in doubts], axis=0)
        if paired:
            per_draw = gains[candidates:].reshape(2, half).mean(axis=0)
            gains = np.r_[gains[:candidates], per_draw if left > 1 else -np.ones(half)]
        gains[singles] = gains[candidates + np.array(pairs, np.intp)] = -2
        experiments = []
        for choice in np.argsort(-gains, kind="stable")[: max(min(at_once, left // 2), 1)]:
            if choice < candidates:
                singles.append(choice)
                experiments.append(choice)
            else:
                pairs.append(choice - candidates)
                experiments += [choice, choice + half]
        for doubt in doubts:
            doubt.add(np.array(experiments))
    return np.array(singles, np.intp), (
        2 * np.array(pairs, np.intp)[:, None] + np.arange(2)
    ).ravel()
