"""Figure 4: ALS against predict-then-optimise, on the facility location problem."""

from itertools import product
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from sklearn.base import clone

import als_cvx as als
from models import facility
from models.benchmarks.cases.standard import Facility
from models.experiments.predict_then_optimise import candidates, optimise
from models.experiments.study import Study, band, command_line, iterates, summary

CASE = Facility()  # the same town as `facility.Town()`
SCENARIOS, SAMPLES, STARTS, TEST_ROWS = 5, 20, 10, 1000
# The paper gives none of these.
SIZES, BANDWIDTHS, NOISES = (250, 500, 1000, 2000), (0.25, 0.5, 1.0, 2.0), ("constant", "varying")
SHARED = "ALS, draws shared by the starts"


def observe(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    places = rng.uniform(CASE.lower, CASE.upper, (count, len(CASE.lower)))
    return places, CASE.simulate(places, rng).reshape(count, -1)


def train(model: Any, size: int, seed: int) -> tuple[Any, np.ndarray, float]:
    """The model fitted to `size` draws, its residuals, and its R² on fresh draws."""
    places, demand = observe(size, np.random.default_rng([seed, 2]))
    model = clone(model).fit(places, demand)
    score = model.score(*observe(TEST_ROWS, np.random.default_rng([seed, 3])))
    return model, demand - model.predict(places), score


def misfit(model: Any, size: int, seed: int) -> float:
    return 1 - train(model, size, seed)[2]


def baseline(model: Any, size: int, starts: int, seed: int) -> np.ndarray:
    """R², the best start's true cost, and the cost that the model predicted for it."""
    model, residuals, score = train(model, size, seed)
    ends = [optimise(CASE, model, residuals, CASE.start(seed * starts + k)) for k in range(starts)]
    return np.array([score, *min((CASE.true(x), predicted) for x, predicted in ends)])


def als_costs(
    bandwidth: float, noise: Literal["constant", "varying"], draws: list[int], seed: int
) -> np.ndarray:
    """The true cost that one run has reached after each number of draws."""
    steps = np.array(draws) // (SCENARIOS + SAMPLES)
    method = als.Classic(
        alpha=als.Power(2, 0.7),
        scenarios=SCENARIOS,
        samples=SAMPLES,
        iterations=steps.max(),
        estimator=als.LocalLinear(bandwidth),
        noise=noise,
    )
    path = iterates(facility.build(facility.Town()), CASE.start(seed), method, seed)
    return np.array([CASE.true(x) for x in path[steps]])


def draw(sizes: list[int], scores: dict[str, np.ndarray], costs: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(10.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, lines in ((left, scores), (right, costs)):
        for name, values in lines.items():
            band(axes, sizes, values.T, name, marker="o", linestyle="--" if name == SHARED else "-")
        axes.set(xscale="log", xlabel="draws")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    right.axhline(CASE.best, color="black", linestyle=":", label="best known")
    left.set(title="(a) prediction", ylabel="R² on fresh draws")
    right.set(title="(b) the best of the starts", ylabel="true cost")
    figure.legend(
        *right.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def main(arguments: list[str] | None = None) -> None:
    study = Study("figure4", command_line(__doc__, replications=10).parse_args(arguments))
    sizes, starts = ([50, 100], 1) if study.quick else (list(SIZES), STARTS)
    scores, costs, predicted = {}, {}, {}
    tuning: dict[str, Any] = {}
    for name, models in candidates().items():
        settings, models = [], models[:1] if study.quick else models
        for size in sizes:
            label = f"{name}, {size} draws"
            pick, misfits = study.grid_search(label, misfit, [(m, size) for m in models], pilots=1)
            tuning[label] = {"chosen": str(models[pick]), "r2": 1 - np.array(misfits)}
            settings.append((models[pick], size, starts))
        runs = study.replicate(name, baseline, settings)
        scores[name], costs[name], predicted[name] = np.moveaxis(runs, 2, 0)

    grid = (
        list(product(BANDWIDTHS, NOISES))[2:3] if study.quick else list(product(BANDWIDTHS, NOISES))
    )
    pick, ends = study.grid_search("ALS", als_costs, [(*g, sizes) for g in grid], pilots=6)
    tuning["ALS"] = {"chosen": grid[pick], "grid": grid, "costs": ends}
    draws, seeds = [size // starts for size in sizes] + sizes, range(len(study.seeds) * starts)
    runs = study.replicate("ALS", als_costs, [(*grid[pick], draws)], seeds)
    best = runs.reshape(len(study.seeds), starts, len(draws)).min(axis=1).T
    costs["ALS"], costs[SHARED] = best[len(sizes) :], best[: len(sizes)]

    table = [["draws", *map(str, sizes)]]
    table += [
        [f"R², {name}", *(f"{r:.2f}" for r in np.median(v, axis=1))] for name, v in scores.items()
    ]
    table += [[f"cost, {name}", *(summary(row, ".1f") for row in v)] for name, v in costs.items()]
    numbers = {"best_known": CASE.best, "draws": sizes, "starts": starts, "tuning": tuning}
    numbers |= {"r2": scores, "cost": costs, "predicted_cost": predicted}
    numbers["als_cost_of_each_start"] = runs[0, :, len(sizes) :].T
    study.write(draw(sizes, scores, costs), numbers, table)


if __name__ == "__main__":
    main()
