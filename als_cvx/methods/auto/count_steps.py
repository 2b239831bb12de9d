"""The last steps of a run whose outcomes are counts, taken with every count a whole number."""

from dataclasses import replace

from als_cvx.decisions.descent import Descent
from als_cvx.decisions.scenario_counts import many_scenarios
from als_cvx.decisions.shape import shape_correction, whole_belief
from als_cvx.methods.auto.round import FINAL_STEPS, STEPS, Round

ALTERNATIONS = 2


def refine_counts(now: Round) -> None:
    """Block coordinate descent: on the decisions that move no outcome, then on those that do."""
    if not now.belief.has_counts:
        return
    for _ in range(ALTERNATIONS):
        settle_counts(now)
        here = now.decision
        nudges = now.descent.nudges(here)
        correction = shape_correction(now.belief, now.merit, here, nudges, now.task.rng)
        now.merit = replace(now.merit, correction=correction)
        now.hold(~now.task.moving, here, STEPS)


def settle_counts(now: Round) -> None:
    """Optimises the decisions that move no outcome, such as a stock, against whole counts."""
    task, moving = now.task, now.task.moving
    if not now.belief.has_counts or moving.all():
        return
    belief = whole_belief(now.belief, now.decision, task.rng)
    few = belief.scenarios(len(now.descent.few), task.rng)
    many = many_scenarios(task, belief, few, final=True)
    merit = replace(now.merit, response=belief.response, scenarios=many, correction=None)
    descent = Descent(task, few, now.descent.box, now.descent.scale)
    now.hold(moving, now.decision, FINAL_STEPS, on=(merit, descent))
