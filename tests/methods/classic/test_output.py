"""Schedules, and the rules for which iterate to return."""

import numpy as np
import pytest

import als_cvx as als
from als_cvx.methods.classic.output import Output, sampling_weights
from als_cvx.methods.classic.schedules import count_at


def series(schedule, length):
    return np.array([schedule(t) for t in range(length)])


def test_power_counts_from_zero_and_rounds_counts_up():
    assert series(als.Power(3, 0.5), 4) == pytest.approx([3, 3 * 2**0.5, 3 * 3**0.5, 6])
    assert [count_at("m", als.Power(3, 0.5), t) for t in range(4)] == [3, 5, 6, 6]
    assert count_at("m", als.Power(0.1, 1), 29) == 3  # 0.1 * 30 is just above 3 in floating point


@pytest.mark.parametrize(("start", "exponent"), [(0, 1), (-1, 1), ("2", 1), (1, np.nan), (1, None)])
def test_power_refuses_what_is_no_schedule(start, exponent):
    with pytest.raises(als.ALSError, match="Power's"):
        als.Power(start, exponent)


def test_a_constant_rho_gives_corollary_1s_probabilities():
    weights = sampling_weights(series(als.Power(5, 0.5), 9), np.full(10, 2.0), tau=1)
    assert weights / weights[0] == pytest.approx(np.arange(1, 10) ** -0.5)


def test_a_growing_rho_gives_equation_15_and_nothing_before_t_bar():
    alpha, rho, tau = als.Power(20, 0.5), als.Power(2, 0.5), 1.5
    P = [rho(t + 1) * (rho(t) - tau) / alpha(t) - (rho(t + 1) - rho(t)) for t in range(30)]
    t_bar = min(t for t in range(30) if min(P[t:]) > 0)
    weights = sampling_weights(series(alpha, 30), series(rho, 31), tau)
    assert t_bar > 1
    assert weights == pytest.approx([0] * t_bar + P[t_bar:])


def test_t_bar_follows_the_last_failure_of_condition_14():
    weights = sampling_weights(np.full(4, 50.0), np.array([2.0, 2, 9, 9, 9]), tau=1)
    assert (weights > 0).tolist() == [False, False, True, True]


def test_sampling_picks_each_iterate_in_proportion_to_its_weight():
    weights, rng, picks = np.array([0, 0, 4, 1, 3, 2]), np.random.default_rng(0), []
    for _ in range(4000):
        output = Output("sampled", np.zeros(1), rng)
        for t, weight in enumerate(weights):
            chosen = output.after_step(np.array([t]), np.array([t + 1]), weight)
        picks.append(chosen[0])
    shares = np.bincount(picks) / len(picks)
    assert not shares[:2].any()
    assert shares == pytest.approx(weights / weights.sum(), abs=0.035)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 1}, "rho > tau.*iteration 0"),
        ({"rho": 9.5}, r"alpha >= rho \+ tau.*iteration 0"),
        ({"rho": als.Power(2, 1)}, r"alpha >= rho \+ tau.*iteration 4"),
        ({"alpha": 1000, "rho": als.Power(2, 0.5)}, "still fails at the last, 19"),
        ({"rho": None}, "both tau and rho"),
        ({"tau": -1}, "tau must be"),
    ],
)
def test_schedules_outside_theorem_2_are_refused(settings, message):
    usual = {"alpha": 10, "scenarios": 1, "iterations": 20, "output": "sampled", "tau": 1, "rho": 2}
    with pytest.raises(als.ALSError, match=message):
        als.Classic(**usual | settings)


def test_alpha_may_equal_rho_plus_tau():
    assert sampling_weights(np.array([0.3]), np.array([0.2, 0.2]), 0.1) == pytest.approx(0.02 / 0.3)
