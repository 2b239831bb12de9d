"""The ranges, the notes and the plots are computed when first read, and alike whenever that is."""

import copy
import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import als_cvx as als
from als_cvx.results import details
from als_cvx.subproblem.proximal import Subproblem
from tests.shop import SHORT, Shop, market, sales_log


def everything(result):
    slices = result._report.pictures().slices
    curves = [(one.objective.tolist(), one.margin.tolist()) for one in slices]
    return str(result), dict(result.ranges), result.stationarity, curves


def test_a_solve_takes_no_step_for_its_report_and_a_plot_is_made_once(monkeypatch):
    steps, step, slices, objective_slices = [], Subproblem.step, [], details.objective_slices
    monkeypatch.setattr(Subproblem, "step", lambda *a: steps.append(1) or step(*a))
    monkeypatch.setattr(
        details, "objective_slices", lambda *a: slices.append(1) or objective_slices(*a)
    )
    result = Shop().solve(seed=0, method=SHORT).result
    assert np.isfinite([result.value, *result.interval, result.improvement.value]).all()
    assert len(steps) == len(result.history)
    assert str(result) and len(steps) > len(result.history) and not slices
    for _ in range(2):
        plt.close(result.plot())
    assert len(slices) == 1


def risky_seller():
    """With a log that has context, so that one solve passes its compiled model to the next."""
    prices, sales = sales_log(120)
    heat = np.resize([0.0, 1.0], 120)
    log = als.Data(prices, sales + 6 * heat, context={"heat": heat})
    price = cp.Variable(bounds=[0, 10], name="price", value=5.0)
    cost, level = cp.Parameter(value=2), cp.Parameter(value=0.7)
    demand = als.Uncertain(depends_on=price, source=log)
    return als.Problem(cp.Minimize(als.CVaR((cost - price) * demand, level))), price, cost, level


@pytest.mark.slow
def test_later_solves_and_parameters_change_nothing_and_are_not_changed():
    reports = []
    for late in (False, True):
        problem, price, cost, level = risky_seller()
        problem.solve(seed=0, context={"heat": 0})
        result = problem.result
        if late:
            problem.solve(seed=1, context={"heat": 1})
            cost.value, level.value, price.value = 4, 0.2, 1.0
        reports.append(everything(result))
    assert reports[0] == reports[1]
    assert (cost.value, level.value, price.value) == (4, 0.2, 1)


@pytest.mark.slow
def test_a_run_that_goes_on_changes_nothing_and_is_not_changed():
    reports, answers = [], []
    for late in (False, True):
        shop = Shop()
        run = shop.problem.start(24, seed=0)
        run.tell(run.ask())
        run.finish()
        result = shop.result
        reports += [] if late else [everything(result)]
        run.solve()
        reports += [everything(result)] if late else []
        answers.append(shop.answer)
    assert reports[0] == reports[1] and answers[0] == answers[1]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_of_an_unread_result_has_it_all(copied):
    result = Shop(market).solve(seed=0, method=SHORT).result
    other = copied(result)
    assert everything(other) == everything(result) and other == result


def test_a_reading_that_is_interrupted_can_be_made_again(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    first, second = (Shop().solve(seed=0, method=SHORT).result for _ in range(2))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(details, "range_ends", interrupted)
        str(first)
    assert dict(first.ranges) == dict(second.ranges)


def test_the_band_at_the_answer_is_the_interval():
    shop = Shop(als.Data(*sales_log(60))).solve(seed=0)
    slices = shop.result._report.pictures().slices
    assert len(slices) == 2
    for one, value in zip(slices, shop.decision, strict=True):
        (here,) = np.flatnonzero(one.values == value)
        band = one.objective[here] + np.array([-1, 1]) * one.margin[here]
        assert band == pytest.approx(shop.result.interval)


def test_the_curve_keeps_the_answers_margin_in_a_constraint():
    """Or the answer alone would pay for it, and stand out as a spike."""
    rebates, capacity = cp.Variable(bounds=[0, 40]), cp.Variable(bounds=[0, 120])
    load = als.Uncertain(depends_on=rebates, source=lambda x, rng: rng.normal(100 - x, 4))
    cost = cp.square(rebates) / 20 + 2 * capacity
    problem = als.Problem(cp.Minimize(cost), [als.E(load) <= capacity])
    problem.solve(60, seed=0)
    curve = problem.result._report.pictures().slices[0]
    here = curve.values == rebates.value
    between = np.interp(rebates.value, curve.values[~here], curve.objective[~here])
    assert curve.objective[here] == pytest.approx(between, abs=0.3)
