"""Makes calls in this process or on the user's executor, and survives a worker's death."""

import inspect
import math
import pickle
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from contextlib import suppress
from typing import Any

from als_cvx.errors import OptionError, SourceError, warn
from als_cvx.runs.outputs import Output, Ticket, output_of
from als_cvx.runs.races import Referee

Call = Callable[[], Any]
Receiver = Callable[[int, Call], None]  # takes a call's index, and a function that gives its result
POOL_REPLACEMENTS = 2  # in one batch; after that, it is the call that kills them


class WorkerError(Exception):
    """Stands in for an exception that could not be sent back from a worker."""

    def __repr__(self) -> str:
        return str(self)


class _Raced(SourceError):
    """Ends the sharing out of a batch, as a call that fails does."""


def _in_worker(call: Call, ticket: Ticket) -> Output:
    """An exception that cannot be unpickled would break a process pool, as if its workers died."""
    try:
        return output_of(call, ticket)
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
        self._in_turn = False  # once calls have raced
        self._trusting = False  # once the arrays that calls share have proved constant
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
                if not self._in_turn:
                    return self._side_by_side(left, receive, deadline)
                return self._one_by_one(left, receive, deadline)
            except _Raced:
                self._in_turn = True
                warn(
                    "A source filled the same array in calls that ran at once, so they may have "
                    "written over each other. Those calls are repeated, and the rest are made one "
                    "at a time. Make a new array in each call, or use processes."
                )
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
        names = inspect.signature(futures.ProcessPoolExecutor).parameters
        settings = {name: old[f"_{name}"] for name in names if f"_{name}" in old}
        self._executor = futures.ProcessPoolExecutor(**settings)
        self._own = True

    def _side_by_side(self, left: dict[int, Call], receive: Receiver, deadline: float) -> bool:
        """Takes each call out of `left` once it is received."""
        referee = Referee(self._trusting)
        if not self._share_out(left, receive, deadline, referee):
            return False
        if referee.waiting:  # only calls that are made alone can tell a constant from a race
            for index in referee.in_doubt():
                again = self._submit(left[index], ("alone", index))
                if not futures.wait([again], _seconds_until(deadline)).done:
                    return False
                first = list(referee.waiting[index].held.values())
                if again.exception() or list(again.result().held.values()) != first:
                    raise _Raced
            self._trusting = True
            for index, output in referee.waiting.items():
                receive(index, output.result)
                del left[index]
        return True

    def _one_by_one(self, left: dict[int, Call], receive: Receiver, deadline: float) -> bool:
        for index in list(left):
            late = time.monotonic() > deadline
            if late or not self._side_by_side({index: left[index]}, receive, deadline):
                return False
            del left[index]
        return True

    def _share_out(
        self, left: dict[int, Call], receive: Receiver, deadline: float, referee: Referee
    ) -> bool:
        """Whether every call came back. Those that `referee` holds back stay in `left`."""
        running: dict[futures.Future[Any], int] = {}

        def hand_over(indices: Iterable[int]) -> None:
            for index in referee.cleared(indices):
                receive(index, referee.waiting.pop(index).result)
                del left[index]

        def collect(future: futures.Future[Any]) -> None:
            index = running.pop(future)
            if future.cancelled() or future.exception() is not None:
                referee.add(index, None)
                receive(index, future.result)
                del left[index]
            else:
                referee.add(index, output := future.result())
                hand_over([index, *output.beside])

        failed = False
        try:
            for index, call in left.items():
                running[self._submit(call, (referee.batch, index))] = index
            for future in futures.as_completed(running, _seconds_until(deadline)):
                collect(future)
                if referee.raced:
                    raise _Raced
            referee.close()
            hand_over(referee.waiting)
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
                    collect(future)
            referee.close()
            self._trusting = referee.trusting
            for index in list(referee.waiting):
                with suppress(SourceError):
                    hand_over([index])
        if referee.raced:
            raise _Raced
        return left.keys() == referee.waiting.keys()

    def _submit(self, call: Call, ticket: Ticket) -> futures.Future[Any]:
        try:
            return self._executor.submit(_in_worker, call, ticket)
        except futures.BrokenExecutor:
            raise
        except Exception as error:
            raise SourceError(
                f"The executor refused the simulator: {error!r:.200}. It must still be open, and "
                "able to pickle the function."
            ) from error


def _seconds_until(deadline: float) -> float | None:
    return None if math.isinf(deadline) else max(deadline - time.monotonic(), 0)
