"""Finds the rows that sum up other rows, and so are not observations.

Blocks are proposed in three ways: all the rows, for a total at either end; the rows that add up
to an outcome; and the rows between two that stand out. A row is a total if chance would seldom
give so good a match in a table of this size. Subtotals that follow one another are judged together.
`footers` finds the longer runs of summaries at an end, and `misfits` those that do not add up.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.errors import warn
from als_cvx.tables import footers, misfits
from als_cvx.tables.summaries import FALSE_ALARM, PRECISION, Quantity, chance

CAUTION = 3.0  # a subtotal's chance is rough, and errors would compound along a chain
ONLY_SUBTOTAL = 10.0  # odds against one group having a subtotal while its neighbours have none
MOST_LEVELS = 6  # of totals over subtotals
MOST_FOOTER_ROWS = 4  # such as a sum, and under it a mean
MOST_OUTCOMES = 3  # columns that are compared: more would add time, and little evidence
MOST_OTHERS = 5
MOST_LISTED = 10
TOTAL_LABEL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal|average|mean):?", re.IGNORECASE
)
_MARGIN = "All"  # what pandas calls a pivot table's totals


@dataclass(frozen=True)
class Layout:
    """What a table shows of each row besides its numbers."""

    labels: Sequence[str]  # its first text, or none at all
    has_gaps: Mask


def find_totals(
    outcomes: list[Array], others: list[Array], layout: Layout, name: Callable[[Indices], str]
) -> Mask:
    """The rows to leave out. A warning gives their `name`, and that of any row in doubt."""
    columns = [*outcomes[:MOST_OUTCOMES], *others[:MOST_OTHERS]]
    count = len(outcomes[:MOST_OUTCOMES])
    uses = Counter(layout.labels)
    worded = {label for label in uses if not label[:1].isdigit()}
    words = {label for label in worded if TOTAL_LABEL.fullmatch(label) or label == _MARGIN}
    size = len(layout.has_gaps)
    named = _having(layout.labels, words, size)
    lone = _having(layout.labels, {word for word in words if uses[word] == 1}, size)
    odd = _having(layout.labels, _odd_labels(uses, worded), size)
    marks, marked = [layout.has_gaps, named, odd], layout.has_gaps | odd | lone
    groups = _groups(layout.labels, size)

    totals = named & layout.has_gaps & ~_having(layout.labels, words & {_MARGIN}, size)
    has_numbers = ~np.all([np.isnan(column) for column in columns], axis=0)
    with np.errstate(all="ignore"):  # an empty block has no mean, and then matches nothing
        for _ in range(MOST_LEVELS):
            rest = np.flatnonzero(has_numbers & ~totals)
            found = []
            for order in (rest, rest[::-1]):  # totals below their rows, and then above them
                search = _Search([column[order] for column in columns], count)
                found += list(order[search.totals([m[order] for m in marks], lone[order])])
                found += list(order[search.footers(marked[order], groups[order])])
            if not found:
                stale = misfits.stale(columns[:count], totals, odd | lone, layout.has_gaps)
                found = np.flatnonzero(stale).tolist()
            if not found:
                break
            totals[found] = True
        dwarfing = misfits.dwarfing(columns[:count], has_numbers & ~totals)
        totals |= lone & dwarfing
        apart = misfits.apart(columns, count, totals, odd, layout.has_gaps)
    if totals.any():
        warn(
            f"Left out the totals in {name(np.flatnonzero(totals))}. "
            "To keep every row, pass drop_totals=False."
        )
    if (doubtful := (lone | dwarfing | apart) & has_numbers & ~totals).any():
        warn(
            f"Kept what looks like a total in {name(np.flatnonzero(doubtful))}, because the other "
            "rows do not add up to it. Remove it if it is not an observation. If all are, "
            "pass drop_totals=False."
        )
    return totals


def listed(labels: Sequence[object]) -> str:
    """Such as "row 62" or "rows 32, 63"."""
    noun = "row" if len(labels) == 1 else "rows"
    more = f" and {len(labels) - MOST_LISTED:,} more" if len(labels) > MOST_LISTED else ""
    return f"{noun} {', '.join(map(str, labels[:MOST_LISTED]))}{more}"


def _having(labels: Sequence[str], wanted: set[str], size: int) -> Mask:
    if not wanted:
        return np.zeros(size, dtype=bool)
    return np.array([label in wanted for label in labels], dtype=bool)


def _groups(labels: Sequence[str], size: int) -> Array:
    """A number for each row's label."""
    numbers: dict[str, int] = {}
    codes = [numbers.setdefault(label, len(numbers)) for label in labels]
    return np.array(codes, dtype=float) if codes else np.zeros(size)


