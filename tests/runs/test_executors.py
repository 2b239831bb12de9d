"""Executors: threads, a process pool and a Dask cluster, with workers that die."""

import ctypes
import itertools
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import als_cvx as als
from als_cvx.runs import executors
from tests import shop as shared
from tests.shop import SHORT, Counted, Shop, market, sales_log

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
FORK = multiprocessing.get_context("fork" if os.name == "posix" else None)  # spares the imports


def fatal_once(marker, price, rng):
    """Kills the first worker that is asked for a high price, which takes a few iterations."""
    if price > 8.5:
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            pass
        else:
            os.kill(os.getpid(), KILL)
    return market(price, rng)


def always_fatal(price, rng):
    os.kill(os.getpid(), KILL)


@pytest.fixture(scope="module")
def serial():
    return Shop().solve(seed=0, method=SHORT).answer


@pytest.mark.parametrize(
    "source",
    [market, als.Simulator(market, vectorized=True, common_random_numbers=True)],
    ids=["plain", "vectorized"],
)
@pytest.mark.slow
def test_threads_give_the_serial_answer(source):
    with ThreadPoolExecutor(4) as pool:
        shop = Shop(source).solve(100, seed=0, executor=pool)
        assert shop.problem.evaluate(40, 0, executor=pool) == shop.problem.evaluate(40, 0)
    assert shop.answer == Shop(source).solve(100, seed=0).answer


def test_calls_really_run_side_by_side():
    meeting = threading.Barrier(4, timeout=30)

    def sociable(price, rng):
        meeting.wait()
        return market(price, rng)

    shop = Shop(sociable)
    shop.price.value, shop.stock.value = 7, 9
    with ThreadPoolExecutor(4) as pool:
        assert shop.problem.evaluate(8, executor=pool).value < 0


def test_a_process_pool_gives_the_serial_answer_even_if_a_worker_dies(serial, tmp_path):
    with ProcessPoolExecutor(2, FORK) as pool:
        assert Shop().solve(seed=0, method=SHORT, executor=pool).answer == serial
        shop = Shop(partial(fatal_once, tmp_path / "died"))
        with pytest.warns(UserWarning, match="A worker died"):
            shop.solve(seed=0, method=SHORT, executor=pool)
    assert shop.answer == serial


@pytest.mark.slow
@pytest.mark.oldest
def test_a_dask_cluster_gives_the_serial_answer_even_if_a_worker_dies(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        shop = Shop(partial(fatal_once, tmp_path / "died"))
        shop.solve(seed=0, method=SHORT, executor=client)
    assert (tmp_path / "died").exists() and shop.answer == serial


@pytest.mark.filterwarnings("ignore:A worker died")
@pytest.mark.parametrize(
    ("source", "message"),
    [(always_fatal, "workers died while drawing demand at price"), (lambda p, rng: p, "top level")],
)
def test_a_function_that_a_pool_cannot_run_gets_a_message(source, message):
    with ProcessPoolExecutor(1, FORK) as pool, pytest.raises(als.SourceError, match=message):
        Shop(source).solve(seed=0, method=SHORT, executor=pool)


def test_a_closed_executor_gets_a_message():
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.raises(als.SourceError, match="must still be open"):
        Shop().solve(100, executor=pool)


def test_an_error_on_a_worker_loses_no_other_draw(serial):
    shop = Shop(simulator := Counted({70: OSError("disk full")}))
    with ThreadPoolExecutor(3) as pool:
        with pytest.raises(als.SourceError, match="disk full"):
            shop.solve(seed=0, method=SHORT, executor=pool)
        shop.problem.run.solve(executor=pool)
    assert shop.answer == serial and len(simulator.prices) == shop.result.draws


def test_the_time_limit_does_not_wait_for_a_call_that_hangs():
    release = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        shop = Shop(lambda price, rng: release.wait(60)).solve(100, executor=pool, time_limit=0.2)
        release.set()
    assert (shop.problem.status, shop.result.draws) == ("time_limit", 0)


class Diverged(Exception):
    """Pickling keeps only the message, which is then too few arguments to rebuild it."""

    def __init__(self, step, reason):
        super().__init__(f"{reason} at step {step}")


def diverging(price, rng):
    if price > 7:
        raise Diverged(3, "overflow")
    return market(price, rng)


def test_an_exception_that_cannot_be_unpickled_is_reported_as_itself(recwarn):
    with ProcessPoolExecutor(2, FORK) as pool:
        with pytest.raises(als.SourceError, match=r"raised Diverged\('overflow at step 3'\) at"):
            Shop(diverging).solve(100, seed=0, executor=pool)
        assert pool.submit(abs, -1).result() == 1
    assert not [warning for warning in recwarn if "died" in str(warning.message)]


@pytest.fixture
def dask_threads():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 4, "processes": False, "protocol": "tcp://"}
    cluster = distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options)
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_on_dask_a_failing_call_loses_none_of_the_others(tmp_path, dask_threads):
    def logged(price, rng):
        if price > 7:
            raise Diverged(3, "overflow")
        time.sleep(0.05)
        (tmp_path / str(rng.random())).touch()
        return market(price, rng)

    shop = Shop(logged)
    with pytest.raises(als.SourceError, match="overflow at step 3"):
        shop.solve(100, seed=0, executor=dask_threads)
    time.sleep(0.5)  # for any call that was left running
    assert shop.problem.run.draws == len(list(tmp_path.iterdir())) > 0


