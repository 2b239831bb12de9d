"""Reads format 1: a NumPy .npz archive with a JSON header."""

import json
from typing import BinaryIO

import numpy as np

from als_cvx.storage.journal import Pending, Progress, Record
from als_cvx.storage.snapshot import Snapshot
from als_cvx.task.dataset import Draws

_HEAD = ("model", "method", "budget", "seed", "starts", "solver", "solver_options", "context")
_COLUMNS = ("points", "outcomes", "rows", "noise")


def read(file: BinaryIO) -> Snapshot:
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())  # first, so no other archive is unpacked
        if header["format"] != 1:
            raise ValueError("an archive of unknown format")
        if member := archive.zip.testzip():  # type: ignore[union-attr]
            raise ValueError(f"bad checksum in {member}")
        arrays = dict(archive)

    def progress(name: str) -> Progress:
        best, history = arrays[f"{name}_best"], list(arrays[f"{name}_history"])
        return Progress(best=best, history=history, **header[name])

    records, pending, asked = [], None, arrays["asked"]
    sources = range(len(header["model"]["sources"]))
    unread = [Draws(*(arrays[f"{name}_{index}"] for name in _COLUMNS)) for index in sources]
    for kind, rows, counts in header["batches"]:
        draws = [some[:count] for some, count in zip(unread, counts, strict=True)]
        unread = [some[count:] for some, count in zip(unread, counts, strict=True)]
        if kind == "pending":
            pending = Pending(asked[:rows])
            for source in sources:
                pending.add(source, draws[source])
        else:
            records.append(Record(kind, asked[:rows], draws))
        asked = asked[rows:]
    head = {key: header[key] for key in _HEAD} | {"start": arrays["start"]}
    restart = progress("restart") if header["restart"] else None
    return Snapshot(head, records, pending, progress("progress"), restart)
