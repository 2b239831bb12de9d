"""Saves a run to a file, and loads one. docs/saved-runs.md has the formats."""

import os
import struct
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from als_cvx.compiled import CompiledModel
from als_cvx.errors import ALSError, ModelError, OptionError, counted, warn
from als_cvx.methods.interface import Method
from als_cvx.options import Options
from als_cvx.storage import disk, format1, format2, frames, method_codec
from als_cvx.storage.declarations import declarations
from als_cvx.storage.fingerprint import difference, fingerprint
from als_cvx.storage.format2 import Extent
from als_cvx.storage.frames import CutShort, LaterFormat, Seal
from als_cvx.storage.journal import Journal, Progress
from als_cvx.storage.snapshot import Snapshot
from als_cvx.subproblem.solvers import Solver

_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, LookupError, ValueError,
           TypeError, OSError, AttributeError, RuntimeError)  # fmt: skip
_WAS_CUT = "{path} was cut short, and is now whole. The cut file was moved to {kept}."
_WAS_OTHER = (
    "{path} held something other than an earlier state of this run, so that was moved to {kept}. "
    "To go on with a saved run, use problem.resume(path)."
)


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise OptionError(f"A run is saved under a path, such as 'prices.run', not {path!r}.")
    return Path(path).expanduser()


def is_blank(path: Path) -> bool:
    """Whether there is no file, or an empty one such as tempfile makes."""
    return not path.exists() or (path.is_file() and path.stat().st_size == 0)


@dataclass(frozen=True)
class _LastSave:
    extent: Extent
    seal: Seal
    stamp: tuple[object, ...] | None


class Writer:
    """Saves one run. It remembers what it left in each file, so as to add only what is new."""

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled = compiled
        self._declared = declarations(compiled.model)  # now, before any Parameter changes
        self._head: dict[str, Any] | None = None
        self._last: dict[Path, _LastSave] = {}

    def save(self, path: Any, journal: Journal, progress: Progress) -> None:
        target = Path(os.path.realpath(as_path(path)))  # a link stays a link
        self._head = self._head or self._head_of(journal)
        run = Snapshot(self._head, journal.records, journal.pending, progress, journal.restart)
        try:
            if target.exists() and not target.is_file():
                raise ALSError(
                    f"The run could not be saved to {path}, which is a folder or a device. "
                    "Name a file."
                )
            with disk.locked(target) as alone:
                if alone and target not in self._last:
                    disk.sweep(target)
                seal, kept, held = self._write(target, run)
                self._last[target] = _LastSave(Extent.of(run), seal, _stamp(target))
        except OSError as error:
            raise ALSError(
                f"The run could not be saved to {path}: {error.strerror}. "
                "Check the folder and its space."
            ) from error
        if kept is not None:
            warn(held.format(path=path, kept=kept))

    def _write(self, target: Path, run: Snapshot) -> tuple[Seal, Path | None, str]:
        """The file's new seal. If its old content had to be kept: where it went, and why."""
        last, keep_old = self._last.get(target), False
        if last is None or last.stamp != _stamp(target) or _drops_draws(run, last.extent):
            last, keep_old = _examined(target, run)
        if last is not None and keep_old:  # its whole saves stay, in case it is cut again
            whole = target.read_bytes()[frames.SEAL.size : last.seal.length]
            changes = format2.changes(run, last.extent)
            frame = frames.encode(changes) if changes else b""
            seal = last.seal.after(frame) if changes else last.seal
            return seal, disk.replace(target, bytes(seal) + whole + frame, keep_old), _WAS_CUT
        if last is not None and os.access(target, os.W_OK):
            if changes := format2.changes(run, last.extent):
                return frames.append(target, last.seal, frames.encode(changes)), None, ""
            return last.seal, None, ""
        frame = frames.encode(format2.whole(run))
        seal = Seal().after(frame)
        return seal, disk.replace(target, bytes(seal) + frame, keep_old), _WAS_OTHER

    def _head_of(self, journal: Journal) -> dict[str, Any]:
        options, start = journal.options, np.asarray(journal.start)
        solver_options = {k: method_codec.encode(v) for k, v in options.solver.options.items()}
        return {
            "model": fingerprint(self._compiled, start) | self._declared,
            "method": method_codec.encode(options.method),
            "budget": options.budget,
            "seed": options.seed,
            "starts": options.starts,
            "solver": options.solver.name,
            "solver_options": solver_options,
            "context": options.context,
            "start": start,
        }


def _stamp(target: Path) -> tuple[object, ...] | None:
    """What changes when anyone writes to the file. The seal tells saves within one clock tick."""
    try:
        with open(target, "rb") as file:
            status = os.fstat(file.fileno())
            return status.st_ino, status.st_size, status.st_mtime_ns, file.read(frames.SEAL.size)
    except (FileNotFoundError, PermissionError):
        return None


def _drops_draws(run: Snapshot, saved: Extent) -> bool:
    """`ask(size)` and `tell` can discard draws of a batch that a solve left unfinished."""
    if run.pending is saved.pending or not saved.parts:
        return False
    return not run.has_drawn(saved.pending, saved.records)


