"""Turns a session into a Result."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.errors import ModelError, SolveError
from als_cvx.methods.auto.belief import Belief
from als_cvx.methods.dataset import Dataset, Draws
from als_cvx.methods.interface import NoStep
from als_cvx.methods.local_model import LocalModel
from als_cvx.results import advice
from als_cvx.results.history import History
from als_cvx.results.measures import Measured
from als_cvx.results.plots import ResponseView
from als_cvx.results.result import Estimate, Result
from als_cvx.results.valuation import Valuation
from als_cvx.runs.state import REPORT_STREAM, Session

MOST_VIEWS, MOST_DOTS = 4, 2000


def assess(session: Session, status: str) -> Result:
    compiled, decision = session.compiled, session.best
    model = compiled.model
    history = History(History.entry(model, session.history, i) for i in range(len(session.history)))
    notes = list(session.notes)
    if status in ("infeasible", "unbounded"):
        value = model.sign * (np.inf if status == "infeasible" else -np.inf)
        notes += [] if compiled.feasible.empty else [advice.DEAD_ENDS[status]]
        return Result(value, (value, value), status, session.draws, history, notes=notes)

    rng = np.random.default_rng([session.options.seed, REPORT_STREAM])
    valuation, fresh = Valuation(compiled, session.datasets, rng), _stacked(session.held_out)
    if (measured := valuation.measure(decision, fresh)) is None:
        return Result(np.nan, (-np.inf, np.inf), status, session.draws, history, notes=notes)
    if session.options.method.holds_out and _lacks_draws(session, fresh):
        notes.append(advice.NOT_HELD_OUT)
    notes += advice.on_noise(session, measured)

    report = valuation.measures.report(measured)
    try:
        improvement, unfair = _improvement(session, valuation, measured)
    except ModelError:  # the start may lie where the cost is undefined
        improvement, unfair = None, False
    if unfair:
        notes.append(advice.UNFAIR_START)
    result = Result(
        report.value,
        report.interval,
        status,
        session.draws,
        history,
        improvement=improvement,
        constraints=report.constraints,
        notes=notes,
    )
    if (belief := valuation.belief(decision)) is not None:
        stationarity = _stationarity(session, belief, rng)
        notes += advice.on_coverage(session) + advice.on_budget(session, belief, result, rng)
        result = replace(result, stationarity=stationarity, _views=_views(session, belief))
    if session.ending and session.missed and any(c.clearly_missed for c in report.constraints):
        notes.append(advice.UNMET.format(report.value))
        value = model.sign * np.inf
        result = replace(result, status="infeasible", value=value, interval=(value, value))
    else:
        notes += advice.on_constraints(report.constraints)
    return result


def _stacked(samples: list[list[Array]]) -> list[Array]:
    return [np.vstack(parts) if parts else np.zeros((0, 0)) for parts in samples]


def _lacks_draws(session: Session, samples: list[Array]) -> bool:
    """Whether a source that can draw where it is asked has too few there for an interval."""
    sources = zip(session.datasets, samples, strict=True)
    return any(dataset.oracle == "adaptive" and len(some) < 2 for dataset, some in sources)


def _improvement(
    session: Session, valuation: Valuation, after: Measured
) -> tuple[Estimate | None, bool]:
    """The gain over the start, and whether a loss is due to a constraint that the start missed."""
    held_out = any(len(some) for some in _stacked(session.held_out))
    baseline = _stacked(session.baseline if held_out else session.held_out)
    improvement = None if held_out else valuation.improvement(session.start, session.best)
    if improvement is not None and (
        improvement.value >= 0 or not session.compiled.cost.constrained
    ):
        return improvement, False
    if (before := valuation.measure(session.start, baseline)) is None:
        return None, False
    improvement = improvement or _difference(before, after, session.compiled.cost.sign)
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


def _stationarity(session: Session, belief: Belief, rng: np.random.Generator) -> float:
    """Proposition 3's ρ ‖x − prox(x)‖, with the local model's step standing for the prox."""
    compiled, decision = session.compiled, session.best

    def local_model(count: int) -> LocalModel:
        return belief.response.local_model(decision, belief.scenarios(count, rng))

    if session.history:
        with suppress(SolveError, NoStep, ModelError):
            if compiled.subproblem.program is None:  # a finished run that was not replayed
                compiled.subproblem.sizes(decision, local_model(16))
            program = compiled.subproblem.program
            assert program is not None
            given = session.options.method.envelope_weight(len(session.history))
            rho = given or program.cost_size / program.size**2
            repeats = int(np.clip(64 // program.count, 1, 16))
            models = (local_model(program.count) for _ in range(repeats))
            ends = [compiled.subproblem.step(decision, local, rho).decision for local in models]
            return float(np.linalg.norm(rho * (np.mean(ends, axis=0) - decision)))
    return np.nan


def _views(session: Session, belief: Belief) -> list[ResponseView]:
    views = []
    names = session.compiled.model.decisions.entry_names()
    sources = zip(
        session.compiled.model.signatures, belief.datasets, belief.posteriors, strict=True
    )
    for signature, dataset, posterior in sources:
        if len(dataset.inputs) in (1, 2):
            draws = _dots(dataset)
            axes, at = [names[j] for j in dataset.inputs], dataset.locate(session.best)
            fit = posterior.box, posterior.surface
            views += [
                ResponseView(axes, name, draws.points, draws.outcomes[:, j], at, *fit, j)
                for j, name in enumerate(signature.outcomes.entry_names()[:MOST_VIEWS])
            ]
    return views[:MOST_VIEWS]


def _dots(dataset: Dataset) -> Draws:
    """The draws to show. With context, the third that is most like the one decided for."""
    draws = dataset.draws[:: 1 + len(dataset.draws) // (3 * MOST_DOTS)]
    if len(dataset.context):
        features = draws.points[:, len(dataset.inputs) :]
        distance = (((features - dataset.context) / (features.std(axis=0) + 1e-300)) ** 2).sum(
            axis=1
        )
        draws = draws[distance <= np.quantile(distance, 1 / 3)]
    return draws[:: 1 + len(draws) // MOST_DOTS]
