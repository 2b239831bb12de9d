"""The notes of a report: what to know before relying on the decision."""

import numpy as np

from als_cvx.arrays import Array, integral
from als_cvx.decisions.events import Events
from als_cvx.modeling.atoms import Statistic
from als_cvx.modeling.trees import contains
from als_cvx.response.belief import Belief
from als_cvx.results.findings import Findings
from als_cvx.results.measures import Measured
from als_cvx.results.result import ConstraintEstimate, Result
from als_cvx.task.dataset import Dataset

DEAD_ENDS = {
    "infeasible": "A Recourse has no solution at any feasible decision. Check its constraints.",
    "unbounded": "The objective improves without limit. Bound the decisions and any Recourse.",
}
NOT_HELD_OUT = (
    "No draws were held out at this decision, so the interval comes from the draws that "
    "chose it, and may be hopeful. Fresh draws at this decision would settle it."
)
ALL_ALIKE = (
    "All {} held-out draws gave the same value, so the interval has no width. That is right if "
    "there is no noise. If the outcome is a rare event, a larger budget is needed to see it."
)
REPEATS_ALIKE = (
    "Draws at the same decision gave the same outcomes. That is right if there is no noise. If "
    "the outcome is a rare event, a larger budget is needed to see it."
)
LIKELY_MISS = (
    "The constraint on {} is more likely missed than met. Tighten it, or use a larger budget."
)
SMEARED_COUNTS = (
    "Classic treats counts and yes-or-no outcomes as continuous, so its steps misjudge {}. The "
    "default method does not. Check the chance that is reported here."
)
ONE_NOISE = " A vectorized simulator must draw fresh noise for each row, as with size=."
NO_NEW_DRAW = (
    "This run made no new draw, so it knows the outcomes only as the earlier draws showed them. "
    "If the source has changed since, as through a Parameter that it reads, give it a budget."
)
LEFT_TO_GAIN = "About {} may be left to gain: a larger budget would likely help."
HELD_BACK = (
    "Caution held this decision back. The fit expects about {} more from another, but is much "
    "less sure of that one. More data, over a wider spread of decisions, would settle it."
)
UNFAIR_START = "The start missed a random constraint, and meeting it has a cost."
UNMET = (
    "No decision was found that meets the random constraints. The variables hold the closest "
    "one, where the objective is {:.6g}. Loosen a constraint that is missed, or a bound."
)
WORTHWHILE_GAIN = 0.002  # of the objective, or of the improvement if that is larger
PRECISION = 1e-6  # of the cost's natural size: a step is solved no closer
MOST_NAMED = 3  # decisions or constraints, in notes of one kind
NEAR, THIN = 0.1, 5  # data is thin with fewer than THIN rows within NEAR of its range


def on_held_out(findings: Findings) -> list[str]:
    """Speaks up where a method that holds draws out was stopped before it had enough."""
    sources = zip(findings.task.datasets, findings.at_answer, strict=True)
    lacking = any(one.oracle == "adaptive" and len(outcomes) < 2 for one, outcomes in sources)
    return [NOT_HELD_OUT] if findings.method.holds_out and lacking else []


def on_replanning(findings: Findings) -> list[str]:
    drawn = (one for one in findings.task.datasets if one.oracle != "fixed")
    return [NO_NEW_DRAW] if not findings.draws and any(len(one.draws) for one in drawn) else []


class Verdict:
    """The notes on what was gained and what was not, where that is enough to speak of."""

    def __init__(self, result: Result, cost_size: float) -> None:
        improvement = result.improvement
        self._improvement = None if result.constraints else improvement  # it may have had to fall
        scale = max(abs(result.value), 0 if improvement is None else abs(improvement.value))
        self._noticeable = PRECISION * cost_size
        self._least = max(WORTHWHILE_GAIN * scale, self._noticeable)

    def on_caution(self, forgone: float) -> list[str]:
        return [HELD_BACK.format(_about(forgone))] if forgone > self._least else []

    def on_budget(self, left: float) -> list[str]:
        notes = [LEFT_TO_GAIN.format(_about(left))] if left > self._least else []
        if (improvement := self._improvement) is None:
            return notes
        if improvement.interval[1] < 0 and improvement.value < -self._noticeable:
            notes.append(
                "The start did better than this decision. Keep it, or use a larger budget."
            )
        elif improvement.value < -self._least:
            notes.append("The draws do not show that this decision beats the start.")
        return notes


def _about(gain: float) -> str:
    return f"{gain:.2g}" if gain < 10 else f"{float(f'{gain:.2g}'):,.0f}"


def on_noise(findings: Findings, measured: Measured) -> list[str]:
    """Speaks up where the draws show no noise, as the interval then allows for none."""
    model = findings.compiled.model
    stacked = any(getattr(signature.source, "vectorized", False) for signature in model.signatures)
    remedy = ONE_NOISE if stacked else ""
    if not contains(model.objective, Statistic):
        return []
    if measured.counted:
        alike = measured.errors[0] <= 1e-12 * abs(measured.values[0])
        return [ALL_ALIKE.format(measured.rows) + remedy] if alike else []
    return [REPEATS_ALIKE + remedy] if all(map(_repeats_alike, findings.task.datasets)) else []


