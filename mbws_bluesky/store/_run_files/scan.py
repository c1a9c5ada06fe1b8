"""Reading a run's file, whatever has happened to it."""

import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from .codec import Document, decode, packed_arrays
from .records import FOOT, HEAD

Record = tuple[str, Document]

# Every document begins as the msgpack of `[name, {`, which is how one is found after damage.
_OPENING = re.compile(rb"\x92[\xa4-\xaf](?:start|stop|event|descriptor|datum|resource|stream_)")
_LONGEST_OPENING = 12
_BLOCK = 2**20
_LARGEST_GUESS = 2**26  # the most that is read on the word of a head that its foot contradicts


@dataclass
class Scan:
    """A file's intact records, and the first byte of each part that is not intact."""

    records: list[Record] = field(default_factory=list)
    damaged: list[int] = field(default_factory=list)
    end: int = 0


def scan(path: Path, size: int, earlier: Scan | None = None) -> Scan:
    """Check the first `size` bytes, or those that have been added since an `earlier` scan.

    A last record that merely breaks off is no damage.
    """
    found, at = Scan(), 0
    if earlier and not earlier.damaged and earlier.end <= size:
        found.records, at = list(earlier.records), earlier.end
    with path.open("rb") as file:
        while at < size:
            record, end = _record_at(file, path, at, size)
            intact = record is not None and _arrays_are_intact(file, record)
            if record and intact:
                found.records.append(record)
            following = end or _next_record(file, path, at + 1, size)
            stopped = found.records and found.records[-1][0] == "stop"
            if not (record or following or stopped) and _breaks_off(file, at, size):
                break
            if not (intact and end):
                found.damaged.append(at)
            at = following or size
    found.end = at
    return found


def read_ends(path: Path, size: int) -> tuple[Record | None, Record | None]:
    """Return the first and last records without reading what lies between."""
    with path.open("rb") as file:
        first, _ = _record_at(file, path, 0, size)
        last, end = _record_at(file, path, max(size - _length_before(file, size), 0), size)
    return first, last if end == size else None


def _record_at(file: BinaryIO, path: Path, at: int, size: int) -> tuple[Record | None, int | None]:
    """Return the document if its checksum holds, and the record's end if head and foot agree."""
    file.seek(at)
    head = file.read(HEAD.size)
    if len(head) < HEAD.size:
        return None, None
    body_size, arrays_size, checksum = HEAD.unpack(head)
    end = at + HEAD.size + body_size + arrays_size + FOOT.size
    if not body_size or end > size:
        return None, None
    agreed = end if _length_before(file, end) == end - at else None
    if not agreed and body_size > _LARGEST_GUESS:
        return None, None
    file.seek(at + HEAD.size)
    body = file.read(body_size)
    if zlib.crc32(body) != checksum:
        return None, agreed
    try:
        name, doc = decode(body, path, at + HEAD.size + body_size)
    except (ValueError, TypeError):
        return None, agreed
    return (name, doc) if isinstance(doc, dict) else None, agreed


def _length_before(file: BinaryIO, end: int) -> int:
    file.seek(max(end - FOOT.size, 0))
    return int.from_bytes(file.read(FOOT.size), "little")


def _arrays_are_intact(file: BinaryIO, record: Record) -> bool:
    name, doc = record
    readings = list(doc["data"].values()) if name == "event" else []
    return all(array.is_intact(file) for array in packed_arrays(readings))


def _next_record(file: BinaryIO, path: Path, first: int, size: int) -> int | None:
    for block in range(first + HEAD.size, size, _BLOCK):
        file.seek(block)
        for opening in _OPENING.finditer(file.read(_BLOCK + _LONGEST_OPENING)):
            at = block + opening.start() - HEAD.size
            if _record_at(file, path, at, size)[0]:
                return at
    return None


def _breaks_off(file: BinaryIO, at: int, size: int) -> bool:
    """Whether the rest of the file is the beginning of a record, as a killed writer leaves it."""
    if size - at < HEAD.size + _LONGEST_OPENING:
        return True
    file.seek(at)
    body_size, arrays_size, checksum = HEAD.unpack(file.read(HEAD.size))
    rest = file.read(_BLOCK)
    if rest.startswith(b"\x92\xa4stop") and zlib.crc32(rest[: -FOOT.size]) == checksum:
        return False  # a whole stop document, between a damaged head and a damaged foot
    return (
        _OPENING.match(rest) is not None
        and HEAD.size + body_size + arrays_size + FOOT.size > size - at
        and _length_before(file, size) != size - at  # or it is whole, with a damaged head
    )
