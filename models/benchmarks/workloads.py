"""What the speed benchmark measures. Each public function is meant for a process of its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import cvxpy as cp
import numpy as np

import als_cvx as als
from models import pricing
from models.benchmarks.cases import Model
from models.benchmarks.cases.base import Array
from models.benchmarks.cases.standard import Facility, Pricing

ALPHA, BANDWIDTH = 10.0, 1.0
SLACK_PRICE = 3.0  # above any dual of the facility recourse problem
NAP = 0.02  # seconds
Noise = Literal["constant", "varying"]


@dataclass(frozen=True)
class Usage:
    seconds: float  # of CPU
    peak: float  # GB resident, with the interpreter and its imports
    growth: float  # how far the work raised that peak


def _peak() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def usage(work: Callable[[], Any]) -> Usage:
    before, began = _peak(), time.process_time()
    work()
    return Usage(time.process_time() - began, _peak(), _peak() - before)


def _run_classic(
    case: Facility, scenarios: int, iterations: int, noise: Noise = "constant", **options: Any
) -> als.Problem:
    method = als.Classic(
        alpha=ALPHA,
        scenarios=scenarios,
        samples=5 * len(case.lower),
        iterations=iterations,
        estimator=als.LocalLinear(BANDWIDTH),
        noise=noise,
    )
    model = Model(case)
    model.place(case.start(0))
    model.problem.solve(seed=0, method=method, **options)
    return model.problem


def facility(sites: int, facilities: int, scenarios: int, iterations: int, noise: Noise) -> Usage:
    """A whole `Classic` solve, with its compilation and its interval."""
    _run_classic(Facility(2, 1), 2, 1)  # loads what is imported on first use
    return usage(lambda: _run_classic(Facility(sites, facilities), scenarios, iterations, noise))


def report(iterations: int) -> tuple[float, float]:
    """CPU seconds of a `Classic` solve with its interval, and of then printing its result."""
    _run_classic(Facility(2, 1), 2, 1)
    began = time.process_time()
    problem = _run_classic(Facility(10, 5), 5, iterations)
    return time.process_time() - began, usage(lambda: str(problem.result)).seconds


def rebuilt(case: Facility, x: Array, demands: Array, slope: Array, stacked: bool) -> cp.Problem:
    """The facility subproblem in plain cvxpy: a block a scenario, or all in one matrix."""
    step, cost = cp.Variable(len(x)), 0
    limits = [case.lower <= x + step, x + step <= case.upper]
    loads = np.tile(np.eye(case.shape[1]), (case.shape[0], 1))
    for block in [demands] if stacked else demands[:, None]:
        served, slack = (cp.Variable(block.shape, nonneg=True) for _ in range(2))
        demand = block + cp.outer(np.ones(len(block)), slope @ step) + slack
        limits += [served <= demand, served @ loads <= np.tile(case.capacity, (len(block), 1))]
        cost += cp.sum(0.5 * demand - 1.5 * served + SLACK_PRICE * slack) / len(demands)
    return cp.Problem(cp.Minimize(cost + ALPHA / 2 * cp.sum_squares(step)), limits)


def _rebuilding_seconds(case: Facility, x: Array, scenarios: int, stacked: bool) -> float:
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-BANDWIDTH, BANDWIDTH, (5 * len(x), len(x)))
    around = case.simulate(x + offsets, rng).reshape(len(offsets), -1)
    slope = np.linalg.lstsq(np.c_[offsets, np.ones(len(offsets))], around)[0][:-1].T
    demands = case.simulate(np.tile(x, (scenarios, 1)), rng).reshape(scenarios, -1)
    began = time.process_time()
    rebuilt(case, x, demands, slope, stacked).solve(solver=cp.CLARABEL)
    return time.process_time() - began


def iteration(count: int) -> dict[str, float]:
    """Mean CPU seconds of a `Classic` iteration, and of rebuilding its subproblem instead."""
    case, scenarios, marks = Facility(10, 5), 5, []
    path: list[Array] = []

    def mark(entry: dict[str, Any]) -> None:
        marks.append(time.process_time())
        path.append(entry["places"])

    _run_classic(case, scenarios, count + 1, callback=mark)
    seconds = {"cached": np.diff(marks).mean()}  # leaves out the first iteration, which compiles
    for name in ("by scenario", "stacked"):
        times = [_rebuilding_seconds(case, x, scenarios, name == "stacked") for x in path]
        seconds[name] = np.mean(times[1:])
    return seconds


def auto(budget: int) -> Usage:
    """`Auto` on pricing."""
    Pricing().solve(0, budget=100)
    return usage(lambda: Pricing().solve(0, budget=budget))


def many_prices(count: int, budget: int | None) -> Usage:
    """`Auto` on goods whose demands each fall with their own price."""
    prices, base = cp.Variable(count, bounds=[0, 10]), np.linspace(12, 24, count)
    source = als.Simulator(lambda prices, rng: rng.normal(base - 1.5 * prices, 2), vectorized=True)
    demand = als.Uncertain(count, depends_on=prices, source=source)
    problem = als.Problem(cp.Maximize(als.E((prices - 2) @ demand)))
    return usage(lambda: problem.solve(budget, seed=0))


def _market(price: float, rng: np.random.Generator) -> float:
    return max(20 - 1.5 * price + 2 * rng.standard_normal(), 0)


def _slow_market(price: float, rng: np.random.Generator) -> float:
    time.sleep(NAP)
    return _market(price, rng)


def _shop(source: Callable[..., float]) -> als.Problem:
    """The README's model."""
    price, stock = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 30])
    demand = als.Uncertain(depends_on=price, source=source, nonneg=True)
    return als.Problem(cp.Minimize(2 * stock + als.E(5 * cp.pos(demand - stock) - price * demand)))


def first_solve(budget: int | None) -> Usage:
    """The README's model, as the first thing that a process solves."""
    return usage(lambda: _shop(_market).solve(budget, seed=0))


def _log(rows: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    prices = rng.uniform(0, pricing.MOST_PRICE, (rows, 2))
    return prices, pricing.market(prices, rng)


def write_log(rows: int, path: Path) -> None:
    np.savetxt(path, np.hstack(_log(rows)), "%.4f", ",", header="p1,p2,d1,d2", comments="")


def log_from_arrays(rows: int) -> Usage:
    """Pricing from a log of two prices and two demands."""
    log = _log(rows)
    return usage(lambda: pricing.build(als.Data(*log))[0].solve(seed=0))


def log_from_file(path: Path) -> Usage:
    def read_and_solve() -> None:
        log = als.Data.read(path, decisions=["p1", "p2"], outcomes=["d1", "d2"])
        pricing.build(log)[0].solve(seed=0)

    return usage(read_and_solve)


def _meet(barrier: Any) -> None:
    barrier.wait()


def slow_solve(budget: int, workers: int, processes: bool) -> float:
    """Wall seconds of the README's model on a simulator that sleeps, once the workers are up."""
    kind: Callable[..., Executor] = ProcessPoolExecutor if processes else ThreadPoolExecutor
    with kind(workers, initializer=_meet, initargs=(multiprocessing.Barrier(workers),)) as pool:
        list(pool.map(abs, range(workers)))
        began = time.perf_counter()
        _shop(_slow_market).solve(budget, seed=0, executor=pool)
        return time.perf_counter() - began
