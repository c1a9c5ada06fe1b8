"""A run's file: its documents, one checksummed record each, only ever appended to."""

import contextlib
import os
import struct
import time
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from ._codec import Document, decode, encode

_HEAD = struct.Struct("<IQI")  # bytes of document, bytes of arrays, CRC-32 of document
_FOOT = struct.Struct("<Q")  # bytes of the whole record, to find the last one from the end
_QUIET_SECONDS = 600


def run_lock(path: Path) -> filelock.BaseFileLock:
    """The lock that a run's writer holds. The system frees it if the process dies."""
    return filelock.FileLock(path.with_suffix(".lock"), thread_local=False)


def release(lock: filelock.BaseFileLock) -> None:
    lock.release()
    with contextlib.suppress(OSError):  # Windows refuses while a reader is probing it
        Path(lock.lock_file).unlink()


def is_being_written(path: Path) -> bool:
    if not path.with_suffix(".lock").exists():
        return False
    try:
        # The short wait outlasts another reader's probe.
        with run_lock(path).acquire(timeout=0.05, poll_interval=0.005):
            return False
    except filelock.Timeout:
        return True
    except OSError:  # a read-only folder, where the lock cannot be tried
        return time.time() - path.stat().st_mtime < _QUIET_SECONDS


class RecordWriter:
    """Creates a run's file and appends to it, holding its lock until closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if path.exists():
            raise ValueError(f"The store already holds run {path.stem}; a run is written once.")
        self._lock = run_lock(path)
        self._lock.acquire(timeout=1)
        try:
            # Unbuffered: what has been appended belongs to the system and outlives this process.
            self._file = path.open("xb", buffering=0)
        except OSError:
            release(self._lock)
            raise

    def append(self, name: str, doc: Mapping[str, Any]) -> None:
        body, arrays = encode(name, doc)
        head = _HEAD.pack(len(body), len(arrays), zlib.crc32(body))
        foot = _FOOT.pack(len(head) + len(body) + len(arrays) + _FOOT.size)
        rest = memoryview(b"".join([head, body, arrays, foot]))
        end = self._file.tell()
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except BaseException:
            # Half a record would hide those after it, such as the stop document that says why.
            self._file.seek(end)
            self._file.truncate()
            raise
        if name == "stop":
            os.fsync(self._file.fileno())

    def close(self) -> None:
        try:
            self._file.close()
        finally:
            release(self._lock)


def read_records(path: Path, size: int) -> Iterator[tuple[str, Document]]:
    """Yield the documents in the first `size` bytes, up to the first that is not whole."""
    with path.open("rb") as file:
        while record := _read_record(file, path, size):
            yield record


def read_ends(path: Path, size: int) -> tuple[Document | None, Document | None]:
    """Return the start and stop documents without reading what lies between."""
    with path.open("rb") as file:
        first = _read_record(file, path, size)
        file.seek(max(size - _FOOT.size, 0))
        length = int.from_bytes(file.read(_FOOT.size), "little")
        file.seek(max(size - length, 0))
        last = _read_record(file, path, size)
    start = first[1] if first and first[0] == "start" else None
    return start, last[1] if last and last[0] == "stop" else None


def _read_record(file: BinaryIO, path: Path, size: int) -> tuple[str, Document] | None:
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size:
        return None
    body_size, arrays_size, checksum = _HEAD.unpack(head)
    arrays_at = file.tell() + body_size
    end = arrays_at + arrays_size + _FOOT.size
    if not body_size or end > size:
        return None
    body = file.read(body_size)
    if zlib.crc32(body) != checksum:
        return None
    file.seek(end)
    return decode(body, path, arrays_at)
