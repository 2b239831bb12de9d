"""The markdown example against dynamic programming on the true demand.

Run it with `python -m models.benchmarks.markdown`. A season's loss is the sum of what each week's
price gives up, given the best play afterwards. Its mean is the policy's loss, with little noise.
"""

import argparse
from functools import cache

import numpy as np
from scipy import stats

from models import markdown
from models.benchmarks.cases.base import Array

STOCKS = np.linspace(0, markdown.STOCK, 201)
PRICES = np.linspace(markdown.LOWEST, markdown.HIGHEST, 201)
FACTORS = stats.gamma(markdown.NOISE**-2, scale=markdown.NOISE**2).ppf((np.arange(100) + 0.5) / 100)


def price_values(week: int, left: float, prices: Array) -> Array:
    """The expected revenue from now on, at each of `prices` this week and the best afterwards."""
    means = markdown.mean_demand(prices[:, None])[:, week]
    sold = np.minimum(np.outer(means, FACTORS), left)
    later = np.interp(left - sold, STOCKS, stock_values(week + 1))
    return (prices[:, None] * sold + later).mean(axis=1)


@cache
def stock_values(week: int) -> Array:
    """The most revenue that each of `STOCKS` can bring from `week` on."""
    if week == markdown.WEEKS:
        return np.zeros(len(STOCKS))
    return np.array([price_values(week, left, PRICES).max() for left in STOCKS])


def season_loss(draws: int, seed: int) -> float:
    """As a share of the most revenue that the season can be expected to bring."""
    lost = 0.0
    for week, left, price in markdown.sell_season(draws, seed):
        values = price_values(week, left, np.r_[price, PRICES])
        lost += values.max() - values[0]
    return float(lost / stock_values(0)[-1])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=markdown.DRAWS, help="before the first week")
    parser.add_argument("--seasons", type=int, default=5)
    options = parser.parse_args(arguments)
    losses = [season_loss(options.draws, seed) for seed in range(options.seasons)]
    print(f"Revenue lost: {np.mean(losses):.2%} on average, and {max(losses):.2%} at most.")


if __name__ == "__main__":
    main()
