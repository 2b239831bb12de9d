"""Estimators that scikit-learn fits. It is imported when one is used."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError
from als_cvx.estimators.base import Response, differenced


@dataclass(frozen=True)
class Spline:
    """A sum of one cubic spline for each dimension, with cross-validated smoothing.

    It needs few draws even in many dimensions, and cannot see how dimensions interact.
    """

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        from sklearn.linear_model import RidgeCV
        from sklearn.preprocessing import SplineTransformer

        count, dimension = decisions.shape
        varied = np.ptp(decisions, axis=0) > 0
        if count < 3 or not varied.any():
            level = outcomes.mean(axis=0)
            return differenced(lambda points: np.tile(level, (len(points), 1)), decisions, 1.0)
        knots = int(np.clip(2 * (count / dimension) ** 0.2, 2, 20))
        splines = SplineTransformer(n_knots=knots).fit(decisions[:, varied])
        # A ridge on these coefficients penalises second differences, and hardly the slope.
        size = knots + 2
        bends = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
        line = 100 * np.linspace(-1, 1, size)[:, None]
        mixing = np.kron(np.eye(varied.sum()), np.hstack([line, bends]))

        def features(points: Array) -> Array:
            return splines.transform(points[:, varied]) @ mixing

        ridge = RidgeCV(alphas=np.logspace(-4, 3, 15), alpha_per_target=True)
        ridge.fit(features(decisions), outcomes)
        return differenced(lambda points: ridge.predict(features(points)), decisions, 1e-4)


@dataclass(frozen=True)
class Regressor:
    """Any scikit-learn regressor. `model` itself is left unfitted.

    Slopes are secants, wide enough for a forest's steps and narrower with more draws.
    """

    model: Any

    def __post_init__(self) -> None:
        usable = all(hasattr(self.model, name) for name in ("fit", "predict", "get_params"))
        if isinstance(self.model, type) or not usable:
            raise OptionError(
                f"Regressor needs a scikit-learn regressor, such as SVR(), not {self.model!r}."
            )

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        from sklearn.base import clone
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.multioutput import MultiOutputRegressor

        model = clone(self.model)
        # An unseeded model would use NumPy's global state, and differ from run to run.
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        model = MultiOutputRegressor(model.set_params(**dict.fromkeys(unseeded, 0)))
        with warnings.catch_warnings():
            warnings.simplefilter("once", ConvergenceWarning)
            model.fit(decisions, outcomes)
        share = 0.5 * len(decisions) ** (-1 / (decisions.shape[1] + 6))
        return differenced(model.predict, decisions, share)
