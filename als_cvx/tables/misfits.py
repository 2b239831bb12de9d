"""Rows that look like summaries but match no arithmetic, such as a total that is out of date.

`odd` rows have an unusual label, and `gaps` rows have more empty cells than most.
"""

import numpy as np

from als_cvx.arrays import Array, Mask
from als_cvx.tables.summaries import running

LEAST_ROWS_TO_DWARF = 10  # in fewer, an ordinary row may well be as large as the rest together
DWARFING = 5.0  # times the next largest row
LARGE = 2.0  # likewise, for a row that its label or its gaps set apart too
STALE = 1.5  # the factor by which a total may have drifted from the sum of its rows
MOST_DWARFING = 0.2  # share of the rows


def dwarfing(outcomes: list[Array], rows: Mask) -> Mask:
    """The first or the last row, if it has the size of a sum of the others."""
    found, rest = np.zeros(len(rows), dtype=bool), np.flatnonzero(rows)
    if len(rest) <= LEAST_ROWS_TO_DWARF:
        return found
    for outcome in outcomes:
        sizes = np.nan_to_num(np.abs(outcome[rest]))
        for end, others in ((0, sizes[1:]), (-1, sizes[:-1])):
            if sizes[end] > max(others.sum() / 2, DWARFING * others.max()) > 0:
                found[rest[end]] = True
    return found


def stale(outcomes: list[Array], totals: Mask, odd: Mask, gaps: Mask) -> Mask:
    """Rows that are large, are near a sum, and are laid out as totals: these are left out."""
    found = np.zeros(len(totals), dtype=bool)
    like_totals = (odd & gaps) | ((odd | gaps) & totals.any())
    if not ((like_totals | gaps) & ~totals).any():
        return found
    for outcome in outcomes:
        sizes = np.nan_to_num(np.abs(outcome))
        large = _large(sizes, totals, odd | gaps)
        is_plain = like_totals | (gaps & _above_a_jump(sizes, totals))
        found |= is_plain & _near_a_sum(sizes, large, totals)
    return found


def apart(columns: list[Array], count: int, totals: Mask, odd: Mask, gaps: Mask) -> Mask:
    """Rows to name in a warning. The first `count` columns are outcomes."""
    found = (odd & gaps) | _in_footer(totals, odd) | _in_footer(totals[::-1], odd[::-1])[::-1]
    for outcome in columns[:count]:
        sizes = np.nan_to_num(np.abs(outcome))
        large = _large(sizes, totals, odd | gaps)
        found |= large & odd
        found |= _near_a_sum(sizes, large | _above_a_jump(sizes, totals), totals)
    return found & ~np.any(np.isnan(columns), axis=0)  # the others are dropped in any case


def _large(sizes: Array, totals: Mask, marked: Mask) -> Mask:
    ordinary = sizes[~totals & ~marked]
    if not ordinary.any():
        return np.zeros(len(sizes), dtype=bool)
    return marked & ~totals & (sizes > LARGE * ordinary.max())


def _above_a_jump(sizes: Array, totals: Mask) -> Mask:
    """The few rows that dwarf all the others, which are not nearly all zero."""
    falling = np.sort(sizes[~totals])[::-1]
    if len(falling) <= LEAST_ROWS_TO_DWARF or not np.median(falling):
        return np.zeros(len(sizes), dtype=bool)
    top = falling[: int(MOST_DWARFING * len(falling)) + 1]
    jumps = np.flatnonzero(top[:-1] > DWARFING * top[1:])
    return ~totals & (sizes >= (top[jumps[-1]] if len(jumps) else np.inf))


def _near_a_sum(sizes: Array, large: Mask, totals: Mask) -> Mask:
    """The `large` rows near the sum of the block above or below, or of all the ordinary rows.

    So are those in a run of summaries that is near the sum of all, as a stack of totals is.
    """
    summary = large | totals
    sums, rows = running(np.where(summary, 0, sizes)), np.flatnonzero(summary)
    blocks = np.diff(np.concatenate([[0], sums[rows], sums[-1:]]))
    runs = np.cumsum(np.diff(rows, prepend=-2) > 1)
    stacks = np.bincount(runs, np.where(sizes[rows] < sums[-1], sizes[rows], 0))[runs]
    near = _close(sizes[rows], blocks[:-1]) | _close(sizes[rows], blocks[1:])
    near |= _close(sizes[rows], sums[-1]) | _close(stacks.astype(float), sums[-1])
    found = np.zeros(len(sizes), dtype=bool)
    found[rows[near]] = True
    return found & large


def _close(values: Array, sums: Array) -> Mask:
    return (values < STALE * sums) & (sums < STALE * values)


def _in_footer(totals: Mask, odd: Mask) -> Mask:
    """The odd rows in a run at the end that holds a total too."""
    ordinary = np.flatnonzero(~totals & ~odd)
    in_run = np.arange(len(totals)) > ordinary.max(initial=-1)
    return in_run & odd & totals[in_run].any()