def _repeats_alike(dataset: Dataset) -> bool:
    draws = dataset.draws
    repeats = (draws.points[1:] == draws.points[:-1]).all(axis=1)
    repeats &= draws.noise[1:] != draws.noise[:-1]
    alike = (draws.outcomes[1:] == draws.outcomes[:-1]).all(axis=1)
    could_be_chance = integral(draws.outcomes).all()
    return bool(alike.all() or (repeats.any() and alike[repeats].all() and not could_be_chance))


def on_constraints(constraints: list[ConstraintEstimate]) -> list[str]:
    """An equality is always missed by a little, so only a clear miss of one counts."""
    missed = [
        c.name
        for c in constraints
        if c.clearly_missed or (c.relation != "==" and c.missed_by > 1e-6 * abs(c.bound) + 1e-9)
    ]
    return [LIKELY_MISS.format(", ".join(missed[:MOST_NAMED]))] if missed else []


def on_smeared_counts(findings: Findings, belief: Belief) -> list[str]:
    """Only the draws show that an outcome is a count, so Classic cannot refuse it beforehand."""
    task, cost = findings.task, findings.compiled.cost
    if findings.method.bayesian:
        return []
    events = Events(cost, task.space, belief, findings.answer, task.rng).on_counts
    names = [cost.atoms[event.place].name() for event in events]
    return [SMEARED_COUNTS.format(", ".join(names[:MOST_NAMED]))] if names else []


def on_reach(findings: Findings) -> list[str]:
    """Says where a decision with no bound ended among the farthest values that were drawn at."""
    answer, bounds = findings.answer, findings.compiled.own_box
    names, notes = findings.compiled.model.decisions.entry_names(), []
    for dataset in (one for one in findings.task.datasets if one.oracle == "adaptive"):
        for j, tried in zip(dataset.inputs, dataset.draws.points.T, strict=False):
            margin = NEAR * np.ptp(tried)
            at_bottom = np.isinf(bounds[0, j]) and answer[j] < tried.min() + margin
            at_top = np.isinf(bounds[1, j]) and answer[j] > tried.max() - margin
            if at_bottom or at_top:
                notes.append(
                    f"{names[j]} ended at the edge of the values tried, and the best may lie "
                    "beyond. Start from this decision, or give it bounds."
                )
    return notes[:MOST_NAMED]


def on_coverage(findings: Findings) -> list[str]:
    """Says where observed data, and not the model, decided how far the decision could go."""
    compiled, decision = findings.compiled, findings.answer
    names, notes = compiled.model.decisions.entry_names(), []
    for dataset in (
        dataset
        for dataset in findings.task.datasets
        if dataset.oracle != "adaptive" and len(dataset.inputs)
    ):
        points, at = dataset.draws.points, dataset.locate(decision)
        span = np.ptp(points, axis=0)
        seen = np.array([points.min(axis=0), points.max(axis=0)])[:, : len(dataset.inputs)]
        if dataset.oracle == "fixed":
            seen = np.array([compiled.feasible.lower, compiled.feasible.upper])[:, dataset.inputs]
        for column, j in enumerate(dataset.inputs):
            own = compiled.own_box[:, j]
            notes += _on_edges(names[j], decision[j], seen[:, column], own, 1e-3 * span[column])
        reach = NEAR ** (1 / len(at)) * span
        if (near := int((np.abs(points - at) <= reach).all(axis=1).sum())) < THIN:
            notes.append(
                f"The data is thin here: {near} of {len(points)} rows lie near this decision, "
                "so its value rests on the fitted curve. Try it before you rely on it."
            )
    along, slab = compiled.feasible.directions @ decision, compiled.feasible.slab
    if (np.abs(along - slab) <= 1e-3 * (slab[1] - slab[0]) + 1e-6).any():
        notes.append(
            "The decisions stopped at the edge of the combinations that the data covers. "
            "Better ones may lie beyond it, where nothing has been tried."
        )
    return notes


def _on_edges(name: str, value: float, seen: Array, bounds: Array, slack: float) -> list[str]:
    """`seen` are the ends of the data, and `bounds` those of the model itself."""
    if not slack:
        return [f"{name} never varied in the data, so its effect is unknown."]
    if not seen[0] - slack <= value <= seen[1] + slack:
        return [
            f"{name} = {value:.6g} lies outside the data, which runs from {seen[0]:.6g} to "
            f"{seen[1]:.6g}. Bound it to that range."
        ]
    return [
        f"{name} stopped at the {word} edge of the data, {value:.6g}. "
        "The best value may lie beyond it, where nothing has been tried."
        for word, edge, bound in zip(("lower", "upper"), seen, bounds, strict=True)
        if abs(value - edge) <= slack < abs(value - bound)
    ]
