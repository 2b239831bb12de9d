"""A file that grows by frames. Its seal says how far it is whole, and is written last.

So bytes beyond the seal's length are a save that was killed, and a file that falls short of that
length, or of the seal's checksum, is damaged. A cut leaves the frames before it readable.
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

from als_cvx.storage import disk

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


class CutShort(ValueError):
    """The file ends early. It has the `contents` of some whole frames, which make up `seal`."""

    def __init__(self, contents: list[Any], seal: Seal, lost: int) -> None:
        super().__init__("it is cut short")
        self.contents, self.seal, self.lost = contents, seal, lost  # in bytes, past those frames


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
    size = os.fstat(file.fileno()).st_size
    if size < SEAL.size:
        raise CutShort([], Seal(), 0)
    _, version, length, checksum = SEAL.unpack(file.read(SEAL.size))
    if version != FORMAT:
        raise LaterFormat(version)
    frames, seal = list[bytes](), Seal()
    while seal.length < length:
        sizes = file.read(_SIZES.size)
        rest = sum(_SIZES.unpack(sizes)) if len(sizes) == _SIZES.size else 0
        end = seal.length + _SIZES.size + rest
        if end > length:  # as after bytes are lost from the middle, which no cut explains
            raise ValueError("bad frame size")
        if end > size:
            raise CutShort([decode(frame) for frame in frames], seal, length - seal.length)
        frames.append(sizes + file.read(rest))
        seal = seal.after(frames[-1])
    if seal != Seal(length, checksum):
        raise ValueError("bad checksum")
    return [decode(frame) for frame in frames], seal


def append(path: Path, seal: Seal, frame: bytes) -> Seal:
    """Adds a frame to the file that has `seal`, or raises and leaves it as it was."""
    longer = seal.after(frame)
    with disk.patiently(lambda: path.open("r+b", buffering=0)) as file:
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
    disk.sync(file.fileno())
