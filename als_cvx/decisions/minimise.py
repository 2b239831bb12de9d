"""The best decision under one response: a descent, and a local search if some are discrete."""

from dataclasses import replace
from itertools import product

import numpy as np

from als_cvx.arrays import Array, Mask, inside
from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.task.interface import Step

LOOSE = 1e-3  # of α, along decisions in which the cost is convex, and the subproblem near exact
PASSES, MOST_MOVES = 3, 20  # of the local search, and from neighbour to neighbour in each
MOST_NEIGHBOURS = 120
LARGEST_GROUP = 6  # of booleans whose every setting is tried; a larger one is set all off or all on
RUNNERS_UP = 2  # neighbours that get the other decisions fitted to them, though they look worse


def minimise(
    descent: Descent,
    merit: Merit,
    start: Array,
    steps: int,
    tolerance: float = 0.0,
    held: Mask | None = None,
    rough: bool = False,
) -> tuple[Step, Merit]:
    """The best allowed decision near `start`, and the merit with its prices updated on the way.

    The coordinates that are `held` stay as they are. The other arguments are as in `Descent.run`.
    """
    if held is not None:
        descent = descent.holding(held, start)
    relaxed, merit = descent.run(merit, start, steps, tolerance, rough)
    free = descent.task.space.lattice.discrete & (descent.box[0] < descent.box[1])
    if not free.any():
        return relaxed, merit
    if rough:  # its end is only rounded
        ends = np.vstack([start, descent.task.space.project(relaxed.decision[None])])
        return replace(relaxed, decision=ends[merit(ends).argmin()]), merit
    search = _Search(descent, merit, free, steps, tolerance)
    step = search.improved(search.best([search.rounded(relaxed.decision), search.rounded(start)]))
    # With the discrete decisions held, a constraint that they just meet would seem to be free.
    if not step.multipliers.any() or not search.has_continuous:
        step = replace(step, multipliers=relaxed.multipliers)
    return step, merit


def best_of(steps: list[Step], merit: Merit) -> Step:
    """Those that meet the random constraints come first, and the earlier wins a tie."""
    values = merit(np.array([step.decision for step in steps]))
    return steps[np.lexsort((values, np.array([step.missed for step in steps])))[0]]


class _Search:
    """Over the discrete coordinates that are `free`."""

    def __init__(
        self, descent: Descent, merit: Merit, free: Mask, steps: int, tolerance: float
    ) -> None:
        self.descent, self.merit, self.free = descent, merit, free
        self.steps, self.tolerance = steps, tolerance
        self.task, self.lattice = descent.task, descent.task.space.lattice
        self.nonconvex = free & self.task.nonconvex
        # Alone, a factor such as `is_open` is exact in the step. With what it multiplies it is not.
        self.searched = free & (self.task.nonconvex | self.task.subproblem.in_products)
        open_box = descent.box[0] < descent.box[1]
        self.has_continuous = bool((open_box & ~free).any())
        self.has_others = bool((open_box & ~self.searched).any())
        self.strict = merit.strict(self.task)
        self._settled: dict[bytes, Step] = {}

    def best(self, steps: list[Step]) -> Step:
        return best_of(steps, self.merit)

    def rounded(self, anchor: Array, held: Mask | None = None) -> Step:
        """One mixed-integer step from `anchor`, with the continuous decisions then fitted to it."""
        descent = self.descent if held is None else self.descent.holding(held, anchor)
        descent = descent.loosened(LOOSE)
        step = descent.step(descent.corrected(self.merit, anchor), anchor, relaxed=False)
        return self._settle(step.decision)

    def improved(self, step: Step) -> Step:
        """The linearised step misses how discrete decisions act together. Evaluating does not."""
        if not self.searched.any():
            return step
        for _ in range(PASSES):
            start = step.decision
            tries = [self._fitted_to(point, point != start) for point in self._promising(start)]
            best = self.best([step, *tries])
            if best is step:
                break
            step = best
        return step

    def _fitted_to(self, point: Array, changed: Mask) -> Step:
        held = self.nonconvex | (self.searched & changed)
        if (self.free & ~held).any():
            return self.rounded(point, held)
        return self._settle(point)

    def _settle(self, point: Array) -> Step:
        key = point[self.free].tobytes()
        if key not in self._settled:
            held = self.descent.holding(self.free, point)
            if self.has_continuous:
                self._settled[key], _ = held.run(self.merit, point, self.steps, self.tolerance)
            else:
                self._settled[key] = held.step(held.corrected(self.merit, point), point)
        return self._settled[key]

    def _promising(self, start: Array) -> list[Array]:
        """Where hill climbing ends, with the other decisions as they are; or else near misses."""
        merit, point = self.descent.corrected(self.strict, start), start
        for _ in range(MOST_MOVES):
            points = np.vstack([point, self._neighbours(point)])
            ranked = merit(points).argsort(kind="stable")
            if ranked[0] == 0:
                break
            point = points[ranked[0]]
        if point is not start:
            return [point]
        count = RUNNERS_UP if self.has_others else 1
        return list(points[ranked[1 : 1 + count]])

    def _neighbours(self, point: Array) -> Array:
        """One coordinate moved to an adjacent value, one up and another down, or a group."""
        changes = self.lattice.adjacent(point) - point
        changes = np.clip(changes, *(self.lattice.inward(self.descent.box) - point))
        down, up = (np.diag(side)[self.searched & (side != 0)] for side in changes)
        swaps = (down[:, None] + up).reshape(-1, len(point))
        swaps = swaps[np.count_nonzero(swaps, axis=1) == 2]
        room = max(MOST_NEIGHBOURS - len(down) - len(up), 0)
        moves = np.vstack([down, up, swaps[self.task.rng.permutation(len(swaps))[:room]]])
        moves = np.vstack([moves, self._group_moves(point)])
        if not len(moves):
            return moves
        points = self.task.space.project(point + moves, np.flatnonzero(self.searched))
        changed = (points != point)[:, self.searched].any(axis=1)
        within = inside(points[:, self.searched], self.descent.box[:, self.searched])
        return np.unique(points[changed & within], axis=0)

    def _group_moves(self, point: Array) -> Array:
        """To other settings of booleans that logic joins: `a & b` gains nothing from one alone."""
        changes = []
        for group in self.lattice.groups:
            own = [j for j in group if self.searched[j]]
            few = len(own) <= LARGEST_GROUP
            for setting in product((0, 1), repeat=len(own) if few else 1):
                change = setting - point[own]
                if np.count_nonzero(change) > 1:
                    changes.append((own, change))
        moves = np.zeros((min(len(changes), MOST_NEIGHBOURS), len(point)))
        for move, pick in zip(moves, self.task.rng.permutation(len(changes)), strict=False):
            own, change = changes[pick]
            move[own] = change
        return moves
