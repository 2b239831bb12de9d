"""Hiding a library's warnings must not hide anyone else's."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

from als_cvx.silence import silenced
from tests.shop import SHORT, Shop


def test_threads_that_overlap_hide_only_their_own_warnings():
    entered, go_on = threading.Event(), threading.Event()

    def other():
        with silenced():
            entered.set()
            go_on.wait()
            warnings.warn("the other thread's", stacklevel=1)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with silenced():
            future = pool.submit(other)
            entered.wait()
            warnings.warn("this thread's", stacklevel=1)
        warnings.warn("meanwhile", stacklevel=1)
        go_on.set()
        future.result()
        warnings.warn("afterwards", stacklevel=1)
        assert warnings.filters == before
    assert [str(one.message) for one in caught] == ["meanwhile", "afterwards"]


def test_solves_in_threads_leave_the_filters_as_they_were_and_give_the_same_answers():
    def answer(seed):
        return Shop().solve(seed=seed, method=SHORT).answer

    alone, before = [answer(seed) for seed in range(4)], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, range(4))) == alone
    assert warnings.filters == before
