"""The demand models that an analyst would fit to a log."""

from collections.abc import Callable

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from models.benchmarks.cases.base import Array
from models.benchmarks.logs.regressions import Demand, linear, loglog, smeared
from models.benchmarks.logs.worlds import Sample

FOLDS = 5
TUNING_ROWS, PROCESS_ROWS = 200, 1000  # that a kernel is tuned on, and then used on


def cross_validated(log: Sample) -> Demand:
    """The linear or the log-log regression, whichever predicts better."""

    def error(model: Callable[[Array, Array, Array], Demand]) -> float:
        total = 0.0
        for fold in range(FOLDS):
            held = np.arange(len(log.prices)) % FOLDS == fold
            fit = model(log.prices[~held], log.controls[~held], log.sales[~held])
            total += ((fit(log.prices[held], log.controls[held]) - log.sales[held]) ** 2).sum()
        return total

    return min([linear, loglog], key=error)(log.prices, log.controls, log.sales)


def process(log: Sample) -> Demand:
    """A Gaussian process on each good's log sales."""
    features = _features(log)
    seen = features(log.prices, log.controls)
    centre, spread = seen.mean(axis=0), seen.std(axis=0) + 1e-9
    standard, fits = (seen - centre) / spread, []
    lengths = np.full(seen.shape[1], 3.0) if log.prices.shape[1] == 1 else 3.0
    for logs in np.log(log.sales).T:
        kernel = 1.0 * RBF(lengths, (0.3, 100)) + WhiteKernel(0.3)
        tuned = GaussianProcessRegressor(kernel, normalize_y=True)
        tuned.fit(standard[:TUNING_ROWS], logs[:TUNING_ROWS])
        fit = GaussianProcessRegressor(tuned.kernel_, normalize_y=True, optimizer=None)
        fits.append(fit.fit(standard[:PROCESS_ROWS], logs[:PROCESS_ROWS]))

    def of_logs(prices: Array, controls: Array) -> Array:
        points = (features(prices, controls) - centre) / spread
        return np.column_stack([fit.predict(points) for fit in fits])

    used = slice(PROCESS_ROWS)
    return smeared(of_logs, log.prices[used], log.controls[used], log.sales[used])


def boosting(log: Sample) -> Demand:
    """Poisson boosting, in which each good's sales fall with its own price."""
    features, fits = _features(log), []
    seen = features(log.prices, log.controls)
    for good, sales in enumerate(log.sales.T):
        trees = HistGradientBoostingRegressor(
            loss="poisson",
            max_iter=50,
            max_depth=3,
            min_samples_leaf=10,
            monotonic_cst=np.where(np.arange(seen.shape[1]) == good, -1, 0),
            random_state=0,
        )
        fits.append(trees.fit(seen, sales))
    return lambda *point: np.column_stack([fit.predict(features(*point)) for fit in fits])


def _features(log: Sample) -> Demand:
    """Log prices, the context's numbers, and any shop as its fitted effect on log sales."""
    elastic = loglog(log.prices, log.controls, log.sales)
    is_shop = np.arange(log.controls.shape[1]) >= log.numbers

    def features(prices: Array, controls: Array) -> Array:
        controls = np.broadcast_to(controls, (len(prices), len(is_shop)))
        columns = [np.log(prices), controls[:, ~is_shop]]
        if is_shop.any():
            columns.append(np.log(elastic(np.ones_like(prices), controls * is_shop))[:, :1])
        return np.hstack(columns)

    return features


ANALYSTS: dict[str, Callable[[Sample], Demand]] = {
    "linear": lambda log: linear(log.prices, log.controls, log.sales),
    "log-log": lambda log: loglog(log.prices, log.controls, log.sales),
    "either": cross_validated,
    "process": process,
    "boosting": boosting,
}
