"""Turns a run's findings into a Result."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.decisions.events import with_chances
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.decisions.merit import Merit
from als_cvx.errors import ModelError, SolveError
from als_cvx.response.belief import Belief
from als_cvx.results import advice, drift
from als_cvx.results.failures import on_skipped_draws, on_solver
from als_cvx.results.findings import Findings
from als_cvx.results.history import History
from als_cvx.results.logs import on_logs
from als_cvx.results.measures import Measured
from als_cvx.results.optima import plausible_optima
from als_cvx.results.ranges import Ranges, range_ends
from als_cvx.results.result import Estimate, Result
from als_cvx.results.shadow_prices import shadow_prices
from als_cvx.results.signs import on_signs
from als_cvx.results.slices import objective_slices
from als_cvx.results.support import on_support
from als_cvx.results.valuation import Valuation
from als_cvx.results.views import Entries, response_views
from als_cvx.task.interface import NoStep

COMPILED_SCENARIOS = 16  # in a subproblem that only the report needs
PROX_SCENARIOS, MOST_PROX_STEPS = 64, 16  # steps are averaged until they hold that many scenarios


def assess(findings: Findings, status: str) -> Result:
    compiled, answer, rows = findings.compiled, findings.answer, findings.history
    history = History(History.entry(compiled.model, rows, i) for i in range(len(rows)))
    notes = findings.notes + advice.on_replanning(findings)
    notes += on_skipped_draws(findings) + on_solver(findings)
    result = Result(np.nan, (-np.inf, np.inf), status, findings.draws, history, notes=notes)
    if status in advice.DEAD_ENDS:
        if not compiled.feasible.empty:
            notes.append(advice.DEAD_ENDS[status])
        return _without_value(result, status, compiled.model.sign)

    result = _with_ranges(findings, result, compiled.own_box)  # until the draws narrow them
    valuation = Valuation(compiled, findings.task.datasets, findings.task.rng)
    notes_on_held_out = advice.on_held_out(findings)
    findings, changes = _allowing_for_changes(findings, valuation)
    compared = None if findings.has_held_out else valuation.compare(answer, findings.start)
    measured, improvement = compared or (valuation.measure(answer, findings.at_answer), None)
    if measured is None:
        return result
    notes += changes + notes_on_held_out + advice.on_noise(findings, measured)
    report = valuation.measures.report(measured)
    try:
        improvement, unfair = _improvement(findings, valuation, measured, improvement)
    except ModelError:  # the start may lie where the cost is undefined
        improvement, unfair = None, False
    failures = FailureMap(findings.task)
    if not failures.trusts(findings.start):  # it has no value to improve on
        improvement, unfair = None, False
    if unfair:
        notes.append(advice.UNFAIR_START)
    result = replace(
        result,
        value=report.value,
        interval=report.interval,
        improvement=improvement,
        constraints=report.constraints,
    )
    if (belief := valuation.belief(answer)) is not None:
        doubts, unsupported = on_support(findings)
        notes += doubts
        if unsupported:
            return _without_intervals(result)
        task = findings.task
        belief = with_chances(task.cost, task.space, belief, answer, task.rng)
        notes += advice.on_smeared_counts(findings, belief)
        stationarity = _stationarity(findings, belief)
        notes += on_signs(compiled.model, belief)
        notes += advice.on_coverage(findings) + advice.on_reach(findings)
        notes += on_logs(findings, belief, status)
        result, gain_left = _with_optima(findings, belief, failures, result)
        notes += advice.on_budget(findings, gain_left, result)
        views = response_views(compiled.model, belief, answer)
        result = replace(result, stationarity=stationarity, _views=views)
    missed = findings.missed and any(c.clearly_missed for c in report.constraints)
    if missed and not compiled.feasible.cut_short:
        notes.append(advice.UNMET.format(report.value))
        result = _with_ranges(findings, result, None)
        return _without_value(result, "infeasible", compiled.model.sign)
    notes += advice.on_constraints(report.constraints)
    return result if belief is None else replace(result, _duals=shadow_prices(findings, belief))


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


def _with_optima(
    findings: Findings, belief: Belief, failures: FailureMap, result: Result
) -> tuple[Result, float]:
    """With the ranges and the slices. Also says how much a better decision is likely to gain."""
    compiled, task, answer = findings.compiled, findings.task, findings.answer
    program = compiled.subproblem.program
    scenarios = COMPILED_SCENARIOS if program is None else program.count
    gain_left = 0.0
    with suppress(SolveError, NoStep, ModelError):
        optima = plausible_optima(task, belief, answer, scenarios)
        gain_left = float(np.median(optima.gains * list(map(failures.trusts, optima.decisions))))
        ends = range_ends(task, optima, answer, compiled.own_box)
        result = _with_ranges(findings, result, ends)
        slices = objective_slices(task, compiled.model.decisions, belief, optima, answer, ends)
        result = replace(result, _slices=slices)
    return result, gain_left


def _with_ranges(findings: Findings, result: Result, ends: Array | None) -> Result:
    """With these `ends`, or with none where there is no best decision."""
    model = findings.compiled.model
    entries = Entries.of(model, findings.start, findings.answer, ends)
    return replace(result, ranges=Ranges(model.decisions, ends), _entries=entries)


def _without_value(result: Result, status: str, sign: int) -> Result:
    """With cvxpy's infinite value for an infeasible or an unbounded problem."""
    value = sign * (np.inf if status == "infeasible" else -np.inf)
    return replace(result, status=status, value=value, interval=(value, value))


def _without_intervals(result: Result) -> Result:
    """A fit's errors say nothing of a direction that it was never shown."""
    anywhere = (-np.inf, np.inf)
    constraints = [replace(one, interval=anywhere) for one in result.constraints]
    return replace(result, interval=anywhere, improvement=None, constraints=constraints)


def _improvement(
    findings: Findings, valuation: Valuation, after: Measured, improvement: Estimate | None
) -> tuple[Estimate | None, bool]:
    """The gain over the start, and whether a loss is due to a constraint that the start missed.

    Unless the `improvement` is known already, the start is measured on its own.
    """
    cost = findings.compiled.cost
    if improvement is not None and (improvement.value >= 0 or not cost.constrained):
        return improvement, False
    at_start = findings.at_start if findings.has_held_out else [None for _ in findings.at_start]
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


def _stationarity(findings: Findings, belief: Belief) -> float:
    """Proposition 3's ρ ‖x − prox(x)‖, with the local model's step standing for the prox."""
    task, subproblem, answer = findings.task, findings.compiled.subproblem, findings.answer
    if findings.history:
        with suppress(SolveError, NoStep, ModelError):
            if subproblem.program is None:  # a finished run that was not replayed
                few = belief.scenarios(COMPILED_SCENARIOS, task.rng)
                subproblem.sizes(answer, belief.response.local_model(answer, few))
            program = subproblem.program
            assert program is not None
            given = findings.method.envelope_weight(len(findings.history))
            rho = given or program.cost_size / program.size**2
            repeats = int(np.clip(PROX_SCENARIOS // program.count, 1, MOST_PROX_STEPS))
            sets = (belief.scenarios(program.count, task.rng) for _ in range(repeats))
            merits = (Merit.plain(task, belief.response, scenarios) for scenarios in sets)
            models = (merit.local_model(answer, program.size) for merit in merits)
            ends = [subproblem.step(answer, local, rho).decision for local in models]
            return float(np.linalg.norm(rho * (np.mean(ends, axis=0) - answer)))
    return np.nan
