"""Finds runs of summaries at the foot of a table: its statistics, or a total for each group.

The body is the rows above such a run. A `marked` row has empty cells or an unusual label.
"""

import numpy as np

from als_cvx.arrays import Array, Indices, Mask
from als_cvx.tables.summaries import FALSE_ALARM, UNEXPLAINED, Quantity, chance

MOST_STATISTICS = 12  # rows: pandas' describe() gives eight
FEWEST_BODY_ROWS = 5
LARGE_TABLE = 20_000  # rows: sorting so many is slow, so only marked footers are tried
QUANTILES = np.linspace(0, 1, 5)
KINDS = 10  # of statistic, each of which is one more try for a match
MOST_GROUPS = 200
MOST_BESIDE_STACK = 4  # rows, such as a grand total under the groups' totals
JUMP = 1.5  # times the largest row of the body: totals this large are not its upper tail


def find(
    outcomes: list[Quantity], others: list[Quantity], marked: Mask, groups: Array
) -> list[int]:
    """The rows of any footer. `groups` numbers the rows' labels."""
    if len(marked) <= FEWEST_BODY_ROWS:
        return []
    found = _statistics(outcomes, others, marked)
    for outcome in outcomes:
        found += _stacked_sums(outcome, marked)
    for keys in (groups, *(other.values for other in others)):
        found += _stacked_groups(outcomes, others, keys)
    return found


def _statistics(outcomes: list[Quantity], others: list[Quantity], marked: Mask) -> list[int]:
    """Tries each end of the body, and keeps the one under which the rows match best."""
    size, found, least = len(marked), [], FALSE_ALARM
    for stop in range(max(size - MOST_STATISTICS, FEWEST_BODY_ROWS), size):
        if size > LARGE_TABLE and not marked[stop]:
            continue
        rows = np.arange(stop, size)
        chances = KINDS * _chance_of_statistic(outcomes, others, rows, stop)
        chances[marked[rows]] *= (marked[:stop].sum() + 1) / stop
        matched = chances < 1
        if not matched[0] or _has_repeats([*outcomes, *others], rows[matched & ~marked[rows]]):
            continue
        # A row that matches nothing is likely an observation, unless it is marked too.
        joint = chances[matched].prod() * UNEXPLAINED ** (~matched & ~marked[rows]).sum()
        if joint < least:
            found, least = rows[matched].tolist(), joint
    return found


def _has_repeats(quantities: list[Quantity], rows: Indices) -> bool:
    """A footer gives each statistic once."""
    return len({tuple(one.filled[row] for one in quantities) for row in rows}) < len(rows)


def _chance_of_statistic(
    outcomes: list[Quantity], others: list[Quantity], rows: Indices, stop: int
) -> Array:
    """For each of `rows`, that of holding one and the same statistic of each column's body."""
    product: Array = np.ones((len(rows), 1))
    is_copy = np.ones((len(rows), stop), dtype=bool)
    for quantity in [*outcomes, *others]:
        body = np.sort(quantity.values[:stop][quantity.known[:stop]])
        if len(body) < FEWEST_BODY_ROWS:
            continue
        chances = quantity.chance_of_statistic(rows, body, _summaries(body))
        chances[~quantity.known[rows]] = 1
        # In a sorted log it is no surprise that an extreme is repeated in the next row.
        repeats = quantity.values[rows] == quantity.values[rows - 1]
        chances[repeats[:, None] & np.isfinite(chances)] = 1
        product = product * (chances if quantity in outcomes else chances.clip(max=UNEXPLAINED))
        if np.isinf(product[0]).all():
            return np.full(len(rows), np.inf)
        is_copy &= quantity.values[rows, None] == quantity.values[:stop]
    # Columns that move together match together, so a copy of a row in the body is no evidence.
    best = np.where(is_copy.any(axis=1), np.inf, product.min(axis=1))
    return np.where(np.any([outcome.known[rows] for outcome in outcomes], axis=0), best, np.inf)


def _summaries(body: Array) -> Array:
    """Of sorted values."""
    count, total = len(body), body.sum()
    variances = body.var() * np.array([1, count / (count - 1)])
    spreads = [*variances, *np.sqrt(variances), np.sqrt(variances[1] / count), body[-1] - body[0]]
    quantiles = np.interp(QUANTILES * (count - 1), np.arange(count), body)
    return np.array([count, total, total / count, *spreads, *quantiles])


def _stacked_sums(outcome: Quantity, marked: Mask) -> list[int]:
    """However the body is grouped, the groups' totals together add up to it."""
    sign, size = -1 if outcome.sums[-1] < 0 else 1, len(marked)
    values, sums = sign * outcome.filled, sign * outcome.sums
    stops = np.arange(max(size // 2, size - 2 * MOST_GROUPS, FEWEST_BODY_ROWS), size - 1)
    totals = sums[stops]
    slack = outcome.drift(totals, stops) + outcome.unit
    ends = np.searchsorted(np.maximum.accumulate(sums), 2 * totals - slack).clip(max=size)
    misses = outcome.miss(sums[ends] - totals, totals, slack)
    stacked = ends - stops
    for at in np.flatnonzero(~np.isnan(misses) & (stacked > 1) & (2 * stacked <= stops)):
        stop, end = int(stops[at]), int(ends[at])
        is_large = values[stop:] > JUMP * values[:stop].max()
        stands_out = is_large | (marked[stop:] & (marked[:stop].mean() < 1 / 2))
        # Unless the stack's edges are plain, any row near them could have made the sums meet.
        is_plain = stands_out[: end - stop + 1].all()
        scale = totals[at] if is_plain else values[stop] / UNEXPLAINED
        if 0 < 2 * misses[at] / scale < FALSE_ALARM:
            return list(range(stop, end))
    return []


def _stacked_groups(outcomes: list[Quantity], others: list[Quantity], keys: Array) -> list[int]:
    """Rows that each hold the sums or the means of the rows with one key, wherever those lie."""
    size = len(keys)
    if size > LARGE_TABLE:
        return []
    count = int((np.unique(keys, return_counts=True, equal_nan=False)[1] > 1).sum())
    if not 1 < count <= min(MOST_GROUPS, size // 3):
        return []
    found, least = [], FALSE_ALARM
    for stop in range(max(size - count - MOST_BESIDE_STACK, FEWEST_BODY_ROWS), size - count + 1):
        order = np.append(np.argsort(keys[:stop], kind="stable"), np.arange(stop, size))
        edges = np.append(np.unique(keys[order[:stop]], return_index=True)[1], stop)
        rows, group = np.mgrid[stop:size, : len(edges) - 1].reshape(2, -1)
        grouped = [[Quantity(one.values[order]) for one in some] for some in (outcomes, others)]
        chances = chance(grouped[0], grouped[1], rows, edges[group], edges[group + 1])
        chances[np.diff(edges)[group] < 2] = np.inf  # a copy of one row is no evidence
        best = count * chances.reshape(size - stop, -1).min(axis=1)
        matched = best < 1 / UNEXPLAINED
        joint = UNEXPLAINED * best[matched].prod()
        if matched.sum() > max(count / 2, 1) and joint < least:
            found, least = (stop + np.flatnonzero(matched)).tolist(), joint
    return found
