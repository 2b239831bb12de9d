"""Turns a session into a Result."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from als_cvx.arrays import Array
from als_cvx.errors import ModelError, SolveError
from als_cvx.methods.feed import Draws, Feed
from als_cvx.methods.learner import Learner
from als_cvx.methods.setting import NoStep
from als_cvx.modeling.atoms import Statistic
from als_cvx.modeling.trees import contains
from als_cvx.results import advice
from als_cvx.results.history import History
from als_cvx.results.judge import Judge
from als_cvx.results.measures import Measured
from als_cvx.results.plots import ResponseView
from als_cvx.results.result import Estimate, Result
from als_cvx.runs.session import REPORT_STREAM, Session

MOST_VIEWS, MOST_DOTS = 4, 2000


def assess(session: Session, status: str) -> Result:
    workspace, decision = session.workspace, session.best
    model = workspace.model
    history = History(History.entry(model, session.history, i) for i in range(len(session.history)))
    notes = list(session.notes)
    if status in ("infeasible", "unbounded"):
        value = model.sign * (np.inf if status == "infeasible" else -np.inf)
        notes += [] if workspace.feasible.empty else [advice.DEAD_ENDS[status]]
        return Result(value, (value, value), status, session.draws, history, notes=notes)

    judge = Judge(
        workspace, session.feeds, np.random.default_rng([session.options.seed, REPORT_STREAM])
    )
    fresh = _stacked(session.held_out)
    if (measured := judge.measure(decision, fresh)) is None:
        return Result(np.nan, (-np.inf, np.inf), status, session.draws, history, notes=notes)
    notes += [advice.NOT_HELD_OUT] * _lacks_draws(session, fresh)

    report, before = judge.measures.report(measured), _at_start(session, judge)
    improvement = None if before is None else _improvement(before, measured, model.sign)
    sampled = measured.counted and contains(model.objective, Statistic)
    if sampled and measured.errors[0] <= 1e-12 * abs(report.value):
        stacked = any(getattr(channel.source, "vectorized", False) for channel in model.channels)
        notes.append(advice.ALL_ALIKE.format(measured.rows) + advice.ONE_NOISE * stacked)
    if before is not None and improvement is not None and improvement.value < 0:
        unmet = any(c.missed_by for c in judge.measures.report(before).constraints)
        notes += [advice.UNFAIR_START] * unmet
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
    if (learners := judge.learners(decision)) is not None:
        notes += advice.on_coverage(session) + advice.on_budget(session, judge, learners, result)
        stationarity = _stationarity(session, judge, learners)
        result = replace(result, stationarity=stationarity, _views=_views(session, learners))
    if session.ending and session.missed and any(c.clearly_missed for c in report.constraints):
        notes.append(advice.UNMET.format(report.value))
        value = model.sign * np.inf
        result = replace(result, status="infeasible", value=value, interval=(value, value))
    return result


def _stacked(samples: list[list[Array]]) -> list[Array]:
    return [np.vstack(parts) if parts else np.zeros((0, 0)) for parts in samples]


def _lacks_draws(session: Session, samples: list[Array]) -> bool:
    """Whether a source that can draw where it is asked has too few there for an interval."""
    sources = zip(session.feeds, samples, strict=True)
    return any(feed.oracle == "adaptive" and len(some) < 2 for feed, some in sources)


def _at_start(session: Session, judge: Judge) -> Measured | None:
    baseline = _stacked(session.baseline)
    try:
        return None if _lacks_draws(session, baseline) else judge.measure(session.start, baseline)
    except ModelError:  # the start may lie where the cost is undefined
        return None


def _improvement(before: Measured, after: Measured, sign: int) -> Estimate:
    """Welch's interval for the difference between the start and the returned decision."""
    gain = float(sign * (before.values[0] - after.values[0])) + 0.0
    variances, margin = np.array([before.errors[0], after.errors[0]]) ** 2, 0.0
    if variances.any():
        freedom = 1 / ((variances / variances.sum()) ** 2 / [before.freedom, after.freedom]).sum()
        margin = float(special.stdtrit(freedom, 0.975) * np.sqrt(variances.sum()))
    return Estimate(gain, (gain - margin, gain + margin))


def _stationarity(session: Session, judge: Judge, learners: list[Learner]) -> float:
    """Proposition 3's ρ ‖x − prox(x)‖, with the local model's step standing for the prox."""
    workspace, decision = session.workspace, session.best
    if session.history:
        with suppress(SolveError, NoStep, ModelError):
            if workspace.subproblem.program is None:  # a finished run that was not replayed
                workspace.sizes(decision, judge.local_model(decision, learners, 16))
            program = workspace.subproblem.program
            assert program is not None
            given = session.options.method.envelope_weight(len(session.history))
            rho = given or program.cost_size / program.size**2
            repeats = int(np.clip(64 // program.count, 1, 16))
            models = (judge.local_model(decision, learners, program.count) for _ in range(repeats))
            ends = [workspace.step(decision, local, rho).decision for local in models]
            return float(np.linalg.norm(rho * (np.mean(ends, axis=0) - decision)))
    return np.nan


def _views(session: Session, learners: list[Learner]) -> list[ResponseView]:
    views = []
    names = session.workspace.model.decisions.entry_names()
    for channel, learner in zip(session.workspace.channels, learners, strict=True):
        feed = learner.feed
        if len(feed.inputs) in (1, 2) and learner.radius is not None:
            draws = _dots(feed)
            axes, at = [names[j] for j in feed.inputs], feed.locate(session.best)
            views += [
                ResponseView(
                    axes,
                    name,
                    draws.points,
                    draws.outcomes[:, j],
                    at,
                    learner.radius,
                    learner.surface,
                    j,
                )
                for j, name in enumerate(channel.outcomes.entry_names()[:MOST_VIEWS])
            ]
    return views[:MOST_VIEWS]


def _dots(feed: Feed) -> Draws:
    """The draws to show. With context, the third that is most like the one decided for."""
    draws = feed.draws[:: 1 + len(feed.draws) // (3 * MOST_DOTS)]
    if len(feed.context):
        features = draws.points[:, len(feed.inputs) :]
        distance = (((features - feed.context) / (features.std(axis=0) + 1e-300)) ** 2).sum(axis=1)
        draws = draws[distance <= np.quantile(distance, 1 / 3)]
    return draws[:: 1 + len(draws) // MOST_DOTS]
