"""Bayesian optimisation of the sampled cost with BoTorch, which is imported on first use."""

from typing import Any

import numpy as np

from models.benchmarks.cases.base import Array
from models.benchmarks.peers import BlackBox
from models.benchmarks.surrogates.design import batch_sizes, first_design

MOST_POINTS = 7  # chosen jointly for a batch. A larger batch draws at each more than once.
POSTERIOR_SAMPLES = 64
FIT_TOLERANCE = 1e-5  # of the log evidence for each draw
RESTARTS, RAW_SAMPLES, ITERATIONS = 4, 128, 50  # of the search over an acquisition function


def observe(box: BlackBox, points: Array) -> tuple[Array, Array]:
    """The points as drawn, and the cost of one draw at each."""
    points, outcomes = box.draw(points)
    return points, box.case.cost(box.decisions(points), outcomes)


def fit(points: Array, costs: Array) -> Any:
    """BoTorch's default model, of the negated costs since it maximises."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(torch.tensor(points), torch.tensor(-costs[:, None]))
    evidence = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(evidence, optimizer_kwargs={"options": {"ftol": FIT_TOLERANCE}})
    return model


def maximise(acquisition: Any, size: int, count: int) -> Array:
    import torch
    from botorch.optim import optimize_acqf

    points, _ = optimize_acqf(
        acquisition,
        bounds=torch.tensor(np.array([np.zeros(size), np.ones(size)])),
        q=count,
        num_restarts=RESTARTS,
        raw_samples=RAW_SAMPLES,
        options={"maxiter": ITERATIONS, "sample_around_best": True},
        retry_on_optimization_warning=False,
    )
    return points.numpy()


def propose(points: Array, costs: Array, count: int) -> Array:
    """The next `count` draws, by noisy expected improvement."""
    import torch
    from botorch.acquisition.logei import qLogNoisyExpectedImprovement
    from botorch.sampling import SobolQMCNormalSampler

    acquisition = qLogNoisyExpectedImprovement(
        fit(points, costs),
        X_baseline=torch.tensor(np.unique(points, axis=0)),
        sampler=SobolQMCNormalSampler(torch.Size([POSTERIOR_SAMPLES])),
    )
    chosen = maximise(acquisition, points.shape[1], min(count, MOST_POINTS))
    return chosen[np.arange(count) % len(chosen)]


def solve(box: BlackBox) -> Array:
    """Returns the decision of least posterior mean."""
    import torch
    from botorch.acquisition import PosteriorMean

    torch.manual_seed(box.seed)
    first, *later = batch_sizes(box.budget)
    points, costs = observe(box, first_design(box, first))
    for count in later:
        new_points, new_costs = observe(box, propose(points, costs, count))
        points = np.vstack([points, new_points])
        costs = np.concatenate([costs, new_costs])
    return maximise(PosteriorMean(fit(points, costs)), points.shape[1], 1)[0]