def _examined(target: Path, run: Snapshot) -> tuple[_LastSave | None, bool]:
    """The save in the file if `run` can add to it, and whether the file must be kept."""
    if is_blank(target):
        return None, False
    try:
        old, seal, lost = _recovered(target)
        if not run.supersedes(old):
            return None, True
    except (LaterFormat, *_DAMAGE):
        return None, True
    same_head = frames.encode(old.head) == frames.encode(run.head)
    same_kinds = all(a.kind == b.kind for a, b in zip(old.records, run.records, strict=False))
    if seal is not None and same_head and same_kinds and run.begins_with(old.records):
        return _LastSave(Extent.of(old), seal, _stamp(target)), lost > 0
    return None, lost > 0


def read(path: Path) -> tuple[Snapshot, Seal | None]:
    """What a file of any format holds, and its seal if it has one."""
    with open(path, "rb") as file:
        framed = frames.MAGIC.startswith(file.read(len(frames.MAGIC)))
        file.seek(0)
        if not framed:
            return format1.read(file), None
        contents, seal = frames.read(file)
    return format2.snapshot(contents), seal


def _recovered(path: Path) -> tuple[Snapshot, Seal | None, int]:
    """As `read`, but up to the last whole save, and with the bytes of the saves that are lost."""
    try:
        return *read(path), 0
    except CutShort as cut:
        if not cut.contents:
            raise
        return format2.snapshot(cut.contents), cut.seal, cut.lost


def load(
    path: Any, compiled: CompiledModel, given: Mapping[str, Any], recover: bool = False
) -> tuple[Journal, Progress]:
    """`given` has the options that were passed for resuming."""
    file = as_path(path)
    if not file.is_file():
        raise ALSError(f"There is no saved run at {path}. Check the path, or use problem.start().")
    if is_blank(file):
        raise ALSError(
            f"{path} is empty, so there is no run to resume or recover. Check the path, or use "
            "problem.start()."
        )
    try:
        saved, seal, lost = _recovered(file) if recover else (*read(file), 0)
        _require_same_model(path, saved.head, compiled, is_format_1=seal is None)
        options, start = _options(path, saved.head, given), saved.head["start"]
        journal = Journal(options, start, saved.records, saved.restart, saved.pending)
        journal.fill_context(options.live_context(compiled))
    except ALSError:
        raise
    except LaterFormat as later:
        raise ALSError(
            f"{path} has format {later}, and this als_cvx reads up to {frames.FORMAT}. "
            "Upgrade als_cvx. The file is untouched."
        ) from None
    except PermissionError as error:
        raise ALSError(f"{path} cannot be read: {error.strerror}. Check its owner.") from error
    except _DAMAGE as error:
        remedy = "Restore a copy, or use another path."
        if isinstance(error, CutShort) and error.contents:
            remedy = "problem.resume(path, recover=True) opens it at its last whole save."
        elif isinstance(error, CutShort | zipfile.BadZipFile):  # format 1 is a single save
            remedy = f"It has no whole save for recover=True to open. {remedy}"
        reason = str(error) if isinstance(error, CutShort) else f"{error!r:.80}"
        raise ALSError(
            f"{path} is damaged, or is not a saved run ({reason}). {remedy} The file is untouched."
        ) from error
    if lost:
        warn(
            f"{path} is cut short, and opens at its last whole save, with "
            f"{counted(journal.draws, 'draw')}. The {counted(lost, 'byte')} saved after that are "
            "lost, with whatever was drawn, told or added in them. Tell or add that again if you "
            "still have it."
        )
    return journal, saved.progress


def _require_same_model(
    path: object, head: dict[str, Any], compiled: CompiledModel, is_format_1: bool
) -> None:
    size = compiled.model.decisions.size
    start = head["start"] if head["start"].shape == (size,) else np.zeros(size)
    present = fingerprint(compiled, start) | declarations(compiled.model)
    saved = head["model"]
    reads_anew = is_format_1 or present["dates"] > saved.get("dates", 0)
    if (
        reads_anew
        and difference(saved, present)
        and not difference(saved | {"data": None}, present)
    ):
        # The same spreadsheet may now be read differently, and the run's draws must still open.
        warn(
            f"The data is not as it was when {path} was saved. Either it has changed, or its "
            "totals, codes, dates or merged cells were misread then. The run keeps its draws and "
            "its decision so far. To decide on the data as it is now, start a new run."
        )
    elif part := difference(saved, present):
        raise ModelError(
            f"{path} was saved from a different model: {part}. Rebuild that model, or use "
            "another path. The file is untouched."
        )


def _options(path: object, head: dict[str, Any], given: Mapping[str, Any]) -> Options:
    method, kept = _method(path, head["method"], given.get("method")), {}
    for name, value in head["solver_options"].items():
        try:
            kept[name] = method_codec.decode(value)
        except method_codec.Opaque:
            if "solver" not in given and "solver_options" not in given:
                warn(
                    f"{path} could not keep the solver's option {name!r}, so the run goes on "
                    "without it. To set it, use problem.solve(checkpoint=, solver_options=)."
                )
    solver = Solver(head["solver"], kept)
    return Options(method, head["budget"], head["seed"], head["starts"], solver, head["context"])


def _method(path: object, saved: Any, given: Method | None) -> Method:
    if given is not None and not method_codec.agrees(method_codec.encode(given), saved):
        raise OptionError(
            f"{path} was saved with another method: {saved}. Pass that one, or use another path."
        )
    try:
        return given or method_codec.decode(saved)
    except method_codec.Opaque:
        raise OptionError(
            f"{path} was saved with a method that holds your own function or estimator, which a "
            "file cannot keep. Pass the same method= again."
        ) from None
