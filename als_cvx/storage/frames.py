"""A file that grows by frames. Its seal says how far it is whole, and is written last.

So bytes beyond the seal's length are a save that was killed, and a file that falls short of that
length, or of the seal's checksum, is damaged.
"""

import hashlib
import json
import math
import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

MAGIC = b"\x89als_cvx"
FORMAT = 2
SEAL = struct.Struct("<8sQQ32s")  # magic, format, length, checksum: within one disk sector
_SIZES = struct.Struct("<QQ")  # of a frame's JSON, and of its arrays
_ARRAY = "__array__"
_DTYPES = {"float": np.dtype("<f8"), "int": np.dtype("<i8")}


class LaterFormat(Exception):
    """The file has a format, the argument, that this release does not read."""


@dataclass(frozen=True)
class Seal:
    length: int = SEAL.size
    checksum: bytes = bytes(32)

    def after(self, frame: bytes) -> "Seal":
        return Seal(self.length + len(frame), hashlib.sha256(self.checksum + frame).digest())

    def __bytes__(self) -> bytes:
        return SEAL.pack(MAGIC, FORMAT, self.length, self.checksum)


def encode(content: Any) -> bytes:
    """JSON values and arrays as one frame."""
    arrays = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        dtype = "int" if value.dtype.kind == "i" else "float"
        arrays.append(value.astype(_DTYPES[dtype]).tobytes())
        return {_ARRAY: [dtype, *value.shape]}

    text = json.dumps(content, default=describe, separators=(",", ":")).encode()
    return b"".join([_SIZES.pack(len(text), sum(map(len, arrays))), text, *arrays])


def decode(frame: bytes) -> Any:
    offset = text_end = _SIZES.size + _SIZES.unpack_from(frame)[0]

    def restore(value: dict[str, Any]) -> Any:
        nonlocal offset
        if _ARRAY not in value:
            return value
        dtype, *shape = value[_ARRAY]
        array = np.frombuffer(frame, _DTYPES[dtype], math.prod(shape), offset)
        offset += array.nbytes
        return array.reshape(shape).copy()

    return json.loads(frame[_SIZES.size : text_end], object_hook=restore)


def read(file: BinaryIO) -> tuple[list[Any], Seal]:
    """The content of each frame. Damage raises a ValueError or a struct.error."""
    _, version, length, checksum = SEAL.unpack(file.read(SEAL.size))
    if version != FORMAT:
        raise LaterFormat(version)
    if os.fstat(file.fileno()).st_size < length:
        raise ValueError("it is cut short")
    frames, seal = [], Seal()
    while seal.length < length:
        sizes = file.read(_SIZES.size)
        frames.append(sizes + file.read(min(sum(_SIZES.unpack(sizes)), length - seal.length)))
        seal = seal.after(frames[-1])
    if seal != Seal(length, checksum):
        raise ValueError("bad checksum")
    return [decode(frame) for frame in frames], seal


def append(path: Path, seal: Seal, frame: bytes) -> Seal:
    """Adds a frame to the file that has `seal`, or raises and leaves it as it was."""
    longer = seal.after(frame)
    with open(path, "r+b", buffering=0) as file:
        try:
            file.truncate(seal.length)  # drops what a killed save left
            _write_at(file, seal.length, frame)
            _write_at(file, 0, bytes(longer))
        except OSError:
            file.seek(0)
            file.write(bytes(seal))
            file.truncate(seal.length)
            raise
    return longer


def _write_at(file: BinaryIO, offset: int, content: bytes) -> None:
    file.seek(offset)
    rest = memoryview(content)
    while rest:  # an unbuffered write may take only a part
        rest = rest[file.write(rest) :]
    os.fsync(file.fileno())
