"""Documents to bytes and back: msgpack, with large arrays compressed apart from it."""

import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import numpy as np
import zstandard

from ...errors import InputError

Document = dict[str, Any]  # as in the event model: any key, with any value that JSON can hold

_INLINE, _PACKED = 1, 2  # msgpack extension codes
_INLINE_BYTES = 512  # compressing less than this gains nothing
_ARRAY_KINDS = "biufcSU"


@dataclass(frozen=True, slots=True)
class PackedArray:
    """An array that is still on disk."""

    path: Path
    offset: int
    size: int
    dtype: np.dtype
    shape: tuple[int, ...]
    checksum: int | None = None  # release 0.1.0 wrote none, and relied on Zstandard's own

    def is_intact(self, file: BinaryIO) -> bool:
        file.seek(self.offset)
        packed = file.read(self.size)
        if self.checksum is None:
            return self._unpacked(packed) is not None
        return zlib.crc32(packed) == self.checksum

    def _unpacked(self, packed: bytes) -> bytes | None:
        try:
            # A damaged frame can claim any size, and that much memory would be asked for.
            size = self.dtype.itemsize * math.prod(self.shape)
            frame = zstandard.get_frame_parameters(packed)
            if frame.content_size != size or not frame.has_checksum:
                return None
            return zstandard.decompress(packed)
        except zstandard.ZstdError:
            return None

    def load(self) -> np.ndarray:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            raw = self._unpacked(file.read(self.size))
        if raw is None:
            raise OSError(f"{self.path} is damaged at byte {self.offset}; restore it from a copy.")
        array = np.empty(self.shape, self.dtype)
        planes = np.frombuffer(raw, np.uint8).reshape(self.dtype.itemsize, -1)
        for target, plane in zip(_byte_planes(array), planes, strict=True):
            target[:] = plane  # several times quicker than one transposed copy
        return array


def plain(value: object) -> Any:
    """Reduce metadata to what JSON can hold. What has no counterpart becomes text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUO":
        value = (value.astype(float) if value.dtype.kind == "f" else value).tolist()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, float):
        return float(value)
    if isinstance(value, int) and -(2**63) <= value < 2**64:
        return int(value)
    if isinstance(value, Mapping):
        return {_text(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray) and value.ndim:
        return [plain(item) for item in value]
    return _text(value)


def encode(name: str, doc: Document) -> tuple[bytes, bytes]:
    """Return the document's msgpack and the compressed arrays to which it points."""
    arrays = bytearray()

    def reading(value: object) -> object:
        if isinstance(value, list | tuple) and value and isinstance(value[0], np.ndarray):
            return [reading(item) for item in value]
        if not (hasattr(value, "__array__") or isinstance(value, complex)):
            return plain(value)
        array = np.asarray(value)
        if array.dtype.kind not in _ARRAY_KINDS or not array.itemsize:
            return plain(array)
        form = [array.dtype.str, array.shape]
        if array.nbytes <= _INLINE_BYTES:
            return msgpack.ExtType(_INLINE, msgpack.packb([*form, array.tobytes()]))
        packed = _compress(array)
        place = [len(arrays), len(packed), zlib.crc32(packed)]
        arrays.extend(packed)
        return msgpack.ExtType(_PACKED, msgpack.packb([*form, *place]))

    if name == "event":
        body = plain({**doc, "data": None})
        body["data"] = {key: reading(value) for key, value in doc["data"].items()}
    else:
        body = plain(doc)
    return msgpack.packb([name, body]), bytes(arrays)


def decode(body: bytes, path: Path, offset: int) -> tuple[str, Document]:
    """Undo `encode`, leaving in place the arrays that start at `offset` in `path`."""

    def array(code: int, payload: bytes) -> object:
        code_of_dtype, shape, *rest = msgpack.unpackb(payload)
        dtype = np.dtype(code_of_dtype)
        if dtype.kind not in _ARRAY_KINDS:
            raise InputError(f"{path} holds an array of type {dtype}, which no store writes.")
        if code == _INLINE:
            return np.frombuffer(rest[0], dtype).reshape(shape).copy()[()]
        return PackedArray(path, offset + rest[0], rest[1], dtype, tuple(shape), *rest[2:3])

    name, doc = msgpack.unpackb(body, ext_hook=array)
    return name, doc


def packed_arrays(value: object) -> list[PackedArray]:
    """Those of a reading's arrays that are on disk."""
    if isinstance(value, list):
        return [array for item in value for array in packed_arrays(item)]
    return [value] if isinstance(value, PackedArray) else []


def loaded(value: object) -> object:
    """Return a reading with its arrays fetched from disk."""
    if isinstance(value, list):
        return [loaded(item) for item in value]
    return value.load()[()] if isinstance(value, PackedArray) else value


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, os.PathLike):
        return _text(os.fspath(value))
    text = value if isinstance(value, str) else str(value)
    return text.encode(errors="backslashreplace").decode()


def _byte_planes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8).reshape(-1, array.itemsize).T


def _compress(array: np.ndarray) -> bytes:
    # The high bytes of neighbouring pixels are alike, so they compress best side by side.
    planes = _byte_planes(np.ascontiguousarray(array))
    compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)
    return compressor.compress(planes.tobytes())
