"""Each experiment's quick mode, and its baselines against independent solutions."""

import json

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats
from sklearn.svm import SVR

from models import facility, spam
from models.benchmarks.cases.standard import Spam
from models.experiments import figure2, figure3, figure4, proximal_baselines, table4
from models.experiments.predict_then_optimise import SupportVectors, optimise
from models.experiments.study import Study, command_line


@pytest.fixture
def quick(tmp_path, capsys):
    """Runs an experiment, checks that it wrote everything, and gives its numbers."""

    def run(module, *arguments):
        module.main(["--quick", "--workers", "1", "--out", str(tmp_path), *arguments])
        stem, shown = tmp_path / module.__name__.split(".")[-1], capsys.readouterr()
        assert "100%" in shown.err
        assert stem.with_suffix(".md").read_text(encoding="utf-8") in shown.out
        assert np.ptp(imread(stem.with_suffix(".png"))[..., :3], axis=2).any()  # coloured lines
        return json.loads(stem.with_suffix(".json").read_text())

    return run


@pytest.mark.slow
def test_figure_2(quick):
    numbers = quick(figure2)
    medians = {name: curve[1] for name, curve in numbers["excess_quartiles"].items()}
    assert numbers["optimum"] == pytest.approx(-57.902, abs=1e-3)
    assert numbers["bandwidth"] == float(min(numbers["tuning"], key=numbers["tuning"].get))
    assert all(0 < curve[-1] < curve[0] for curve in medians.values())
    assert medians["α = 100, m = 1"][-1] > medians["α = 3(t+1)^0.7, m = 1"][-1]


@pytest.mark.slow
def test_figure_3(quick):
    curves = quick(figure3)["excess_quartiles"]
    assert len(curves) == 10
    assert all(0 < median[-1] < median[0] for _, median, _ in curves.values())


@pytest.mark.slow
def test_figure_4(quick):
    numbers = quick(figure4)
    assert list(numbers["r2"]) == ["LR", "SVR", "GPR"]
    assert all(0 < np.median(scores[-1]) < 1 for scores in numbers["r2"].values())
    start = np.mean([figure4.CASE.true(figure4.CASE.start(seed)) for seed in range(2)])
    assert numbers["best_known"] < np.mean(numbers["cost"]["ALS"][-1]) < start


@pytest.mark.slow
def test_table_4(quick, spambase):
    results = quick(table4, "--data", spambase, "--replications", "1")["kappa"]
    assert list(results) == ["0.1", "0.3", "0.5", "0.7", "1.0"]
    for kappa, result in results.items():
        case = Spam(float(kappa), spam.load(spambase))
        assert list(result["methods"]) == ["SPG", "SPP", "ALS"]
        assert result["optimum"] <= result["equilibrium"]
        for method in result["methods"].values():
            assert result["optimum"] < method["loss"][0] < case.true(case.start(0))


def test_two_workers_give_the_results_of_one_in_order(tmp_path):
    options = command_line("", 3).parse_args(["--workers", "2", "--out", str(tmp_path)])
    assert Study("powers", options).replicate("", pow, [(2,), (3,)]).tolist() == [
        [1, 2, 4],
        [1, 3, 9],
    ]


def test_the_first_accurate_iteration_is_one_past_the_last_if_there_is_none():
    assert figure2.first_accurate(np.array([[9, 0.05, 9], [9, 9, 0.06]])).tolist() == [1, 3]


def test_normal_prices_are_truncated_not_clipped():
    prices = figure3.prices("normal", np.array([0.5, 9.0]), 2000, np.random.default_rng(0))
    for column, centre in zip(prices.T, (0.5, 9.0), strict=True):
        law = stats.truncnorm(-centre / 2, (10 - centre) / 2, centre, 2)
        assert stats.kstest(column, law.cdf).pvalue > 1e-3


def test_als_and_its_baselines_face_the_same_town():
    x = figure4.CASE.start(0)
    mine = facility.Town().demand(x.reshape(1, 5, 2, order="F"), np.random.default_rng(0))
    np.testing.assert_allclose(mine, figure4.CASE.simulate(x[None], np.random.default_rng(0)))


def test_sharing_the_kernel_matrix_leaves_support_vector_regression_as_it_is():
    places, demand = figure4.observe(80, np.random.default_rng(0))
    shared = SupportVectors(7.0, 10.0, 0.5).fit(places[:60], demand[:60, :3]).predict(places[60:])
    for j in range(3):
        alone = SVR(gamma=0.5 / 7**2, C=10, epsilon=0.5).fit(places[:60], demand[:60, j])
        np.testing.assert_allclose(shared[:, j], alone.predict(places[60:]), atol=1e-2)


def test_with_a_perfect_prediction_optimising_reaches_a_local_minimum():
    case = figure4.CASE

    class Perfect:
        def predict(self, X):
            return case.demand(X, 0).reshape(len(X), -1)

    rng = np.random.default_rng(0)
    residuals = rng.standard_normal((100, *case.shape))

    def cost(x):
        return case.cost(x, case.demand(x[None], 0) + residuals).mean()

    x, predicted = optimise(case, Perfect(), residuals.reshape(100, -1), case.start(0))
    nearby = (x + rng.uniform(-0.01, 0.01, (200, 10))).clip(0, 10)
    assert predicted == pytest.approx(cost(x))
    assert predicted < min(map(cost, nearby)) + 0.01


@pytest.mark.parametrize("alpha", [0.01, 30.0])
@pytest.mark.parametrize("name", ["SPG", "SPP"])
def test_a_baseline_step_solves_its_subproblem(name, alpha, spambase):
    case, rng = Spam(1.0, spam.load(spambase)), np.random.default_rng(0)
    starts = np.array([case.start(seed) for seed in range(2)])
    mails = case.simulate(np.repeat(starts, 10, axis=0), rng).reshape(2, 10, 8)
    steps = table4.RULES[name](case, starts, mails, alpha)
    for start, batch, step in zip(starts, mails, steps, strict=True):
        x = cp.Variable(8, bounds=[case.lower, case.upper], value=start)
        score = batch[:, :7] @ x[:7] + x[7]
        loss = cp.sum(cp.logistic(score) - cp.multiply(batch[:, 7], score)) / 10
        if name == "SPG":
            loss = loss.grad[x].toarray().ravel() @ x
        rest = 0.0005 * cp.sum_squares(x[:7]) + alpha / 2 * cp.sum_squares(x - start)
        cp.Problem(cp.Minimize(loss + rest)).solve(solver=cp.CLARABEL)
        np.testing.assert_allclose(step, x.value, atol=0.01 * np.abs(x.value - start).max())


@pytest.mark.slow
def test_proximal_gradient_ends_at_the_equilibrium_and_not_at_the_optimum(spambase):
    case = Spam(1.0, spam.load(spambase))
    settled = case.true(proximal_baselines.equilibrium(case))
    starts = np.array([case.start(seed) for seed in range(5)])
    ends = proximal_baselines.descend(proximal_baselines.gradient_step, case, starts, 0.02, 2000, 0)
    assert np.median([case.true(x) for x in ends]) == pytest.approx(
        settled, abs=(settled - case.best) / 4
    )
