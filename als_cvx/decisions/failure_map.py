"""Where draws fail. They teach the posterior nothing, so it cannot show that."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.attempts import Attempts, attempts_of
from als_cvx.task.interface import Task

ODDS_AGAINST_SPLIT = 20  # for each place where one could be made
MOST_LEAVES = 32
ROWS_PER_PROBE = 8  # at least
HOPELESS = 0.8  # where more than this share of the draws fail, no more are spent
SUSPICION = 0.05  # a p-value. It is lax, since keeping to draws that worked costs little
MOST_SITES = 200  # that are offered in place of a decision


class FailureMap:
    """The chance that a draw fails, by a classification tree for each source.

    A split must explain far more than luck would, so failures that are unrelated to the decision
    give no tree. Where only hopeless leaves lie on one side, `proven_box` ends at the last draw
    that worked. Its other sides are infinite.

    A tree needs many failures, and misses a slanted edge. So a decision is trusted only if draws
    that worked stand between it and every failure, and no draw is placed nearer to a failure than
    to one that worked, unless the failures look like accidents.
    """

    def __init__(self, task: Task) -> None:
        every = (one for dataset in task.datasets for one in attempts_of(dataset))
        self._attempts = [one for one in every if one.worked.size]
        self._trees = [tree for tree in map(_Tree, self._attempts) if tree.has_splits]
        self._task, self._level = task, SUSPICION / max(len(self._attempts), 1)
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
        for attempts in self._attempts:
            if attempts.dependence[0] < self._level:
                chances *= ~attempts.nearest_fails(decisions[:, attempts.inputs])
        return chances

    def trusts(self, decision: Array) -> bool:
        """Whether there is no reason to think that draws at `decision` would fail."""
        return self._against(decision) is None

    def working_sites(self, decision: Array) -> Array:
        """`decision` if it is trusted, and else its nearest moves to trusted points drawn at."""
        if (attempts := self._against(decision)) is None:
            return decision[None]
        worked = attempts.worked[
            np.argsort(attempts.distances(decision[attempts.inputs])[~attempts.fails])
        ]
        firsts = np.sort(np.unique(worked, axis=0, return_index=True)[1])[:MOST_SITES]
        sites = np.tile(decision, (len(firsts), 1))
        sites[:, attempts.inputs] = worked[firsts]
        sites = self._task.space.project(sites, attempts.inputs)
        trusted = np.array([self.trusts(site) for site in sites])
        return sites[trusted] if trusted.any() else decision[None]

    def probes(self, rows: int, decision: Array, wanted: Array, reach: Array) -> Array:
        """Points for some of a batch's `rows`, which bisect a gap between working and failing.

        They lie past each side of `proven_box` that is within `reach`, since a leaf ends midway.
        Or they lie on the way to a better decision that was `wanted`, but not trusted.
        """
        most = max(rows // ROWS_PER_PROBE, 1)
        if (attempts := self._against(wanted)) is not None:
            clear = attempts.way_clear(decision[attempts.inputs], wanted[attempts.inputs])
            shares = min(2 * clear / (most + 1), 1 / most) * np.arange(1, most + 1)
            probes = decision + np.outer(shares, wanted - decision)
        else:
            sides = np.argwhere(np.abs(self.proven_box - decision) <= reach)
            sides = self._task.rng.permutation(sides)[:most]
            probes = np.tile(decision, (len(sides), 1))
            for probe, (side, coordinate) in zip(probes, sides, strict=True):
                probe[coordinate] = self._open_box[side, coordinate]
        return self._task.space.project(probes, self._task.steered)

    def box(self, centre: Array, reach: Array) -> Array:
        """Around `centre`, within the bounds, what any stream has shown, and where draws work."""
        box, space = centre + np.outer([-1, 1], reach), self._task.space
        for dataset in self._task.datasets:
            if dataset.oracle == "static" and len(dataset.draws):
                points = dataset.draws.points[:, : len(dataset.inputs)]
                box[:, dataset.inputs] = box[:, dataset.inputs].clip(points.min(0), points.max(0))
        return np.clip(box.clip(*self.proven_box), space.lower, space.upper)

    def _against(self, decision: Array) -> Attempts | None:
        """The first that give a reason not to trust `decision`."""
        for tree in self._trees:
            if tree.chance(decision[None, tree.inputs])[0] > HOPELESS:
                return tree.attempts
        for attempts in self._attempts:
            point = decision[attempts.inputs]
            chance = min(attempts.luck(point), attempts.dependence[0])
            if chance < self._level and attempts.is_exposed(point):
                return attempts
        return None


def _everywhere(size: int) -> Array:
    return np.tile([[-np.inf], [np.inf]], size)


class _Tree:
    def __init__(self, attempts: Attempts) -> None:
        from sklearn.tree import DecisionTreeClassifier  # slow to import, and seldom needed

        self.attempts, self.inputs = attempts, attempts.inputs
        points, worked = attempts.points, attempts.worked
        # The tree works in single precision, and takes close values for equal.
        self._origin, self._span = points.min(axis=0), attempts.span
        bits_per_split = np.log2(ODDS_AGAINST_SPLIT * points.size)
        self._model = DecisionTreeClassifier(
            criterion="entropy",
            max_leaf_nodes=MOST_LEAVES,
            ccp_alpha=bits_per_split / len(points),
            random_state=0,
        ).fit(self._scaled(points), attempts.fails)
        self._working = worked[self.chance(worked) <= HOPELESS]
        self.has_splits = self._model.get_n_leaves() > 1 and len(self._working) > 0

    def chance(self, points: Array) -> Array:
        return np.asarray(self._model.predict_proba(self._scaled(points))[:, 1])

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
