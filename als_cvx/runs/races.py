"""Finds calls that filled one array at the same time, which no copy can put right.

Two calls may also return one array and only read it, as a row of a table. So a race is an array
that overlapping calls share, and that is seen to change.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterable

from als_cvx.runs.outputs import Output, Place


class Referee:
    """Holds back those outputs of one batch that another call may have written over.

    `trusting` says that what the calls share has been found to be constant.
    """

    def __init__(self, trusting: bool) -> None:
        self.batch, self.trusting, self.raced = uuid.uuid4().hex, trusting, False
        self.waiting: dict[int, Output] = {}
        self._arrived: set[int] = set()
        self._failed: set[int] = set()  # what these wrote to is not known, so they arrive last
        self._callers: defaultdict[Place, set[int]] = defaultdict(set)
        self._checksums: defaultdict[Place, set[int]] = defaultdict(set)
        self._shared: dict[Place, tuple[int, int]] = {}  # with two calls that had it at once
        self._steady: set[Place] = set()  # also returned by two calls that did not overlap

    def add(self, index: int, output: Output | None) -> None:
        """`output` is None if the call failed."""
        if output is None:
            self._failed.add(index)
            return
        self._arrived.add(index)
        self.waiting[index] = output
        for place, checksum in output.held.items():
            callers = self._callers[place]
            if rivals := callers & output.beside:
                self._shared[place] = min(rivals), index
            if len(callers) > len(rivals):
                self._steady.add(place)
            callers.add(index)
            self._checksums[place].add(checksum)
            self.raced |= place in self._shared and len(self._checksums[place]) > 1

    def cleared(self, indices: Iterable[int]) -> list[int]:
        """Those of the waiting outputs that are known to be their own calls'."""
        return [i for i in indices if i in self.waiting and self._is_clear(self.waiting[i])]

    def _is_clear(self, output: Output) -> bool:
        if not output.held or not output.beside:
            return True
        if self.raced or not output.beside <= self._arrived:
            return False
        return self.trusting or self._shared.keys().isdisjoint(output.held)

    def close(self) -> None:
        """No more calls will come that could show a change."""
        self._arrived |= self._failed
        self.trusting |= bool(self._shared) and not self.raced and not self.in_doubt()

    def in_doubt(self) -> tuple[int, ...]:
        """Two calls that agree on an array, as they would if one had written over the other's."""
        return next((pair for at, pair in self._shared.items() if at not in self._steady), ())
