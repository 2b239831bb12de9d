"""A file that is cut short opens at its last whole save, and an empty one starts a run."""

import os
import shutil
from dataclasses import asdict, replace

import numpy as np
import pytest

import als_cvx as als
from als_cvx.storage import archive, frames
from tests.shop import SHORT, Counted, Shop, sales_log, world
from tests.storage.saved import SAMPLES, draws_in, saved


def live_saves(path):
    """A run that is saved after each kind of change, and the file as each save left it."""
    run, files = Shop(als.Live()).problem.start(seed=0, method=SHORT), []

    def save():
        run.save(path)
        files.append(path.read_bytes())

    save()
    for week in range(2):
        batch = run.ask(2)
        save()
        run.tell(batch, {"demand": world(batch, week)})
        save()
    prices, sales = sales_log(3)
    run.add({"price": prices}, {"demand": sales})
    save()
    return run, files


def state_of(journal, progress):
    pending = journal.pending and asdict(journal.pending)
    return frames.encode([[*map(asdict, journal.records)], pending, asdict(progress)])


@pytest.mark.parametrize("step", [41, pytest.param(1, marks=pytest.mark.slow)])
def test_every_cut_opens_at_the_last_save_that_it_leaves_whole(step, path, monkeypatch):
    run, files = live_saves(path)
    whole, states = files[-1], {}
    for content in files:
        path.write_bytes(content)
        journal, progress = archive.load(path, run._compiled, {})
        states[len(content)] = state_of(journal, progress), journal.draws
    monkeypatch.setattr(archive, "_require_same_model", lambda *a, **k: None)  # most of the time
    edges = {end + offset for end in [frames.SEAL.size, *states] for offset in range(-2, 19)}
    for cut in sorted({*range(1, len(whole), step), *edges} & {*range(len(whole))}):
        path.write_bytes(whole[:cut])
        end = max((end for end in states if end <= cut), default=None)
        remedy = r"recover=True\) opens it" if end else "no whole save for recover=True"
        with pytest.raises(als.ALSError, match=remedy):
            archive.load(path, run._compiled, {}, recover=end is None)
        if end is not None:
            state, draws = states[end]
            lost = f"with {draws} draws. The {len(whole) - end:,} bytes saved after that are lost"
            with pytest.warns(UserWarning, match=lost):
                assert state_of(*archive.load(path, run._compiled, {}, recover=True)) == state
        assert path.read_bytes() == whole[:cut]


@pytest.mark.filterwarnings("error")
def test_a_recovered_solve_ends_as_the_unbroken_one_and_can_be_cut_again(path):
    method = replace(SHORT, iterations=3)
    answer = Shop().solve(seed=0, method=method, checkpoint=path).answer
    for number, share in enumerate([0.85, 0.999], start=1):
        path.write_bytes(cut := path.read_bytes()[: int(share * path.stat().st_size)])
        shop = Shop(simulator := Counted())
        with pytest.raises(als.ALSError, match="recover=True"):
            shop.solve(checkpoint=path)
        with pytest.warns(UserWarning, match="cut short, and opens"):
            kept = (run := shop.problem.resume(path, recover=True)).draws
        with pytest.warns(UserWarning, match="cut short, and is now whole"):
            run.solve(checkpoint=path)
        assert shop.answer == answer == Shop().solve(checkpoint=path).answer
        assert 0 < kept == answer[3] - len(simulator.prices)
        assert path.with_name(f"prices.kept-{number}.run").read_bytes() == cut


@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.parametrize("told", [0, 3])
def test_a_recovered_live_run_saves_what_it_is_told_next(told, path):
    path.write_bytes(live_saves(path)[1][-2][:-1])
    run = Shop(als.Live()).problem.resume(path, recover=True)
    if told:
        run.tell(run.ask(1), {"demand": [told]})
    run.save(path)
    again = Shop(als.Live()).problem.resume(path)
    np.testing.assert_equal(again.observations("demand"), run.observations("demand"))
    assert again.draws == 2 + bool(told)
    path.write_bytes(path.read_bytes()[:-1])  # the saves before the first cut are still apart
    assert Shop(als.Live()).problem.resume(path, recover=True).draws == 2


def test_a_cut_file_of_another_run_is_kept(path):
    path.write_bytes(cut := live_saves(path)[1][-1][:-1])
    with pytest.warns(UserWarning, match="something other than"):
        saved(Shop().problem, path, 0, seed=1)
    assert draws_in(path) == 0 and path.with_name("prices.kept-1.run").read_bytes() == cut


def test_damage_that_is_no_cut_is_not_recovered(path):
    run, files = live_saves(path)
    whole, place = files[-1], len(files[2]) - 20  # among the numbers of an early save
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content in [flipped, *(whole[:place] + whole[place + gap :] for gap in range(1, 20))]:
        path.write_bytes(content)
        with pytest.raises(als.ALSError, match="damaged"):
            archive.load(path, run._compiled, {}, recover=True)


@pytest.mark.filterwarnings("error:.*cut short")
@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_recover_changes_nothing_for_a_whole_file(folder, path):
    shutil.copy(SAMPLES / folder / "finished.run", path)
    assert Shop().problem.resume(path, recover=True).draws == draws_in(path) > 0


def test_format_1_is_one_save_which_a_cut_loses(path):
    path.write_bytes((SAMPLES / "format1" / "finished.run").read_bytes()[:-1])
    with pytest.raises(als.ALSError, match="no whole save for recover=True"):
        Shop().problem.resume(path, recover=True)


@pytest.mark.filterwarnings("error")
def test_an_empty_file_starts_a_run_but_resumes_none(path):
    path.touch()
    for recover in (False, True):
        with pytest.raises(als.ALSError, match="is empty"):
            Shop().problem.resume(path, recover=recover)
    shop = Shop().solve(seed=0, method=replace(SHORT, iterations=1), checkpoint=path)
    assert draws_in(path) == shop.result.draws > 0 and os.listdir(path.parent) == [path.name]
