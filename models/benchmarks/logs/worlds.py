"""Keeps a real log's prices, context and noise, and draws its sales from a known demand curve."""

import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from models.benchmarks.cases.base import Array
from models.benchmarks.logs.regressions import Demand, loglog, regression

TRUTHS = ("loglog", "semilog", "linear", "logit", "kinked")
KINK = 3  # times as elastic above the median price as below it
FEW_ROWS, FEW_SHOPS, MANY_SHOPS = 100, 3, 10  # a sample of a chain's rows comes from some shops


@dataclass(frozen=True)
class RealLog:
    file: str
    prices: tuple[str, ...]
    sales: tuple[str, ...]
    sizes: tuple[int, ...]
    unit_cost: float | None = None  # by default, the median of each good's wholesale cost
    numbers: tuple[str, ...] = ()
    shop: str | None = None


def _tuna(brands: str, numbers: tuple[str, ...] = ()) -> RealLog:
    prices, sales = (tuple(kind + brand for brand in brands) for kind in ("price", "units"))
    return RealLog("tuna.csv", prices, sales, (60, 338), numbers=numbers)


LOGS = {
    "tuna1": _tuna("1", ("display1",)),
    "tuna2": _tuna("2"),
    "tunas": _tuna("1234567"),
    "cigar": RealLog(
        "cigar.csv", ("price",), ("units",), (60, 300, 1380), 20, ("year", "income"), "state"
    ),
    "cheese": RealLog("cheese.csv", ("PRICE",), ("VOLUME",), (60, 600), 1.4, ("DISP",), "RETAILER"),
}
CASES = {f"{name}-{rows}": (log, rows) for name, log in LOGS.items() for rows in log.sizes}


@dataclass(frozen=True)
class Sample:
    """A log to decide from. The decision is for the context of its first row."""

    prices: Array
    sales: Array
    context: Any  # a frame
    controls: Array  # the context's numbers, and then an indicator for each shop
    numbers: int
    costs: Array
    box: Array  # the prices tried in the first row's shop
    truth: Demand

    def profit(self, prices: Array, demand: Demand | None = None) -> Array:
        sold = (demand or self.truth)(prices, self.controls[0])
        return np.asarray(((prices - self.costs) * sold).sum(axis=1))


class World:
    def __init__(self, log: RealLog, folder: Path) -> None:
        import pandas as pd

        self.log, self.frame = log, pd.read_csv(folder / log.file)
        self.prices = self.frame[list(log.prices)].to_numpy(float)
        sales = self.frame[list(log.sales)].to_numpy(float)
        wholesale = [name.replace("price", "cost") for name in log.prices]
        self.costs = np.array([log.unit_cost or self.frame[name].median() for name in wholesale])
        shops = pd.get_dummies(self.frame[log.shop]) if log.shop else self.prices[:, :0]
        self.controls = np.column_stack([self.frame[list(log.numbers)], shops]).astype(float)
        self.truths = _truths(self.prices, self.controls, sales)
        self.noise = sales / self.truths["loglog"](self.prices, self.controls)

    def sample(self, case: str, truth: str, seed: int) -> Sample:
        log, size, count = self.log, CASES[case][1], len(self.prices)
        rng = np.random.default_rng([seed, zlib.crc32(f"{case} {truth}".encode())])
        shops = self.frame[log.shop].to_numpy(str) if log.shop else np.zeros(count)
        pool, names = np.arange(count), np.unique(shops)
        if size < count and len(names) > MANY_SHOPS:
            chosen = rng.choice(names, FEW_SHOPS if size < FEW_ROWS else MANY_SHOPS, replace=False)
            pool = pool[np.isin(shops, chosen)]
        rows = rng.permutation(pool)[:size]
        prices, controls = self.prices[rows], self.controls[rows]
        noise = self.noise[rng.integers(count, size=len(rows))]
        own = prices[shops[rows] == shops[rows[0]]]
        return Sample(
            prices=prices,
            sales=self.truths[truth](prices, controls) * noise,
            context=self.frame.iloc[rows][[*log.numbers, *filter(None, [log.shop])]],
            controls=controls,
            numbers=len(log.numbers),
            costs=self.costs,
            box=np.array([own.min(axis=0), own.max(axis=0)]),
            truth=self.truths[truth],
        )


@cache
def world(log: RealLog, folder: Path) -> World:
    return World(log, folder)


def _truths(prices: Array, controls: Array, sales: Array) -> dict[str, Demand]:
    """Five forms of demand, each fitted to the real sales."""
    elastic, median = loglog(prices, controls, sales), np.median(prices, axis=0)
    weights = 1 / elastic(prices, controls)  # or a few promotions would rule a straight line
    lines = [
        regression(np.asarray, prices, controls, sales[:, [good]], weights[:, [good]])
        for good in range(sales.shape[1])
    ]
    market = 1.25 * np.quantile(sales.sum(axis=1), 0.95)
    unsold = np.maximum(market - sales.sum(axis=1, keepdims=True), 0.1 * market)
    log_odds = regression(np.asarray, prices, controls, np.log(sales / unsold))

    def straight(prices: Array, controls: Array) -> Array:
        fitted = np.hstack([line(prices, controls) for line in lines])
        return np.maximum(fitted, 0.05 * sales.mean(axis=0))

    def logit(prices: Array, controls: Array) -> Array:
        odds = np.exp(log_odds(prices, controls))
        return np.asarray(market * odds / (1 + odds.sum(axis=1, keepdims=True)))

    def kinked(prices: Array) -> Array:
        return np.log(prices / median) * np.where(prices > median, KINK, 1)

    semilog = loglog(prices, controls, sales, np.asarray)
    forms = [elastic, semilog, straight, logit, loglog(prices, controls, sales, kinked)]
    return dict(zip(TRUTHS, forms, strict=True))
