"""The files of every format open whole, whatever has become of Auto."""

import json
import os
import shutil
from dataclasses import asdict, replace

import numpy as np
import pytest

import als_cvx as als
from als_cvx.storage import archive, fingerprint, format2, frames
from tests.shop import BEST_PRICE, SHORT, Counted, Shop, world
from tests.storage.saved import SAMPLES, contents, planner

# The sample files were written once by the release that brought their format,
# and must never be written again.
# What they must give is stored beside them, and none of it rests on today's Auto.


@pytest.fixture(params=["today", "another search", "a dearer step"])
def release(request, monkeypatch):
    """Auto as it is, and as later releases might have it."""
    if request.param == "another search":
        other = replace(SHORT, iterations=None)
        monkeypatch.setattr(als.Auto, "search", lambda self, setting: other.search(setting))
    if request.param == "a dearer step":
        monkeypatch.setattr(als.Auto, "budgets", lambda self, setting: (10_000, None))


@pytest.fixture(params=["format1", "format2"])
def sample(request, path):
    """Copies a sample to `path`, and gives what it holds. Saving over it sets nothing aside."""
    folder = SAMPLES / request.param

    def copied(name):
        shutil.copy(folder / f"{name}.run", path)
        return json.loads((folder / "contents.json").read_text())[name]

    yield copied
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.filterwarnings("ignore:This run was saved by another")
def test_a_live_run_of_any_format_opens_whole_and_goes_on(path, sample, release):
    expected, shop = sample("live"), Shop(als.Live())
    run = shop.problem.resume(path)
    assert run.draws == expected["draws"]
    assert {k: v.tolist() for k, v in run.observations("demand").items()} == expected["observed"]
    assert run.ask()["price"].tolist() == expected["pending"]
    while not run.done:
        run.tell(run.ask(), {"demand": world(run.ask(), run.draws)})
    run.save(path)
    shop.problem.resume(path).finish()
    assert shop.problem.status in ("budget_spent", "converged")
    assert expected["draws"] < shop.result.draws <= 300
    assert shop.price.value == pytest.approx(BEST_PRICE, abs=1)


@pytest.mark.oldest
def test_a_finished_run_of_any_format_keeps_its_answer(path, sample, release):
    expected, shop = sample("finished"), Shop(simulator := Counted())
    shop.solve(checkpoint=path)
    assert not simulator.prices and shop.result.draws == expected["draws"]
    assert shop.decision == pytest.approx(expected["decision"], abs=1e-4)
    assert shop.problem.value == pytest.approx(expected["value"], abs=1e-3)
    assert len(shop.result.history) == expected["iterations"]


@pytest.mark.filterwarnings("ignore:This run was saved by another", "ignore:The .* tail")
@pytest.mark.parametrize("rewritten", [False, True])
def test_any_format_knows_its_model_however_that_is_written(rewritten, path, sample):
    expected = sample("planner")
    run = planner(rewritten=rewritten).resume(path, method=replace(SHORT, alpha=als.Power(4, 0.5)))
    assert run.draws == expected["draws"]
    assert run.ask()["price"].tolist() == expected["pending"]


@pytest.mark.parametrize("name", ["live", "finished", "planner"])
def test_format_1_becomes_format_2_with_nothing_changed(name, path):
    old, _ = archive.read(SAMPLES / "format1" / f"{name}.run")
    frame = frames.encode(format2.whole(old))
    path.write_bytes(bytes(frames.Seal().after(frame)) + frame)
    np.testing.assert_equal(asdict(archive.read(path)[0]), asdict(old))


@pytest.mark.filterwarnings("ignore:This run was saved by another")
def test_a_resumed_run_is_saved_whole_in_format_2(path, sample):
    expected = sample("live")
    Shop(als.Live()).problem.resume(path).save(path)
    assert "attributes" in contents(path)[0]["head"]["model"]
    run = Shop(als.Live()).problem.resume(path)
    assert {k: v.tolist() for k, v in run.observations("demand").items()} == expected["observed"]
    assert run.ask()["price"].tolist() == expected["pending"]


@pytest.mark.filterwarnings("ignore:This run was saved by another", "ignore:The .* tail")
def test_format_1_opens_with_a_warning_if_its_data_is_now_read_otherwise(path, monkeypatch):
    shutil.copy(SAMPLES / "format1" / "planner.run", path)
    draws = planner().resume(path).draws
    monkeypatch.setattr(fingerprint, "_data_digest", lambda compiled: "without its row of totals")
    with pytest.warns(UserWarning, match="The data is not as it was"):
        assert planner().resume(path).draws == draws > 0
