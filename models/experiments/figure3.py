"""Figure 3: the adaptive, static and fixed oracles at 150 and 600 draws, on the pricing problem."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

import als_cvx as als
from models import pricing
from models.benchmarks.cases.standard import Pricing
from models.experiments.study import Study, band, command_line, count, iterates, quartiles, summary

CASE = Pricing()
ORACLES, MARGINALS, TOTALS = ("adaptive", "static", "fixed"), ("uniform", "normal"), (150, 600)
LEAST_DRAWS = 4  # an iteration's: one scenario, and three to fix a plane
# The paper gives none of these.
ITERATIONS, DEVIATION, BANDWIDTHS = 30, 2.0, (0.75, 1.5, 2.5, 4.0)


def prices(marginal: str, centre: np.ndarray, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Feasible prices: uniform, or normal around `centre` and truncated."""
    if marginal == "uniform":
        return rng.uniform(0, pricing.MOST_PRICE, (rows, 2))
    low, high = special.ndtr((np.array([[0], [pricing.MOST_PRICE]]) - centre) / DEVIATION)
    return centre + DEVIATION * special.ndtri(rng.uniform(low, high, (rows, 2)))


def excess(
    oracle: str, marginal: str, total: int, bandwidth: float, iterations: int, seed: int
) -> np.ndarray:
    """How far the true cost lies above the optimum, at the start and after each iteration."""
    start = CASE.start(seed)

    def observe(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        tried = prices(marginal, start[:2], rows, rng)
        return tried, pricing.market(tried, rng)

    source: Any = None
    if oracle == "static":
        source = als.Stream(observe)
    elif oracle == "fixed":
        source = als.Data(*observe(total, np.random.default_rng([seed, 2])))
    method = als.Classic(
        alpha=als.Power(2, 0.8),
        scenarios=1,
        samples=total // iterations - 1,
        iterations=iterations,
        estimator=als.LocalLinear(bandwidth),
    )
    path = iterates(pricing.build(source), start, method, seed)
    return np.array([CASE.true(x) for x in path]) - CASE.best


def cell(oracle: str, marginal: str, total: int) -> tuple[str, str, int]:
    """The adaptive oracle chooses its own prices, so one run of it serves both marginals."""
    return oracle, MARGINALS[0] if oracle == "adaptive" else marginal, total


def draw(curves: dict[tuple[str, str, int], np.ndarray]) -> Figure:
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for axes, (marginal, total) in zip(panels, product(MARGINALS, TOTALS), strict=True):
        for oracle in ORACLES:
            values = curves[cell(oracle, marginal, total)]
            band(axes, np.arange(values.shape[1]), values, oracle)
        axes.set(title=f"{marginal} prices, {total} draws", xlabel="iteration", yscale="log")
    panels[0].set(ylabel="cost above the optimum")
    panels[0].legend(frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = command_line(__doc__, replications=50)
    parser.add_argument(
        "--iterations", type=count, help=f"that share the draws (default {ITERATIONS})"
    )
    options = parser.parse_args(arguments)
    steps = options.iterations or (4 if options.quick else ITERATIONS)
    if steps > min(TOTALS) // LEAST_DRAWS:
        parser.error(f"{min(TOTALS)} draws pay for at most {min(TOTALS) // LEAST_DRAWS} iterations")
    study, bandwidths = Study("figure3", options), BANDWIDTHS[1:2] if options.quick else BANDWIDTHS
    cells = list(dict.fromkeys(cell(*c) for c in product(ORACLES, MARGINALS, TOTALS)))
    chosen, tuning = {}, {}
    for one in cells:
        name, grid = ", ".join(map(str, one)), [(*one, h, steps) for h in bandwidths]
        pick, scores = study.grid_search(name, excess, grid, pilots=10)
        chosen[one], tuning[name] = bandwidths[pick], dict(zip(bandwidths, scores, strict=True))
    runs = study.replicate("oracles", excess, [(*one, chosen[one], steps) for one in cells])
    curves = dict(zip(cells, runs, strict=True))

    table = [["prices", "draws", *ORACLES]]
    for marginal, total in product(MARGINALS, TOTALS):
        row = [cell(oracle, marginal, total) for oracle in ORACLES]
        table.append(
            [marginal, str(total), *(f"{summary(curves[c][:, -1])}, h = {chosen[c]}" for c in row)]
        )
    numbers = {
        "optimum": CASE.best,
        "iterations": steps,
        "tuning": tuning,
        "excess_quartiles": {name: quartiles(run) for name, run in zip(tuning, runs, strict=True)},
        "last_excess": dict(zip(tuning, runs[..., -1], strict=True)),
    }
    study.write(draw(curves), numbers, table)


if __name__ == "__main__":
    main()
