"""Keeps a fit, and the samples from it, to the declared signs of its slopes.

Every link and scale is monotone, so a sign is a linear constraint on the coefficients at each
point of the box. The posterior is truncated once for each slope, to the sign of its overall
change, so that a slope which noise hides is not fitted as flat. Its mean is then projected on the
constraints at all points. Truncating at each of those would steepen a response that levels off.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.response.regression.coefficients import Regression
from als_cvx.response.regression.slope_search import SlopeSearch

MOST_PROJECTIONS, MOST_REFLECTIONS = 30, 8  # rounds, each with a search of the box
CLEARANCE = 0.2  # standard deviations above zero, to which a wrong slope is lifted
STIFFENING = 0.5  # the share of its variance that it then loses, so that later moves spare it
WORST = -4.0  # a slope further below zero counts as this, or it would leave no variance at all
JITTER = 1e-12  # relative, on a variance that rounding may have taken to zero
TINY = 1e-300  # guards a division


class MonotoneFit:
    """`fit` is the normal approximation to the truncated posterior, for the `wanted` outcomes.

    `signs` is outcomes × coordinates. Only its ones and minus ones matter here.
    """

    def __init__(self, free: Regression, signs: Array, wanted: Mask) -> None:
        directions = np.nan_to_num(signs) * np.sign(free.link.scale)[:, None]
        if free.basis.support is not None:
            directions = free.basis.support.narrow(directions)
        self._free = free
        self._search = SlopeSearch(free.basis, free.active, directions)
        self._variances = np.diagonal(free.covariance, axis1=1, axis2=2)
        outcomes = np.flatnonzero(wanted)
        active, covariance = self._truncated(outcomes)
        active = self._projected(active, covariance, outcomes)
        coefficients = self._tilted(free.coefficients, active, outcomes)
        self.fit = replace(free, coefficients=coefficients, covariance=covariance)

    def sample(self, normals: Array, wanted: Mask) -> Array:
        """Coefficients from the posterior. A slope of the wrong sign is reflected about zero.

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
                z, step = self._standardised(active, self.fit.covariance, outcomes, rows)
                active[outcomes] -= 2 * np.minimum(z, 0)[:, None] * step
        return self._tilted(sampled, active, np.flatnonzero(wanted))

    def _truncated(self, outcomes: Indices) -> tuple[Array, Array]:
        """The mean and the covariance of the active terms, given each overall slope's sign."""
        search, free = self._search, self._free
        active = np.take_along_axis(free.coefficients, free.active, axis=1)
        covariance = free.covariance.copy()
        which = np.flatnonzero(np.isin(search.outcome, outcomes))
        for own, rows in self._turns(which, search.overall(which)):
            z, step = self._standardised(active, covariance, own, rows)
            mean, left = _truncated_moments(np.maximum(z, WORST))
            active[own] += (mean - z)[:, None] * step
            covariance[own] -= (1 - left)[:, None, None] * step[..., None] * step[:, None]
        return active, covariance

    def _projected(self, active: Array, covariance: Array, outcomes: Indices) -> Array:
        """Moved as little as will lift each slope's lowest point, in the posterior's metric."""
        active, metric = active.copy(), covariance.copy()
        for _ in range(MOST_PROJECTIONS):
            which, moved = self._doubtful(active, outcomes), []
            for own, rows in self._turns(which, self._search.lowest(active, which)):
                z, step = self._standardised(active, metric, own, rows)
                own, step, z = own[z < 0], step[z < 0], z[z < 0]
                active[own] += (CLEARANCE - z)[:, None] * step
                metric[own] -= STIFFENING * step[..., None] * step[:, None]
                moved += own.tolist()
            if not moved:
                break
            outcomes = np.unique(moved)
        return active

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

    def _standardised(
        self, active: Array, covariance: Array, outcomes: Indices, rows: Array
    ) -> tuple[Array, Array]:
        """Each slope in standard deviations, and the move in the coefficients that adds one."""
        along = (covariance[outcomes] @ rows[..., None])[..., 0]
        rounding = JITTER * (rows**2 * self._variances[outcomes]).sum(axis=1)
        deviation = np.sqrt(np.maximum((rows * along).sum(axis=1), 0) + rounding + TINY)
        return (rows * active[outcomes]).sum(axis=1) / deviation, along / deviation[:, None]


def _truncated_moments(z: Array) -> tuple[Array, Array]:
    """The mean and variance of a normal with mean `z` and variance one, given it is positive."""
    hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    return z + hazard, 1 - hazard * (z + hazard)
