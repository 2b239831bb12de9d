"""Figure 4's baselines: fit one global model of demand, then optimise against it."""

from typing import Any

import numpy as np
from scipy import optimize
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVR

from models.benchmarks.cases.standard import Facility

SCENARIOS, NUDGE = 100, 1e-6
LENGTHS = (3.0, 4.5, 7.0, 10.0)  # of the Gaussian kernel; the town's side is 10


class SupportVectors(RegressorMixin, BaseEstimator):
    """scikit-learn's SVR for each output. Sharing their kernel matrix saves most of the time."""

    def __init__(self, length: float = 5.0, C: float = 1.0, epsilon: float = 0.1) -> None:
        self.length, self.C, self.epsilon = length, C, epsilon

    def fit(self, X: np.ndarray, Y: np.ndarray) -> "SupportVectors":
        self.points_ = X
        self.weights_, self.intercepts_ = np.zeros(Y.shape), np.zeros(Y.shape[1])
        kernel = self._kernel(X)
        for j, y in enumerate(Y.T):
            fit = SVR(kernel="precomputed", C=self.C, epsilon=self.epsilon).fit(kernel, y)
            self.weights_[fit.support_, j] = fit.dual_coef_[0]
            self.intercepts_[j] = fit.intercept_[0]
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._kernel(X) @ self.weights_ + self.intercepts_

    def _kernel(self, X: np.ndarray) -> np.ndarray:
        return rbf_kernel(X, self.points_, gamma=0.5 / self.length**2)


def candidates() -> dict[str, list[Any]]:
    """The grid of each kind of model."""
    return {
        "LR": [LinearRegression()],
        "SVR": [SupportVectors(length, C, 0.5) for length in LENGTHS for C in (3.0, 10.0, 30.0)],
        "GPR": [
            GaussianProcessRegressor(RBF(length), alpha=noise, optimizer=None, normalize_y=True)
            for length in LENGTHS
            for noise in (0.03, 0.1, 0.3, 1.0)
        ],
    }


def optimise(
    case: Facility, model: Any, residuals: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """L-BFGS-B's decision, and its predicted cost, for demand = prediction + a past residual."""
    probes = np.vstack([np.zeros(len(start)), NUDGE * np.eye(len(start))])

    def cost_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
        demand = model.predict(x + probes)[:, None] + residuals[:SCENARIOS]
        costs = case.cost(x, demand.reshape(-1, *case.shape)).reshape(len(probes), -1).mean(axis=1)
        return costs[0], (costs[1:] - costs[0]) / NUDGE

    box = optimize.Bounds(case.lower, case.upper)
    found = optimize.minimize(cost_and_slope, start, jac=True, method="L-BFGS-B", bounds=box)
    return found.x, float(found.fun)
