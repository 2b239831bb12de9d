"""Least-squares demand curves, which serve both as truths and as an analyst's models."""

from collections.abc import Callable

import numpy as np

from models.benchmarks.cases.base import Array

Demand = Callable[[Array, Array], Array]  # prices and controls in, each good's mean sales out
Form = Callable[[Array], Array]  # of the prices


def regression(
    form: Form, prices: Array, controls: Array, values: Array, weights: Array | float = 1.0
) -> Demand:
    def design(prices: Array, controls: Array) -> Array:
        controls = np.broadcast_to(controls, (len(prices), controls.shape[-1]))
        return np.column_stack([np.ones(len(prices)), form(prices), controls])

    coefficients = np.linalg.lstsq(design(prices, controls) * weights, values * weights)[0]
    return lambda prices, controls: design(prices, controls) @ coefficients


def smeared(of_logs: Demand, prices: Array, controls: Array, sales: Array) -> Demand:
    """Mean sales from a model of their logs, by Duan's smearing factor."""
    factor = (sales / np.exp(of_logs(prices, controls))).mean(axis=0)
    return lambda prices, controls: factor * np.exp(of_logs(prices, controls))


def linear(prices: Array, controls: Array, sales: Array) -> Demand:
    return regression(np.asarray, prices, controls, sales)


def loglog(prices: Array, controls: Array, sales: Array, form: Form = np.log) -> Demand:
    return smeared(regression(form, prices, controls, np.log(sales)), prices, controls, sales)
