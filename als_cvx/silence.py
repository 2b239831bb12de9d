"""Hides a library's warnings from one thread, and leaves those of the others as they are.

`warnings.catch_warnings` swaps the filters of the whole process. Two threads that overlap in it
put back each other's, and so leave every warning switched off.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_is_silenced = ContextVar("silenced", default=False)
_lock = threading.Lock()
_users = 0


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_silenced.get()


class _Silenced(Warning, metaclass=_ByThread):
    """A filter on this category matches every warning of a silenced thread, and no other."""


@contextmanager
def silenced() -> Iterator[None]:
    global _users
    with _lock:
        _users += 1
        if not any(category is _Silenced for _, _, category, *_ in warnings.filters[:1]):
            warnings.simplefilter("ignore", _Silenced)
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)
        with _lock:
            _users -= 1
            if not _users:
                with suppress(ValueError):  # another thread may have reset the filters
                    warnings.filters.remove(("ignore", None, _Silenced, None, 0))  # type: ignore[attr-defined]
