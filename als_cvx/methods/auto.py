"""The default method, which needs no setting: how it divides the budget among its descents."""

from dataclasses import dataclass

import numpy as np

from als_cvx.methods.descent import Descent
from als_cvx.methods.race import Race, smallest_batch
from als_cvx.methods.setting import Iterate, Method, NoStep, Search, Setting

REFINING_ROUNDS, GROWTH = 14, 1.2  # later draws are better placed, so batches grow
DATA_ROUNDS, EARLIER_ROUNDS = 30, 4  # with no new draws: at most on a log, and on earlier data


@dataclass(frozen=True)
class Auto(Method):
    """ALS that takes its proximal weights, radius, degree, scenarios and restarts from the data."""

    @property
    def varying(self) -> bool:
        return True

    def budgets(self, setting: Setting) -> tuple[int, int | None]:
        starts = setting.starts or 1
        batches = 1 if starts == 1 else 2 * starts + 1  # each trial takes a step and is judged
        return (setting.dimension + 2) * batches * setting.drawing, None

    def search(self, setting: Setting) -> Search:
        race = Race(setting)
        for _ in range(EARLIER_ROUNDS * _has_earlier_draws(setting)):
            if step := (yield from race.best.round(0)):
                yield Iterate(step.decision, step.value, step.decision, step.missed)
        yield from race.run()
        descent = race.best
        if setting.drawing:
            batches = _growing_batches(setting.budget - race.spent, smallest_batch(setting))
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
            moved = (np.abs(descent.decision - before) > 2e-3 * descent.unit).any()
            settled = not (setting.drawing or moved)
        return "budget_spent" if setting.drawing else "converged"


def _has_earlier_draws(setting: Setting) -> bool:
    """Whether there are already draws that show slopes, to move on before paying for more."""
    return setting.drawing and all(
        len(feed.draws) >= smallest_batch(setting) and np.ptp(feed.draws.points, axis=0).all()
        for feed in setting.feeds
    )


def _growing_batches(rows: int, smallest: int) -> list[int]:
    """Batch sizes that add up to `rows`, none below `smallest` if there are that many."""
    count = int(np.clip(rows // smallest, 1, REFINING_ROUNDS))
    shares = np.cumsum(GROWTH ** np.arange(count))
    floor = min(smallest, rows)
    extra = np.diff(np.round((rows - count * floor) * shares / shares[-1]), prepend=0)
    return [floor + int(more) for more in extra]


def _check_runaway(descent: Descent, final: bool) -> None:
    """A decision with no bound that keeps gathering speed, far out, is taken to have no optimum."""
    distance = np.abs(descent.decision - descent.start) / descent.unit
    running = ~descent.bounded & (descent.speeding_rounds >= 8)
    if (running & (distance > (1e3 if final else 1e10))).any():
        raise NoStep("unbounded")
