"""The notes of a report: what to know before relying on the decision."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.learner import Learner
from als_cvx.methods.learners import carried
from als_cvx.results.judge import Judge
from als_cvx.results.result import Result
from als_cvx.runs.session import Session

DEAD_ENDS = {
    "infeasible": "A Recourse has no solution at any feasible decision. Check its constraints.",
    "unbounded": "The objective improves without limit. Bound the decisions and any Recourse.",
}
NOT_HELD_OUT = (
    "No draws were held out at this decision, so the interval comes from resampling the draws "
    "that chose it, and may be hopeful. Fresh draws at this decision would settle it."
)
ALL_ALIKE = (
    "All {} held-out draws gave the same value, so the interval has no width. That is right if "
    "there is no noise. If the outcome is a rare event, a larger budget is needed to see it."
)
ONE_NOISE = " A vectorized simulator must draw fresh noise for each row, as with size=."
UNFAIR_START = "The start missed a random constraint, and meeting it has a cost."
UNMET = (
    "No decision was found that meets the random constraints. The variables hold the closest "
    "one, where the objective is {:.6g}. Loosen a constraint that is missed, or a bound."
)
WORTHWHILE_GAIN = 0.002  # of the objective, or of the improvement if that is larger
FEW_DRAWS = 30  # for each slope to learn, and one more: too few to have shown a gain
MILESTONES = (0.25, 0.4, 0.55, 0.7)  # shares of the draws
NEAR, THIN = 0.1, 5  # data is thin with fewer than THIN rows within NEAR of its range


def on_budget(session: Session, judge: Judge, learners: list[Learner], result: Result) -> list[str]:
    if not session.setting.drawing:
        return []
    notes, improvement = [], result.improvement
    scale = max(abs(result.value), 0 if improvement is None else abs(improvement.value))
    noisy = result.interval[1] - result.interval[0] > WORTHWHILE_GAIN * scale
    if noisy and session.rows < FEW_DRAWS * (session.setting.dimension + 1):
        notes.append("These are few draws for this model: a larger budget would likely help.")
    elif _gap_left(session, judge, learners) > WORTHWHILE_GAIN * scale:
        notes.append("The decision had not settled: a larger budget would likely help.")
    if improvement is not None and improvement.interval[1] < 0 and not result.constraints:
        notes.append("The start did better than this decision. Keep it, or use a larger budget.")
    return notes


def _gap_left(session: Session, judge: Judge, learners: list[Learner]) -> float:
    """The gap falls about as 1 / draws, so the gain since each milestone says what is left."""
    picks = [learner.pick(judge.scenarios, judge.rng) for learner in learners]

    def merit(at: Array) -> float:
        return session.workspace.merit(at, carried(learners, picks, at, session.workspace.floor))

    now, gaps = merit(session.best), []
    for share in MILESTONES:
        earlier = [best for draws, best in session.bests if draws <= share * session.draws]
        then = earlier[-1] if earlier else session.bests[0][1]
        gaps.append(abs(merit(then) - now) / (1 / share - 1))
    return float(np.median(gaps))


def on_coverage(session: Session) -> list[str]:
    """Says where observed data, and not the model, decided how far the decision could go."""
    workspace, decision = session.workspace, session.best
    names, notes = workspace.model.decisions.entry_names(), []
    for feed in (feed for feed in session.feeds if feed.oracle != "adaptive" and len(feed.inputs)):
        points, at = feed.draws.points, feed.locate(decision)
        span = np.ptp(points, axis=0)
        seen = np.array([points.min(axis=0), points.max(axis=0)])[:, : len(feed.inputs)]
        if feed.oracle == "fixed":
            seen = np.array([workspace.feasible.lower, workspace.feasible.upper])[:, feed.inputs]
        for column, j in enumerate(feed.inputs):
            own = workspace.own_box[:, j]
            notes += _on_edges(names[j], decision[j], seen[:, column], own, 1e-3 * span[column])
        reach = NEAR ** (1 / len(at)) * span
        if (near := int((np.abs(points - at) <= reach).all(axis=1).sum())) < THIN:
            notes.append(
                f"The data is thin here: {near} of {len(points)} rows lie near this decision, "
                "so its value rests on the fitted curve. Try it before you rely on it."
            )
    along, slab = workspace.feasible.directions @ decision, workspace.feasible.slab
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
