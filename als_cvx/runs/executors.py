"""Makes calls in this process or on the user's executor, and survives a worker's death."""

import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from typing import Any

from als_cvx.errors import OptionError, SourceError, warn

Call = Callable[[], Any]
Receiver = Callable[[int, Call], None]  # takes a call's index, and a function that gives its result
POOL_REPLACEMENTS = 2  # in one batch; after that, it is the call that kills them


class WorkerError(Exception):
    """Stands in for an exception that could not be sent back from a worker."""

    def __repr__(self) -> str:
        return str(self)


def _with_portable_error(call: Call) -> Any:
    """An exception that cannot be unpickled would break a process pool, as if its workers died."""
    try:
        return call()
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            raise WorkerError(repr(error)) from error
        raise


class Workers:
    """A context manager. It never shuts down an executor that the user owns."""

    def __init__(self, executor: Any = None) -> None:
        if hasattr(executor, "get_executor"):  # a Dask Client, which would otherwise reuse results
            executor = executor.get_executor(pure=False)
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise OptionError(
                "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), "
                f"or a Dask Client, not {executor!r}."
            )
        self._executor: Any = executor
        self._own = False
        # Dask reports a call as cancelled even if a worker has begun it, or has finished it.
        self._cancels_paid_calls = type(executor).__module__.startswith("distributed")

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        if self._own:
            self._executor.shutdown(wait=False, cancel_futures=True)

    def run(self, calls: Sequence[Call], receive: Receiver, deadline: float = math.inf) -> bool:
        """Hands each result to `receive`, in any order. False if `deadline` came first."""
        if self._executor is None:
            for index, call in enumerate(calls):
                if time.monotonic() > deadline:
                    return False
                receive(index, call)
            return True
        left, replacements = dict(enumerate(calls)), 0
        while True:
            try:
                return self._share_out(left, receive, deadline)
            except futures.BrokenExecutor:
                replacements += 1
                replaceable = isinstance(self._executor, futures.ProcessPoolExecutor)
                if replacements > POOL_REPLACEMENTS or not replaceable:
                    raise
                self._replace_pool()

    def _replace_pool(self) -> None:
        """A process pool is unusable once one worker dies, so the run goes on in a copy of it."""
        warn("A worker died. Its draws are repeated in a new process pool.")
        old = vars(self._executor)
        self.__exit__()
        workers, context = old.get("_max_workers"), old.get("_mp_context")
        self._executor = futures.ProcessPoolExecutor(
            workers, context, old.get("_initializer"), old.get("_initargs", ())
        )
        self._own = True

    def _share_out(self, left: dict[int, Call], receive: Receiver, deadline: float) -> bool:
        """Takes each call out of `left` once it is received."""
        running: dict[futures.Future[Any], int] = {}

        def collect(finished: Iterator[futures.Future[Any]]) -> None:
            for future in finished:
                index = running.pop(future)
                receive(index, future.result)
                del left[index]

        failed = False
        try:
            for index, call in left.items():
                running[self._submit(call)] = index
            collect(futures.as_completed(running, _seconds_until(deadline)))
        except TimeoutError:
            pass
        except SourceError:
            failed = True
            raise
        finally:
            if failed and self._cancels_paid_calls:
                begun = list(running)
            else:
                begun = [future for future in running if not future.cancel()]
            # Calls under way are paid for, so one that fails waits for them. Ctrl-C does not.
            finished, _ = futures.wait(begun, _seconds_until(deadline) if failed else 0)
            for future in finished:
                with suppress(SourceError, futures.BrokenExecutor):
                    collect(iter([future]))
        return not left

    def _submit(self, call: Call) -> futures.Future[Any]:
        try:
            return self._executor.submit(_with_portable_error, call)
        except futures.BrokenExecutor:
            raise
        except Exception as error:
            raise SourceError(
                f"The executor refused the simulator: {error!r:.200}. It must still be open, and "
                "able to pickle the function."
            ) from error


def _seconds_until(deadline: float) -> float | None:
    return None if math.isinf(deadline) else max(deadline - time.monotonic(), 0)
