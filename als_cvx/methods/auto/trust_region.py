"""The trust region: how far from the best decision to fit, to step and to draw."""

from dataclasses import dataclass, replace

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.task.interface import Task

OVER_DESIGN = 2.5  # the radius over the spread of the draws that the design chose
MOST_SHRINKING = 0.4  # following the design keeps at least this share of the radius
CLUSTERED, CLUSTER_SHARE = 0.03, 0.75  # draws cluster if this much of the radius holds this share
RECENT = 30  # draws at least, for that spread
OVER_MOVE = 4.0  # the least radius over the last move
FOLLOWING_OVER_MOVE = 2  # likewise, when it follows the design
AT_EDGE = 0.9  # of the radius
HELD_SHARE = 0.25  # of the rivals: with this many at its edge, it is too narrow
STRETCH = 10.0  # the factor by which it grows where nothing gives a scale


@dataclass(frozen=True)
class TrustRegion:
    """A box of `radius` around `centre`. Each update returns the next region."""

    task: Task
    start: Array
    centre: Array
    radius: Array
    extent: Array  # the largest radius, until an unbounded decision has travelled far
    ceiling: Array  # on the radius, once a fit has proved biased
    last_move: Array
    pressing: Indices  # rounds in a row that ended at its edge
    offsets: Array  # of the latest draws

    @staticmethod
    def around(task: Task, start: Array, extent: float, first: float = 1.0) -> "TrustRegion":
        """It may span `extent` of each range, and begins within `first` of a steered one."""
        unit, none = task.space.units(start), np.zeros(len(start))
        widest = np.where(task.moving, extent, 1.0) * unit
        radius, ranged = widest.copy(), task.steered[task.bounded[task.steered]]
        radius[ranged] = min(extent, first) * unit[ranged]
        return TrustRegion(
            task,
            start,
            start,
            radius,
            widest,
            none + np.inf,
            none,
            none.astype(int),
            none[None][:0],
        )

    @property
    def unit(self) -> Array:
        return self.task.space.units(self.start)

    @property
    def reach(self) -> Array:
        """The radius, raised so that each discrete decision can take an adjacent value."""
        return np.maximum(self.radius, self.task.space.lattice.spacing(self.centre))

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

    def runs_away(self, rounds: int, units: float) -> bool:
        """Whether the decision was at the edge for `rounds`, and is `units` from the start."""
        far = np.abs(self.centre - self.start) > units * self.unit
        return bool((far & (self.pressing >= rounds)).any())

    def after_step(self, decision: Array) -> "TrustRegion":
        """Centred on `decision`, with room for a longer step than this one."""
        move = np.abs(decision - self.centre)
        pressing = np.where(self.pressed(decision), self.pressing + 1, 0)
        ceiling = np.where(move >= AT_EDGE * self.radius, 2 * self.ceiling, self.ceiling)
        moved = replace(self, centre=decision, ceiling=ceiling, last_move=move, pressing=pressing)
        return moved._resized(np.maximum(self.radius, OVER_MOVE * move))

    def after_design(self, points: Array, local: bool) -> "TrustRegion":
        """Fitted to the draws. It shrinks only if they cluster, or the fit is `local`."""
        offsets = np.vstack([self.offsets[-RECENT:], np.abs(points - self.centre)])
        recent = offsets[-max(RECENT, len(points)) :]
        # A draw that shares a bound with the centre says nothing of the scale along that axis.
        away = [column[column > 0] if column.any() else column for column in recent.T]
        usual = np.array([np.quantile(column, CLUSTER_SHARE) for column in away])
        clustered = usual < CLUSTERED * self.radius
        spread = np.where(clustered, usual, np.sqrt((recent**2).mean(axis=0)))
        least = np.where(local | clustered, MOST_SHRINKING * self.radius, self.radius)
        wanted = np.max([OVER_DESIGN * spread, least, FOLLOWING_OVER_MOVE * self.last_move], axis=0)
        return replace(self, offsets=offsets)._resized(wanted, self.task.steered)

    def after_rivals(self, rivals: Array) -> "TrustRegion":
        """Grown along each steered axis on which many `rivals` are held back by its edge."""
        at_edge, steered = np.abs(rivals - self.centre) >= AT_EDGE * self.radius, self.task.steered
        held = steered[at_edge.mean(axis=0)[steered] >= HELD_SHARE]
        wanted, extent, unbounded = (
            OVER_MOVE * self.radius,
            self.extent.copy(),
            held[~self.task.bounded[held]],
        )
        extent[unbounded] = np.maximum(extent, wanted)[unbounded]
        return replace(self, extent=extent)._resized(wanted, held)

    def narrowed(self, box: Array) -> "TrustRegion":
        """To half the room that `box` has on its wider side, until a step reaches the edge."""
        room, ceiling = np.abs(box - self.centre).max(axis=0), self.ceiling.copy()
        ceiling[self.task.steered] = np.where(room > 0, room / 2, self.radius)[self.task.steered]
        return replace(self, ceiling=ceiling, radius=np.minimum(self.radius, ceiling))

    def stretched(self, along: Mask) -> "TrustRegion":
        """Far wider `along` these coordinates, of whose scale nothing is known."""
        return replace(self, radius=np.where(along, STRETCH * self.radius, self.radius))

    def widened(self) -> "TrustRegion":
        """At its whole extent. With no bound, that grows until a response gives a scale."""
        moving = self.task.moving
        extent = np.where(moving & ~self.task.bounded, STRETCH * self.extent, self.extent)
        return replace(self, extent=extent, radius=np.where(moving, extent, self.radius))

    def _resized(self, wanted: Array, along: Indices | slice = slice(None)) -> "TrustRegion":
        travelled = np.where(self.task.bounded, 0, np.abs(self.centre - self.start))
        widest = np.minimum(np.maximum(self.extent, OVER_MOVE * travelled), self.ceiling)
        radius = self.radius.copy()
        radius[along] = np.minimum(wanted, widest)[along]
        return replace(self, radius=radius)
