"""A run's file: its documents, one checksummed record each, only ever appended to."""

import contextlib
import os
import struct
import time
import zlib
from pathlib import Path

import filelock

from ...errors import InputError
from .codec import Document, encode

HEAD = struct.Struct("<IQI")  # bytes of document, bytes of arrays, CRC-32 of document
FOOT = struct.Struct("<Q")  # bytes of the whole record, to find the last one from the end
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


def sync_folder(folder: Path) -> None:
    """Make a new file's name outlast a power cut. Windows and some shares cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class RecordWriter:
    """Creates a run's file and appends to it, holding its lock until closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if path.exists():
            raise InputError(f"The store already holds run {path.stem}; a run is written once.")
        self._lock = run_lock(path)
        self._lock.acquire(timeout=1)
        try:
            # Unbuffered: what has been appended belongs to the system and outlives this process.
            self._file = path.open("xb", buffering=0)
        except OSError:
            release(self._lock)
            raise
        sync_folder(path.parent)

    def append(self, name: str, doc: Document) -> None:
        body, arrays = encode(name, doc)
        head = HEAD.pack(len(body), len(arrays), zlib.crc32(body))
        foot = FOOT.pack(len(head) + len(body) + len(arrays) + FOOT.size)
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
