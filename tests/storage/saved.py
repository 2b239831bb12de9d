"""Saved runs to test on, and a look inside their files."""

from pathlib import Path

import cvxpy as cp
import numpy as np

import als_cvx as als
from als_cvx.storage import archive, frames
from tests.shop import SHORT, market

SAMPLES = Path(__file__).parents[1] / "runs"


def saved(problem, path, batches=2, **options):
    run = problem.start(**{"seed": 0, "method": SHORT} | options)
    for _ in range(batches):
        run.tell(run.ask())
    run.save(path)
    return run


def contents(path):
    with open(path, "rb") as file:
        return frames.read(file)[0]


def draws_in(path):
    run, _ = archive.read(path)
    pending = 0 if run.pending is None else run.pending.count
    return pending + sum(record.count for record in run.records)


def rewrite(path, change):
    """Edits the head of a file that was saved once."""
    (content,) = contents(path)
    change(content["head"])
    frame = frames.encode(content)
    path.write_bytes(bytes(frames.Seal().after(frame)) + frame)


def planner(capacity=12.0, level=0.9, beta=0.8, rows=50, swapped=False, rewritten=False):
    """A model with one of everything that a saved run must recognise."""
    names = ["price", "stock"][:: -1 if swapped else 1]
    made = {name: cp.Variable(bounds=[0, 30], name=name) for name in names}
    price, stock, sold = made["price"], made["stock"], cp.Variable(nonneg=True)
    demand = als.Uncertain(depends_on=price, source=market)
    cost = als.Uncertain(source=als.Data(None, np.linspace(1, 3, rows)))
    served = als.Recourse(cp.Maximize(sold), [sold <= stock, sold <= capacity], over=sold)
    parts = [als.E(cost * stock - served), als.CVaR(-price * demand, beta)]
    objective = cp.Maximize(-parts[1] - parts[0]) if rewritten else cp.Minimize(sum(parts))
    return als.Problem(objective, [als.Probability(demand <= stock) >= level])
