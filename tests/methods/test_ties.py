"""What a fit may leave out depends on the draws, and not on the feasible set."""

import cvxpy as cp
import numpy as np
import pytest

import als_cvx as als

WEIGHTS = np.array([8.0, 10, 12])
CLASSIC = als.Classic(alpha=0.2, scenarios=20)


def mean(spends):
    return np.sqrt(spends) @ WEIGHTS


def sales(spends, rng):
    return mean(spends) + rng.standard_normal(np.shape(spends)[:-1])


def log(seed=0):
    rng = np.random.default_rng(seed)
    spends = rng.uniform(10, 70, (200, 3))
    return spends, sales(spends, rng)


class Spending:
    def __init__(self, source, rule=lambda x: cp.sum(x) == 120, **declared):
        self.x = cp.Variable(3, bounds=[10, 70], name="x")
        self.sales = als.Uncertain(depends_on=self.x, source=source, name="sales", **declared)
        self.rule = rule(self.x)
        cost = 0.7 * cp.sum(self.x)
        self.problem = als.Problem(cp.Maximize(als.E(self.sales) - cost), [self.rule])
        y = cp.Variable(3, bounds=[10, 70])
        self.exact = cp.Problem(cp.Maximize(cp.sqrt(y) @ WEIGHTS - 0.7 * cp.sum(y)), [rule(y)])

    def assert_right(self, loss=0.5):
        truth = mean(self.x.value) - 0.7 * self.x.value.sum()
        assert truth > self.exact.solve() - loss
        assert self.problem.value == pytest.approx(truth, abs=1)
        assert "No draw speaks" not in str(self.problem.result.notes)


RULES = {
    "total": lambda x: cp.sum(x) == 120,
    "pair": lambda x: x[0] == x[2],
    "entry": lambda x: x[2] == 20,
}


@pytest.mark.parametrize("signs", [None, 1])
@pytest.mark.parametrize("rule", RULES)
def test_a_log_keeps_the_column_that_an_equality_fixes(rule, signs):
    model = Spending(als.Data(*log()), RULES[rule], signs=signs)
    model.problem.solve(seed=0)
    model.assert_right()
    assert not model.problem.result.notes


def test_a_log_that_varied_the_total_gives_its_price():
    model = Spending(als.Data(*log()))
    model.problem.solve(seed=0)
    model.exact.solve()
    assert model.rule.dual_value == pytest.approx(model.exact.constraints[0].dual_value, abs=0.03)


@pytest.mark.slow
def test_classic_keeps_it_too():
    model = Spending(als.Data(*log()))
    model.problem.solve(seed=0, method=CLASSIC)
    model.assert_right(loss=1.5)


def test_a_decision_with_equal_bounds_is_valued_at_them():
    rng = np.random.default_rng(0)
    prices = rng.uniform(4, 10, 100)
    price = cp.Variable(bounds=[5, 5])
    data = als.Data(prices, 20 - 1.5 * prices + rng.standard_normal(100))
    problem = als.Problem(cp.Maximize(als.E(als.Uncertain(depends_on=price, source=data))))
    assert problem.solve(seed=0) == pytest.approx(12.5, abs=0.6)
    assert problem.evaluate(seed=0).value == pytest.approx(12.5, abs=0.6)


@pytest.mark.parametrize("budget", [0, pytest.param(40, marks=pytest.mark.slow)])
def test_added_rows_keep_it(budget):
    model, (spends, values) = Spending(sales), log()
    run = model.problem.start(budget=budget, seed=0)
    run.add({"x": spends}, {"sales": values})
    run.solve()
    model.assert_right()


@pytest.mark.slow
@pytest.mark.parametrize("method", [als.Auto(), als.Classic(alpha=0.1, scenarios=10, samples=20)])
def test_decisions_that_were_applied_otherwise_keep_it(method, tmp_path):
    model, rng = Spending(als.Live()), np.random.default_rng(0)
    run = model.problem.start(budget=300, seed=0, method=method)
    while not run.done:
        batch = run.ask()
        applied = batch["x"]
        if run.draws:  # so that the fit gains a column on the way
            applied = (applied + rng.uniform(-9, 9, applied.shape)).clip(5)
        run.tell(batch, {"sales": sales(applied, rng)}, decisions={"x": applied})
    value = run.finish()
    model.assert_right(loss=1)
    run.save(tmp_path / "run")
    assert model.problem.resume(tmp_path / "run").finish() == value


