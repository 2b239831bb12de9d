"""The peers for small budgets, and the models that they are built from."""

import numpy as np
import pytest

from models.benchmarks.cases import CASES
from models.benchmarks.contenders import SURROGATE_PEERS
from models.benchmarks.peers import BlackBox
from models.benchmarks.surrogates import quadratic
from models.benchmarks.surrogates.design import batch_sizes, first_design
from models.benchmarks.surrogates.known_cost import KnownCost, Sample
from models.benchmarks.surrogates.process import Process


def sample_of(name, count):
    box = BlackBox(CASES[name](), seed=0, budget=count, common=False)
    return Sample(box, first_design(box, count))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "case_name"),
    [("botorch", "reactor"), ("thompson", "tickets"), ("quadratic", "linear_pricing")],
)
def test_a_peer_solves_an_easy_case_the_same_way_twice(name, case_name):
    peer, case = SURROGATE_PEERS[name], CASES[case_name]()
    if not peer.installed:
        pytest.skip(f"needs the {peer.extra} extra")
    first, second = (peer.run(case, 0, 40, False) for _ in range(2))
    assert (first == second).all()
    assert case.gap(first, case.start(0)) < 0.2


@pytest.mark.parametrize("name", ["thompson", "quadratic"])
@pytest.mark.parametrize("case_name", ["pricing_cents", "portfolio"])
def test_a_model_of_the_outcomes_copes_with_large_units_and_a_simplex(name, case_name):
    case = CASES[case_name]()
    x = SURROGATE_PEERS[name].run(case, 0, 60, False)
    case.check(x[None])
    assert case.gap(x, case.start(0)) < 0.5


@pytest.mark.parametrize("budget", [2, 5, 40, 151])
def test_the_batches_spend_the_whole_budget(budget):
    sizes = batch_sizes(budget)
    assert sum(sizes) == budget
    assert min(sizes) >= 1


def test_the_first_draw_is_at_the_start():
    sample = sample_of("pricing", 10)
    assert sample.points[0] == pytest.approx(sample.box.start)
    assert sample.inputs.shape == (10, 2)  # the prices, without the stocks
    assert sample.box.draws == 10


def test_the_true_response_leads_to_the_optimum():
    sample = sample_of("pricing", 200)
    case = sample.box.case
    best = KnownCost(sample, lambda inputs: case.mean(10 * inputs)).minimiser(descents=3)
    assert case.gap(case.from_unit(best), case.start(0)) < 0.005


def test_scenarios_of_a_small_count_keep_its_mean_and_sign():
    sample = sample_of("tickets", 50)
    cost = KnownCost(sample, quadratic.fit(sample.inputs, sample.outcomes))
    scenarios = cost.scenarios(np.array([[-1], [0.1], [30]]))
    assert scenarios.min() >= 0
    assert scenarios.mean(1).ravel() == pytest.approx([0, 0.1, 30])


def test_the_quadratic_fit_takes_only_the_terms_that_its_draws_support():
    rng = np.random.default_rng(0)
    for size, truth in [(3, lambda U: U[:, :1] * U[:, 1:2]), (12, lambda U: U[:, :1] ** 2)]:
        inputs, new = rng.random((2, 60, size))
        assert quadratic.fit(inputs, truth(inputs))(new) == pytest.approx(truth(new), abs=1e-3)


def test_posterior_paths_leave_out_the_noise_and_spread_away_from_the_draws():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(0, 0.5, (100, 1))
    process = Process(1)
    process.fit(inputs, 50 + 10 * np.sin(12 * inputs[:, 0]) + rng.standard_normal(100))
    new = np.array([[0.25], [1.0]])
    paths = process.paths(new, 2000, rng)
    assert process.mean(new)[0] == pytest.approx(50 + 10 * np.sin(3), abs=0.6)
    assert paths[:, 0].mean() == pytest.approx(process.mean(new)[0], abs=0.05)
    assert paths[:, 0].std() < 0.4
    assert paths[:, 1].std() > 4
