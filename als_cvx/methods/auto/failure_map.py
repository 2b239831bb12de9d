"""Where a simulator's draws fail. They teach the posterior nothing, so it cannot show that."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.dataset import Dataset
from als_cvx.methods.interface import Request, Task

ODDS_AGAINST_SPLIT = 20  # for each place where one could be made
MOST_LEAVES = 32
ROWS_PER_PROBE = 8  # at least
HOPELESS = 0.8  # where more than this share of the draws fail, no more are spent


class FailureMap:
    """The chance that a draw fails, by a classification tree for each source.

    A split must explain far more than luck would, so failures that are unrelated to the decision
    give no tree. Where only hopeless leaves lie on one side, `proven_box` ends at the last draw
    that worked. Its other sides are infinite.
    """

    def __init__(self, task: Task) -> None:
        self._trees = [_Tree(one) for one in task.datasets if _has_both_kinds(one)]
        self._trees = [tree for tree in self._trees if tree.has_splits]
        self._task = task
        self._open_box = _everywhere(len(task.start))
        self.proven_box = self._open_box.copy()
        for tree in self._trees:
            for box, own in zip((self._open_box, self.proven_box), tree.boxes(), strict=True):
                box[:, tree.inputs] = box[:, tree.inputs].clip(*own)

    def success(self, decisions: Array) -> Array:
        """For each row, the chance that every source works, apart from unrelated failures."""
        chances = np.ones(len(decisions))
        for tree in self._trees:
            chances *= 1 - tree.chance(decisions[:, tree.inputs])
        return chances

    def nearest_working(self, decision: Array) -> Array:
        """`decision`, moved to the nearest draw that worked if draws at it are hopeless."""
        moved = decision.copy()
        for tree in self._trees:
            moved[tree.inputs] = tree.nearest_working(moved[tree.inputs])
        return moved

    def probing(self, request: Request, decision: Array, reach: Array) -> Request:
        """`request`, with a last row just past each side of `proven_box` that is within `reach`.

        A leaf ends midway between draws that worked and draws that failed, so this bisects the gap.
        """
        distances = np.abs(self.proven_box - decision)
        sides = np.argwhere(distances <= reach)
        if not len(sides):
            return request
        rows = len(request.decisions)
        sides = self._task.rng.permutation(sides)[: max(rows // ROWS_PER_PROBE, 1)]
        probes = np.tile(decision, (len(sides), 1))
        for probe, (side, coordinate) in zip(probes, sides, strict=True):
            probe[coordinate] = self._open_box[side, coordinate]
        kept = request.decisions[: rows - len(probes)]
        probes = self._task.space.project(probes, self._task.steered)
        return Request(np.vstack([kept, probes]), min(request.pairs, len(kept) // 2))


def _everywhere(size: int) -> Array:
    return np.tile([[-np.inf], [np.inf]], size)


def _has_both_kinds(dataset: Dataset) -> bool:
    return bool(dataset.failures and len(dataset.inputs) and len(dataset.draws))


class _Tree:
    def __init__(self, dataset: Dataset) -> None:
        from sklearn.tree import DecisionTreeClassifier  # slow to import, and seldom needed

        self.inputs = dataset.inputs
        worked = dataset.draws.points[:, : len(self.inputs)]
        points = np.vstack([worked, np.array(dataset.failures)[:, : len(self.inputs)]])
        # The tree works in single precision, and takes close values for equal.
        self._origin, span = points.min(axis=0), np.ptp(points, axis=0)
        self._span = np.where(span > 0, span, 1)
        bits_per_split = np.log2(ODDS_AGAINST_SPLIT * points.size)
        self._model = DecisionTreeClassifier(
            criterion="entropy",
            max_leaf_nodes=MOST_LEAVES,
            ccp_alpha=bits_per_split / len(points),
            random_state=0,
        ).fit(self._scaled(points), np.arange(len(points)) >= len(worked))
        self._working = worked[self.chance(worked) <= HOPELESS]
        self.has_splits = self._model.get_n_leaves() > 1 and len(self._working) > 0

    def chance(self, points: Array) -> Array:
        return np.asarray(self._model.predict_proba(self._scaled(points))[:, 1])

    def nearest_working(self, point: Array) -> Array:
        if self.chance(point[None])[0] <= HOPELESS:
            return point
        distances = np.linalg.norm((self._working - point) / self._span, axis=1)
        return self._working[distances.argmin()]

    def boxes(self) -> tuple[Array, Array]:
        """Around the leaves that are not hopeless, and around the draws that worked in them."""
        everywhere = _everywhere(len(self.inputs))
        leaves = np.array(list(_hopeful_leaves(self._model.tree_, 0, everywhere)))
        scaled = np.array([leaves[:, 0].min(axis=0), leaves[:, 1].max(axis=0)])
        open_box = self._origin + self._span * scaled
        worked = np.array([self._working.min(axis=0), self._working.max(axis=0)])
        return open_box, np.where(np.isfinite(open_box), worked, open_box)

    def _scaled(self, points: Array) -> Array:
        return ((points - self._origin) / self._span).clip(0, 1)


def _hopeful_leaves(tree: Any, node: int, box: Array) -> Iterator[Array]:
    """The boxes of those below `node`, which spans `box`."""
    if tree.children_left[node] < 0:
        if tree.value[node, 0, 1] <= HOPELESS:
            yield box
        return
    below, above = box.copy(), box.copy()
    below[1, tree.feature[node]] = above[0, tree.feature[node]] = tree.threshold[node]
    yield from _hopeful_leaves(tree, tree.children_left[node], below)
    yield from _hopeful_leaves(tree, tree.children_right[node], above)
