"""Saving destroys nothing but an earlier state of the same run."""

import copy
import errno
import multiprocessing
import os
import pickle
import stat
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import als_cvx as als
from als_cvx.storage import archive, disk
from tests.shop import SHORT, Counted, Shop, world
from tests.storage.saved import draws_in

pytestmark = pytest.mark.filterwarnings("error")
posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and locks")


def live(weeks=0, budget=200, seed=0, **model):
    run = Shop(als.Live(), **model).problem.start(budget, seed=seed, method=SHORT)
    return told(run, *range(weeks))


def told(run, *weeks):
    for week in weeks:
        batch = run.ask(4)
        run.tell(batch, {"demand": world(batch, week)})
    return run


def resumed(path, **options):
    return Shop(als.Live()).problem.resume(path, **options)


def interrupted(path, draws=11):
    """A checkpoint within its first batch."""
    shop = Shop(Counted({draws: RuntimeError()}))
    with pytest.raises(als.SourceError):
        shop.solve(seed=0, method=SHORT, checkpoint=path)
    return shop.problem.run


def assert_sets_aside(run, path, name="prices.kept-1.run"):
    before = path.read_bytes()
    with pytest.warns(UserWarning, match=f"moved to .*{name}"):
        run.save(path)
    assert path.with_name(name).read_bytes() == before
    run.save(path)
    assert draws_in(path) == run.draws


def assert_replaces(run, path):
    run.save(path)
    assert os.listdir(path.parent) == [path.name] and draws_in(path) == run.draws


@pytest.mark.parametrize(
    "other",
    [
        lambda: live(0),
        lambda: live(1),
        lambda: live(3, seed=1),
        lambda: live(3, unit_cost=3),
        lambda: live(3, budget=190),
        lambda: told(live(1), 5, 6),
    ],
    ids=["anew", "fewer draws", "another seed", "another model", "less budget", "other outcomes"],
)
def test_another_run_is_set_aside(other, path):
    live(2).save(path)
    assert_sets_aside(other(), path)
    assert resumed(path.with_name("prices.kept-1.run")).draws == 8


def test_a_second_holders_later_save_is_set_aside(path):
    (first := live(1)).save(path)
    told(resumed(path), 5).save(path)
    assert_sets_aside(told(first, 6), path)


def test_earlier_data_that_this_run_lacks_is_set_aside(path):
    (run := live()).add({"price": [5.0]}, {"demand": [12.0]})
    run.save(path)
    assert_sets_aside(live(), path)


def test_a_partly_drawn_batch_is_set_aside_unless_this_run_has_its_draws(path):
    interrupted(path)
    assert_sets_aside(Shop().problem.start(seed=0, method=SHORT), path)
    os.replace(path.with_name("prices.kept-1.run"), path)
    assert_replaces(interrupted(path, 2), path)
    (run := Shop().problem.resume(path)).tell(run.ask())
    assert_replaces(run, path)


@pytest.mark.parametrize("reopened", [False, True])
def test_a_shorter_batch_sets_the_file_aside_only_if_it_drops_draws(reopened, path):
    run = interrupted(path)
    run = Shop().problem.resume(path) if reopened else run
    run.ask(12)
    assert_replaces(run, path)
    run.ask(4)
    assert_sets_aside(run, path)


def test_other_files_are_set_aside_under_names_that_are_free(path):
    (run := live(1)).save(path)
    whole = path.read_bytes()
    path.with_name("prices.kept-1.run").write_text("mine")
    later_format = whole[:8] + b"\3" + whole[9:]
    flipped = whole[:-1] + bytes([whole[-1] ^ 1])
    for number, content in enumerate([b"price,sales\n1,2\n", whole[:-9], later_format, flipped], 2):
        path.write_bytes(content)
        os.utime(path, (number, number))  # so that a coarse clock shows the write
        assert_sets_aside(run, path, f"prices.kept-{number}.run")
    assert path.with_name("prices.kept-1.run").read_text() == "mine"


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_checkpoint_on_a_run_keeps_a_csv_file(hard_links, tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOTSUP, "Not supported")

    if not hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    (path := tmp_path / "sales.csv").write_text("price,sales\n1,2\n")
    run = Shop().problem.start(seed=0, method=replace(SHORT, iterations=1))
    with pytest.warns(UserWarning, match=r"sales\.kept-1\.csv"):
        run.solve(checkpoint=path)
    assert (tmp_path / "sales.kept-1.csv").read_text() == "price,sales\n1,2\n"
    assert draws_in(path) == run.draws > 0


