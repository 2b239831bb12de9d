"""The default method, which needs no setting: how it divides the budget among its descents."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from als_cvx.arrays import Array
from als_cvx.methods.descent import Descent
from als_cvx.methods.feed import Draws
from als_cvx.methods.setting import Iterate, Method, NoStep, Request, Search, Setting

TRIAL_ROUNDS, TRIAL_SHARE = 10, 0.06  # one trial descent, and its share of the budget
EXPLORING_SHARE = 0.55  # all trials together
REFINING_ROUNDS, GROWTH = 14, 1.2  # later draws are better placed, so batches grow
DATA_ROUNDS = 30


@dataclass(frozen=True)
class Auto(Method):
    """ALS that takes its proximal weights, radius, degree, scenarios and restarts from the data."""

    @property
    def varying(self) -> bool:
        return True

    def budgets(self, setting: Setting) -> tuple[int, int | None]:
        return (setting.dimension + 2) * (setting.starts or 1) * setting.drawing, None

    def search(self, setting: Setting) -> Search:
        descent, spent = yield from _explore(setting)
        if setting.drawing:
            batches = _growing_batches(setting.budget - spent, _smallest_batch(setting))
        else:
            batches = [0] * DATA_ROUNDS
        settled = False
        for index, rows in enumerate(batches):
            before, final = descent.decision, settled or index == len(batches) - 1
            if step := (yield from descent.round(rows, final)):
                yield Iterate(step.decision, step.value, step.decision, step.missed)
            _check_runaway(descent, final)
            if settled:
                return "converged"
            settled = (
                not setting.drawing
                and (np.abs(descent.decision - before) < 2e-3 * descent.unit).all()
            )
        return "budget_spent" if setting.drawing else "converged"


def _smallest_batch(setting: Setting) -> int:
    return max(2 * setting.dimension + 2, 6)


def _explore(setting: Setting) -> Generator[Request | Iterate, list[Draws], tuple[Descent, int]]:
    """Short descents from several starts. Returns the best, and the rows spent.

    Left to itself, it stops once a new start ends where the best one did: then either there
    is one basin, or the noise is too great to tell basins apart.
    """
    best = Descent(setting, setting.start)
    allowed = int(EXPLORING_SHARE * setting.budget)
    rows = max(_smallest_batch(setting), int(TRIAL_SHARE * setting.budget / TRIAL_ROUNDS))
    rounds, trials = TRIAL_ROUNDS, setting.starts or allowed // (rows * TRIAL_ROUNDS)
    if trials <= 1 or (setting.starts is None and (trials < 3 or not setting.dimension)):
        return best, 0
    if not setting.drawing:
        rows = 0
    elif trials * rounds * rows > allowed:
        rounds = int(np.clip(allowed // (trials * _smallest_batch(setting)), 1, rounds))
        rows = max(allowed // (trials * rounds), setting.dimension + 2)

    tried: list[Descent] = []
    best_merit = (True, np.inf)
    while len(tried) < trials:
        descent = Descent(setting, _far_start(setting, best, tried), best.extent()) if tried else best
        tried.append(descent)
        for _ in range(rounds):
            if step := (yield from descent.round(rows)):
                yield Iterate(step.decision, step.value, best.decision, step.missed)
        merit = descent.merit()
        repeated = descent is not best and best.covers(descent.decision)
        if merit < best_merit:
            best, best_merit = descent, merit
        if repeated and setting.starts is None:
            break
    return best, len(tried) * rounds * rows


def _far_start(setting: Setting, last: Descent, tried: list[Descent]) -> Array:
    """Of a few random points, the one farthest from where the descents began and ended."""
    space = setting.space
    inputs = np.concatenate([feed.arguments for feed in setting.feeds])
    reach = last.extent()
    low = np.where(last.bounded, space.lower, np.maximum(space.lower, last.decision - reach))
    high = np.where(last.bounded, space.upper, np.minimum(space.upper, last.decision + reach))
    points = np.tile(last.decision, (4, 1))
    points[:, inputs] = setting.rng.uniform(low[inputs], high[inputs], (4, len(inputs)))
    visited = np.array([point for descent in tried for point in (descent.start, descent.decision)])
    gaps = np.linalg.norm(((points[:, None] - visited) / reach)[..., inputs], axis=2)
    return space.project(points[[gaps.min(axis=1).argmax()]], inputs)[0]


def _growing_batches(rows: int, smallest: int) -> list[int]:
    """Batch sizes that add up to `rows`, none below `smallest` if there are that many."""
    count = int(np.clip(rows // smallest, 1, REFINING_ROUNDS))
    shares = np.cumsum(GROWTH ** np.arange(count))
    floor = min(smallest, rows)
    extra = np.diff(np.round((rows - count * floor) * shares / shares[-1]), prepend=0)
    return [floor + int(more) for more in extra]


def _check_runaway(descent: Descent, final: bool) -> None:
    """A decision with no bound that has outrun every window, by far, is taken to have no optimum."""
    distance = np.abs(descent.decision - descent.start) / descent.unit
    running = ~descent.bounded & (descent.pressed_rounds >= 8)
    if (running & (distance > (1e3 if final else 1e10))).any():
        raise NoStep("unbounded")
