"""The dear parts of a report, which are computed when they are first read."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from threading import RLock
from typing import Any

import numpy as np

from als_cvx.decisions.descent import Descent
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.decisions.merit import Merit
from als_cvx.errors import ModelError, SolveError, within_memory
from als_cvx.modeling.model import parameter_values, parameters_at
from als_cvx.response.belief import Belief
from als_cvx.results import advice
from als_cvx.results.findings import Findings
from als_cvx.results.logs import on_logs
from als_cvx.results.optima import Optima, plausible_optima, range_ends
from als_cvx.results.result import Details, Finished, Pictures, Result
from als_cvx.results.signs import on_signs
from als_cvx.results.slices import objective_slices
from als_cvx.results.valuation import Ensemble, Valuation
from als_cvx.results.views import response_views
from als_cvx.task.interface import NoStep

PROX_SCENARIOS, MOST_PROX_STEPS = 64, 16  # steps are averaged until they hold that many scenarios
DETAILS_STREAM, PICTURES_STREAM = 2, 3
NO_STEP = (SolveError, NoStep, ModelError)


@dataclass(frozen=True)
class _Found:
    details: Details
    findings: Findings
    ensemble: Ensemble
    optima: Optima | None


class OnDemand:
    """A `Report` that adds to a `brief` result, which has the values and the first notes.

    It keeps its own copy of all that the run or the user may go on to change, and works in one
    order. So what it gives is the same whenever it is asked.
    """

    def __init__(self, findings: Findings, valuation: Valuation, brief: Result) -> None:
        compiled, fork = findings.compiled, findings.compiled.fork()
        self._findings, self._valuation = findings.on(fork, DETAILS_STREAM), valuation.on(fork)
        self._brief, self._is_troubled = brief, compiled.subproblem.is_troubled
        self._scenarios = compiled.subproblem.scenarios
        self._parts = [compiled.model.objective, *compiled.model.constraints]
        self._parameters = parameter_values(self._parts)
        self._found: _Found | None = None
        self._finished: Finished | None = None
        self._lock = RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A solver cannot be copied or pickled, so a copy gets what it would give."""
        return Finished, (self.details(), self.pictures())

    @within_memory
    def details(self) -> Details:
        with self._lock:
            return self._find().details if self._finished is None else self._finished.details()

    @within_memory
    def pictures(self) -> Pictures:
        with self._lock:
            if self._finished is None:
                with parameters_at(self._parts, self._parameters):
                    self._finished = Finished(self._find().details, _pictures(self._find()))
                del (
                    self._findings,
                    self._valuation,
                    self._found,
                )  # which hold the draws and a solver
            return self._finished.pictures()

    def _find(self) -> _Found:
        if self._found is None:
            with parameters_at(self._parts, self._parameters):
                self._found = self._found_afresh()
        return self._found

    def _found_afresh(self) -> _Found:
        """On another fork, so that an interrupted attempt leaves no trace in the next."""
        findings = self._findings.on(self._findings.compiled.fork(), DETAILS_STREAM)
        compiled, task, answer, brief = (
            findings.compiled,
            findings.task,
            findings.answer,
            self._brief,
        )
        compiled.subproblem.configure(findings.solver, findings.method.varying)
        belief = self._valuation.with_chances(task, answer)
        ensemble = self._valuation.ensemble(belief)
        notes = brief.notes + advice.on_smeared_counts(findings, belief)
        notes += on_signs(compiled.model, belief)
        notes += advice.on_coverage(findings) + advice.on_reach(findings)
        notes += on_logs(findings, belief, brief.status)

        stationarity, optima, gain_left, size = np.nan, None, 0.0, 0.0
        ends = None if brief.status == "infeasible" else compiled.own_box
        with suppress(*NO_STEP):
            descent = Descent.compiled_near(task, belief, answer, self._scenarios)
            size = task.subproblem.sizes()[0]
            stationarity = _stationarity(findings, belief, self._scenarios)
            optima = plausible_optima(descent, ensemble, answer)
            trusted = list(map(FailureMap(task).trusts, optima.decisions))
            gain_left = float(np.median(optima.gains * trusted))
            ends = None if ends is None else range_ends(optima, answer, ends)
        verdict = advice.Verdict(brief, size)
        notes += verdict.on_caution(findings.last.forgone)
        if task.drawing and not self._is_troubled:
            notes += verdict.on_budget(gain_left)
        details = Details.of(compiled.model, findings.start, answer, ends, notes)
        return _Found(replace(details, stationarity=stationarity), findings, ensemble, optima)


def _pictures(found: _Found) -> Pictures:
    findings, slices = found.findings, []
    if found.optima is not None:
        descent = copy(found.optima.descent)
        descent.task = findings.on(findings.compiled, PICTURES_STREAM).task
        optima = replace(found.optima, descent=descent)
        with suppress(*NO_STEP):
            slices = objective_slices(findings, found.ensemble, optima, found.details.entries.ends)
    model = findings.compiled.model
    return Pictures(slices, response_views(model, found.ensemble.belief, findings.answer))


def _stationarity(findings: Findings, belief: Belief, scenarios: int) -> float:
    """Proposition 3's ρ ‖x − prox(x)‖, with the local model's step standing for the prox."""
    task, answer = findings.task, findings.answer
    if findings.history:
        with suppress(*NO_STEP):
            cost_size, sizes = task.subproblem.sizes()
            rho = findings.method.envelope_weight(len(findings.history)) or cost_size / sizes**2
            ends = []
            for _ in range(np.clip(PROX_SCENARIOS // scenarios, 1, MOST_PROX_STEPS)):
                merit = Merit.plain(task, belief.response, belief.scenarios(scenarios, task.rng))
                ends.append(
                    task.subproblem.step(answer, merit.local_model(answer, sizes), rho).decision
                )
            return float(np.linalg.norm(rho * (np.mean(ends, axis=0) - answer)))
    return np.nan
