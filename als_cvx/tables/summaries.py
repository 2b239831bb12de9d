"""How likely it is that a row equals the sum or the mean of a block of rows by mere chance."""

import numpy as np

from als_cvx.arrays import Array, Indices, Mask

MOST_DECIMALS = 9
SAMPLED_ROWS = 1000  # from which to judge a column's decimals
USUAL_SHARE = 0.6  # of the rows: the others may be totals, with more decimals
PRECISION = 1e-6  # relative error of a total in single precision
FALSE_ALARM = 1e-3  # a match must be this unlikely by chance
FINEST = 1e-12  # relative error below which two numbers are as good as equal
MOST_DRIFT = 0.005  # share of a total that the rounding of its rows may explain
NORMAL_WIDTH = np.sqrt(2 * np.pi)  # a normal density is at most 1 / (this * its deviation)
UNEXPLAINED = 10.0  # odds against a total for each of its numbers that no formula gives


class Quantity:
    """One column of numbers, with running sums that give any block's sum at once."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.known = ~np.isnan(values)
        self.filled = np.where(self.known, values, 0.0)
        self.sums = running(self.filled)
        self._counts = running(self.known)
        self._centre = self.sums[-1] / max(self._counts[-1], 1)
        self._squares = running(np.where(self.known, values - self._centre, 0.0) ** 2)
        self._sample = values[self.known][:: len(values) // SAMPLED_ROWS + 1]
        self.unit, self._step = _resolution(self._sample)
        self._sample = np.sort(self._sample)

    def drift(self, values: Array, count: Array | Indices | int) -> Array:
        """How far a sum of `count` rows may be off because the rows are shown rounded."""
        return np.minimum(self.unit * np.sqrt(count), MOST_DRIFT * np.abs(values))

    def chance_of_sum(self, rows: Indices, start: Indices, stop: Indices) -> Array:
        """Infinite where the row is not the block's sum.

        One row in `count` is the largest of its block. Such a row could as well have been any
        other number of its size, and only those within `miss` of the sum would have matched.
        """
        value, count = self.values[rows], self._counts[stop] - self._counts[start]
        total = self.sums[stop] - self.sums[start]
        miss = self.miss(value, total, self.drift(value, count))
        return self._bounded(2 * miss / (np.abs(value) * count), value, miss)

    def chance_of_mean(
        self, rows: Indices, start: Indices, stop: Indices, weights: "Quantity | None" = None
    ) -> Array:
        """Infinite where the row is not the block's mean. Else the share of rows as near to it."""
        value, count = self.values[rows], self._counts[stop] - self._counts[start]
        mean = (self.sums[stop] - self.sums[start]) / count
        square = (self._squares[stop] - self._squares[start]) / count
        deviation = np.sqrt(np.maximum(square - (mean - self._centre) ** 2, 0))
        deviation = np.where(deviation > PRECISION * np.abs(mean), deviation, 0)
        if weights is not None:
            products = running(self.filled * weights.filled)
            mean = (products[stop] - products[start]) / (weights.sums[stop] - weights.sums[start])
        miss = self.miss(value, mean, self.drift(value * count, count) / count)
        return self._bounded(2 * miss / (NORMAL_WIDTH * deviation), value, miss)

    def chance_of_statistic(self, rows: Indices, body: Array, exact: Array) -> Array:
        """For each of `rows` and each `exact` statistic of the sorted `body`, that of a match.

        It is the share of the body that is as near to the value, and infinite for no match.
        """
        value = np.repeat(self.values[rows], len(exact))
        miss = self.miss(value, np.tile(exact, len(rows)), np.zeros(len(value)))
        near = np.searchsorted(body, value + miss, "right") - np.searchsorted(body, value - miss)
        density = 2 * miss / (NORMAL_WIDTH * body.std())
        chances = np.fmax(near / len(body), density).clip(max=1)
        return np.where(np.isnan(miss), np.inf, chances).reshape(len(rows), -1)

    def miss(self, value: Array, exact: Array, drift: Array) -> Array:
        """The gap, at least half the column's step, or NaN where rounding cannot explain it."""
        gap, size = np.abs(value - exact), np.abs(value)
        slack = drift + PRECISION * size
        near = gap <= 0.5 + slack  # no number is shown coarser than to whole units
        near[near] = gap[near] <= _last_place(value[near]) / 2 + slack[near]
        return np.where(near, np.maximum(gap, np.maximum(self._step / 2, FINEST * size)), np.nan)

    def _bounded(self, chance: Array, value: Array, miss: Array) -> Array:
        """A value that many other rows share is no rarer than they show."""
        result, hit = np.full(len(value), np.inf), ~np.isnan(miss)
        low = np.searchsorted(self._sample, value[hit] - miss[hit])
        high = np.searchsorted(self._sample, value[hit] + miss[hit], side="right")
        share = (high - low - 1) / max(len(self._sample), 1)
        result[hit] = np.minimum(np.maximum(chance[hit], share), 1)
        return np.where(np.isnan(result), 1, result)


def chance(
    outcomes: list[Quantity], others: list[Quantity], rows: Indices, start: Indices, stop: Indices
) -> Array:
    """For each of `rows`, the chance of summarising the rows from `start` to `stop` so well.

    It is infinite unless an outcome is their sum, or every number is their sum or mean.
    """
    product = np.ones(len(rows))
    summed: Mask = np.zeros(len(rows), dtype=bool)
    explained: Mask = np.ones(len(rows), dtype=bool)
    for quantity in [*outcomes, *others]:
        best = quantity.chance_of_sum(rows, start, stop)
        if quantity in outcomes:
            summed |= np.isfinite(best) & (quantity.values[rows] != 0)
        for weights in [None, *(outcome for outcome in outcomes if outcome is not quantity)]:
            best = np.minimum(best, quantity.chance_of_mean(rows, start, stop, weights))
        best[~quantity.known[rows]] = 1
        explained &= np.isfinite(best)
        product *= np.minimum(best, UNEXPLAINED)
    has_outcome = np.any([outcome.known[rows] for outcome in outcomes], axis=0)
    return np.where(summed | (explained & has_outcome), product, np.inf)


def running(values: Array | Mask) -> Array:
    """Entry i is the sum of the rows before row i."""
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums


def _last_place(values: Array) -> Array:
    """The unit of each number's last decimal, or 0 if it was not rounded."""
    scales = 10.0 ** np.arange(MOST_DECIMALS + 1)[:, None]
    is_round = np.abs(values - np.rint(values * scales) / scales) <= FINEST * np.abs(values)
    return np.where(is_round, 1 / scales, 0).max(axis=0)


def _resolution(sample: Array) -> tuple[float, float]:
    """The unit of a column's last decimal, and the step between its values: 1 for 4.99, 5.99."""
    if not len(sample):
        return 0.0, 0.0
    units = _last_place(sample)
    unit = float(np.quantile(units, 1 - USUAL_SHARE, method="lower"))
    if not unit:
        return 0.0, 0.0
    multiples = (sample[units >= unit] / unit).round().astype(np.int64)
    return unit, unit * max(int(np.gcd.reduce(multiples - multiples[0])), 1)
