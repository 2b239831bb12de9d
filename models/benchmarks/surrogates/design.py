"""Where the first draws go, and how the rest of a budget is divided."""

import numpy as np
from scipy.stats import qmc

from models.benchmarks.cases.base import Array
from models.benchmarks.peers import BlackBox

BATCHES = 6  # of a sequential method, counting its first design
FIRST_SHARE = 0.3  # of the budget


def sobol(count: int, size: int, rng: np.random.Generator) -> Array:
    """The first `count` points of a scrambled Sobol sequence in the unit cube."""
    exponent = int(np.ceil(np.log2(count)))
    return qmc.Sobol(size, seed=rng).random_base2(exponent)[:count]


def first_design(box: BlackBox, count: int) -> Array:
    """The start, then points that fill the cube."""
    return np.vstack([box.start, sobol(count, len(box.start), box.rng)[: count - 1]])


def batch_sizes(budget: int) -> list[int]:
    """The size of the first design, then those of the later batches. They add up to the budget."""
    first = max(round(FIRST_SHARE * budget), 2)
    later = np.array_split(np.arange(budget - first), BATCHES - 1)
    return [first, *(len(batch) for batch in later if len(batch))]
