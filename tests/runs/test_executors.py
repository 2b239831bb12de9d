"""Executors: threads, a process pool and a Dask cluster, with workers that die."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

import als_cvx as als
from tests.shop import SHORT, Counted, Shop, market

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


def test_on_dask_a_failing_call_loses_none_of_the_others(tmp_path):
    distributed = pytest.importorskip("distributed")

    def logged(price, rng):
        if price > 7:
            raise Diverged(3, "overflow")
        time.sleep(0.05)
        (tmp_path / str(rng.random())).touch()
        return market(price, rng)

    options = {"n_workers": 1, "threads_per_worker": 4, "processes": False, "protocol": "tcp://"}
    cluster = distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options)
    shop = Shop(logged)
    with cluster, distributed.Client(cluster) as client:
        with pytest.raises(als.SourceError, match="overflow at step 3"):
            shop.solve(100, seed=0, executor=client)
        time.sleep(0.5)  # for any call that was left running
    assert shop.problem.run.draws == len(list(tmp_path.iterdir())) > 0
