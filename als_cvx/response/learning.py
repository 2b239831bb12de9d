"""Chooses the draws that a posterior is fitted to."""

import numpy as np

from als_cvx.arrays import Array, evenly
from als_cvx.response.gaps import patterns
from als_cvx.response.likeness import stand_apart
from als_cvx.response.posterior import Posterior
from als_cvx.response.sites import Groups, Sites
from als_cvx.task.capacity import MOST_FITTED, most_rows, most_sites
from als_cvx.task.dataset import Dataset, Draws
from als_cvx.task.interface import Space

REACH = 2.0  # the fit spans this many radii on each side of the decision
SITES_PER_SLOPE = 6  # or as far as it takes to hold this many distinct points
LONG_LOG, PILOT_ROWS = 8000, 4000  # a longer log's fit starts from one on this many of its rows
FEWEST_ALONE = 20  # rows of one context that a sample of a log must keep, to fit those alone
ROUNDING = 1e-6  # relative: keeps a draw that lies exactly at the reach


def has_enough(dataset: Dataset) -> bool:
    return bool(patterns(dataset.draws.outcomes).sum(axis=1).min() >= dataset.dimension + 2)


def learn(
    dataset: Dataset, space: Space, decision: Array, radius: Array, earlier: Posterior | None = None
) -> Posterior:
    """The posterior around `decision`.

    Draws that the method placed count if they lie within reach. All other draws always count.
    """
    draws, at, radius = dataset.draws, dataset.locate(decision), radius[dataset.inputs]
    box = np.array([at, at])
    if dataset.oracle == "adaptive":
        # A decision with equal bounds has no range, to measure a reach by.
        unit = np.where((radius > 0) & (space.lower < space.upper)[dataset.inputs], radius, np.inf)
        steered = slice(len(dataset.inputs))  # no draw is out of reach for its context
        offsets = (np.abs(draws.points - at)[:, steered] / unit).max(axis=1, initial=0)
        # Too few draws are in reach just after the region has narrowed, until new ones come.
        reach = REACH
        for seen in patterns(draws.outcomes):
            firsts = np.unique(draws.points[seen, steered], axis=0, return_index=True)[1]
            nearest = np.sort(offsets[seen][firsts])[: SITES_PER_SLOPE * (len(at) + 2)]
            reach = max(reach, nearest.max(initial=0))
        box[0, steered] = np.maximum(at[steered] - reach * radius, space.lower[dataset.inputs])
        box[1, steered] = np.minimum(at[steered] + reach * radius, space.upper[dataset.inputs])
        draws = draws[offsets <= reach * (1 + ROUNDING)]
    if len(draws) > (most := _most_fitted(draws)):
        draws = draws[evenly(len(draws), most)]
    box[0] = np.minimum(box[0], draws.points.min(axis=0))
    box[1] = np.maximum(box[1], draws.points.max(axis=0))
    box[1, box[1] == box[0]] += 1  # the polynomials need a box of some width
    if earlier is None and dataset.oracle == "fixed" and len(draws) > LONG_LOG:
        earlier = _fitted(dataset, draws[evenly(len(draws), PILOT_ROWS)], box, at, None)
    return _fitted(dataset, draws, box, at, earlier)


def _most_fitted(draws: Draws) -> int:
    """How many of `draws` one fit takes. Those at the same point need far less memory."""
    coordinates, outcomes = draws.points.shape[1], draws.outcomes.shape[1]
    rows = min(most_rows(coordinates + outcomes), MOST_FITTED)
    sites = most_sites(coordinates, outcomes)
    if sites < min(rows, len(draws)) and sites < len(Sites(draws.points, draws.noise)):
        return sites
    return rows


def _fitted(
    dataset: Dataset, draws: Draws, box: Array, at: Array, earlier: Posterior | None
) -> Posterior:
    """Across the groups, unless the rows of the very context stand apart from the others."""
    signs, logged = dataset.point_signs(), dataset.oracle == "fixed"

    def fit(some: Draws, start: Posterior | None, groups: Groups | None) -> Posterior:
        return Posterior(
            some.points, some.outcomes, some.noise, box, at, start, signs, groups, logged
        )

    if dataset.group is None or draws.groups is None or not np.ptp(draws.groups):
        return fit(draws, earlier, None)
    own = np.zeros(len(draws), bool) if dataset.alike is None else dataset.alike[draws.rows]
    can_be_alone = own.sum() >= FEWEST_ALONE
    if can_be_alone and earlier is not None and earlier.groups is None:
        return fit(draws[own], earlier, None)
    pooled = fit(draws, earlier, Groups(draws.groups, dataset.group))
    if can_be_alone and stand_apart(pooled, own, len(dataset.inputs)):
        return fit(draws[own], None, None)
    return pooled