def replanned(rule, then, now, budget=0, seed=0):
    level = cp.Parameter(value=then)
    model = Spending(sales, lambda x: rule(x, level))
    model.problem.solve(100, seed=seed)
    earlier, level.value = model.problem.run, now
    run = model.problem.start(budget=budget, seed=seed + 1)
    run.add(earlier)
    run.solve()
    return model


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, level: cp.sum(x) == 3 * level,
        pytest.param(lambda x, level: x[2] == level, marks=pytest.mark.slow),
    ],
)
def test_an_equality_that_has_moved_from_every_draw_gets_no_interval(rule):
    model = replanned(rule, 33.0, 40.0)
    result = model.problem.result
    assert "No draw speaks for this decision" in str(result.notes)
    assert result.interval == (-np.inf, np.inf) and result.improvement is None
    assert model.rule.dual_value is None and model.rule.violation() < 1e-5


@pytest.mark.parametrize(
    ("logged", "now", "spoken_for"),
    [(4, 7, False), (2024, 2027, False), (51.5, 51.58, False), (7.62, 7.6234, True)],
)
def test_a_small_move_of_a_large_number_is_no_rounding(logged, now, spoken_for):
    rng, price, fixed = np.random.default_rng(0), cp.Variable(bounds=[2, 14]), cp.Variable()
    demand = als.Uncertain(depends_on=[price, fixed], source=als.Live())
    problem = als.Problem(cp.Maximize(als.E(price * demand)), [fixed == now])
    run, prices = problem.start(budget=0, seed=0), rng.uniform(2, 14, 40)
    run.add({price: prices, fixed: np.full(40, logged)}, {demand: rng.normal(20 - 1.5 * prices)})
    run.finish()
    assert ("No draw speaks" not in str(problem.result.notes)) == spoken_for
    assert np.isfinite(problem.result.interval).all() == spoken_for


@pytest.mark.slow
def test_so_does_one_that_has_become_a_range_away_from_the_draws():
    model = replanned(lambda x, width: cp.abs(x[2] - 40 - 2 * width) <= width, 0.0, 8.0)
    assert model.problem.result.interval == (-np.inf, np.inf)


def widened(seed):
    return replanned(lambda x, width: cp.abs(x[2] - 40) <= width, 0.0, 20.0, seed=seed)


def assert_stayed(model):
    truth = mean(model.x.value) - 0.7 * model.x.value.sum()
    assert model.x.value[2] == pytest.approx(40)
    assert model.problem.value == pytest.approx(truth, abs=1)
    assert "The draws never varied x[2]" in str(model.problem.result.notes)


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="an untried decision's known cost can outweigh the charge for its unknown effect",
)
def test_in_a_range_around_them_the_answer_stays_and_says_why():
    for seed in range(8):
        assert_stayed(widened(seed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 7])
def test_in_a_range_around_them_only_an_answer_that_stays_gets_an_interval(seed):
    model = widened(seed)
    if model.problem.result.interval == (-np.inf, np.inf):
        assert "No draw speaks for this decision: it changes x[2]" in str(model.problem.result)
        assert model.x.value[2] != pytest.approx(40)
    else:
        assert_stayed(model)


def test_rounding_in_the_draws_does_not_speak_for_a_moved_equality():
    rng, x = np.random.default_rng(0), cp.Variable(2, bounds=[0, 15], name="x")
    demand = als.Uncertain(depends_on=x, source=als.Live(), name="demand")
    problem = als.Problem(cp.Maximize(als.E((x[0] - 2) * demand)), [x[1] == 0.5 * x[0]])
    run, tried = (
        problem.start(budget=0, seed=0),
        np.outer(rng.uniform(5, 15, 60), [1, 0.9]).round(1),
    )
    run.add({"x": tried}, {"demand": rng.normal(30 + tried @ [-3, 1.5])})
    run.finish()
    assert problem.result.interval == (-np.inf, np.inf)


