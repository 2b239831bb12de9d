"""Finds a better decision among far draws, to which a local fit gives almost no weight."""

import numpy as np

from als_cvx.arrays import Array
from als_cvx.decisions.merit import Merit, deviation
from als_cvx.response.belief import Belief
from als_cvx.task.interface import Task

MOST_SITES = 400  # that are evaluated
SAMPLES = 4  # of the errors in their means


def best_site(task: Task, belief: Belief, merit: Merit, decision: Array) -> Array | None:
    """The point drawn at whose own outcomes beat `decision` by more than luck would, if any."""
    rng = task.rng
    found: list[tuple[float, Array | None]] = [(float(merit(decision[None])[0]), None)]
    for dataset, posterior, columns in belief.by_source():
        if dataset.oracle != "adaptive" or not posterior.is_local.any():
            continue
        chosen = rng.permutation(len(posterior.sites))[:MOST_SITES]
        points = np.tile(decision, (len(chosen), 1))
        sites = posterior.sites.points[chosen]
        points[:, dataset.inputs] = sites[:, : len(dataset.inputs)]
        points = task.space.project(points, dataset.inputs)
        moments = merit.response.moments(points)
        means, errors = posterior.at_sites()[:, chosen]
        if len(dataset.context):  # as if each had been drawn now, in the context decided for
            means = means + moments[0, :, columns] - posterior.surface(sites)[0]
        moments[0, :, columns] = means
        values = merit.of(merit.appraise(points, moments))
        plausible = []
        for _ in range(SAMPLES):
            moments[0, :, columns] = means + errors * rng.choice([-1, 1], errors.shape[1])
            plausible.append(merit.of(merit.appraise(points, moments)))
        luck = np.sqrt(2 * np.log(len(points) + 1))  # the largest of that many standard normals
        values = values + luck * deviation(np.array(plausible), values)
        found.append((float(values.min()), points[values.argmin()]))
    return min(found, key=lambda pair: pair[0])[1]
