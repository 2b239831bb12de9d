"""Turns a run's findings into a Result."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.errors import ModelError
from als_cvx.response.learning import has_enough
from als_cvx.results import advice, drift
from als_cvx.results.details import OnDemand
from als_cvx.results.failures import on_skipped_draws, on_solver
from als_cvx.results.findings import Findings
from als_cvx.results.history import History
from als_cvx.results.measures import Measured
from als_cvx.results.result import (
    Details,
    Estimate,
    Finished,
    Report,
    Result,
)
from als_cvx.results.shadow_prices import Duals, shadow_prices
from als_cvx.results.support import on_support
from als_cvx.results.valuation import Valuation

EAGER_STREAM = 1
ANYWHERE = (-np.inf, np.inf)


def assess(findings: Findings, status: str, draws: int) -> Result:
    """The values are computed now. What only the reader of a report needs is left for then."""
    findings = findings.on(findings.compiled, EAGER_STREAM)
    compiled, answer, rows = findings.compiled, findings.answer, findings.history
    history = History(History.entry(compiled.model, rows, i) for i in range(len(rows)))
    notes = findings.notes + advice.on_replanning(findings)
    notes += on_skipped_draws(findings) + on_solver(findings)
    brief = Result(np.nan, ANYWHERE, status, draws, history, notes=notes)
    if status in advice.DEAD_ENDS:
        notes += [] if compiled.feasible.empty else [advice.DEAD_ENDS[status]]
        return _finished(findings, _without_value(brief, status, compiled.model.sign), None)

    valuation = Valuation(compiled, findings.task.datasets, findings.seed, findings.last)
    notes_on_held_out = advice.on_held_out(findings)
    findings, changes = _allowing_for_changes(findings, valuation)
    compared = None if findings.has_held_out else valuation.compare(answer, findings.start)
    measured, improvement = compared or (valuation.measure(answer, findings.at_answer), None)
    if measured is None:
        return _finished(findings, brief, compiled.own_box)
    notes += changes + notes_on_held_out + advice.on_noise(findings, measured)
    values = valuation.measures.report(measured)
    improvement, unfair = _improvement(findings, valuation, measured, improvement)
    notes += [advice.UNFAIR_START] if unfair else []
    brief = replace(brief, **vars(values), improvement=improvement)

    has_fit = all(map(has_enough, findings.task.datasets))
    doubts, unsupported = on_support(findings) if has_fit else ([], False)
    notes += doubts
    if unsupported:
        return _finished(findings, _without_intervals(brief), compiled.own_box)
    missed = findings.missed and any(one.clearly_missed for one in values.constraints)
    if infeasible := missed and not compiled.feasible.cut_short:
        notes.append(advice.UNMET.format(values.value))
        brief = _without_value(brief, "infeasible", compiled.model.sign)
    else:
        notes += advice.on_constraints(values.constraints)
    if not has_fit:
        return _finished(findings, brief, None if infeasible else compiled.own_box)
    report = OnDemand(findings, valuation, brief)
    return _with(brief, report, {} if infeasible else shadow_prices(findings, valuation))


def _with(brief: Result, report: Report, duals: Duals) -> Result:
    """The values of `brief`, with the rest left to the `report`."""
    kept = ("value", "interval", "status", "draws", "history", "improvement", "constraints")
    return Result(**{name: getattr(brief, name) for name in kept}, _duals=duals, _report=report)


def _finished(findings: Findings, brief: Result, ends: Array | None) -> Result:
    """With these `ends` for its ranges, or with none where there is no best decision."""
    details = Details.of(
        findings.compiled.model, findings.start, findings.answer, ends, brief.notes
    )
    return _with(brief, Finished(details), {})


def _allowing_for_changes(findings: Findings, valuation: Valuation) -> tuple[Findings, list[str]]:
    """The notes on drift and stale data, and the findings less any held-out draws that drifted."""
    model, rng = findings.compiled.model, findings.task.rng
    described = any(dataset.labels for dataset in findings.task.datasets)
    belief = valuation.belief(findings.answer) if described else None
    if belief is None:
        return findings, []
    notes = drift.on_drift(model, belief, rng)
    if notes and findings.has_held_out:
        findings = replace(findings, at_answer=[outcomes[:0] for outcomes in findings.at_answer])
        notes.append(drift.NOT_COMPARABLE)
    return findings, notes + drift.on_earlier_data(model, belief, rng)


def _without_value(result: Result, status: str, sign: int) -> Result:
    """With cvxpy's infinite value for an infeasible or an unbounded problem."""
    value = sign * (np.inf if status == "infeasible" else -np.inf)
    return replace(result, status=status, value=value, interval=(value, value))


def _without_intervals(result: Result) -> Result:
    """A fit's errors say nothing of a direction that it was never shown."""
    constraints = [replace(one, interval=ANYWHERE) for one in result.constraints]
    return replace(result, interval=ANYWHERE, improvement=None, constraints=constraints)


def _improvement(
    findings: Findings, valuation: Valuation, after: Measured, improvement: Estimate | None
) -> tuple[Estimate | None, bool]:
    """The gain over the start, and whether a loss is due to a constraint that the start missed.

    Unless the `improvement` is known already, the start is measured on its own.
    """
    cost = findings.compiled.cost
    if not FailureMap(findings.task).trusts(findings.start):  # it has no value to improve on
        return None, False
    if improvement is not None and (improvement.value >= 0 or not cost.constrained):
        return improvement, False
    at_start = findings.at_start if findings.has_held_out else [None for _ in findings.at_start]
    before = None
    with suppress(ModelError):  # the start may lie where the cost is undefined
        before = valuation.measure(findings.start, at_start)
    if before is None:
        return None, False
    improvement = improvement or _difference(before, after, cost.sign)
    unmet = any(c.missed_by for c in valuation.measures.report(before).constraints)
    return improvement, unmet and improvement.value < 0


def _difference(before: Measured, after: Measured, sign: int) -> Estimate:
    """Welch's interval, for estimates whose errors are independent."""
    gain = float(sign * (before.values[0] - after.values[0])) + 0.0
    variances, margin = np.array([before.errors[0], after.errors[0]]) ** 2, 0.0
    if variances.any():
        freedom = 1 / ((variances / variances.sum()) ** 2 / [before.freedom, after.freedom]).sum()
        margin = float(special.stdtrit(freedom, 0.975) * np.sqrt(variances.sum()))
    return Estimate(gain, (gain - margin, gain + margin))
