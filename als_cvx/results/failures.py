"""The notes on what failed along the way: skipped draws, missing outcomes, and the solver."""

import numpy as np

from als_cvx.decisions.attempts import Attempts, at_outcomes, at_whole_draws
from als_cvx.modeling.signature import Signature
from als_cvx.results.advice import MOST_NAMED
from als_cvx.results.findings import Findings
from als_cvx.task.dataset import Dataset

SIGNIFICANCE = 0.01  # over all of a source's decisions together
NEAREST = 20  # calls, which show how often one fails at the answer
CUT_SHORT = (
    "The search among whole numbers stopped at its limit, so a better decision may exist, even "
    "outside the ranges. Loosen any equality on them, or name a solver that searches to the end: "
    'solver="HIGHS" for a piecewise linear model, or "SCIP".'
)


def on_skipped_draws(findings: Findings) -> list[str]:
    notes = []
    sources = zip(findings.compiled.model.signatures, findings.task.datasets, strict=True)
    for signature, dataset in sources:
        if failed := dataset.failed_rows:
            notes.append(
                f"{failed:,} of {failed + len(dataset.draws):,} draws of {signature.name} failed "
                f"and were skipped.{_on_dependence(findings, at_whole_draws(dataset))} "
                "The value is that of the draws that work."
            )
        if not dataset.draws.complete.all():
            dependence = _on_dependence(findings, at_outcomes(dataset))
            notes.append(_on_gaps(findings, signature, dataset) + dependence)
            notes += _on_never_seen(signature, dataset)
    return notes


def _on_gaps(findings: Findings, signature: Signature, dataset: Dataset) -> str:
    names, missing = signature.outcomes.entry_names(), np.isnan(dataset.draws.outcomes).sum(axis=0)
    most = np.argsort(-missing, kind="stable")[: np.count_nonzero(missing)]
    listed = ", ".join(f"{names[j]} in {missing[j]:,}" for j in most[:MOST_NAMED])
    more = f", and {len(most) - MOST_NAMED} more" if len(most) > MOST_NAMED else ""
    use = "The other outcomes of those draws were used."
    if not findings.method.bayesian:
        use = "Classic steps only on draws that have every outcome, and the default method on all."
    return f"Of {len(dataset.draws):,} draws, some lack an outcome: {listed}{more}. {use}"


def _on_never_seen(signature: Signature, dataset: Dataset) -> list[str]:
    if dataset.own is None or not len(dataset.own[0]):
        return []
    never = np.flatnonzero(np.isnan(dataset.draws.outcomes[dataset.own[0]]).all(axis=0))
    names = signature.outcomes.entry_names()
    return [
        f"No draw in this context has {names[j]}, so it is borrowed from the other categories. "
        "The value and its interval hold only if this one is like them."
        for j in never[:MOST_NAMED]
    ]


def _on_dependence(findings: Findings, every: list[Attempts]) -> str:
    """Of those attempts that show it most clearly. Nothing, if no draw has worked."""
    every = [one for one in every if len(one.worked)]
    if not every:
        return ""
    attempts = min(every, key=lambda one: one.dependence[0])
    (chance, column), answer = attempts.dependence, findings.answer[attempts.inputs]
    if min(chance, attempts.luck(answer)) * len(every) >= SIGNIFICANCE:
        return " There is no sign that failing depends on the decision."
    name = findings.compiled.model.decisions.entry_names()[attempts.inputs[column]]
    failed, where = attempts.failed[:, column], " in this context" if attempts.own else ""
    return (
        f" Failing depends on the decision{where}: it happened at {name} from {failed.min():.4g} "
        f"to {failed.max():.4g}, and in {attempts.share_near(answer, NEAREST):.0%} of the draws "
        "nearest the answer."
    )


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
