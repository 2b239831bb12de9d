"""How many scenarios to use: a few to solve the subproblem on, and many to evaluate on."""

import numpy as np

from als_cvx.response.belief import Belief, Scenarios
from als_cvx.task.interface import Task

SUBPROBLEM_ROWS = 2500  # a subproblem of this size solves in milliseconds
SUBPROBLEM_SLOPES = 2_500_000  # in the scenarios of one that compiles in seconds
FEWEST_SOLVED, MOST_SOLVED = 10, 100  # scenarios in it, unless a tail needs more
TAIL_SCENARIOS = 10  # wanted in its thinnest tail
TAIL_GROWTH = 20  # the largest factor by which a tail may add scenarios
CONSTRAINT_TAIL = 0.05  # a random constraint gets as many scenarios as a tail this thin
NUMBERS, FINAL_NUMBERS = 3e5, 5e6  # outcomes and decisions in one gradient, over all scenarios
MOST_EVALUATED, FINAL_MOST_EVALUATED = 2000, 20_000


def few_count(task: Task) -> int:
    """As many scenarios as solve in milliseconds, and more where a tail has to show."""
    rows = max(task.subproblem.rows_per_scenario, 1)
    slopes = max(task.subproblem.slopes(1) - task.subproblem.slopes(0), 1)
    quick = min(SUBPROBLEM_ROWS // rows, SUBPROBLEM_SLOPES // slopes)
    affordable = int(np.clip(quick, FEWEST_SOLVED, MOST_SOLVED))
    tail = task.cost.thinnest_tail
    if task.cost.constrained:
        tail = min(tail, CONSTRAINT_TAIL)
    return int(np.clip(TAIL_SCENARIOS / tail, affordable, TAIL_GROWTH * affordable))


def many_scenarios(task: Task, belief: Belief, few: Scenarios, final: bool) -> Scenarios:
    """As many as a gradient by differences can afford, or `few` itself if that is no fewer."""
    numbers = FINAL_NUMBERS if final else NUMBERS
    most = FINAL_MOST_EVALUATED if final else MOST_EVALUATED
    evaluations = len(task.start) + 1
    count = min(int(numbers / (numbers_per_scenario(task) * evaluations)), most)
    if min(count, belief.rows) <= len(few):
        return few
    return belief.scenarios(count, task.rng)


def numbers_per_scenario(task: Task) -> int:
    """The decisions and outcomes that one evaluation of the cost reads."""
    return len(task.start) + len(task.cost.restricted)
