"""A simulator that fails now and then, and one that mostly does."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import als_cvx as als
from als_cvx.decisions.failure_map import FailureMap
from als_cvx.task.dataset import Dataset, Draws
from tests.shop import BEST_PRICE, SHORT, Shop, market, seller


class Flaky:
    """Fails, by `fault`, where `fails(price, rng)` says so."""

    def __init__(self, fails, fault=None):
        self.fails, self.fault, self.calls, self.failures = fails, fault, 0, 0

    def __call__(self, price, rng):
        self.calls += 1
        if not self.fails(price, rng):
            return market(price, rng)
        self.failures += 1
        if self.fault is None:
            raise FloatingPointError("diverged")
        return self.fault


def sometimes(price, rng):
    return rng.random() < 0.08


def skipping(function, **options):
    return als.Simulator(function, on_failure="skip", **options)


@pytest.mark.parametrize("fault", [None, np.nan, -np.inf])
@pytest.mark.slow
def test_the_error_names_the_way_to_skip_and_that_way_works(fault):
    with pytest.raises(als.SourceError, match='on_failure="skip"'):
        seller(Flaky(sometimes, fault))[0].solve(150, seed=0)
    problem, price = seller(skipping(simulator := Flaky(sometimes, fault)))
    problem.solve(150, seed=0)
    assert price.value == pytest.approx(BEST_PRICE, abs=0.4)
    assert simulator.calls == problem.result.draws == 150
    assert len(problem.run.observations("demand")["demand"]) == 150 - simulator.failures
    assert problem.result.notes[0].startswith(f"{simulator.failures} of 150 draws of demand failed")
    assert "no sign that failing depends" in problem.result.notes[0]


def test_failures_that_depend_on_the_decision_are_named():
    problem, price = seller(skipping(Flaky(lambda price, rng: price < 2.5)))
    problem.solve(150, seed=0)
    assert price.value == pytest.approx(BEST_PRICE, abs=0.4)
    assert "Failing depends on the decision: it happened at price from" in problem.result.notes[0]
    assert "in 0% of the draws nearest the answer" in problem.result.notes[0]


def test_a_vectorised_call_loses_only_the_rows_that_are_not_finite():
    def patchy(prices, rng):
        return np.where(rng.random(len(prices)) < 0.2, np.nan, market(prices, rng))

    problem, price = seller(skipping(patchy, vectorized=True, common_random_numbers=True))
    problem.solve(200, seed=0)
    assert price.value == pytest.approx(BEST_PRICE, abs=0.4)
    assert 130 <= len(problem.run.observations("demand")["demand"]) <= 185


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_a_run_stops_early_if_most_draws_fail_and_goes_on_once_mended(vectorized):
    simulator = Flaky(lambda price, rng: True)
    problem, price = seller(skipping(simulator, vectorized=vectorized))
    with pytest.raises(als.SourceError, match=r"Most draws of demand fail.*diverged") as caught:
        problem.solve(300, seed=0)
    assert simulator.calls <= 5 and isinstance(caught.value.__cause__, FloatingPointError)
    simulator.fails = lambda price, rng: False
    problem.run.solve()
    assert problem.result.draws == 300 and price.value == pytest.approx(BEST_PRICE, abs=0.4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [None, SHORT], ids=["auto", "classic"])
@pytest.mark.slow
def test_a_skipped_draw_is_saved_and_never_paid_for_twice(method, tmp_path):
    options = {"seed": 0, "method": method, "checkpoint": tmp_path / "flaky.run"}
    whole = Shop(skipping(Flaky(sometimes))).solve(120, seed=0, method=method).answer
    source = skipping(simulator := Flaky(sometimes))
    Shop(source).solve(120, callback=lambda entry: entry["draws"] > 50, **options)
    assert simulator.failures and Shop(source).solve(120, **options).answer == whole
    assert simulator.calls == whole[3]


def test_evaluate_skips_too_and_says_so():
    problem, price = seller(skipping(Flaky(sometimes)))
    price.value = 8
    with pytest.warns(UserWarning, match=r"Skipped \d+ of 400 draws"):
        assert problem.evaluate(400, seed=0).value == pytest.approx(48, abs=2.5)


def test_a_wrong_shape_or_option_is_a_mistake_and_not_a_failure():
    with pytest.raises(als.SourceError, match="shape"):
        seller(skipping(lambda price, rng: [1, 2]))[0].solve(50)
    with pytest.raises(als.OptionError, match="Did you mean 'skip'"):
        als.Simulator(market, on_failure="skipp")


@pytest.mark.parametrize("nothing", [None, {"demand": None}])
def test_a_call_that_returns_none_has_failed(nothing):
    def patchy(price, rng):
        return nothing if sometimes(price, rng) else market(price, rng)

    with pytest.raises(als.SourceError, match=r'gave None.*on_failure="skip"'):
        seller(patchy)[0].solve(seed=0, method=SHORT)
    answers = []
    for simulator in (patchy, Flaky(sometimes)):
        problem, price = seller(skipping(simulator))
        problem.solve(seed=0, method=SHORT)
        answers.append((float(price.value), problem.result.notes))
    assert answers[0] == answers[1] and "failed and were skipped" in str(answers[0][1])


def too_dear(price, rng):
    return price > 9


@pytest.mark.parametrize(("highest", "seed"), [(12, 0), (30, 1), (100, 2)])
@pytest.mark.slow
def test_auto_learns_where_draws_fail(highest, seed):
    simulator = Flaky(too_dear, np.nan)
    problem, price = seller(skipping(simulator), bounds=[0, highest])
    problem.solve(200, seed=seed)
    assert price.value == pytest.approx(BEST_PRICE, abs=0.6)
    assert simulator.failures < 70  # the first 30 draws lie all over the bounds


@pytest.mark.slow
def test_the_answer_stays_where_draws_work_and_that_survives_resuming(tmp_path):
    def solved(**options):
        shop = Shop(skipping(Flaky(lambda price, rng: price > 6)), highest=12)
        return shop.solve(120, seed=0, **options).answer

    solved(checkpoint=tmp_path / "edge.run", callback=lambda entry: entry["draws"] > 40)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole = solved(checkpoint=tmp_path / "edge.run")
    assert whole == solved() and 5.8 < whole[0][0] <= 6


def test_failures_that_are_unrelated_to_the_decision_give_no_map():
    rng, inputs, mapped = np.random.default_rng(0), np.arange(3), 0
    for _ in range(40):
        points, failed = rng.random((200, 3)), rng.random(200) < 0.05
        dataset = Dataset("adaptive", inputs, inputs, np.ones((1, 3), bool))
        rows = np.flatnonzero(~failed)
        dataset.add(Draws(points[rows], points[rows, :1], rows, rows))
        dataset.failures += list(points[failed])
        task = SimpleNamespace(datasets=[dataset], start=points[0])
        mapped += (FailureMap(task).success(points) < 1).any()
    assert mapped <= 2


def test_a_run_stops_in_its_first_batch_if_most_draws_fail_everywhere():
    simulator = Flaky(lambda price, rng: rng.random() < 0.8)
    with pytest.raises(als.SourceError, match="Most draws of demand fail"):
        seller(skipping(simulator))[0].solve(2000, seed=0)
    assert simulator.calls < 100
