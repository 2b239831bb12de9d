"""A run as a file: a NumPy .npz archive with a JSON header. docs/reference.md gives the format."""

import json
import os
import tempfile
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from als_cvx.errors import ALSError, ModelError, OptionError
from als_cvx.methods.feed import Draws
from als_cvx.methods.setting import Method
from als_cvx.runs import method_codec
from als_cvx.runs.fingerprint import fingerprint
from als_cvx.runs.journal import Journal, Options, Progress, Record
from als_cvx.runs.telling import no_draws
from als_cvx.runs.workspace import Workspace
from als_cvx.subproblem.solvers import Solver

FORMAT = 1
_COLUMNS = [field.name for field in fields(Draws)]
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, OSError,
           AttributeError, RuntimeError)  # fmt: skip


def save(
    path: str | os.PathLike[str], workspace: Workspace, journal: Journal, progress: Progress
) -> None:
    options, records = journal.options, journal.records
    if workspace.digest is None:
        workspace.digest = fingerprint(workspace)
    header = {
        "format": FORMAT,
        "model": workspace.digest,
        "method": method_codec.encode(options.method),
        "budget": options.budget,
        "seed": options.seed,
        "starts": options.starts,
        "solver": options.solver.name,
        "solver_options": {k: method_codec.encode(v) for k, v in options.solver.options.items()},
        "context": options.context,
        "records": [[r.kind, len(r.asked), [len(d) for d in r.draws]] for r in records],
    }
    arrays: dict[str, Any] = {
        "start": journal.start,
        "asked": np.vstack([np.zeros((0, len(journal.start))), *(r.asked for r in records)]),
    }
    for index, channel in enumerate(workspace.channels):
        draws = Draws.joined([no_draws(channel), *(record.draws[index] for record in records)])
        arrays |= {f"{name}_{index}": getattr(draws, name) for name in _COLUMNS}
    for name, state in (("progress", progress), ("restart", journal.restart)):
        if state is not None:
            header[name] = {"records": state.records, "ending": state.ending}
            arrays |= {f"{name}_best": state.best, f"{name}_history": state.history}
    if journal.pending is not None:
        arrays["pending"] = journal.pending
    header["arrays"] = sorted(arrays)
    _write(Path(path), arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def _write(path: Path, arrays: dict[str, Any]) -> None:
    """The file is whole or absent, whenever the process dies."""
    try:
        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
            with open(Path(folder) / "run", "wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(file.name, path)
    except OSError as error:
        raise ALSError(
            f"The run could not be saved to {path}: {error.strerror}. Check the folder and its space."
        ) from error


def load(
    path: str | os.PathLike[str], workspace: Workspace, method: Method | None
) -> tuple[Journal, Progress]:
    if not Path(path).is_file():
        raise ALSError(f"There is no saved run at {path}. Check the path, or use problem.start().")
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != FORMAT:
                raise ALSError(
                    f"{path} has format {header['format']}, and this als_cvx reads up to "
                    f"{FORMAT}. Upgrade als_cvx. The file is untouched."
                )
            if header["model"] != fingerprint(workspace):
                raise ModelError(
                    f"{path} was saved from a different model: its cost, constraints, Parameter "
                    "values or data differ. Rebuild that model, or use another path. "
                    "The file is untouched."
                )
            arrays = {name: archive[name] for name in header["arrays"]}
        return _journal(header, arrays, _method(path, header["method"], method))
    except ALSError:
        raise
    except _DAMAGE as error:
        raise ALSError(
            f"{path} is damaged, or is not a saved run ({error!r:.80}). Restore a copy, or use "
            "another path. The file is untouched."
        ) from error


def _method(path: object, saved: Any, given: Method | None) -> Method:
    if given is not None and method_codec.encode(given) != saved:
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


def _journal(header: Any, arrays: Any, method: Method) -> tuple[Journal, Progress]:
    def progress(name: str) -> Progress:
        best, history = arrays[f"{name}_best"], arrays[f"{name}_history"]
        return Progress(header[name]["records"], best, history, header[name]["ending"])

    records, row, cursors = [], 0, {}
    for kind, rows, counts in header["records"]:
        draws = []
        for index, count in enumerate(counts):
            first = cursors.get(index, 0)
            cursors[index] = first + count
            draws.append(Draws(*(arrays[f"{c}_{index}"][first : first + count] for c in _COLUMNS)))
        records.append(Record(kind, arrays["asked"][row : row + rows], draws))
        row += rows
    plain = {k: v for k, v in header["solver_options"].items() if not isinstance(v, dict)}
    solver = Solver(header["solver"], plain)
    options = Options(
        method, header["budget"], header["seed"], header["starts"], solver, header["context"]
    )
    restart = progress("restart") if "restart" in header else None
    journal = Journal(options, arrays["start"], records, restart, arrays.get("pending"))
    return journal, progress("progress")
