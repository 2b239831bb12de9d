"""The notes on a decision from a log: its outlying rows, and how far it went from like contexts."""

import numpy as np

from als_cvx.response.belief import Belief
from als_cvx.results.advice import MOST_NAMED
from als_cvx.results.findings import Findings

SLACK = 1e-3  # of a decision's range in the log
UNSETTLED = (
    "The decision was still moving when the rounds of refitting ran out. Solve again from here."
)


def on_logs(findings: Findings, belief: Belief, status: str) -> list[str]:
    notes = []
    for source in findings.compiled.logs:
        notes += _on_outliers(findings, belief, source) + _on_like_contexts(
            findings, belief, source
        )
    if status == "budget_spent" and not findings.task.drawing and findings.method.bayesian:
        notes.append(UNSETTLED)
    return notes


def _on_outliers(findings: Findings, belief: Belief, source: int) -> list[str]:
    posterior = belief.posteriors[source]
    places, columns = np.nonzero(posterior.outliers)
    if not len(places):
        return []
    # A fit may take only some of a log's rows, but their noise keeps each one's number.
    rows = posterior.seeds
    labels = findings.compiled.logs[source].labels
    names = findings.compiled.model.signatures[source].outcomes.entry_names()
    seen, (mean, spread) = posterior.outcomes[places, columns], posterior.fitted[:, places, columns]
    described = [
        f"row {labels[rows[places[i]]]} ({names[columns[i]]} is {seen[i]:.6g}, "
        f"where about {float(f'{mean[i]:.2g}'):g} was expected)"
        for i in np.argsort(-np.abs(seen - mean) / spread)[:MOST_NAMED]
    ]
    more = f" and {len(places) - MOST_NAMED} more" if len(places) > MOST_NAMED else ""
    effect = "Their pull on the fit was limited. " if findings.method.bayesian else ""
    return [
        f"Some values lie far from the rest: {', '.join(described)}{more}. {effect}"
        "Correct any that is a mistake, and pass the cause of a real one as context."
    ]


def _on_like_contexts(findings: Findings, belief: Belief, source: int) -> list[str]:
    dataset, names = findings.task.datasets[source], findings.compiled.model.decisions.entry_names()
    assert dataset.usual is not None
    notes, basis = [], "how the outcome responded in other contexts"
    if dataset.group is not None and belief.posteriors[source].groups is None:
        basis = "the fitted curve, as this context is unlike the others"
    for column, j in enumerate(dataset.inputs):
        (low, high), value = dataset.usual[:, column], findings.answer[j]
        slack = SLACK * np.ptp(dataset.draws.points[:, column])
        if not low - slack <= value <= high + slack:
            notes.append(
                f"{names[j]} = {value:.6g} goes past what was tried in like contexts, {low:.6g} to "
                f"{high:.6g}. It rests on {basis}."
            )
    return notes[:MOST_NAMED]