def _odd_labels(uses: Counter[str], worded: set[str]) -> set[str]:
    """Words among dates or numbers, or else labels used once among labels that repeat."""
    if sum(uses[label] for label in worded) < uses.total() / 2:
        return worded
    once = {label for label in worded if uses[label] == 1}
    return once if len(once) < uses.total() / 2 else set()


class _Search:
    """Looks for the totals that lie below their rows. The first `count` columns are outcomes."""

    def __init__(self, columns: list[Array], count: int) -> None:
        quantities = [Quantity(column) for column in columns]
        self._outcomes, self._others = quantities[:count], quantities[count:]
        self._size = len(columns[0])

    def totals(self, marks: list[Mask], lone: Mask) -> list[int]:
        """`lone` rows have a label such as "Total", so any match at all bears them out."""
        found = self._footer(lone)
        for outcome in self._outcomes:
            found += self._sums(outcome)
        for marked in marks:
            found += self._marked(marked, lone)
        return found

    def footers(self, marked: Mask, groups: Array) -> list[int]:
        return footers.find(self._outcomes, self._others, marked, groups)

    def _chance(self, rows: Indices, start: Indices, stop: Indices) -> Array:
        if not len(rows):
            return np.zeros(0)
        return chance(self._outcomes, self._others, rows, start, stop)

    def _footer(self, lone: Mask) -> list[int]:
        stops = range(max(self._size - MOST_FOOTER_ROWS, 2), self._size)
        pairs = [(row, stop) for stop in stops for row in range(stop, self._size)]
        rows, stop = np.array(pairs, dtype=int).reshape(-1, 2).T
        chances = self._chance(rows, np.zeros_like(rows), stop)
        tries = (self._size - stop) ** 2  # a longer footer is rarer, and has more rows to try
        return rows[(chances * tries < FALSE_ALARM) | (lone[rows] & (chances < 1))].tolist()

    def _sums(self, outcome: Quantity) -> list[int]:
        """Goes back from each row until the outcomes above it add up to its own."""
        sign = -1 if outcome.sums[-1] < 0 else 1
        values, sums = sign * outcome.filled, sign * outcome.sums
        rows = np.flatnonzero(values[1:] > 0) + 1
        values, above = values[rows], values[rows - 1]
        slack = outcome.drift(values, np.abs(values * self._size / sums[-1]) + 1)
        slack += PRECISION * values
        # A block starts after a subtotal, where the running sum is at a peak despite any refunds.
        peaks = np.maximum.accumulate(sums)
        possible = values >= above - slack
        rows, values, slack = rows[possible], values[possible], slack[possible]
        start = np.minimum(np.searchsorted(peaks, sums[rows] - values - slack), rows)
        adds_up = (np.abs(sums[rows] - sums[start] - values) <= slack) & (start < rows)
        rows, start = rows[adds_up], start[adds_up]
        # Here a block of any length would have done, so each length counts as a try.
        chances = CAUTION * (rows - start) * self._chance(rows, start, rows)
        return _chained(rows, start, self._without_copies(rows, start, chances), self._size)

    def _marked(self, marked: Mask, lone: Mask) -> list[int]:
        rows = np.flatnonzero(marked)
        start = np.append(0, rows + 1)[:-1]
        rows, start = rows[start < rows], start[start < rows]
        chances = self._chance(rows, start, rows)
        labelled = rows[lone[rows] & (chances < 1)].tolist()
        chances = self._without_copies(rows, start, CAUTION * chances)
        return labelled + _chained(rows, start, chances, len(rows))

    def _without_copies(self, rows: Indices, start: Indices, chances: Array) -> Array:
        """A copy of the row above may be the subtotal of one row, but is no evidence of that."""
        single = rows - start == 1
        is_copy = single.copy()
        for quantity in [*self._outcomes, *self._others]:
            is_copy &= ~quantity.known[rows] | (quantity.values[rows] == quantity.values[start])
        return np.where(is_copy, 1, np.where(single, np.inf, chances))


def _chained(rows: Indices, start: Indices, chances: Array, tries: int) -> list[int]:
    """The rows in those chains of adjoining blocks that are together too good for chance.

    A chain that does not start at the top could have started in `tries` places.
    """
    useful = np.flatnonzero(chances <= 1)
    useful = useful[np.argsort(-chances[useful])]  # of blocks with one start, the best comes last
    ends = zip(rows[useful].tolist(), chances[useful].tolist(), strict=True)
    blocks = dict(zip(start[useful].tolist(), ends, strict=True))
    found = []
    for first in sorted(blocks):
        chain, joint, at = [], 1.0 if first == 0 else float(tries), first
        while at in blocks:
            row, own = blocks.pop(at)
            chain.append(row)
            joint *= own
            at = row + 1
        if len(chain) == 1:
            joint *= ONLY_SUBTOTAL
        if joint < FALSE_ALARM:
            found += chain
    return found
