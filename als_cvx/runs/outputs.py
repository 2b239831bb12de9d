"""Copies what a source returns, in its worker, before another call can write over it."""

import os
import pickle
import sys
import zlib
from array import array
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from ctypes import Array as CArray
from dataclasses import dataclass
from typing import Any

import numpy as np

Place = tuple[int, int]  # a process, and an address in it
Ticket = tuple[str, int]  # a batch, and a call's index in it

# For each call in this process: the parts of its output that the source holds on to, and those of
# each call that it overlaps. While they are held here, no other object can take their addresses.
_under_way: dict[Ticket, tuple[list[Any], dict[Ticket, list[Any]]]] = {}


@dataclass(frozen=True)
class Output:
    value: Any  # the copy
    held: dict[Place, int]  # a checksum of each part that the source could write to again
    beside: frozenset[int]  # the calls of its batch that ran in its process at the same time

    def result(self) -> Any:
        return self.value


def output_of(call: Callable[[], Any], ticket: Ticket) -> Output:
    mine: list[Any] = []
    others: dict[Ticket, list[Any]] = {}
    _under_way[ticket] = mine, others  # first, so that of two calls at least one sees the other
    try:
        for other, (theirs, their_others) in _under_way.copy().items():
            if other != ticket and other[0] == ticket[0]:
                others[other], their_others[ticket] = theirs, mine
        parts: dict[int, _Part] = {}
        value, held = _copied(call(), parts), dict[Place, int]()
        for key in list(parts):  # a container comes first, and lets go of its items as it is freed
            part = parts.pop(key)
            if part.is_held():
                mine.append(part.owner)
                held |= {(os.getpid(), at): _checksum(copy) for at, copy in part.copies.items()}
    finally:
        _under_way.pop(ticket, None)
    return Output(value, held, frozenset(index for _, index in others.copy()))


@dataclass
class _Part:
    """A container or a block of memory in an output, and what was read at each address in it."""

    owner: Any
    copies: dict[int, Any]
    foreign: bool = False  # memory that is not NumPy's, whose users we cannot count

    def is_held(self) -> bool:
        """Whether anything else may refer to it."""
        unheld = _Part(object(), {})
        return self.foreign or sys.getrefcount(self.owner) > sys.getrefcount(unheld.owner)


def _copied(value: Any, parts: dict[int, _Part], within: tuple[int, ...] = ()) -> Any:
    """Adds to `parts` whatever in `value` can be written to."""
    if isinstance(value, float | int | np.generic) or value is np.ma.masked or id(value) in within:
        return value
    if isinstance(value, Mapping | list | deque | tuple):
        within = (*within, id(value))
        if isinstance(value, tuple):
            return tuple(_copied(item, parts, within) for item in value)
        copies = parts.setdefault(id(value), _Part(value, {})).copies
        if isinstance(value, Mapping):
            copies[id(value)] = {k: _copied(v, parts, within) for k, v in dict(value).items()}
        else:
            copies[id(value)] = [_copied(item, parts, within) for item in list(value)]
        return copies[id(value)]
    if hasattr(value, "__array__") or isinstance(value, array | CArray | memoryview | bytearray):
        with suppress(Exception):  # what NumPy cannot read is no outcome, or is refused later
            return _copied_array(value, parts)
    return value


def _copied_array(value: Any, parts: dict[int, _Part]) -> Any:
    columns = [value[name] for name in value.columns] if hasattr(value, "columns") else [value]
    views = [np.asarray(column) for column in columns]
    contents = [view.tobytes() for view in views]
    if not isinstance(value, np.ndarray):  # a frame may be reused with new memory in it
        parts.setdefault(id(value), _Part(value, {id(value): b"".join(contents)}))
    for view, content in zip(views, contents, strict=True):
        owner: Any = view
        while getattr(owner, "base", None) is not None:
            owner = owner.base
        part = _Part(owner, {}, foreign=not isinstance(owner, np.ndarray))
        parts.setdefault(id(owner), part).copies[view.ctypes.data] = content
    if isinstance(value, np.ndarray):
        return value.copy()  # with its mask, if it has one
    try:
        return pickle.loads(pickle.dumps(value))  # polars shares its memory with any other copy
    except Exception:
        return np.array(value)


def _checksum(copy: Any) -> int:
    return zlib.crc32(copy if isinstance(copy, bytes) else repr(copy).encode())
