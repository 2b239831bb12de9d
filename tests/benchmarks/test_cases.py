"""Each case's truth, its simulator and its cvxpy model describe the same problem."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import als_cvx as als
from models.benchmarks.cases import CASES, HELD_OUT, Model
from models.benchmarks.cases.standard import Spam
from models.benchmarks.study import TUNING_SEEDS

SPAMBASE = Path(os.environ.get("SPAMBASE", Path(__file__).parents[3] / "shared/data/spambase.data"))
every_case = pytest.mark.parametrize("name", CASES)


def make(name):
    if name != "spam":
        return CASES[name]()
    rng = np.random.default_rng(0)
    return Spam(rows=np.c_[rng.exponential(size=(200, 7)), rng.integers(2, size=200)])


@every_case
def test_the_true_objective_is_the_mean_sampled_cost(name):
    case, rng = make(name), np.random.default_rng(0)
    count = 4000 if name == "facility" else 40000
    fixed = len(getattr(case, "fixed_noise", ())) or np.inf  # the truth's own sampling error
    for u in rng.uniform(0.05, 0.6, (4, len(case.lower))):
        X = np.tile(case.from_unit(u), (count, 1))
        costs = case.cost(X, case.simulate(X, rng))
        error = costs.std() * np.sqrt(1 / count + 1 / fixed)
        assert costs.mean() == pytest.approx(case.true(X[0]), abs=5 * error + 1e-9)


@every_case
def test_the_cvxpy_model_gives_the_numpy_cost(name, monkeypatch):
    case, seen = make(name), []
    simulate = case.simulate

    def recorded(X, rng):
        seen.append(simulate(X, rng))
        return seen[-1]

    monkeypatch.setattr(case, "simulate", recorded)
    model = Model(case)
    for u in np.random.default_rng(1).uniform(0.05, 0.6, (2, len(case.lower))):
        seen.clear()
        model.place(x := case.from_unit(u))
        value = model.problem.evaluate(30, seed=0).value
        costs = case.cost(np.tile(x, (30, 1)), np.concatenate(seen))
        assert value == pytest.approx(costs.mean(), rel=1e-5)


@pytest.mark.parametrize("name", [name for name in CASES if name != "spam"])
@pytest.mark.slow
def test_nothing_found_from_other_starts_beats_the_best(name):
    case = make(name)
    slow = case.stored_best is not None
    points = np.random.default_rng(2).random((1 if slow else 6, len(case.lower)))
    search = case.true if slow else case.descend
    assert min(search(case.from_unit(u)) for u in points) >= case.best - 1e-8 * abs(case.best)
    for seed in range(10):
        x0 = case.check(case.start(seed)[None])[0]
        assert case.true(x0) > case.best + 0.01 * abs(case.best)


@pytest.mark.parametrize("name", HELD_OUT)
@pytest.mark.slow
def test_held_out_starts_are_poor_and_lead_down_to_the_best(name):
    case = make(name)
    excess = np.array([case.true(case.start(s)) - case.best for s in [*range(10), *TUNING_SEEDS]])
    assert excess.min() > 0.05 * abs(case.best)
    for seed in TUNING_SEEDS[:2]:
        assert case.descend(case.start(seed)) == pytest.approx(case.best, abs=1e-7 * excess.min())


def test_commuters_reach_their_equilibrium():
    case, rng = make("tolls"), np.random.default_rng(0)
    toll = rng.uniform(-5, 15, (500, 4)).clip(case.lower, case.upper)
    share, delay = case.commute(toll, rng.uniform(-8, 8, 500), rng.random(500) < 0.5)
    minutes = case.clear_minutes * (1 + delay)
    minutes[:, :4] += case.minutes_per_dollar * toll
    assert share == pytest.approx(special.softmax(-minutes / case.indifference, axis=1), abs=1e-12)


@pytest.mark.slow
def test_the_stored_best_values_are_local_minima():
    facility, network = make("facility"), make("network")
    assert facility.descend(facility.start(23)) == pytest.approx(facility.best, abs=1e-5)
    assert network.find_best() == pytest.approx(network.best, abs=1e-5)


@pytest.mark.skipif(not SPAMBASE.exists(), reason="needs spambase.data")
def test_the_stored_best_of_spam(monkeypatch):
    monkeypatch.setenv("SPAMBASE", str(SPAMBASE))
    case = CASES["spam"]()
    assert case.descend(case.start(0)) == pytest.approx(case.best, abs=1e-6)


def test_channels_has_its_known_optimum():
    case = make("channels")
    assert case.gap(np.array([10, 5, 0, 10, 6, 0]), case.start(0)) == pytest.approx(0, abs=1e-9)


def test_other_units_give_the_same_gap():
    plain, cents = make("pricing"), make("pricing_cents")
    gaps = [case.gap(case.start(1), case.start(0)) for case in (plain, cents)]
    assert gaps[0] == pytest.approx(gaps[1])


@pytest.mark.parametrize(("name", "x"), [("tickets", [80.1]), ("portfolio", [0.3] * 5)])
def test_an_infeasible_draw_is_caught(name, x):
    with pytest.raises(AssertionError, match=r"outside its bounds|do not add up"):
        Model(make(name)).draw(np.array([x]), np.random.default_rng(0))


def test_solve_passes_on_its_options_and_keeps_to_the_budget():
    case = make("linear_pricing")
    model = Model(case, common=True)
    method = als.Classic(alpha=10, scenarios=5, samples=25, estimator=als.LocalLinear(2.0))
    x = model.solve(3, budget=600, method=method)
    assert 500 < model.draws == model.problem.result.draws <= 600
    assert case.gap(x, case.start(3)) < 0.3
