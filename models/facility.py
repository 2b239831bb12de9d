"""Placing facilities whose demand depends on where they stand (the paper's section 5.2).

Run it with `python -m models.facility`. Add `--map FILE` to draw the answer.
"""

import argparse
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

import als_cvx as als

SIDE = 10.0  # of the square that holds everything
REVENUE, PENALTY = 1.0, 0.5  # for each customer served, and for each one turned away


class Town:
    """Customer sites and facility capacities, drawn by the paper's recipe."""

    def __init__(self, sites: int = 10, facilities: int = 5, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.sites = rng.uniform(0, SIDE, (sites, 2))
        self.capacity = rng.uniform(20, 40, facilities)
        self.mean, self.spread = rng.uniform(15, 25, (sites, 1)), rng.uniform(2, 5, (sites, 1))

    def demand(self, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Customers from each site at each facility, for each row of `places`."""
        far = ((places[:, None] - self.sites[:, None]) ** 2).sum(axis=3).clip(min=1e-12)
        turnout = 1 - np.exp(-(1 / (1.5 * far)).sum(axis=2, keepdims=True))
        share = special.softmax(-far / 5, axis=2)
        cut = special.ndtr(-self.mean / self.spread)  # truncating the noise keeps demand >= 0
        noise = special.ndtri(cut + (1 - 2 * cut) * rng.random(far.shape))
        return share * turnout * (self.mean + self.spread * noise)


def build(town: Town) -> tuple[als.Problem, cp.Variable]:
    """The problem and its decision: a row of coordinates for each facility."""
    shape = (len(town.sites), len(town.capacity))
    places = cp.Variable((shape[1], 2), bounds=[0, SIDE], name="places")
    source = als.Simulator(town.demand, vectorized=True)
    demand = als.Uncertain(shape, depends_on=places, source=source, nonneg=True, name="demand")

    served = cp.Variable(shape, nonneg=True, name="served")
    loss = PENALTY * cp.sum(demand - served) - REVENUE * cp.sum(served)
    limits = [cp.sum(served, axis=0) <= town.capacity, served <= demand]
    cost = als.E(als.Recourse(cp.Minimize(loss), limits, over=served))
    return als.Problem(cp.Minimize(cost)), places


def draw_map(town: Town, places: np.ndarray) -> Any:
    """The sites and the facilities, joined by lines as thick as the mean demand."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(5.5, 5.8), layout="constrained")
    flows = town.demand(np.tile(places, (200, 1, 1)), np.random.default_rng(0)).mean(axis=0)
    for i, j in np.argwhere(flows > 0.3):
        axes.plot(*np.array([town.sites[i], places[j]]).T, color="0.7", linewidth=flows[i, j] / 4)
    axes.scatter(*town.sites.T, s=6 * town.mean, zorder=2, label="sites, by customers")
    axes.scatter(*places.T, s=2 * town.capacity, marker="s", zorder=3, label="facilities")
    limits = (-0.4, SIDE + 0.4)
    axes.set(xlim=limits, ylim=limits, aspect="equal", title="Facilities and their demand")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Places five facilities among ten sites.")
    parser.add_argument("--budget", type=int, default=5000, help="draws to spend (default 5000)")
    parser.add_argument("--map", metavar="FILE", help="save a map here; needs matplotlib")
    options, town = parser.parse_args(arguments), Town()
    problem, places = build(town)
    problem.solve(budget=options.budget, seed=0)
    for index, (x, y) in enumerate(places.value):
        print(f"facility {index}   at ({x:.2f}, {y:.2f})")
    print(problem.result)
    if options.map:
        draw_map(town, places.value).savefig(options.map, dpi=120)


if __name__ == "__main__":
    main()
