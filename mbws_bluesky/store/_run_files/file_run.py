"""A run in a folder store, read as columns and as documents."""

import copy
import functools
import logging
import os
import stat
import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from .codec import Document, loaded
from .columns import Stream
from .records import is_being_written
from .recovery import damage_report, described, is_start, made_up_start, warn_of_damage
from .scan import Record, Scan, read_ends, scan

_CLOCK_TICK_NS = 20_000_000  # within which two changes of a file can get the same time
_growing: dict[Path, Scan] = {}  # so that following a long run does not read it again and again


@dataclass(frozen=True)
class FileRun:
    """A run as it was at one moment, however its file has grown since."""

    path: Path
    size: int
    modified: float
    changed: int
    start: Document = field(compare=False)
    stop: Document | None = field(compare=False)
    # Whether its first and last records are whole, which is known without reading the rest.
    ends_are_whole: bool = field(compare=False)

    @staticmethod
    def at(path: str | Path) -> "FileRun | None":
        """Look at a file now. None if it is gone, or holds no whole document yet."""
        try:
            run = _snapshot(path)
            if (run and run.stop) or is_being_written(Path(path)):
                return run
            run = _snapshot(path)  # its writer may have finished since the first look
        except FileNotFoundError:
            return None
        if run is None:
            _note_once(f"{path} breaks off before its run begins, and is left out of the store.")
        return run and run.ended()

    @staticmethod
    def now(path: str | Path) -> "FileRun":
        """Look again at the file of a run that has been listed."""
        if run := FileRun.at(path):
            return run
        raise FileNotFoundError(f"{path} is gone; open the store where it is now.")

    def ended(self) -> "FileRun":
        """The run with a stop document, made up if its writer left none."""
        if self.stop is not None:
            return self
        stop = {
            "uid": str(uuid.uuid5(uuid.NAMESPACE_OID, self.start["uid"])),
            "run_start": self.start["uid"],
            "time": max(self.modified, self.start["time"]),
            "exit_status": "fail",  # the event model has no word for it
            "reason": "interrupted: the writer ended before the run did",
            "interrupted": True,
        }
        return replace(self, stop=stop)

    def damage(self) -> str:
        """What is damaged, or nothing. The first call reads the whole file."""
        return _damage(self)

    def streams(self) -> Mapping[str, Stream]:
        warn_of_damage(self.damage())
        return _streams(self)

    def assets(self) -> list[Record]:
        """The documents that refer to a detector's own files."""
        return [record for record in self._records() if record[0] not in ("descriptor", "event")]

    def documents(self, stream: str | None = None) -> Iterator[Record]:
        """Yield the documents as they were emitted: those of one stream, or of all."""
        warn_of_damage(self.damage())
        yield "start", copy.deepcopy(self.start)
        skipped = set()
        for name, doc in self._records():
            if name == "descriptor" and stream not in (None, doc.get("name", "primary")):
                skipped.add(doc["uid"])
            elif name in ("event", "stream_datum") and doc["descriptor"] in skipped:
                continue
            elif name == "event":
                data = {key: loaded(value) for key, value in doc["data"].items()}
                yield name, copy.deepcopy(doc | {"data": data})
            else:
                yield name, copy.deepcopy(doc)
        if self.stop is not None:
            yield "stop", copy.deepcopy(self.stop)

    def _records(self) -> list[Record]:
        """The intact documents between start and stop, with their arrays still on disk."""
        records = _scan(self.path, self.size, self.changed).records
        return described(records, self.start["uid"], self.stop)


@functools.cache
def warn_once(message: str) -> None:
    """Every search lists the store, and one bad file should not drown them all."""
    warnings.warn(message, RuntimeWarning, stacklevel=3)


@functools.cache
def _note_once(message: str) -> None:
    # Not a warning: a copy of a store that is made as a run starts has such a file, too.
    logging.getLogger("mbws_bluesky.store").warning(message)


def _snapshot(path: str | Path) -> FileRun | None:
    status = os.stat(path)  # noqa: PTH116 (making a Path for every run would slow each query)
    if not stat.S_ISREG(status.st_mode):
        raise OSError("it is not a file")
    changed, now = max(status.st_mtime_ns, status.st_ctime_ns), time.time_ns()
    if abs(now - changed) < _CLOCK_TICK_NS:
        changed = now  # so nothing that is read now is taken for the file's later state
    return _read_snapshot(path, status.st_size, status.st_mtime, changed)


@functools.lru_cache(maxsize=20_000)
def _read_snapshot(name: str | Path, size: int, modified: float, changed: int) -> FileRun | None:
    path = Path(name)
    first, last = read_ends(path, size)
    if first and last and is_start(first):
        records, whole = [first, last], True
    else:
        found = _scan(path, size, changed)
        if found.damaged and not found.records:
            raise OSError("it is damaged throughout, or is no run; restore it from a copy")
        records, whole = found.records, False
    if not records:
        return None
    if is_start(records[0]):
        start = records[0][1]
    else:
        start = made_up_start(records, path, modified)
        warn_once(f"{path} is damaged: its metadata is lost, so searches do not find its run.")
    stop = next((doc for name, doc in reversed(records) if name == "stop"), None)
    return FileRun(path, size, modified, changed, start, stop, whole)


@functools.lru_cache(maxsize=4)
def _scan(path: Path, size: int, changed: int) -> Scan:
    earlier = _growing.pop(path, None)
    if not is_being_written(path):
        return scan(path, size)
    found = _growing[path] = scan(path, size, earlier)
    return found


@functools.lru_cache(maxsize=20_000)
def _damage(run: FileRun) -> str:
    return damage_report(_scan(run.path, run.size, run.changed), run.path, run.start, run.stop)


@functools.lru_cache(maxsize=4)
def _streams(run: FileRun) -> dict[str, Stream]:
    descriptors, events = defaultdict(list), defaultdict(list)
    stream_of = {}
    for name, doc in run._records():
        if name == "descriptor":
            stream_of[doc["uid"]] = stream = doc.get("name", "primary")
            descriptors[stream].append(doc | {"name": stream})
        elif name == "event":
            events[stream_of[doc["descriptor"]]].append(doc)
    return {name: Stream.from_events(docs, events[name]) for name, docs in descriptors.items()}
