"""A task with given draws and a belief fitted to them, to test parts of Auto without a solve."""

import cvxpy as cp
import numpy as np

from als_cvx.decisions.descent import Descent
from als_cvx.decisions.merit import Merit
from als_cvx.response.belief import Belief
from als_cvx.response.learning import learn
from als_cvx.task.dataset import Draws
from als_cvx.task.interface import Task
from tests.workbench import compiled_model


def task_of(objective, start, constraints=(), budget=1000):
    compiled = compiled_model(objective, constraints)
    datasets, _ = compiled.open({}, bayesian=True)
    parts = compiled.feasible, compiled.cost, compiled.subproblem
    return Task(*parts, datasets, np.array(start, float), budget, None, np.random.default_rng(0))


def believed(task, points, outcomes):
    """Gives the task's one source these draws, and returns the belief around its start."""
    (dataset,), rows = task.datasets, np.arange(len(points))
    dataset.add(Draws(points.reshape(len(rows), -1), outcomes.reshape(len(rows), -1), rows, rows))
    radius = task.space.units(task.start)
    posterior = learn(dataset, task.space, task.start, radius)
    return Belief([dataset], [posterior], task.cost.restricted, radius)


def descent_and_merit(task, belief, scenarios=20):
    descent = Descent.compiled_near(task, belief, task.start, scenarios)
    return descent, Merit.plain(task, belief.response, belief.scenarios(1000, task.rng))


def bounded(low, high, shape=(), **attributes):
    return cp.Variable(shape, bounds=[low, high], **attributes)
