"""A cvxpy extension for decisions that change the randomness they face."""

from als_cvx.errors import ALSError, ModelError, OptionError, SolveError, SourceError
from als_cvx.methods.auto import Auto
from als_cvx.methods.classic.algorithm import Classic
from als_cvx.methods.classic.estimators.base import Estimator
from als_cvx.methods.classic.estimators.learned import Regressor, Spline
from als_cvx.methods.classic.estimators.local_polynomial import LocalLinear, LocalPolynomial
from als_cvx.methods.classic.estimators.neighbors import Neighbors
from als_cvx.methods.classic.schedules import Power
from als_cvx.modeling.atoms import CVaR, E, Probability, Recourse
from als_cvx.modeling.uncertain import Uncertain
from als_cvx.problem import Problem
from als_cvx.results.result import Result
from als_cvx.runs.run import Run
from als_cvx.sources.base import Live
from als_cvx.sources.data import Data
from als_cvx.sources.simulator import Simulator, Stream

__all__ = [
    "ALSError",
    "Auto",
    "CVaR",
    "Classic",
    "Data",
    "E",
    "Estimator",
    "Live",
    "LocalLinear",
    "LocalPolynomial",
    "ModelError",
    "Neighbors",
    "OptionError",
    "Power",
    "Probability",
    "Problem",
    "Recourse",
    "Regressor",
    "Result",
    "Run",
    "Simulator",
    "SolveError",
    "SourceError",
    "Spline",
    "Stream",
    "Uncertain",
]