def test_earlier_states_are_replaced_in_silence(path):
    run, copies = live(budget=40), [b""]
    while not run.done:
        for size in (9, 4):
            run.ask(size)
            run.save(path)
            copies.append(path.read_bytes())
        told(run, run.draws).save(path)
    copies.append(path.read_bytes())
    for later in (run, told(resumed(path, budget=100), 50)):
        for content in copies:
            path.write_bytes(content)
            assert_replaces(later, path)


def test_running_a_cell_again_leaves_no_copies(path):
    for seed, cost in [(0, 2), (1, 2), (2, 3)]:
        (run := live(seed=seed, unit_cost=cost)).ask()
        assert_replaces(run, path)
    for seed in (0, 0, 1):
        (run := live(seed=seed)).add({"price": [5.0]}, {"demand": [12.0]})
        run.save(path)
    assert os.listdir(path.parent) == [path.name]


def test_outcomes_that_are_nan_come_back_and_equal_themselves(path):
    run = live(1)
    run.ask()
    journal = run._journal
    journal.records[0].draws[0].outcomes[1] = np.nan
    journal.pending.add(0, journal.records[0].draws[0][:2])
    run.save(path)
    loaded, _ = archive.read(path)
    assert np.isnan(loaded.records[0].draws[0].outcomes[:, 0]).tolist() == [0, 1, 0, 0]
    assert np.isnan(loaded.pending.drawn[0][0].outcomes[:, 0]).tolist() == [0, 1]
    for twin in (copy.deepcopy(journal), pickle.loads(pickle.dumps(journal))):
        archive.Writer(run._compiled).save(path, twin, run._progress())
        assert twin.draws == 6 and os.listdir(path.parent) == [path.name]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_the_mode_stays_and_a_link_stays_a_link(mode, path):
    (link := path.with_name("link")).symlink_to(path)
    (run := live(1)).save(link)
    path.chmod(mode)
    told(run, 1).save(link)
    resumed(link, budget=300).save(link)
    assert_sets_aside(live(), link)
    assert link.is_symlink()
    for file in (path, path.with_name("prices.kept-1.run")):
        assert stat.S_IMODE(file.stat().st_mode) == mode


@posix
def test_a_folder_or_a_pipe_is_refused(path):
    os.mkfifo(path)
    for target in (path, path.parent):
        with pytest.raises(als.ALSError, match="a folder or a device"):
            live().save(target)
    assert path.is_fifo()


@posix
def test_a_save_waits_for_another_and_leaves_its_draft_alone(path):
    run, draft = live(1), path.with_name(".prices.run.0123abcd.tmp")
    with ThreadPoolExecutor(1) as pool:
        with disk.locked(path):
            draft.write_text("theirs")
            saving = pool.submit(run.save, path)
            with pytest.raises(TimeoutError):
                saving.result(0.5)
            assert draft.exists() and not path.exists()
        saving.result()
    assert os.listdir(path.parent) == [path.name]  # with the lock free, its writer must be dead


@posix
def test_processes_that_save_at_once_lose_nothing(path):
    live(1).save(path)
    runs, context = [resumed(path) for _ in range(3)], multiprocessing.get_context("fork")
    barrier = context.Barrier(len(runs))

    def work(run, marker):
        warnings.filterwarnings("ignore", ".*moved to")
        for step in range(5):
            run.add({"price": [5.0]}, {"demand": [marker + step]})
            barrier.wait(30)
            run.save(path)

    holders = [context.Process(target=work, args=(run, 100 * i)) for i, run in enumerate(runs)]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of forking
        for holder in holders:
            holder.start()
    for holder in holders:
        holder.join()
    assert [holder.exitcode for holder in holders] == [0, 0, 0]
    records = [r for file in path.parent.iterdir() for r in archive.read(file)[0].records]
    kept = {record.draws[0].outcomes.item() for record in records if not record.paid}
    assert kept == {marker + step for marker in (0, 100, 200) for step in range(5)}
