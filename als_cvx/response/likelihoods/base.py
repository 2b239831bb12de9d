"""What a likelihood is given, and what it gives back. Each one is for a single outcome."""

from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Fitted:
    """The draws of one outcome, and the latest fit to them. Arrays have a row a draw."""

    points: Array
    values: Array
    mean: Array
    spread: Array  # in proportion to the noise's standard deviation, in a typical group
    power: float  # of the mean, to which the spread is tied
    room: Array  # the share of the noise's variance that shows in the residual
    groups: Indices | None


@dataclass(frozen=True)
class Working:
    """What stands in for each draw's value."""

    targets: Array  # to fit the mean and the spread to, by weighted least squares
    winsorised: Array | None = None  # to make scenarios of; by default, the values
    outliers: Mask | None = None  # which the report names
    level_error: float = 0.0  # in spreads: a standard error that a fit to the targets leaves out


class Likelihood:
    """Least squares, with the residuals for scenarios. A subclass changes what it must."""

    reworks = False  # whether the fit is to call `working`
    whole = False  # whether the last steps are to keep the outcome to whole numbers
    binary = False  # whether the mean is a chance p, and the variance p (1 - p)

    def __init__(self, values: Array, logged: bool) -> None:
        """The arguments are those of `suits`."""

    @staticmethod
    def suits(values: Array, logged: bool) -> bool:
        """Whether it is for an outcome with these `values`. If `logged`, they are `Data`."""
        return True

    def working(self, fitted: Fitted, earlier: Working | None) -> Working:
        """Called after each pass of the fit. `earlier` is its last result, maybe on fewer draws."""
        return Working(fitted.values)

    def carried(
        self, values: Array, means: Array, mean: float, weights: Array, rng: np.random.Generator
    ) -> Array | None:
        """For a `whole` outcome: the `values`, had they been drawn at `mean` and not at `means`.

        With None they are shifted, scaled and rounded.
        """
        return None