@pytest.mark.slow
def test_a_replaced_pool_keeps_its_limit_on_a_workers_calls():
    spawn, pids = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        assert pool.submit(os._exit, 1).exception()
        with executors.Workers(pool) as workers, pytest.warns(UserWarning, match="A worker died"):
            workers.run([os.getpid] * 2, lambda index, result: pids.append(result()))
    assert len(set(pids)) == 2


class Eager(Executor):
    """Threads at their quickest: each call is over before any result is read."""

    def submit(self, fn, *arguments):
        (future := Future()).set_result(fn(*arguments))
        return future


def pair_of_shops(source):
    price = cp.Variable(2, bounds=[0, 10], name="price")
    demand = als.Uncertain(2, depends_on=price, source=source, name="demand")
    return als.Problem(cp.Maximize(als.E(price @ demand)))


def drawn(problem, **options):
    problem.solve(seed=0, method=replace(SHORT, iterations=2), **options)
    return {name: v.tolist() for name, v in problem.run.observations("demand").items()}


def reusing(buffer, wrap=lambda buffer: buffer, pause=lambda: None):
    def simulator(price, rng):
        demand = market(price, rng)
        if isinstance(buffer, dict):
            buffer["demand"] = tuple(demand)
        else:
            buffer[:] = demand.tolist()
        price[:] = -1  # a call that is repeated must not see this
        pause()
        return wrap(buffer)

    return simulator


BUFFERS = {
    "array": lambda: [np.zeros(2)],
    "view": lambda: [np.zeros(2), lambda buffer: buffer[:]],
    "list": lambda: [[0, 0]],
    "dict": lambda: [{}],
    "array in a new dict": lambda: [np.zeros(2), lambda buffer: {"demand": buffer}],
    "Series": lambda: [pd.Series([0.0, 0.0])],
    "new Series": lambda: [np.zeros(2), partial(pd.Series, copy=False)],
    "polars": lambda: [np.zeros(2), pl.Series],
    "masked": lambda: [np.ma.zeros(2)],
    "ctypes": lambda: [(ctypes.c_double * 2)()],
}


@pytest.fixture(scope="module")
def right():
    return drawn(pair_of_shops(market))


def meeting_once(count):
    """A pause in which the first so many calls all overlap."""
    calls, meeting = itertools.count(), threading.Barrier(count, timeout=30)
    return lambda: next(calls) < count and meeting.wait()


@pytest.mark.filterwarnings("error:.*same array")
@pytest.mark.parametrize("kind", BUFFERS)
def test_a_reused_output_is_copied_before_the_next_call(kind, right):
    assert drawn(pair_of_shops(reusing(*BUFFERS[kind]())), executor=Eager()) == right


