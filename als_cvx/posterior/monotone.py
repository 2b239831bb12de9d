"""Keeps a fit, and the samples from it, to the declared signs of its slopes.

Every link and scale is monotone, so a sign is a linear constraint on the coefficients at each
point of the box, and the posterior is the normal one truncated to those. Its mean lies inside
the constraints, where its mode would lie on them and be flat.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.posterior.fit import Fit
from als_cvx.posterior.slope_search import SlopeSearch

MOST_TRUNCATIONS, MOST_REFLECTIONS = 30, 8  # rounds, each with a search of the box
CLEARANCE = 1.0  # standard deviations above zero, which any truncated normal's mean exceeds
WORST = -4.0  # a slope further below zero counts as this, or it would leave no variance at all
JITTER = 1e-12  # relative, on a variance that rounding may have taken to zero
TINY = 1e-300  # guards a division


class MonotoneFit:
    """`fit` is the normal approximation to the truncated posterior, for the `wanted` outcomes.

    `signs` is outcomes × coordinates. Only its ones and minus ones matter here.
    """

    def __init__(self, free: Fit, signs: Array, wanted: Mask) -> None:
        directions = np.nan_to_num(signs) * np.sign(free.link.scale)[:, None]
        if free.basis.support is not None:
            directions = free.basis.support.narrow(directions)
        self._free = free
        self._search = SlopeSearch(free.basis, free.active, directions)
        self._variances = np.diagonal(free.covariance, axis1=1, axis2=2)
        self.fit = self._truncated(wanted)

    def sample(self, normals: Array, wanted: Mask) -> Array:
        """Coefficients as from `Fit.sample`. A slope of the wrong sign is reflected about zero.

        Reflecting in the posterior's own metric leaves alone what the draws have pinned down.
        """
        search, sampled = self._search, self.fit.sample(normals)
        active = np.take_along_axis(sampled, self.fit.active, axis=1)
        unsettled = np.flatnonzero(wanted)
        for _ in range(MOST_REFLECTIONS):
            which = self._doubtful(active, unsettled)
            features = search.lowest(active, which)
            least = (features * search.of(active, which)).sum(axis=1)
            unsettled = np.unique(search.outcome[which[least < 0]])
            if not len(unsettled):
                break
            for outcomes, rows in self._turns(which[least < 0], features[least < 0]):
                along, variance = self._regression(self.fit.covariance, outcomes, rows)
                shortfall = -np.minimum((rows * active[outcomes]).sum(axis=1), 0)
                active[outcomes] += (2 * shortfall / variance)[:, None] * along
        return self._tilted(sampled, active, np.flatnonzero(wanted))

    def _truncated(self, wanted: Mask) -> Fit:
        """Assumed density filtering: truncate at each slope's lowest, and match two moments."""
        search, free = self._search, self._free
        active = np.take_along_axis(free.coefficients, free.active, axis=1)
        covariance, unsettled = free.covariance.copy(), np.flatnonzero(wanted)
        for _ in range(MOST_TRUNCATIONS):
            which = np.flatnonzero(np.isin(search.outcome, unsettled))
            changed = []
            for outcomes, rows in self._turns(which, search.lowest(active, which)):
                along, variance = self._regression(covariance, outcomes, rows)
                z = (rows * active[outcomes]).sum(axis=1) / np.sqrt(variance)
                near = z < CLEARANCE
                outcomes, z = outcomes[near], z[near]
                step = along[near] / np.sqrt(variance[near, None])
                mean, left = _truncated_moments(np.maximum(z, WORST))
                active[outcomes] += (mean - z)[:, None] * step
                covariance[outcomes] -= (1 - left)[:, None, None] * step[..., None] * step[:, None]
                changed += outcomes.tolist()
            if not changed:
                break
            unsettled = np.unique(changed)
        coefficients = self._tilted(free.coefficients, active, np.flatnonzero(wanted))
        return replace(free, coefficients=coefficients, covariance=covariance)

    def _tilted(self, coefficients: Array, active: Array, outcomes: Indices) -> Array:
        """With the `active` ones in place, and linear terms that make up any slope still short."""
        search, tilted = self._search, coefficients.copy()
        np.put_along_axis(tilted, self._free.active, active, axis=1)
        which = self._doubtful(active, outcomes)
        features = search.lowest(active, which, thorough=True)
        least = (features * search.of(active, which)).sum(axis=1)
        shortfall = np.maximum(search.dips(active, which) - least, 0)
        linear = self._free.basis.terms.linear[search.place[which]]
        tilted[search.outcome[which], linear] += search.sign[which] * shortfall
        return tilted

    def _doubtful(self, active: Array, outcomes: Indices) -> Indices:
        """The slopes of these outcomes that need a search."""
        search = self._search
        which = np.flatnonzero(np.isin(search.outcome, outcomes))
        return which[search.lower_bounds(active, which) < search.dips(active, which)]

    def _turns(self, which: Indices, features: Array) -> Iterator[tuple[Indices, Array]]:
        """One slope of each outcome at a time: the outcomes, and rows over their active terms."""
        search = self._search
        outcomes = search.outcome[which]  # in rising order
        turn = np.arange(len(which)) - np.searchsorted(outcomes, outcomes)
        for number in range(turn.max(initial=-1) + 1):
            now = turn == number
            rows = np.zeros((now.sum(), self._free.active.shape[1]))
            np.add.at(
                rows, (np.arange(len(rows))[:, None], search.terms[which[now]]), features[now]
            )
            yield outcomes[now], rows

    def _regression(self, covariance: Array, outcomes: Indices, rows: Array) -> tuple[Array, Array]:
        """Each slope's covariance with the coefficients, and its own variance."""
        along = (covariance[outcomes] @ rows[..., None])[..., 0]
        rounding = JITTER * (rows**2 * self._variances[outcomes]).sum(axis=1)
        return along, np.maximum((rows * along).sum(axis=1), 0) + rounding + TINY


def _truncated_moments(z: Array) -> tuple[Array, Array]:
    """The mean and variance of a normal with mean `z` and variance one, given it is positive."""
    hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    return z + hazard, 1 - hazard * (z + hazard)
