"""A saved run tells its own model from any other."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import als_cvx as als
from als_cvx.storage import frames
from als_cvx.storage.declarations import declarations
from als_cvx.storage.fingerprint import difference
from tests.shop import SHORT, Shop, market, sales_log, seller
from tests.storage.saved import planner, rewrite, saved


@pytest.mark.filterwarnings("ignore:The .* tail")
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (lambda: Shop().problem, lambda: Shop(unit_cost=2.001).problem, "objective"),
        (lambda: Shop().problem, lambda: Shop(highest=11).problem, "bounds"),
        (lambda: Shop().problem, lambda: seller(market)[0], "variables"),
        (lambda: Shop().problem, lambda: Shop(als.Stream(sales_log)).problem, "source"),
        (
            lambda: Shop(constraints=lambda s: [s.stock <= 20]).problem,
            lambda: Shop(constraints=lambda s: [s.stock == 20]).problem,
            "constraints",
        ),
        (planner, lambda: planner(capacity=12.5), "constraints"),
        (planner, lambda: planner(level=0.95), "levels"),
        (planner, lambda: planner(level=0.8, beta=0.9), "objective"),
        (planner, lambda: planner(rows=51), "data"),
        (planner, lambda: planner(swapped=True), "another order"),
    ],
)
def test_another_model_is_refused_and_the_file_left_untouched(first, second, message, path):
    saved(first(), path, 0)
    before = path.read_bytes()
    with pytest.raises(als.ModelError, match=f"different model: .*{message}"):
        second().solve(checkpoint=path)
    assert path.read_bytes() == before


def test_a_changed_parameter_is_another_model(path):
    shop = Shop(unit_cost=(cost := cp.Parameter(value=2.0)))
    saved(shop.problem, path, 0)
    cost.value = 3.0
    with pytest.raises(als.ModelError, match="Parameter"):
        shop.problem.resume(path)


def two_stage(highest=1.0, shared=False, nonneg=False, limits=lambda x: []):
    price, extra = cp.Variable(bounds=[0, 10]), cp.Variable(200, bounds=[0, 1])
    first, second = cp.Variable(bounds=[0, highest]), cp.Variable(bounds=[0, 1])
    demand = als.Uncertain(depends_on=price, source=market, nonneg=nonneg)
    over = [first, second] if shared else first
    sold = als.Recourse(cp.Minimize(-first), [first <= demand], over=over)
    spare = als.Recourse(cp.Minimize(second), [second >= price - 20], over=second)
    return als.Problem(cp.Minimize(als.E(sold + spare) + cp.sum(extra)), limits(extra))


def with_entry(value, others):
    return np.r_[np.full(150, others), value, np.full(49, others)]


@pytest.mark.parametrize(
    ("model", "before", "after", "message"),
    [
        (lambda v: two_stage(highest=v), 1.0, 20.0, "bounds"),
        (lambda v: two_stage(highest=cp.Parameter(value=v)), 1.0, 20.0, "bounds"),
        (lambda v: two_stage(nonneg=v), False, True, "attributes"),
        (lambda v: two_stage(shared=v), False, True, "Recourse"),
        (lambda v: two_stage(limits=lambda x: [x <= with_entry(v, 1e6)]), 0.5, 0.6, "a number"),
        (lambda v: two_stage(limits=lambda x: [x <= with_entry(v, np.inf)]), 0.5, 0.6, "a number"),
        (
            lambda v: two_stage(limits=lambda x: [cp.max(x - with_entry(v, 0.1)) <= 0]),
            0.5,
            0.6,
            "a number|constraints",
        ),
        (
            lambda v: two_stage(limits=lambda x: [cp.PowCone3D(x[0], x[1], x[2], v)]),
            0.3,
            0.4,
            "a number",
        ),
        (lambda v: two_stage(limits=lambda x: [v(x[0] - 0.5)]), cp.NonNeg, cp.Zero, "kinds"),
    ],
)
@pytest.mark.slow
def test_a_small_edit_is_another_model(model, before, after, message, path):
    saved(model(before), path, 0)
    model(before).resume(path)
    with pytest.raises(als.ModelError, match=f"different model: .*({message})"):
        model(after).resume(path)


def test_a_file_has_the_parameters_that_its_run_began_with(path):
    problem = two_stage(highest=(highest := cp.Parameter(value=1.0)))
    run = problem.start(method=SHORT)
    highest.value = 20.0
    run.save(path)
    with pytest.raises(als.ModelError, match="bounds"):
        problem.resume(path)
    two_stage(highest=1.0).resume(path)


def test_a_file_is_checked_on_the_keys_that_it_has(path):
    saved(two_stage(), path, 0)
    rewrite(path, lambda head: head["model"].pop("attributes"))
    two_stage(nonneg=True).resume(path)


def declared(role="over", sense=cp.Minimize, values=(1, 2), change=lambda v: None, **attributes):
    """The declarations of a model that need not be one that can be solved."""
    made = {
        name: cp.Variable((2, 2), **attributes if name == role else {})
        for name in ("decision", "over")
    }
    made["uncertain"] = als.Uncertain((2, 2), source=als.Live())
    change(made[role])
    later = als.Recourse(sense(cp.real(cp.sum(made["over"]))), over=made["over"])
    model = SimpleNamespace(
        objective=cp.Minimize(als.E(later)),
        constraints=[cp.FiniteSet(made["decision"], values)],
        decisions=[made["decision"]],
        outcomes=[made["uncertain"]],
    )
    return declarations(model) | {"names": []}


def differ(first, second):
    """As a file would tell, so that each value must also outlive its encoding."""
    return difference(frames.decode(frames.encode(first)), second) is not None


PLACES = st.sets(st.tuples(st.integers(0, 1), st.integers(0, 1)), min_size=1).map(
    lambda places: [*zip(*sorted(places), strict=True)]
)
FLAGS = sorted(set(cp.Variable().attributes) - {"bounds", "sparsity"})


def corners(*values):
    return st.lists(st.sampled_from(values), min_size=4, max_size=4).map(lambda v: [v[:2], v[2:]])


ATTRIBUTES = st.one_of(
    st.just({}),
    st.sampled_from(FLAGS).map(lambda name: {name: True}),
    st.dictionaries(st.sampled_from(["integer", "boolean", "sparsity"]), PLACES, max_size=1),
    st.fixed_dictionaries(
        {"bounds": st.tuples(corners(-1e9, 0.0, 1e-6), corners(1.0, 1.000001, 1e9, np.inf))}
    ),
)


def usable(attributes, as_parameter):
    if "bounds" not in attributes:
        return attributes
    lower, upper = map(np.array, attributes["bounds"])
    return {"bounds": [cp.Parameter((2, 2), value=lower) if as_parameter else lower, upper]}


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.sampled_from(["decision", "over"]), ATTRIBUTES, ATTRIBUTES, st.booleans())
def test_models_differ_exactly_when_a_variables_attributes_do(role, first, second, as_parameter):
    before = declared(role, **usable(first, as_parameter))
    assert not differ(before, declared(role, **usable(first, as_parameter=False)))
    assert differ(before, declared(role, **usable(second, as_parameter))) == (first != second)


@pytest.mark.parametrize("role", ["decision", "over"])
def test_each_entry_of_each_bound_counts(role):
    box = np.array([np.full((2, 2), -1e9), np.full((2, 2), 1.0)])
    for entry in np.ndindex(box.shape):
        edited = box.copy()
        edited[entry] *= 1.000001
        assert differ(declared(role, bounds=list(box)), declared(role, bounds=list(edited)))


@pytest.mark.parametrize("role", ["decision", "over", "uncertain"])
def test_every_flag_counts_once_it_is_set_even_one_that_cvxpy_adds(role):
    def flagged(name, value):
        return declared(role, change=lambda variable: variable.attributes.update({name: value}))

    assert not differ(declared(role), flagged("unitary", False))
    for name in [*FLAGS, "unitary"]:
        assert differ(declared(role), flagged(name, True)), name


def test_the_sense_of_a_recourse_and_the_values_of_a_finite_set_count():
    assert differ(declared(), declared(sense=cp.Maximize))
    assert differ(declared(values=[1, 2, 1e12]), declared(values=[1, 3, 1e12]))
    assert differ(declared(values=[1, 2]), declared(values=[1, 2, 3]))
