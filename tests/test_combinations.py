"""Sources, constraints, kinds of decision and context together, against the exact optimum."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als

ROWS, NOISE, TOP, SHOPS = 150, 0.3, 6, ["north", "south", "west"]
SOURCES = (
    "log",
    "simulator",
    "stream",
    "live",
    "live, applied otherwise",
    "live, with gaps",
    "added",
)
KINDS = ("continuous", "whole", "mixed")
CONTEXTS = ("none", "number", "category", "flag")
# Each takes cvxpy's variable, or an array of decisions with a column each.
CONSTRAINTS = {
    "none": lambda x: [],
    "at most": lambda x: [x[0] + x[1] + x[2] <= 9],
    "total": lambda x: [x[0] + x[1] + x[2] == 9],
    "total, as two": lambda x: [x[0] + x[1] + x[2] <= 9, x[0] + x[1] + x[2] >= 9],
    "equal pair": lambda x: [x[0] == x[1]],
    "fixed entry": lambda x: [x[2] == 1],
    "both": lambda x: [x[0] == x[1], x[2] == 5],
}


class World:
    """Sales are linear in three spends. Every constraint's vertices are whole numbers."""

    def __init__(self, context, rng):
        self.rng, self.context = rng, context
        self.slopes = rng.permutation([1.0, 2.5, 4.0]) * rng.choice([-1, 1], 3)
        self.wanted = {"none": None, "number": 0.5, "category": "south", "flag": True}[context]

    def contexts(self, rows):
        values = {"number": np.linspace(-1, 1, 9), "category": SHOPS, "flag": [False, True]}
        return {"c": self.rng.choice(values[self.context], rows)} if self.wanted else None

    def mean(self, x, context=None):
        values = np.array(self.wanted or 0) if context is None else context["c"]
        return (
            40 + x @ self.slopes + 5 * (values == "south" if self.context == "category" else values)
        )

    def sales(self, x, context=None):
        return self.mean(x, context) + self.rng.normal(0, NOISE, len(x))

    def log(self, rows):
        x, context = self.rng.integers(0, TOP + 1, (rows, 3)).astype(float), self.contexts(rows)
        return x, self.sales(x, context), context

    def best(self, constraint):
        grid = np.array(list(product(range(TOP + 1), repeat=3)), float)
        allowed = np.all([np.ones(len(grid), bool), *CONSTRAINTS[constraint](grid.T)], axis=0)
        return self.mean(grid[allowed]).max()


def source_of(kind, world):
    if kind == "log":
        x, sales, context = world.log(ROWS)
        return als.Data(x, sales, context=context)
    if kind == "stream":
        return als.Stream(lambda n, rng: world.log(n)[:2])
    if kind == "simulator":
        return lambda x, rng: world.mean(x) + rng.normal(0, NOISE)
    return als.Live()


def run_live(run, kind, world, x, sales):
    while not run.done:
        context = world.contexts(25)
        batch = run.ask(25, context=context)
        applied = batch[x]
        if kind == "live, applied otherwise":
            applied = (applied + world.rng.integers(-1, 2, applied.shape)).clip(0, TOP)
        values = world.sales(applied, context)
        if kind == "live, with gaps":
            values = np.ma.masked_array(values, world.rng.random(len(values)) < 0.2)
        run.tell(batch, {sales: values}, decisions={x: applied})


def case(number):
    """Every source meets every constraint once, with a kind and a context that are drawn."""
    rng = np.random.default_rng([19, number])
    source, constraint = list(product(SOURCES, CONSTRAINTS))[number % 49]
    context = "none" if source in ("simulator", "stream") else rng.choice(CONTEXTS)
    marks = [] if number % 12 == 2 else [pytest.mark.slow]
    return pytest.param(
        source, constraint, str(rng.choice(KINDS)), str(context), number, marks=marks
    )


@pytest.mark.parametrize(
    ("source", "constraint", "kind", "context", "seed"), [*map(case, range(49))]
)
def test_a_linear_model_gets_its_exact_optimum(source, constraint, kind, context, seed):
    world = World(context, np.random.default_rng(seed))
    x = cp.Variable(3, name="x", bounds=[0, TOP], integer=kind == "whole")
    constraints = CONSTRAINTS[constraint](x)
    if kind == "mixed":
        constraints.append(cp.FiniteSet(x[1], list(range(TOP + 1))))
    sales = als.Uncertain(depends_on=x, source=source_of(source, world), name="sales")
    problem = als.Problem(cp.Maximize(als.E(sales)), constraints)
    options = {"seed": seed, "context": {"c": world.wanted} if world.wanted else None}
    if source in ("log", "simulator", "stream"):
        problem.solve(None if source == "log" else ROWS, **options)
    else:
        run = problem.start(budget=0 if source == "added" else ROWS, **options)
        if source == "added":
            spends, values, contexts = world.log(ROWS)
            run.add(als.Data(spends, values, context=contexts))
        run_live(run, source, world, x, sales)
        run.finish()

    truth, best = world.mean(x.value), world.best(constraint)
    assert all(np.max(one.violation()) < 1e-5 for one in CONSTRAINTS[constraint](x))
    # A log keeps the answer a little inside the corners. A wrong vertex loses 3 or more.
    assert truth > best - 1
    low, high = problem.result.interval
    assert high - low < 2 and abs(problem.value - truth) < 1.5 * (high - low)
