"""Each update of the trust region, with no draw and no solve."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als
from als_cvx.methods.auto.trust_region import TrustRegion
from tests.decisions.bench import bounded, task_of
from tests.workbench import outcome

START = np.array([5.0, 2.0, 10.0])


@pytest.fixture(scope="module")
def task():
    """A price with a range, a dose with none, and a stock that moves no outcome."""
    price, dose, stock = bounded(0, 10), cp.Variable(), bounded(0, 30)
    return task_of(als.E(outcome((), [price, dose])) + stock, START)


def test_it_begins_at_the_range_or_at_the_size_of_the_start(task):
    assert TrustRegion.around(task, START, 1.0).radius.tolist() == [10, 2, 30]
    assert TrustRegion.around(task, START, 0.25).radius.tolist() == [2.5, 0.5, 30]
    assert TrustRegion.around(task, START, 1.0, first=0.25).radius.tolist() == [2.5, 2, 30]


def test_a_long_step_widens_it_as_far_as_its_extent_and_a_short_one_does_not(task):
    region = TrustRegion.around(task, START, 0.5, first=0.1)
    short, long = (region.after_step(START + np.array([move, 0, 0])) for move in (0.1, 1.0))
    assert short.centre[0] == 5.1 and short.radius[0] == region.radius[0] == 1
    assert 2 <= long.radius[0] <= 5
    assert long.after_step(long.centre + np.array([3, 0, 0])).radius[0] == 5
    assert region.centre[0] == 5  # an update leaves the old region as it was


def test_with_no_bound_it_keeps_up_with_the_decision_until_that_runs_away(task):
    region = TrustRegion.around(task, START, 1.0)
    for _ in range(6):
        assert not region.runs_away(4, 1000)
        region = region.after_step(region.centre + [0, 1, 0] * region.radius)
    assert region.runs_away(4, 1000)
    assert not region.after_step(region.centre).runs_away(4, 1000)


@pytest.mark.parametrize(
    ("spread", "local", "shrinks"), [(1, False, False), (1, True, True), (0.01, False, True)]
)
def test_it_shrinks_only_for_a_local_fit_or_for_draws_that_cluster(task, spread, local, shrinks):
    region = TrustRegion.around(task, START, 1.0)
    points = START + np.outer(np.resize([-spread, spread], 40), [1, 0.2, 0])
    after = region.after_design(points, local)
    assert (after.radius[:2] < region.radius[:2]).tolist() == [shrinks, shrinks]
    assert (after.radius[:2] > 0.3 * region.radius[:2]).all() and after.radius[2] == 30


def test_it_makes_room_only_where_many_rivals_press_on_its_edge(task):
    region = TrustRegion.around(task, START, 1.0, first=0.1)
    rivals = np.tile(START, (16, 1))
    rivals[:8, 0] += region.radius[0]
    rivals[:1, 1] += region.radius[1]
    after = region.after_rivals(rivals)
    assert after.radius[0] >= 2 * region.radius[0] and after.radius[1] == region.radius[1]


def test_a_search_for_a_response_widens_it_past_all_but_the_bounds(task):
    widened = TrustRegion.around(task, START, 1.0, first=0.1).widened().widened()
    assert widened.radius.tolist() == [10, 200, 30]


def test_a_whole_number_can_always_reach_its_neighbours():
    task = task_of(als.E(outcome((), bounded(0, 4, integer=True))), [2])
    assert TrustRegion.around(task, task.start, 0.1).reach.tolist() == [1]


def test_once_narrowed_it_stays_so_until_a_step_reaches_its_edge(task):
    region = TrustRegion.around(task, START, 1.0).narrowed(np.array([[0, 0, 0], [10, 4, 30]]))
    assert region.radius.tolist() == [2.5, 1, 30]
    within, at_edge = (region.after_step(START + np.array([move, 0, 0])) for move in (2, 2.5))
    assert within.radius[0] == 2.5 and at_edge.radius[0] == 5
