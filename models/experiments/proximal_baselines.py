"""Table 4's baselines, which draw at the present weights and then treat the mails as fixed.

Both run several starts at once, one a row. A row is seven weights and an intercept.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from models.benchmarks.cases.standard import Spam

BATCH = 10
Rule = Callable[[Spam, np.ndarray, np.ndarray, float], np.ndarray]


def logistic_loss(x: np.ndarray, mails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `x`, the mean loss on its own batch of `mails`, and the gradient."""
    features, labels = mails.copy(), mails[..., -1]
    features[..., -1] = 1
    scores = (features @ x[..., None])[..., 0]
    losses = np.logaddexp(0, scores) - labels * scores
    slopes = ((special.expit(scores) - labels)[:, None] @ features)[:, 0]
    return losses.mean(axis=1), slopes / mails.shape[1]


def _curvature(case: Spam) -> np.ndarray:
    """That of the regulariser, which spares the intercept."""
    return np.r_[np.full(len(case.lower) - 1, 2 * case.ridge), 0]


def gradient_step(case: Spam, x: np.ndarray, mails: np.ndarray, alpha: float) -> np.ndarray:
    """Stochastic proximal gradient: the loss is linearised, and the regulariser is not."""
    moved = (alpha * x - logistic_loss(x, mails)[1]) / (alpha + _curvature(case))
    return moved.clip(case.lower, case.upper)


def proximal_point_step(case: Spam, x: np.ndarray, mails: np.ndarray, alpha: float) -> np.ndarray:
    """Stochastic proximal point: minimises the batch's loss plus α/2 times the squared step."""
    curvature, unit = _curvature(case), 1 / np.sqrt(1 + alpha)  # in which the Hessian is near 1

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        step = unit * scaled.reshape(x.shape)
        losses, slopes = logistic_loss(x + step, mails)
        value = losses.sum() + (curvature * (x + step) ** 2 + alpha * step**2).sum() / 2
        return value, unit * (slopes + curvature * (x + step) + alpha * step).ravel()

    # The rows do not interact, so minimising their sum solves each one.
    box = optimize.Bounds((case.lower - x).ravel() / unit, (case.upper - x).ravel() / unit)
    found = optimize.minimize(objective, np.zeros(x.size), jac=True, method="L-BFGS-B", bounds=box)
    return (x + unit * found.x.reshape(x.shape)).clip(case.lower, case.upper)


def descend(
    rule: Rule, case: Spam, starts: np.ndarray, first_alpha: float, iterations: int, seed: int
) -> np.ndarray:
    """Where `rule` ends from each start, with α = α₀(t + 1) as in the paper."""
    x, rng = starts, np.random.default_rng([seed, 2])
    for t in range(iterations):
        mails = case.simulate(np.repeat(x, BATCH, axis=0), rng).reshape(len(x), BATCH, -1)
        x = rule(case, x, mails, first_alpha * (t + 1))
    return x


def equilibrium(case: Spam) -> np.ndarray:
    """The filter that is best for the mails it provokes itself, which both baselines approach."""
    x = np.zeros((1, len(case.lower)))
    for _ in range(2000):
        x, before = proximal_point_step(case, x, case.respond(x, case.rows)[None], 0.05), x
        if np.abs(x - before).max() < 1e-4:
            return x[0]
    raise RuntimeError(f"Retraining did not settle at kappa = {case.kappa}.")
