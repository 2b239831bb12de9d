"""The bytes written and the calls made by saving grow in step with the draws."""

import itertools
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import als_cvx as als
from als_cvx.runs import monitor
from als_cvx.storage import disk, frames
from tests.shop import SHORT, Shop, world
from tests.storage.saved import draws_in, saved


@pytest.fixture
def written(monkeypatch):
    """The size of each write."""
    sizes, append, replace_file = [], frames.append, disk.replace

    def appending(path, seal, frame):
        sizes.append(len(frame) + frames.SEAL.size)
        return append(path, seal, frame)

    def replacing(path, content, keep_old):
        sizes.append(len(content))
        return replace_file(path, content, keep_old)

    monkeypatch.setattr(frames, "append", appending)
    monkeypatch.setattr(disk, "replace", replacing)
    return sizes


def tell_one(run):
    batch = run.ask(1)
    run.tell(batch, {"demand": world(batch, run.draws)})


def work_of(action):
    """The lines of Python that it runs, and the most memory that it holds."""
    lines, tracer = itertools.count(), sys.gettrace()

    def trace(frame, event, argument):
        next(lines)
        return trace

    tracemalloc.start()
    sys.settrace(trace)
    try:
        action()
        return next(lines), tracemalloc.get_traced_memory()[1]
    finally:
        sys.settrace(tracer)
        tracemalloc.stop()


def test_a_late_tell_and_save_cost_no_more_than_an_early_one(path, written):
    run = Shop(als.Live()).problem.start(seed=0, method=replace(SHORT, samples=1000))

    def turn():
        tell_one(run)
        run.add({"price": [5.0]}, {"demand": [12.0]})
        run.save(path)

    def after(tells):
        while run.draws < tells:
            turn()
        lines, memory = np.min([work_of(turn) for _ in range(3)], axis=0)
        return np.array([lines, memory, written[-1], sum(written) / run.draws])

    early, late = after(30), after(300)
    assert (late <= 1.1 * early).all(), (early, late)
    assert draws_in(path) == 2 * run.draws


def test_a_long_history_costs_a_save_nothing(path):
    def work(iterations):
        run = saved(Shop().problem, path.with_name(f"{iterations}.run"))
        history = run._state.history
        history *= iterations
        run.save(path)
        history.append(history[0])
        return np.array(work_of(lambda: run.save(path)))

    short, long = work(10), work(10_000)
    assert (long <= 1.1 * short).all(), (short, long)


@pytest.mark.parametrize("longer", ["iterations", "samples"])
def test_a_checkpoint_after_each_draw_writes_bytes_in_step(longer, path, written, monkeypatch):
    monkeypatch.setattr(monitor, "SAVE_INTERVAL", -1)

    def bytes_a_draw(times):
        sizes = {"iterations": 1, "samples": 10}
        sizes[longer] *= times
        written.clear()
        checkpoint = path.with_name(f"{times}.run")
        shop = Shop().solve(seed=0, method=replace(SHORT, **sizes), checkpoint=checkpoint)
        assert sum(written) >= checkpoint.stat().st_size
        return sum(written[1:]) / shop.result.draws

    assert bytes_a_draw(10) <= 1.25 * bytes_a_draw(1)


def test_a_resumed_run_adds_to_its_file_and_an_unchanged_one_writes_nothing(path, written):
    Shop(als.Live()).problem.start(seed=0, method=SHORT).save(path)
    for _ in range(3):
        before = path.read_bytes()[frames.SEAL.size :]
        tell_one(run := Shop(als.Live()).problem.resume(path))
        run.save(path)
        run.save(path)
        assert path.read_bytes()[frames.SEAL.size :].startswith(before)
    assert len(written) == 4 and max(written[1:]) < written[0] / 2
