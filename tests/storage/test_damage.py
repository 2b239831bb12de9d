"""Damaged files are refused, and a save that dies leaves the state before it."""

import os

import numpy as np
import pytest

import als_cvx as als
from als_cvx.storage import archive, disk
from tests.shop import SHORT, Shop
from tests.storage.saved import SAMPLES, draws_in, saved


def test_damage_is_refused_and_left_untouched(path):
    problem = Shop().problem
    saved(problem, path)
    whole = path.read_bytes()
    inside = [whole.index(b'"budget"'), whole.index(b'"__array__"'), len(whole) // 3]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in inside]
    for content in [b"price,sales\n1,2\n", whole[:-9], whole[: len(whole) // 2], *flipped]:
        path.write_bytes(content)
        with pytest.raises(als.ALSError, match="damaged, or is not a saved run"):
            problem.solve(checkpoint=path)
        assert path.read_bytes() == content


def test_a_pickle_is_never_loaded(path):
    with open(path, "wb") as file:
        np.savez(file, header=np.array([{"format": 1}], dtype=object))
    with pytest.raises(als.ALSError, match="not a saved run"):
        Shop().problem.resume(path)


def test_a_later_format_asks_for_an_upgrade(path):
    saved(Shop().problem, path, 0)
    whole = path.read_bytes()
    assert whole[8:16] == (2).to_bytes(8, "little")
    path.write_bytes(whole[:8] + (3).to_bytes(8, "little") + whole[16:])
    with pytest.raises(als.ALSError, match=r"format 3.*Upgrade"):
        Shop().problem.resume(path)


@pytest.mark.parametrize("same_run", [True, False])
def test_a_save_that_fails_leaves_the_old_file(same_run, path, monkeypatch):
    run = saved(Shop().problem, path)
    if not same_run:
        run = Shop().problem.start(seed=1, method=SHORT)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(disk, "sync", full)
    run.tell(run.ask())
    with pytest.raises(als.ALSError, match="No space left"):
        run.save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_no_cut_or_changed_byte_passes_for_fewer_draws(path):
    run = saved(Shop().problem, path, 0)
    for _ in range(2):
        run.tell(run.ask(2))
        run.save(path)
    whole = path.read_bytes()
    for place in [*range(80), *range(80, len(whole), 29), -1]:
        flipped = bytearray(whole)
        flipped[place] ^= 1
        for content in (whole[:place], flipped):
            path.write_bytes(content)
            message = "The file is untouched" if content else "is empty"
            with pytest.raises(als.ALSError, match=message):
                archive.load(path, run._compiled, {})


def test_a_save_killed_at_any_point_leaves_the_state_before_it(path):
    run = saved(Shop().problem, path)
    before, draws = path.read_bytes(), run.draws
    run.tell(run.ask())
    run.save(path)
    after = path.read_bytes()
    for end in [*range(len(before), len(after), 97), len(after)]:
        path.write_bytes(before + after[len(before) : end])
        assert draws_in(path) == draws
    (run := Shop().problem.resume(path)).tell(run.ask(1))
    run.save(path)
    assert draws_in(path) == draws + 1 and os.listdir(path.parent) == [path.name]


def test_damage_to_format_1_is_refused(path):
    whole = (SAMPLES / "format1" / "finished.run").read_bytes()
    inside = [whole.index(b'"budget"'), whole.index(b"'shape'"), whole.index(b"points_0") + 300]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in inside]
    for content in [whole[:-9], whole[: len(whole) // 2], *flipped]:
        path.write_bytes(content)
        with pytest.raises(als.ALSError, match="damaged, or is not a saved run"):
            Shop().solve(checkpoint=path)
        assert path.read_bytes() == content
