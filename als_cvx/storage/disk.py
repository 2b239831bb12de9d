"""Replacing a file safely: one process at a time, atomically, and keeping the old one if asked."""

import errno
import glob
import itertools
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

if sys.platform != "win32":
    import fcntl

T = TypeVar("T")
_DRAFT_DIGITS = 8
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2)  # seconds, between tries at a file in use


def sync(descriptor: int) -> None:
    """Puts what was written on the disk, before anything that is written later."""
    # On macOS fsync only reaches the drive's cache, which may write in any order.
    if sys.platform != "win32" and hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:  # file systems that lack it say so with various codes
            if error.errno in (errno.EIO, errno.ENOSPC):
                raise
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    """A new name survives a power cut only after this. Windows and some mounts cannot do it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def patiently(action: Callable[[], T]) -> T:
    """Windows and its shares deny access to a file for as long as a scanner has it open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


@contextmanager
def locked(target: Path) -> Iterator[bool]:
    """Waits until nobody else is saving to `target`. Gives False where files cannot be locked."""
    if sys.platform == "win32":
        yield False
        return
    lock = target.with_name(f".{target.name}.lock")
    while True:
        # Another user's lock can only be read, which is enough on a local disk.
        foreign = lock.exists() and not os.access(lock, os.W_OK)
        descriptor = os.open(lock, os.O_CREAT | (os.O_RDONLY if foreign else os.O_RDWR), 0o666)
        try:
            held = _flock(descriptor, fcntl.LOCK_EX)
            if held and not _is_at(lock, descriptor):
                continue  # its last holder removed it while we waited
            try:
                yield held
            finally:
                with suppress(OSError):
                    lock.unlink()
            return
        finally:
            _flock(descriptor, fcntl.LOCK_UN)  # closing is not enough if a fork shares it
            os.close(descriptor)


def _flock(descriptor: int, operation: int) -> bool:
    try:
        fcntl.flock(descriptor, operation)
    except OSError:  # some network file systems have no locks
        return False
    return True


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def sweep(target: Path) -> None:
    """Removes the drafts of killed saves. Only the lock's holder knows that none is in use."""
    pattern = f".{glob.escape(target.name)}.{'[0-9a-f]' * _DRAFT_DIGITS}.tmp"
    with suppress(OSError):
        for draft in target.parent.glob(pattern):
            draft.unlink()


def replace(target: Path, content: bytes, keep_old: bool) -> Path | None:
    """The file is the old one or the new one, whole, whenever the process dies.

    Returns the old one's new name, if it was kept.
    """
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:_DRAFT_DIGITS]}.tmp")
    try:
        with open(draft, "xb") as file:
            _copy_access(target, draft)  # first, so that a private run is never open to others
            file.write(content)
            file.flush()
            sync(file.fileno())
        kept = _set_aside(target) if keep_old else None
        patiently(lambda: os.replace(draft, target))
        _sync_folder(target.parent)
        return kept
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_access(target: Path, draft: Path) -> None:
    """The group, owner and mode, as far as there are any and this user may give them."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(draft, -1, target.stat().st_gid)
            os.chown(draft, target.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copymode(target, draft)


def _set_aside(target: Path) -> Path:
    numbers = itertools.count(1)
    while True:
        kept = target.with_name(f"{target.stem}.kept-{next(numbers)}{target.suffix}")
        with suppress(FileExistsError):
            _give_name(target, kept)
            _sync_folder(target.parent)  # before it loses its old name
            return kept


def _give_name(target: Path, name: Path) -> None:
    """Raises FileExistsError if `name` is taken."""
    try:
        os.link(target, name)  # unlike a move, it leaves no moment without a file at `target`
    except OSError:  # the name is taken, or the file system has no hard links
        name.touch(exist_ok=False)
        patiently(lambda: os.replace(target, name))
