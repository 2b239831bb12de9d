"""The notes on what failed along the way: skipped draws, and the chosen solver."""

import numpy as np
from scipy import stats

from als_cvx.arrays import Array
from als_cvx.results.findings import Findings

SIGNIFICANCE = 0.01  # over all of a source's decisions together
NEAREST = 20  # calls, which show how often one fails at the answer
CUT_SHORT = (
    "The search among whole numbers stopped at its limit, so a better decision may exist, even "
    "outside the ranges. Loosen any equality on them, or name a solver that searches to the end: "
    'solver="HIGHS" for a piecewise linear model, or "SCIP".'
)


def on_skipped_draws(findings: Findings) -> list[str]:
    model, notes = findings.compiled.model, []
    names = model.decisions.entry_names()
    sources = zip(model.signatures, findings.task.datasets, findings.failures, strict=True)
    for signature, dataset, failed in sources:
        if not len(failed):
            continue
        worked = dataset.draws.points[:, : len(dataset.inputs)]
        calls = len(failed) + len(worked)
        note = f"{len(failed):,} of {calls:,} draws of {signature.name} failed and were skipped."
        column = _telling_column(failed, worked)
        if column is None:
            note += " There is no sign that failing depends on the decision."
        else:
            low, high = failed[:, column].min(), failed[:, column].max()
            near = _share_near(findings.answer[dataset.inputs], failed, worked)
            note += (
                f" Failing depends on the decision: it happened at {names[dataset.inputs[column]]} "
                f"from {low:.4g} to {high:.4g}, and in {near:.0%} of the draws nearest the answer."
            )
        notes.append(note + " The value is that of the draws that work.")
    return notes


def _telling_column(failed: Array, worked: Array) -> int | None:
    """The decision along which failed and working calls are clearly spread differently, if any."""
    if not worked.size:
        return None
    chances = np.array(
        [stats.ks_2samp(*pair).pvalue for pair in zip(failed.T, worked.T, strict=True)]
    )
    return int(chances.argmin()) if chances.min() * len(chances) < SIGNIFICANCE else None


def _share_near(answer: Array, failed: Array, worked: Array) -> float:
    points = np.vstack([failed, worked])
    span = np.ptp(points, axis=0)
    distances = np.linalg.norm((points - answer) / np.where(span > 0, span, 1), axis=1)
    # Ties go by the order of a fixed shuffle, or else the failures would always come first.
    order = np.lexsort([np.random.default_rng(0).random(len(points)), distances])
    return float((order[:NEAREST] < len(failed)).mean())


def on_solver(findings: Findings) -> list[str]:
    subproblem = findings.compiled.subproblem
    notes = [CUT_SHORT] if findings.compiled.feasible.cut_short else []
    if not subproblem.is_troubled:
        return notes
    return [
        *notes,
        f"The solver {subproblem.solver.name} failed or ran out of iterations on "
        f"{subproblem.failed_steps:,} of {subproblem.steps:,} steps, which were then shortened or "
        "left to another solver. Raise its limits in solver_options, or use the default solver.",
    ]