@pytest.mark.parametrize("kind", BUFFERS)
def test_calls_that_fill_one_output_at_once_are_repeated_in_turn(kind, right):
    problem = pair_of_shops(reusing(*BUFFERS[kind](), pause=meeting_once(3)))
    with ThreadPoolExecutor(3) as pool, pytest.warns(UserWarning, match="same array") as caught:
        assert drawn(problem, executor=pool) == right
    assert sum("same array" in str(warning.message) for warning in caught) == 1


def test_outputs_that_are_used_in_rotation_are_noticed_too(right):
    pause = meeting_once(4)
    turns = itertools.cycle([reusing(np.zeros(2), pause=pause) for _ in range(3)])
    problem = pair_of_shops(lambda price, rng: next(turns)(price, rng))
    with ThreadPoolExecutor(4) as pool, pytest.warns(UserWarning, match="same array"):
        assert drawn(problem, executor=pool) == right


def test_on_dask_threads_a_modules_buffer_gives_the_right_draws(right, dask_threads, monkeypatch):
    monkeypatch.setattr(shared, "market", reusing(np.zeros(2), pause=meeting_once(2)))
    problem = pair_of_shops(lambda price, rng: shared.market(price, rng))  # sent by reference
    with pytest.warns(UserWarning, match="same array"):
        assert drawn(problem, executor=dask_threads) == right


@pytest.mark.filterwarnings("error:.*same array")
@pytest.mark.parametrize("kind", ["new array", "a thread's own", "beside constants"])
def test_calls_that_share_no_outcome_stay_side_by_side(kind, right):
    own, settings, pause, calls = threading.local(), [1, 2], meeting_once(3), []

    def simulator(price, rng):
        calls.append(None)
        mine = vars(own).setdefault("out", np.zeros(2)) if "own" in kind else np.zeros(2)
        demand = reusing(mine, pause=pause)(price, rng)
        return {"demand": demand, "settings": settings} if "constants" in kind else demand

    with ThreadPoolExecutor(3) as pool:
        assert drawn(pair_of_shops(simulator), executor=pool) == right
    assert len(calls) == len(right["demand"])


@pytest.mark.parametrize("reuses", [False, True])
def test_beside_a_call_that_hangs_only_new_outputs_are_kept(reuses):
    begun, release, buffer, received = threading.Event(), threading.Event(), np.zeros(1), []

    def hang():
        begun.set()
        release.wait(30)

    def quick():
        begun.wait(30)
        return buffer if reuses else np.zeros(1)

    def receive(index, result):
        received.append(index)
        result()

    def interrupt():
        raise KeyboardInterrupt

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            executors.Workers(pool).run([hang, quick, quick, interrupt], receive)
        release.set()
    assert sorted(received) == ([3] if reuses else [1, 2, 3])


def test_a_copy_keeps_what_is_masked():
    buffer, copies = np.ma.array([1.0, -999.0], mask=[False, True]), {}

    def unmask():
        buffer[:] = 0

    calls = [lambda: buffer, lambda: [np.ma.masked, buffer], unmask]
    executors.Workers(Eager()).run(calls, lambda index, result: copies.update({index: result()}))
    assert copies[0].tolist() == copies[1][1].tolist() == [1.0, None]
    assert copies[1][0] is np.ma.masked


@pytest.mark.parametrize("table", [dict, partial(pd.DataFrame, copy=False), pl.DataFrame])
def test_streams_may_reuse_their_tables(table):
    def observed(prices, sales, executor):
        def stream(n, rng):
            prices[:n], sales[:n] = sales_log(n, rng)
            return table({"price": prices[:n]}), table({"sales": sales[:n]})

        price = cp.Variable(bounds=[4, 10], name="price")
        demand, other = (
            als.Uncertain(depends_on=price, source=als.Stream(stream), name=name)
            for name in ("demand", "other")
        )
        problem = als.Problem(cp.Maximize(als.E(price * (demand + other))))
        return drawn(problem, executor=executor)

    assert observed(*np.zeros((2, 999)), Eager()) == observed(*np.zeros((2, 999)), None)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("executor", [None, Eager()], ids=["serial", "executor"])
