"""A run as a file: a NumPy .npz archive with a JSON header. docs/saved-runs.md has the format."""

import glob
import io
import json
import os
import uuid
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from als_cvx.arrays import Indices
from als_cvx.compiled import CompiledModel
from als_cvx.errors import ALSError, ModelError, OptionError
from als_cvx.methods.dataset import Draws
from als_cvx.methods.interface import Method
from als_cvx.options import Options
from als_cvx.storage import method_codec
from als_cvx.storage.fingerprint import creation_order, difference, fingerprint
from als_cvx.storage.journal import Journal, Pending, Progress, Record, no_draws
from als_cvx.subproblem.solvers import Solver

FORMAT = 1
_COLUMNS = ("points", "outcomes", "rows", "noise")
_FLAGS = ("records", "ending", "missed", "done")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, OSError,
           AttributeError, RuntimeError)  # fmt: skip


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise OptionError(f"A run is saved under a path, such as 'prices.run', not {path!r}.")
    return Path(path).expanduser()


def save(
    path: Any, compiled: CompiledModel, model: dict[str, Any], journal: Journal, progress: Progress
) -> None:
    """`model` is the compiled's fingerprint."""
    options, order = journal.options, _file_order(compiled)
    batches = [(record.kind, record.asked, record.draws) for record in journal.records]
    if pending := journal.pending:
        draws = [pending.draws(*source) for source in enumerate(compiled.model.signatures)]
        batches.append(("pending", pending.asked, draws))  # type: ignore[arg-type]
    header = {
        "format": FORMAT,
        "model": model,
        "method": method_codec.encode(options.method),
        "budget": options.budget,
        "seed": options.seed,
        "starts": options.starts,
        "solver": options.solver.name,
        "solver_options": {k: method_codec.encode(v) for k, v in options.solver.options.items()},
        "context": options.context,
        "batches": [[kind, len(asked), [*map(len, draws)]] for kind, asked, draws in batches],
    }
    asked = np.vstack([np.zeros((0, len(order))), *(asked for _, asked, _ in batches)])
    arrays: dict[str, Any] = {"start": np.asarray(journal.start)[order], "asked": asked[:, order]}
    for index, signature in enumerate(compiled.model.signatures):
        joined = Draws.joined([no_draws(signature), *(draws[index] for _, _, draws in batches)])
        arrays |= {f"{name}_{index}": getattr(joined, name) for name in _COLUMNS}
    for name, state in (("progress", progress), ("restart", journal.restart)):
        header[name] = state and {flag: _plain(getattr(state, flag)) for flag in _FLAGS}
        if state is not None:
            arrays[f"{name}_best"] = state.best[order]
            arrays[f"{name}_history"] = state.history[:, np.r_[0, 1, 2 + order]]
    _write(as_path(path), arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def sweep(path: Any) -> None:
    """Removes the drafts of processes that were killed while saving to `path`."""
    target = as_path(path).resolve()
    with suppress(OSError):
        for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
            draft.unlink()


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _file_order(compiled: CompiledModel) -> Indices:
    decisions = compiled.model.decisions
    return decisions.indices(creation_order(decisions))


def _write(path: Path, arrays: dict[str, Any]) -> None:
    """The file is the old one or the new one, whole, whenever the process dies."""
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise ALSError(
            f"The run could not be saved to {path}: {error.strerror}. "
            "Check the folder and its space."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


def load(path: Any, compiled: CompiledModel, method: Method | None) -> tuple[Journal, Progress]:
    if not as_path(path).is_file():
        raise ALSError(f"There is no saved run at {path}. Check the path, or use problem.start().")
    try:
        header, arrays = _read(as_path(path))
        saved, order = header["model"], np.argsort(_file_order(compiled))
        fits = arrays["start"].shape == order.shape
        present = fingerprint(compiled, arrays["start"][order] if fits else np.zeros(len(order)))
        if part := difference(saved, present):
            raise ModelError(
                f"{path} was saved from a different model: {part}. Rebuild that model, or use "
                "another path. The file is untouched."
            )
        return _journal(header, arrays, order, _method(path, header["method"], method))
    except ALSError:
        raise
    except PermissionError as error:
        raise ALSError(f"{path} cannot be read: {error.strerror}. Check its owner.") from error
    except _DAMAGE as error:
        raise ALSError(
            f"{path} is damaged, or is not a saved run ({error!r:.80}). Restore a copy, or use "
            "another path. The file is untouched."
        ) from error


def _read(path: Path) -> tuple[Any, dict[str, Any]]:
    content = io.BytesIO(path.read_bytes())
    if member := zipfile.ZipFile(content).testzip():
        raise ValueError(f"bad checksum in {member}")
    with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise ALSError(
                f"{path} has format {header['format']}, and this als_cvx reads up to {FORMAT}. "
                "Upgrade als_cvx. The file is untouched."
            )
        return header, dict(archive)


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


def _journal(header: Any, arrays: Any, order: Indices, method: Method) -> tuple[Journal, Progress]:
    def progress(name: str) -> Progress:
        history = arrays[f"{name}_history"][:, np.r_[0, 1, 2 + order]]
        flags = {flag: header[name][flag] for flag in _FLAGS}
        return Progress(best=arrays[f"{name}_best"][order], history=history, **flags)

    plain = {k: v for k, v in header["solver_options"].items() if not isinstance(v, dict)}
    solver = Solver(header["solver"], plain)
    options = Options(
        method, header["budget"], header["seed"], header["starts"], solver, header["context"]
    )
    journal = Journal(
        options, arrays["start"][order], [], header["restart"] and progress("restart")
    )
    asked = arrays["asked"][:, order]
    sources = range(len(header["model"]["sources"]))
    unread = [Draws(*(arrays[f"{name}_{index}"] for name in _COLUMNS)) for index in sources]
    for kind, rows, counts in header["batches"]:
        draws = [some[:count] for some, count in zip(unread, counts, strict=True)]
        unread = [some[count:] for some, count in zip(unread, counts, strict=True)]
        if kind == "pending":
            journal.pending = Pending(asked[:rows], {i: [draws[i]] for i in sources}, sum(counts))
        else:
            journal.records.append(Record(kind, asked[:rows], draws))
        asked = asked[rows:]
    return journal, progress("progress")
