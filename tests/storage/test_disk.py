"""Writes reach the disk in order, and wait for a file in use. Other systems are mocked."""

import errno
import os
import stat
from pathlib import Path

import pytest

import als_cvx as als
from als_cvx.storage import disk, frames
from tests.shop import Shop
from tests.storage.saved import draws_in, saved

fcntl = pytest.importorskip("fcntl")


def is_folder(descriptor):
    return stat.S_ISDIR(os.fstat(descriptor).st_mode)


@pytest.fixture
def macos(monkeypatch):
    """Call it with what the system does for F_FULLFSYNC."""

    def install(full_sync):
        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        monkeypatch.setattr(fcntl, "fcntl", lambda file, command: {51: full_sync}[command](file))

    return install


def failing(code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("system", ["linux", "macos", errno.ENOTSUP, errno.EINVAL, errno.ENOTTY])
def test_each_write_is_synced_before_the_one_that_relies_on_it(system, path, macos, monkeypatch):
    seen = []

    def sync(descriptor):
        names = sorted(name for name in os.listdir(path.parent) if not name.startswith("."))
        content = path.read_bytes() if names else b""
        seen.append((is_folder(descriptor), len(names), content))

    monkeypatch.delattr(fcntl, "F_FULLFSYNC", raising=False)
    if system != "linux":
        macos(sync if system == "macos" else failing(system))
    if system != "macos":
        monkeypatch.setattr(os, "fsync", sync)
    seal = frames.Seal().after(b"one")
    disk.replace(path, first := bytes(seal) + b"one", keep_old=False)
    second = bytes(frames.append(path, seal, b"two")) + b"onetwo"
    disk.replace(path, b"other", keep_old=True)
    assert seen == [
        *[(False, 0, b""), (True, 1, first)],
        *[(False, 1, first + b"two"), (False, 1, second)],
        *[(False, 1, second), (True, 2, second), (True, 2, b"other")],
    ]


def test_a_failing_drive_is_not_hidden_by_the_fallback(path, macos):
    macos(failing(errno.EIO))
    with pytest.raises(als.ALSError, match="could not be saved"):
        saved(Shop().problem, path, 0)


def test_a_folder_that_cannot_be_synced_is_no_error(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: is_folder(file) and failing(errno.EINVAL)())
    assert saved(Shop().problem, path, 1).draws == draws_in(path) > 0


@pytest.fixture
def scanner(monkeypatch):
    """Call it to deny so many uses of a function. Gives the pauses that are then made."""
    pauses = []
    monkeypatch.setattr(disk.time, "sleep", pauses.append)

    def hold(owner, name, times):
        real, count = getattr(owner, name), len(pauses) + times

        def held(*arguments, **options):
            return (failing(errno.EACCES) if len(pauses) < count else real)(*arguments, **options)

        monkeypatch.setattr(owner, name, held)
        return pauses

    return hold


def test_a_save_waits_while_a_scanner_holds_the_file(path, scanner):
    scanner(os, "replace", 3)
    run = saved(Shop().problem, path, 1)
    run.tell(run.ask())
    pauses = scanner(Path, "open", 2)
    run.save(path)
    assert len(pauses) == 5 and draws_in(path) == run.draws


def test_a_file_that_is_never_let_go_gives_an_error(path, scanner):
    path.touch()
    pauses = scanner(os, "replace", 1000)
    with pytest.raises(als.ALSError, match="could not be saved"):
        saved(Shop().problem, path, 0)
    assert 1 < sum(pauses) < 10 and os.listdir(path.parent) == [path.name]