def test_writing_into_a_decision_changes_no_stored_one(executor, vectorized):
    buffer = np.zeros((256, 2))

    def in_place(price, rng):
        out = buffer[: len(price)] if vectorized else buffer[0]
        out[:] = price[:] = market(price, rng)
        return out

    simulators = (als.Simulator(fn, vectorized=vectorized) for fn in (in_place, market))
    answer, truth = (drawn(pair_of_shops(source), executor=executor) for source in simulators)
    assert answer == truth


def all_at_once(simulator, count=4):
    """The results of a batch whose calls all overlap, and how many calls were made."""
    pause, made, results = meeting_once(count), [], {}

    def call(index):
        made.append(index)
        output = simulator(index)
        pause()
        return output

    with ThreadPoolExecutor(count) as pool:
        calls = [partial(call, index) for index in range(count)]
        assert executors.Workers(pool).run(calls, lambda i, got: results.update({i: got()[0]}))
    return [results[index] for index in range(count)], len(made)


def test_a_race_is_noticed_even_if_every_call_returns_the_last_ones_values():
    buffer = np.zeros(1)
    with pytest.warns(UserWarning, match="same array"):
        assert all_at_once(lambda index: buffer.fill(index) or buffer)[0] == [0, 1, 2, 3]


@pytest.mark.filterwarnings("error:.*same array")
def test_rows_of_a_table_are_no_race():
    table = np.array([[5.0], [7.0]])
    assert all_at_once(lambda index: table[index % 2]) == ([5, 7, 5, 7], 4 + 2)


def test_a_frame_that_gets_new_columns_is_noticed():
    frame, lock = pd.DataFrame(), threading.Lock()

    def fill(index):
        with lock:
            frame[0] = [index]
        return frame

    with pytest.warns(UserWarning, match="same array"):
        assert [column[0] for column in all_at_once(fill)[0]] == [0, 1, 2, 3]


def test_what_a_failing_call_wrote_is_not_taken_for_its_neighbours():
    buffer, results = np.zeros(1), {}
    wrote, spoiled = threading.Event(), threading.Event()
    later = meeting_once(2)

    def victim():
        buffer[0] = 0
        wrote.set()
        spoiled.wait(30)
        return buffer

    def failing():
        wrote.wait(30)
        buffer[0] = -999
        spoiled.set()
        raise OverflowError

    def other(index):
        buffer[0] = index
        later()
        return buffer

    class Staged(ThreadPoolExecutor):
        """Two calls at once, and then two more."""

        def submit(self, *arguments):
            if len(submitted) == 2:
                wait(submitted)
            submitted.append(super().submit(*arguments))
            return submitted[-1]

    def receive(index, result):
        with suppress(OverflowError):
            results[index] = result()[0]

    submitted, calls = [], [victim, failing, partial(other, 2), partial(other, 3)]
    with Staged(2) as pool, pytest.warns(UserWarning, match="same array"):
        executors.Workers(pool).run(calls, receive)
    assert results == {0: 0, 2: 2, 3: 3}


def test_an_error_loses_no_draw_that_shares_a_constant():
    constant, pause, received = np.ones(1), meeting_once(2), []

    def call():
        pause()
        return constant

    def receive(index, result):
        if result() is None:
            raise als.SourceError("It gave None.")
        received.append(index)

    with ThreadPoolExecutor(2) as pool, pytest.raises(als.SourceError, match="None"):
        executors.Workers(pool).run([call] * 6 + [lambda: None], receive)
    assert sorted(received) == [*range(6)]


def test_extras_that_cannot_be_copied_do_no_harm(right):
    class OnDevice:
        def __array__(self, *args, **options):
            raise TypeError

    def simulator(price, rng):
        output = {"demand": market(price, rng), "lock": threading.Lock(), "state": OnDevice()}
        output["itself"] = output
        return output

    assert drawn(pair_of_shops(simulator), executor=Eager()) == right
