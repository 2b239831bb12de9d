"""The trust region: how far from the best decision to fit, to step and to draw."""

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.response.belief import Belief
from als_cvx.task.interface import Task

OVER_DESIGN = 2.5  # the radius over the spread of the draws that the design chose
MOST_SHRINKING = 0.4  # following the design keeps at least this share of the radius
CLUSTERED, CLUSTER_SHARE = 0.03, 0.75  # draws cluster if this much of the radius holds this share
RECENT = 30  # draws at least, for that spread
OVER_MOVE = 4.0  # the least radius over the last move
FOLLOWING_OVER_MOVE = 2  # likewise, when it follows the design
NEAR, AT_EDGE = 0.1, 0.9  # of the radius
HELD_SHARE = 0.25  # of the rivals: with this many at its edge, it is too narrow
STRETCH = 10.0  # the factor by which it grows where nothing gives a scale
MOST_RETREAT = 4  # the largest factor by which a retreat shrinks it


def inside(points: Array, box: Array) -> Mask:
    return np.asarray(((points >= box[0]) & (points <= box[1])).all(axis=1))


class TrustRegion:
    """A box around `centre`. At first its radius is `share` of each coordinate's range."""

    def __init__(self, task: Task, start: Array, share: float) -> None:
        space = task.space
        self.task, self.start, self.centre = task, start, start
        self.unit = space.units(start)
        self.bounded = np.isfinite(space.upper - space.lower)
        self.moving = task.moving
        self.failures = FailureMap(task)
        self.extent = np.where(self.moving, share, 1.0) * self.unit
        self.radius = self.extent.copy()
        self.ceiling = np.full(len(start), np.inf)  # on the radius, once the fit has proved biased
        self.offsets = np.zeros((0, len(start)))  # of the latest draws
        self.last_move = np.zeros(len(start))
        self.pressing = np.zeros(len(start), int)  # rounds in a row that ended at its edge
        self._room = self.radius.copy()  # on the wider side, when the round began

    @property
    def reach(self) -> Array:
        """The radius, raised so that each discrete decision can take an adjacent value."""
        return np.maximum(self.radius, self.task.space.lattice.spacing(self.centre))

    def begin_within(self, share: float) -> None:
        """Starts at `share` of each steered range. It can still grow to its whole extent."""
        ranged = self.task.steered[self.bounded[self.task.steered]]
        self.radius[ranged] = self._room[ranged] = share * self.unit[ranged]

    def box(self, whole: bool = False) -> Array:
        """Within the bounds, what any stream has shown, and where draws have worked.

        The `whole` box is as if the region had never shrunk, for each decision that has a range.
        With no bound, the extent is only how far a search for a response has gone.
        """
        space = self.task.space
        reach = np.maximum(self.reach, np.where(whole & self.bounded, self.extent, 0))
        box = self.centre + np.outer([-1, 1], reach)
        for dataset in self.task.datasets:
            if dataset.oracle == "static" and len(dataset.draws):
                points = dataset.draws.points[:, : len(dataset.inputs)]
                box[:, dataset.inputs] = box[:, dataset.inputs].clip(
                    points.min(axis=0), points.max(axis=0)
                )
        return np.clip(box.clip(*self.failures.proven_box), space.lower, space.upper)

    def known_box(self, belief: Belief) -> Array:
        """The part of the box that the posteriors span."""
        box = self.box()
        for dataset, posterior in zip(belief.datasets, belief.posteriors, strict=True):
            box[:, dataset.inputs] = np.clip(
                box[:, dataset.inputs], *posterior.box[:, : len(dataset.inputs)]
            )
        return box

    def scale(self, sizes: Array, belief: Belief) -> Array:
        """The length over which the cost changes. A bound such as 1e9 says nothing of it."""
        own = np.where(self.moving, np.inf, np.maximum(sizes, np.abs(self.centre)))
        for dataset, posterior in zip(belief.datasets, belief.posteriors, strict=True):
            lengths = posterior.surface.lengths(dataset.locate(self.centre))[: len(dataset.inputs)]
            own[dataset.inputs] = np.minimum(own[dataset.inputs], lengths)
        return np.minimum(self.reach, own)

    def pressed(self, decision: Array) -> Mask:
        """Where `decision` lies at the region's edge, with no bound on that side."""
        space, offset = self.task.space, decision - self.centre
        open_side = np.isinf(np.where(offset > 0, space.upper, space.lower))
        return open_side & (np.abs(offset) >= AT_EDGE * self.radius)

    def open_edges(self) -> Array:
        """The centre moved to the edge along each steered axis, on each side with no bound."""
        space, steps = self.task.space, np.diag(self.radius)
        steered = np.isin(np.arange(len(self.centre)), self.task.steered)
        down, up = steered & np.isinf(space.lower), steered & np.isinf(space.upper)
        return self.centre + np.vstack([-steps[down], steps[up]])

    def stretch(self, decision: Array) -> float:
        """Widens the pressed coordinates that move no outcome. Returns their radius in units."""
        stretched = self.pressed(decision) & ~self.moving
        self.radius = np.where(stretched, STRETCH * self.radius, self.radius)
        return float((self.radius / self.unit)[stretched].max())

    def runs_away(self, rounds: int, units: float) -> bool:
        """Whether the decision was at the edge for `rounds`, and is `units` from the start."""
        far = np.abs(self.centre - self.start) > units * self.unit
        return bool((far & (self.pressing >= rounds)).any())

    def move(self, decision: Array) -> None:
        move = np.abs(decision - self.centre)
        self.pressing = np.where(self.pressed(decision), self.pressing + 1, 0)
        self.ceiling = np.where(move >= AT_EDGE * self.radius, 2 * self.ceiling, self.ceiling)
        self.centre, self.last_move = decision, move
        self.radius = np.minimum(np.maximum(self.radius, OVER_MOVE * move), self._widest())
        self._room = np.abs(self.box() - self.centre).max(axis=0)

    def follow(self, design: Array, local: bool) -> None:
        """Fits the radius to the draws. It shrinks only if they cluster or the fit is `local`."""
        self.offsets = np.vstack([self.offsets[-RECENT:], np.abs(design - self.centre)])
        recent = self.offsets[-max(RECENT, len(design)) :]
        # A draw that shares a bound with the centre says nothing of the scale along that axis.
        away = [column[column > 0] if column.any() else column for column in recent.T]
        usual = np.array([np.quantile(column, CLUSTER_SHARE) for column in away])
        clustered = usual < CLUSTERED * self.radius
        spread = np.where(clustered, usual, np.sqrt((recent**2).mean(axis=0)))
        least = np.where(local | clustered, MOST_SHRINKING * self.radius, self.radius)
        wanted = np.max([OVER_DESIGN * spread, least, FOLLOWING_OVER_MOVE * self.last_move], axis=0)
        steered = self.task.steered
        self.radius[steered] = np.minimum(wanted, self._widest())[steered]

    def make_room(self, rivals: Array) -> None:
        """Grows along each steered axis on which many `rivals` are held back by its edge."""
        at_edge = np.abs(rivals - self.centre) >= AT_EDGE * self.radius
        held = self.task.steered[at_edge.mean(axis=0)[self.task.steered] >= HELD_SHARE]
        wanted = OVER_MOVE * self.radius
        unbounded = held[~self.bounded[held]]
        self.extent[unbounded] = np.maximum(self.extent, wanted)[unbounded]
        self.radius[held] = np.minimum(wanted, self._widest())[held]

    def narrow(self) -> None:
        """Halves the room on the wider side. A later step to the edge doubles the ceiling."""
        steered = self.task.steered
        halved = np.where(self._room > 0, self._room / 2, self.radius)
        self.ceiling[steered] = halved[steered]
        self.radius = np.minimum(self.radius, self.ceiling)

    def is_near(self, decision: Array) -> bool:
        """Whether it is so close to the centre that draws at the two can differ only by luck."""
        near = np.abs(decision - self.centre) <= NEAR * self.radius
        return bool(near[self.task.steered].all())

    def retreat(self, decision: Array) -> None:
        """Back to `decision`, with a radius that falls short of where the centre was."""
        steered = self.task.steered
        share = (np.abs(decision - self.centre) / self.unit)[steered].max()
        shorter = np.clip(share / 2 * self.unit, self.radius / MOST_RETREAT, self.radius)
        self.ceiling[steered] = self.radius[steered] = shorter[steered]
        self.centre, self.last_move = decision, np.zeros(len(decision))

    def widen(self) -> None:
        """With no bound, only a response gives a scale, so the region grows until one shows."""
        self.extent = np.where(self.moving & ~self.bounded, STRETCH * self.extent, self.extent)
        self.radius = np.where(self.moving, self.extent, self.radius)

    def _widest(self) -> Array:
        travelled = np.where(self.bounded, 0, np.abs(self.centre - self.start))
        return np.minimum(np.maximum(self.extent, OVER_MOVE * travelled), self.ceiling)
