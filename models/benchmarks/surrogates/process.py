"""A Gaussian process for one outcome, on scikit-learn's regressor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from models.benchmarks.cases.base import Array

EVALUATIONS = 20  # of the likelihood in one fit, which carries on from the fit before
JITTER = 1e-7


class Process:
    """A squared-exponential kernel with a length scale for each input, plus constant noise.

    Few draws leave the likelihood flat, so the hyperparameters have log-normal priors. They are
    centred on the first kernel, whose length scales grow like the cube's diagonal.
    """

    def __init__(self, size: int) -> None:
        lengths = np.full(size, 0.5 * np.sqrt(size))
        signal = ConstantKernel(1, (1e-3, 1e3)) * RBF(lengths, (0.02, 100))
        self.kernel = signal + WhiteKernel(0.1, (1e-6, 2))
        self.prior_mean = self.kernel.theta
        self.prior_spread = np.r_[1.5, np.full(size, 1.5), 3]  # of signal, lengths and noise

    def fit(self, inputs: Array, outcome: Array) -> None:
        self.centre = outcome.mean()
        self.scale = outcome.std() or 1.0
        self.regressor = GaussianProcessRegressor(self.kernel, optimizer=self._posterior_mode)
        self.regressor.fit(inputs, (outcome - self.centre) / self.scale)
        self.kernel = self.regressor.kernel_

    def mean(self, inputs: Array) -> Array:
        covariance = self.kernel.k1(inputs, self.regressor.X_train_)
        return self.centre + self.scale * covariance @ self.regressor.alpha_

    def paths(self, inputs: Array, count: int, rng: np.random.Generator) -> Array:
        """Rows of joint posterior samples of the mean outcome at the inputs."""
        mean, covariance = self.regressor.predict(inputs, return_cov=True)
        covariance += (JITTER - self.kernel.k2.noise_level) * np.eye(len(inputs))
        root = linalg.cholesky(covariance)
        return self.centre + self.scale * (mean + rng.standard_normal((count, len(inputs))) @ root)

    def _posterior_mode(
        self, likelihood_loss: Callable[[Array], Any], theta: Array, bounds: Array
    ) -> tuple[Array, float]:
        def loss(theta: Array) -> tuple[float, Array]:
            value, slope = likelihood_loss(theta)
            z = (theta - self.prior_mean) / self.prior_spread
            return value + z @ z / 2, slope + z / self.prior_spread

        options = {"maxfun": EVALUATIONS, "ftol": 1e-4}
        found = optimize.minimize(
            loss, theta, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.x, found.fun
