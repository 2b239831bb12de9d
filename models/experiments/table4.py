"""Table 4: ALS against stochastic proximal gradient and proximal point, on the spam problem."""

from itertools import product
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

import als_cvx as als
from models import spam
from models.benchmarks.cases.standard import Spam
from models.experiments import proximal_baselines as baselines
from models.experiments.study import Study, command_line, count, iterates

RULES = {"SPG": baselines.gradient_step, "SPP": baselines.proximal_point_step}
SCENARIOS, SAMPLES, DRAWS, STARTS, FIRST_ALPHAS = 10, 30, 20_000, 10, (0.01, 0.1, 1.0)
# The paper gives neither. A bandwidth is a share of the bound on the weights.
BANDWIDTHS, NOISES = (0.25, 1.0), ("constant", "varying")


def loss_and_accuracy(case: Spam, x: np.ndarray) -> np.ndarray:
    """Both exactly, on all the mails as their senders would change them for the filter `x`."""
    mails = case.respond(x[None], case.rows)
    flagged = mails[:, :-1] @ x[:-1] + x[-1] > 0
    return np.array([case.true(x), np.mean(flagged == mails[:, -1])])


def run_als(
    case: Spam,
    draws: int,
    first_alpha: float,
    bandwidth: float,
    noise: Literal["constant", "varying"],
    seed: int,
) -> np.ndarray:
    method = als.Classic(
        alpha=als.Power(first_alpha, 0.5),
        scenarios=SCENARIOS,
        samples=SAMPLES,
        iterations=draws // (SCENARIOS + SAMPLES),
        estimator=als.LocalLinear(bandwidth * spam.RADIUS[case.kappa]),
        noise=noise,
    )
    end = iterates(spam.build(case.rows, case.kappa), case.start(seed), method, seed)[-1]
    return loss_and_accuracy(case, end)


def run_baseline(
    case: Spam, draws: int, name: str, starts: int, first_alpha: float, seed: int
) -> np.ndarray:
    """The loss and accuracy from each start of one replication."""
    x = np.array([case.start(seed * starts + k) for k in range(starts)])
    ends = baselines.descend(RULES[name], case, x, first_alpha, draws // baselines.BATCH, seed)
    return np.array([loss_and_accuracy(case, end) for end in ends])


def als_loss(*arguments: Any) -> float:
    return run_als(*arguments)[0]


def baseline_loss(*arguments: Any) -> float:
    return run_baseline(*arguments)[:, 0].min()


def compare(study: Study, case: Spam, draws: int, starts: int) -> dict[str, Any]:
    """Tunes and runs the three methods at one κ."""
    alphas = FIRST_ALPHAS[-1:] if study.quick else FIRST_ALPHAS
    runs, methods = {}, {}
    for name in RULES:
        label, grid = f"{name}, κ = {case.kappa}", [(case, draws, name, starts, a) for a in alphas]
        pick, scores = study.grid_search(label, baseline_loss, grid, pilots=1)
        methods[name] = {"chosen": alphas[pick], "grid": alphas, "pilot_losses": scores}
        runs[name] = study.replicate(label, run_baseline, [grid[pick]])[0]

    label, choices = f"ALS, κ = {case.kappa}", list(product(alphas, BANDWIDTHS, NOISES))
    choices = choices[-1:] if study.quick else choices
    settings = [(case, draws, *choice) for choice in choices]
    pick, scores = study.grid_search(label, als_loss, settings, pilots=2)
    methods["ALS"] = {"chosen": choices[pick], "grid": choices, "pilot_losses": scores}
    ends = study.replicate(label, run_als, [settings[pick]], range(len(study.seeds) * starts))
    runs["ALS"] = ends.reshape(len(study.seeds), starts, 2)

    for name, run in runs.items():
        best = run[np.arange(len(run)), run[..., 0].argmin(axis=1)]
        methods[name] |= {"loss": best[:, 0], "accuracy": best[:, 1], "each_start": run[..., 0]}
    equilibrium = case.true(baselines.equilibrium(case))
    return {"optimum": case.best, "equilibrium": equilibrium, "methods": methods}


def draw(results: dict[float, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    panels = dict(zip(("loss", "accuracy"), figure.subplots(1, 2), strict=True))
    for (measure, axes), name in product(panels.items(), [*RULES, "ALS"]):
        means = [result["methods"][name][measure].mean() for result in results.values()]
        axes.plot(list(results), means, marker="o", label=name)
        axes.set(
            xlabel="κ, the senders' reaction", ylabel=f"average {measure}", xticks=list(results)
        )
    for name, style in (("equilibrium", "--"), ("optimum", ":")):
        values = [result[name] for result in results.values()]
        panels["loss"].plot(list(results), values, style, color="black", label=name)
    panels["loss"].legend(frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = command_line(__doc__, replications=10)
    parser.add_argument("--data", metavar="FILE", help="spambase.data (default: from OpenML)")
    parser.add_argument("--starts", type=count, help=f"in each replication (default {STARTS})")
    options = parser.parse_args(arguments)
    try:
        mails = spam.load(options.data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    study = Study("table4", options)
    draws, starts = (200, options.starts or 1) if study.quick else (DRAWS, options.starts or STARTS)
    cases = [Spam(kappa, mails) for kappa in spam.RADIUS]
    results = {case.kappa: compare(study, case, draws, starts) for case in cases}

    names = [*RULES, "ALS"]
    table = [
        ["κ", "optimum", "equilibrium", *(f"{m}, {n}" for m in ("loss", "accuracy") for n in names)]
    ]
    for kappa, result in results.items():
        losses = [result["optimum"], result["equilibrium"]]
        losses += [result["methods"][name]["loss"].mean() for name in names]
        accuracies = [result["methods"][name]["accuracy"].mean() for name in names]
        table.append([str(kappa), *(f"{v:.4f}" for v in losses), *(f"{v:.1%}" for v in accuracies)])
    study.write(draw(results), {"starts": starts, "draws": draws, "kappa": results}, table)


if __name__ == "__main__":
    main()