@pytest.mark.parametrize(("logged", "fixed"), [(np.float32(4.99), 4.99), (1.1 * 3, 3.3)])
def test_equal_bounds_meet_a_logged_constant_to_within_rounding(logged, fixed):
    rng, price = np.random.default_rng(0), cp.Variable(bounds=[4, 12], name="price")
    other, prices = cp.Variable(bounds=[fixed, fixed], name="other"), rng.uniform(4, 12, 60)
    data = als.Data({"price": prices, "other": np.full(60, logged)}, rng.normal(20 - 1.5 * prices))
    demand = als.Uncertain(depends_on=[price, other], source=data)
    als.Problem(cp.Maximize(als.E((price - 2) * demand))).solve(seed=0)
    assert price.value == pytest.approx(23 / 3, abs=0.4)


@pytest.mark.slow
def test_a_limit_that_has_moved_beyond_the_draws_gets_a_note():
    model = replanned(lambda x, level: x[2] <= level, 20.0, 70.0)
    assert model.x.value[2] > 30
    assert "lies beyond the draws, chiefly in x[2]" in str(model.problem.result.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("then", "budget"), [(120.0, 0), (100.0, 60)])
def test_draws_on_the_present_equality_speak_for_it(then, budget):
    model = replanned(lambda x, level: cp.sum(x) == level, then, 120.0, budget)
    model.assert_right()
    assert model.rule.dual_value is None
    assert "earlier data differs" not in str(model.problem.result.notes)


@pytest.mark.parametrize("top", [70, 1e9])
@pytest.mark.parametrize(("stray", "kept"), [(0.0, 1), (0.004, 1), (3.0, 2)])
def test_only_more_than_rounding_breaks_a_tie(stray, kept, top):
    rng = np.random.default_rng(0)
    first = rng.uniform(10, 70, 50)
    spends = np.column_stack([first, first + rng.uniform(-stray, stray, 50)])
    x = cp.Variable(2, bounds=[0, top], name="x")
    outcome = als.Uncertain(depends_on=x, source=als.Live(), name="y")
    run = als.Problem(cp.Maximize(als.E(outcome)), [x[0] == x[1]]).start(budget=0)
    run.add({"x": spends}, {"y": rng.standard_normal(50)})
    run.finish()
    assert len(run._state.datasets[0].inputs) == kept


def test_the_report_says_that_it_made_no_new_draw():
    model, (spends, values) = Spending(sales), log()
    run = model.problem.start(budget=0)
    run.add({"x": spends}, {"sales": values})
    run.finish()
    assert "made no new draw" in model.problem.result.notes[0]


def test_a_parameter_reaches_a_source_as_the_error_advises():
    """Tied to a Variable, its value is in the draws, so planning again follows it."""
    heat, price = cp.Parameter(value=0.0), cp.Variable(bounds=[0, 20], name="price")
    with pytest.raises(
        als.ModelError, match=r"with an equality constraint.*Parameter too"
    ) as error:
        als.Uncertain(depends_on=[price, heat], source=als.Live())
    assert "can read" not in str(error.value)

    tied, rng = cp.Variable(name="heat"), np.random.default_rng(0)
    demand = als.Uncertain(depends_on=[price, tied], source=als.Live(), name="demand")
    problem = als.Problem(cp.Maximize(als.E(price * demand)), [tied == heat])
    prices, heats = rng.uniform(0, 20, 100), rng.uniform(0, 10, 100)
    demands = 20 + heats - 1.5 * prices + rng.normal(0, 0.5, 100)
    for heat.value in (1.0, 9.0):
        run = problem.start(budget=0, seed=0)
        run.add({"price": prices, "heat": heats}, {"demand": demands})
        run.finish()
        assert price.value == pytest.approx((20 + heat.value) / 3, abs=0.3)
