"""Auto's rules one at a time, on responses whose answer is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from als_cvx.estimators.local_model import LocalModel
from als_cvx.estimators.surface import Surface
from als_cvx.methods.race import RACE_SHARE, Merit, _plan
from als_cvx.methods.radius import radius_in_range
from als_cvx.methods.setting import Step
from als_cvx.methods.stepper import Stepper

BOX = np.array([[-10.0], [10.0]])


@pytest.mark.parametrize("bends", ["mean", "spread"])
def test_only_a_straight_response_gets_a_wide_window(bends):
    rng = np.random.default_rng(0)
    x, y = (points := rng.uniform(-1, 1, (400, 2))).T
    curve = 2 * y**2
    response = rng.normal(x + curve, 0.3) if bends == "mean" else rng.normal(x, 0.1 * np.exp(curve))
    surface = Surface(points, response[:, None], np.ones(400), np.zeros(0, np.intp))
    radius = np.array([3.0, 4.0])
    for _ in range(5):
        radius = radius_in_range(surface, radius, np.full(2, 1.25), span=np.full(2, 10.0))
    assert radius == pytest.approx([5, 2.5])


@pytest.mark.parametrize("dimension", [1, 10])
def test_a_larger_budget_buys_both_more_trials_and_longer_ones(dimension):
    plans = []
    for budget in (20_000, 200_000):
        setting = SimpleNamespace(budget=budget, dimension=dimension, starts=None, drawing=True)
        trials, rounds, rows = _plan(setting)
        assert trials * (rounds + 1) * rows <= RACE_SHARE * budget
        plans.append(np.array([trials, rows]))
    assert (plans[1] > 2 * plans[0]).all()


@pytest.mark.parametrize(
    ("trial", "leader", "wins"),
    [
        (Merit(False, -2.1, 1.2), Merit(False, -2, 1), True),
        (Merit(False, -15, 10), Merit(False, -2, 1), False),
        (Merit(False, -25, 10), Merit(False, -2, 1), True),
        (Merit(False, -1, 1), Merit(False, 0, 0), True),  # a plateau has no noise to compare with
        (Merit(False, 5, 10), Merit(True, -2, 1), True),
    ],
)
def test_a_far_noisier_trial_has_to_win_beyond_its_noise(trial, leader, wins):
    assert trial.beats(leader) == wins


def stepper_on_a_parabola(alpha, pull=0.0):
    """The outcome is x², which a step sees as a line. The cost is the outcome, with a solver."""

    def local_model(x, *_):
        return LocalModel(x[None] ** 2, np.ones(1), np.zeros((1, 1)), 2 * x[None], np.zeros((1, 1)))

    def step(x, local, alpha, box):
        return Step(np.clip(x - (local.mean_slope[0] - pull) / alpha, *box), 0.0, False)

    cost = SimpleNamespace(
        cheap=False,
        constrained=False,
        rows_per_scenario=1,
        thinnest_tail=1,
        step=step,
        merit=lambda x, local: float(local.outcomes[0, 0]),
    )
    learners = SimpleNamespace(local_model=local_model)
    return Stepper(SimpleNamespace(cost=cost), learners, np.array([alpha]), np.array([1e-9]))


@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.9])
def test_a_step_that_overshoots_the_fit_is_shortened(alpha):
    """Any α below 1 takes x to a point farther from the minimum than it was."""
    assert abs(stepper_on_a_parabola(alpha).descend(np.ones(1), [], BOX, None).decision[0]) < 1


def test_a_step_may_go_uphill_where_the_subproblem_knew_it_would():
    """As when a constraint binds. Here a tilt moves the resting point from 0 to 3."""
    stepper = stepper_on_a_parabola(2.0, pull=6.0)
    assert stepper.descend(np.ones(1), [], BOX, None).decision == pytest.approx(3)
    assert stepper.alpha < 4
