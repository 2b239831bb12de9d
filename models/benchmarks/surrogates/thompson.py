"""A Gaussian process for each outcome, with Thompson sampling through the known cost."""

import numpy as np

from models.benchmarks.cases.base import Array
from models.benchmarks.peers import BlackBox
from models.benchmarks.surrogates.design import batch_sizes, first_design, sobol
from models.benchmarks.surrogates.known_cost import KnownCost, Response, Sample
from models.benchmarks.surrogates.process import Process

NEAR, FAR = 128, 64  # candidates around the best decision so far, and over the whole cube
RADII = (0.02, 0.4)  # the range of the near candidates' standard deviations
SCENARIOS = 24  # behind the choice of a draw. The answer uses every residual.
DESCENTS = 3


def fit(processes: list[Process], sample: Sample) -> Response:
    for process, outcome in zip(processes, sample.outcomes.T, strict=True):
        process.fit(sample.inputs, outcome)
    return lambda inputs: np.column_stack([process.mean(inputs) for process in processes])


def candidates(best: Array, rng: np.random.Generator) -> Array:
    radii = np.geomspace(*RADII, NEAR)[:, None]
    near = best + radii * rng.standard_normal((NEAR, len(best)))
    return np.vstack([best, near.clip(0, 1), sobol(FAR, len(best), rng)])


def propose(processes: list[Process], cost: KnownCost, count: int) -> Array:
    """For each of `count` posterior samples of all the outcomes, the candidate of least cost."""
    box = cost.sample.box
    X = box.decisions(candidates(cost.minimiser(descents=1), box.rng))
    points = box.case.to_unit(X)
    inputs = points[:, : cost.sample.input_size]
    paths = np.stack([process.paths(inputs, count, box.rng) for process in processes], axis=-1)
    return points[[cost.given(X, means).argmin() for means in paths]]


def solve(box: BlackBox) -> Array:
    """Returns the decision of least cost under the posterior mean."""
    first, *later = batch_sizes(box.budget)
    sample = Sample(box, first_design(box, first))
    processes = [Process(sample.input_size) for _ in sample.outcomes.T]
    for count in later:
        cost = KnownCost(sample, fit(processes, sample), SCENARIOS)
        sample.extend(propose(processes, cost, count))
    return KnownCost(sample, fit(processes, sample)).minimiser(DESCENTS)
