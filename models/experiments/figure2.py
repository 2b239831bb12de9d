"""Figure 2: constant against growing α, and batch sizes 1, 4 and 16, on the pricing problem."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

import als_cvx as als
from models import pricing
from models.benchmarks.cases.standard import Pricing
from models.experiments.study import Study, band, command_line, iterates, quartiles, summary

CASE = Pricing()
ALPHAS = {
    "α = 10": als.Power(10, 0),
    "α = 100": als.Power(100, 0),
    "α = 3(t+1)^0.7": als.Power(3, 0.7),
}
BATCHES, SAMPLES, ACCURACY = (1, 4, 16), 10, 1e-3
# The paper gives neither grid.
FIRST_ALPHAS, BANDWIDTHS = (0.5, 2, 8, 32), (0.5, 1.0, 1.5, 2.5)


def excess(
    alpha: als.Power, scenarios: int, bandwidth: float, iterations: int, seed: int
) -> np.ndarray:
    """How far the true cost lies above the optimum, at the start and after each iteration."""
    method = als.Classic(
        alpha=alpha,
        scenarios=scenarios,
        samples=SAMPLES,
        iterations=iterations,
        estimator=als.LocalLinear(bandwidth),
    )
    path = iterates(pricing.build(), CASE.start(seed), method, seed)
    return np.array([CASE.true(x) for x in path]) - CASE.best


def first_accurate(curves: np.ndarray) -> np.ndarray:
    """The first iteration within the paper's relative accuracy; one past the last if none is."""
    accurate = curves < ACCURACY * abs(CASE.best)
    return np.where(accurate.any(axis=-1), accurate.argmax(axis=-1), curves.shape[-1])


def draw(curves: np.ndarray, batched: np.ndarray, first_alphas: tuple[float, ...]) -> Figure:
    figure, steps = Figure(figsize=(12, 3.7), layout="constrained"), curves.shape[-1] - 1
    left, middle, right = figure.subplots(1, 3)
    for label, values in zip(ALPHAS, curves, strict=True):
        band(left, np.arange(steps + 1), values, label)
    left.set(title="(a) m = 1", xlabel="iteration", ylabel="cost above the optimum", yscale="log")
    for axes, values in ((middle, batched[..., -1]), (right, first_accurate(batched))):
        for place, scenarios in enumerate(BATCHES):
            low, median, high = quartiles(values[place], axis=1)
            x = np.array(first_alphas) * 1.06 ** (place - 1)  # side by side, so that all show
            axes.errorbar(
                x,
                median,
                [median - low, high - median],
                marker="o",
                capsize=3,
                label=f"m = {scenarios}",
            )
        axes.set(xscale="log", xlabel="α₀, in α = α₀(t+1)^0.5")
        axes.set_xticks(first_alphas, map(str, first_alphas))
        axes.set_xticks([], minor=True)
    middle.set(title=f"(b) after {steps} iterations", ylabel="cost above the optimum", yscale="log")
    right.set(
        title="(c) time to a relative error of 0.001", ylabel=f"iterations ({steps + 1}: never)"
    )
    for axes in (left, middle, right):
        axes.legend(frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> None:
    study = Study("figure2", command_line(__doc__, replications=50).parse_args(arguments))
    steps = 10 if study.quick else 200
    first_alphas, bandwidths = (
        (FIRST_ALPHAS[1:2], BANDWIDTHS[1:3]) if study.quick else (FIRST_ALPHAS, BANDWIDTHS)
    )
    grid = [(als.Power(3, 0.7), 1, bandwidth, steps) for bandwidth in bandwidths]
    pick, scores = study.grid_search("the bandwidth", excess, grid, pilots=10)
    bandwidth = bandwidths[pick]

    curves = study.replicate("α", excess, [(a, 1, bandwidth, steps) for a in ALPHAS.values()])
    pairs = list(product(BATCHES, first_alphas))
    settings = [(als.Power(first, 0.5), m, bandwidth, steps) for m, first in pairs]
    batched = study.replicate("batch sizes", excess, settings)

    names = [f"{a}, m = 1" for a in ALPHAS] + [f"α = {a}(t+1)^0.5, m = {m}" for m, a in pairs]
    runs = dict(zip(names, [*curves, *batched], strict=True))
    early = steps // 10
    table = [["setting", f"excess cost at {early}", f"at {steps}", "iterations to 0.001"]]
    table += [
        [
            name,
            f"{np.median(run[:, early]):.3g}",
            summary(run[:, -1]),
            summary(first_accurate(run), ".0f"),
        ]
        for name, run in runs.items()
    ]
    numbers = {
        "optimum": CASE.best,
        "bandwidth": bandwidth,
        "tuning": dict(zip(bandwidths, scores, strict=True)),
        "excess_quartiles": {name: quartiles(run) for name, run in runs.items()},
        "last_excess": {name: run[:, -1] for name, run in runs.items()},
        "first_accurate": {name: first_accurate(run) for name, run in runs.items()},
    }
    batched = batched.reshape(len(BATCHES), len(first_alphas), *batched.shape[1:])
    study.write(draw(curves, batched, first_alphas), numbers, table)


if __name__ == "__main__":
    main()
