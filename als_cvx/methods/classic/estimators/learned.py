"""Estimators that scikit-learn fits. It is imported when one is used."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from als_cvx.arrays import Array
from als_cvx.errors import OptionError
from als_cvx.methods.classic.estimators.base import Response, differenced

FEWEST_DRAWS = 3  # with fewer, a spline is just the mean
FEWEST_KNOTS, MOST_KNOTS = 2, 20
KNOT_RATE = 0.2  # the knots grow like this power of the draws for each dimension
LINE_SCALE = 1000  # of the linear feature, so that the ridge hardly shrinks it
PENALTIES = np.logspace(-4, 3, 15)  # those that are cross-validated
# The reach of a secant, in half ranges.
SPLINE_SECANT = 1e-4
REGRESSOR_SECANT = 0.5  # at one draw; it shrinks at the bandwidth's rate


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
        if count < FEWEST_DRAWS or not varied.any():
            level = outcomes.mean(axis=0)
            return differenced(lambda points: np.tile(level, (len(points), 1)), decisions, 1.0)
        knots = int(
            np.clip(FEWEST_KNOTS * (count / dimension) ** KNOT_RATE, FEWEST_KNOTS, MOST_KNOTS)
        )
        splines = SplineTransformer(n_knots=knots).fit(decisions[:, varied])
        # A ridge on these coefficients penalises second differences, and hardly the slope.
        size = knots + 2  # cubic B-splines for each dimension
        bends = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
        line = LINE_SCALE * np.linspace(-1, 1, size)[:, None]
        mixing = np.kron(np.eye(varied.sum()), np.hstack([line, bends]))

        def features(points: Array) -> Array:
            return splines.transform(points[:, varied]) @ mixing

        ridge = RidgeCV(alphas=PENALTIES, alpha_per_target=True)
        ridge.fit(features(decisions), outcomes)
        return differenced(lambda points: ridge.predict(features(points)), decisions, SPLINE_SECANT)


@dataclass(frozen=True)
class Regressor:
    """Any scikit-learn regressor. `model` itself is left unfitted.

    Slopes are secants, wide enough for a forest's steps and narrower with more draws.
    """

    model: Any

    def __post_init__(self) -> None:
        from sklearn.base import BaseEstimator, is_classifier

        usable = isinstance(self.model, BaseEstimator) and hasattr(self.model, "predict")
        if not usable or is_classifier(self.model):
            raise OptionError(
                f"Regressor needs a scikit-learn regressor, such as SVR(), not {self.model!r}."
            )

    def fit(self, decisions: Array, outcomes: Array) -> Response:
        from sklearn.base import clone
        from sklearn.multioutput import MultiOutputRegressor
        from sklearn.utils import get_tags

        model = clone(self.model)
        # An unseeded model would use NumPy's global state, and differ from run to run.
        for name, value in model.get_params().items():
            if name.endswith("random_state") and value is None:
                model.set_params(**{name: 0})
        # One model an outcome, so that an outcome in large units does not drown the others.
        if get_tags(model).target_tags.single_output:
            model = MultiOutputRegressor(model)
        try:
            model.fit(decisions, outcomes)
        except ValueError as error:
            raise OptionError(
                f"{self.model!r} could not be fitted to {len(decisions)} draws. Change its "
                f"settings, or use more samples. It said: {error}"
            ) from error
        share = REGRESSOR_SECANT * len(decisions) ** (-1 / (decisions.shape[1] + 6))
        return differenced(model.predict, decisions, share)
