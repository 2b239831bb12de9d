"""From a chain's spreadsheet of weekly sales to a price for each shop.

Run it with `python -m models.chain`, which makes up a file, or give it the path of your own.
"""

import argparse
import csv
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np

import als_cvx as als

# The made-up chain: each shop's weekly units at a price of 3, and its price elasticity.
SHOPS = {"Airport": (90, 2.2), "Harbour": (140, 3.0), "Market": (210, 3.4), "Station": (120, 2.7)}
UNIT_COST, WEEKS = 2.0, 40
FESTIVAL, FESTIVAL_FACTOR = ("Market", 17), 15  # one freak week


def mean_units(shop: str, price: float) -> float:
    usual, elasticity = SHOPS[shop]
    return float(usual * (price / 3) ** -elasticity)


def write_made_up_log(path: Path) -> None:
    rng = np.random.default_rng(0)
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["Shop", "Week", "Price", "Units"])
        for shop in SHOPS:
            for week in range(1, WEEKS + 1):
                price = round(rng.uniform(2.3, 4.4), 2)
                mean = mean_units(shop, price) * rng.lognormal(0, 0.1)
                mean *= FESTIVAL_FACTOR if (shop, week) == FESTIVAL else 1
                rows.writerow([shop, week, price, rng.poisson(mean)])


def read(path: Path, shop: str, price: str, units: str) -> als.Data:
    """`categories` keeps a shop's number from being read as a quantity."""
    return als.Data.read(
        path, decisions=[price], outcomes=[units], context=[shop], categories=[shop]
    )


def print_prices(log: als.Data, unit_cost: float) -> None:
    price = cp.Variable(nonneg=True, name="price")  # the log's own prices limit it
    units = als.Uncertain(depends_on=price, source=log, signs=-1, name="units")
    problem = als.Problem(cp.Maximize(als.E((price - unit_cost) * units)))

    [(column, shops)] = log.categories.items()
    width, notes = max(map(len, ["shop", *shops])), dict[str, list[str]]()
    print(f"{'shop':{width}}  {'price':>7}  {'95% range':>16}  {'profit a week':>13}")
    for shop in shops:
        with warnings.catch_warnings(action="ignore"):  # each is among the notes too
            problem.solve(seed=0, context={column: shop})
        assert problem.result is not None
        low, high = problem.result.ranges[price]
        span = f"{low:.2f} to {high:.2f}"
        print(f"{shop:{width}}  {price.value:7.2f}  {span:>16}  {problem.value:13,.0f}")
        for note in problem.result.notes:
            notes.setdefault(note, []).append(shop)
    print("A range runs on to 0 or inf where the best price may lie beyond those in the file.")
    for note, concerned in notes.items():
        print(f"\n{'All shops' if concerned == shops else ', '.join(concerned)}: {note}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="a CSV or xlsx file")
    for column in ("shop", "price", "units"):
        parser.add_argument(f"--{column}", default=column, help="the name of that column")
    parser.add_argument("--cost", type=float, help="of one unit")
    options = parser.parse_args(arguments)
    if options.path is not None and options.cost is None:
        parser.error("give the cost of one unit with --cost.")
    with tempfile.TemporaryDirectory() as folder:
        path = options.path or Path(folder) / "sales.csv"
        if options.path is None:
            write_made_up_log(path)
        try:
            log = read(path, options.shop, options.price, options.units)
            print_prices(log, UNIT_COST if options.cost is None else options.cost)
        except als.ALSError as error:
            parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
