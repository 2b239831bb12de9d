"""The decisions that one source is given, as a flat row."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from als_cvx.arrays import Array, Indices, show
from als_cvx.modeling.layout import Layout
from als_cvx.modeling.slices import Slice
from als_cvx.modeling.uncertain import Uncertain
from als_cvx.tables.columns import arranged, simplified
from als_cvx.task.ties import chained


class Arguments:
    """Variables and slices, in order of first mention.

    The row holds each entry once, even where slices overlap. `coordinates` has the place of each
    among all the `decisions`.
    """

    def __init__(self, slices: Iterable[Slice], decisions: Layout) -> None:
        self.slices = list({one.key: one for one in slices}.values())
        self._decisions = decisions
        self._variables = Layout({one.variable.id: one.variable for one in self.slices}.values())
        mentioned = [int(j) for one in self.slices for j in one.coordinates(decisions).flat]
        self.coordinates = np.array(list(dict.fromkeys(mentioned)), np.intp)
        self.size = len(self.coordinates)
        self._place = np.full(decisions.size, -1)  # in the row, of each decision
        self._place[self.coordinates] = np.arange(self.size)

    def __iter__(self) -> Iterator[Slice]:
        return iter(self.slices)

    @property
    def are_whole(self) -> bool:
        return all(one.is_whole for one in self.slices)

    def part(self, flat: Array, one: Slice) -> Array:
        """A copy of a slice's entries of `flat` in its own shape, behind any leading axes."""
        return np.asarray(flat.take(self._places(one), axis=-1))

    def names(self) -> list[str]:
        return [one.name(self._variables) for one in self.slices]

    def entry_names(self) -> list[str]:
        variables = self._variables
        names = dict(zip(self._decisions.indices(variables), variables.entry_names(), strict=True))
        return [names[j] for j in self.coordinates]

    def describe(self, flat: Array) -> str:
        pairs = zip(self.names(), self.slices, strict=True)
        return ", ".join(f"{name} = {show(self.part(flat, one))}" for name, one in pairs)

    def signs(self, uncertain: Uncertain) -> Array:
        """Of its slopes along the row. An entry that it is given twice has both effects."""
        places = [int(place) for one in uncertain.slices for place in self._places(one).flat]
        count, declared = len(places), uncertain.signs
        if not count:
            return np.zeros((uncertain.size, self.size))
        if declared is None:
            declared = np.full((uncertain.size, count), np.nan)
        mentions = sp.csr_array((np.ones(count), (np.arange(count), places)), (count, self.size))
        return chained(declared, mentions)

    def arranged(self, columns: Mapping[str, Array], role: str) -> Array:
        """Named columns as rows. Those that bear no name of a decision are taken in order."""
        known, rest = self._recognised(columns)
        blocks, wanted, done = {}, {}, 0
        for name, one in zip(self.names(), self.slices, strict=True):
            # Each slice asks for the entries that no earlier one holds.
            new = range(done, int(self._places(one).max()) + 1)
            if not new:
                continue
            wanted[name], done = len(new), new.stop
            if all(place in known for place in new):
                blocks[name] = np.column_stack([known[place] for place in new])
        if len(known) > sum(block.shape[1] for block in blocks.values()):
            return arranged(columns, wanted, role)  # a slice is named only in part
        return arranged(rest | blocks, wanted, role)

    def _places(self, one: Slice) -> Indices:
        return self._place[one.coordinates(self._decisions)]

    def _recognised(
        self, columns: Mapping[str, Array]
    ) -> tuple[dict[int, Array], dict[str, Array]]:
        """The values that names give to places in the row, and the columns that are left.

        A column may be named after a slice, one entry, or the Variable. It then holds all of the
        Variable, or just the entries that the source is given.
        """
        if self.are_whole:
            return {}, dict(columns)
        meanings = [(name, np.array([place])) for place, name in enumerate(self.entry_names())]
        meanings += [(one.name(self._variables), self._places(one).ravel()) for one in self.slices]
        for name, variable in zip(self._variables.names(), self._variables, strict=True):
            places = self._place[self._decisions[variable]]
            meanings += [(name, np.sort(places[places >= 0])), (name, places)]
        by_name = {(simplified(name), len(places)): places for name, places in meanings}
        known, rest = dict[int, Array](), {}
        for name, values in columns.items():
            if (found := by_name.get((simplified(name), values.shape[1]))) is None:
                rest[name] = values
            else:
                known |= {int(p): v for p, v in zip(found, values.T, strict=True) if p >= 0}
        return known, rest
