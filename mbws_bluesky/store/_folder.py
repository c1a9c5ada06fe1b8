"""A store on disk: a folder with a format marker and one file for each run."""

import functools
import json
import os
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import quote

from ._codec import Document, loaded
from ._columns import Stream
from ._records import is_being_written, read_ends, read_records

FORMAT = 1
_MARKER = "mbws-store.json"


def check_format(version: object, what: object) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"{what} has no valid format version; restore it from a copy.")
    if version > FORMAT:
        raise ValueError(
            f"{what} has store format {version}, and this version of mbws-bluesky knows formats "
            f"up to {FORMAT}. Upgrade mbws-bluesky. Nothing was changed."
        )


def open_folder(location: str | os.PathLike[str], *, create: bool = False) -> Path:
    """Return the absolute path of a store that this version can use."""
    folder = Path(location).expanduser().resolve()
    marker = folder / _MARKER
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file; a store is a folder.")
    if not marker.exists():
        if not create:
            inside = next(folder.glob(f"*/{_MARKER}"), None)
            cure = f"Did you mean {inside.parent}?" if inside else "Check the path."
            raise FileNotFoundError(f"{folder} is not a store: it has no {_MARKER}. {cure}")
        _create(marker)
    try:
        version = json.loads(marker.read_bytes())["format"]
    except (ValueError, KeyError, TypeError):
        version = None
    check_format(version, marker)
    return folder


def _create(marker: Path) -> None:
    marker.parent.mkdir(parents=True, exist_ok=True)
    draft = marker.with_suffix(f".{uuid.uuid4().hex}")  # nobody may see half a marker
    try:
        draft.write_text(json.dumps({"format": FORMAT}) + "\n", encoding="utf-8")
        draft.replace(marker)
    finally:
        draft.unlink(missing_ok=True)


def run_path(folder: Path, uid: str) -> Path:
    return folder / f"{quote(uid, safe='')}.run"


def list_runs(folder: Path) -> dict[str, "FileRun"]:
    """Return the runs by uid, oldest first."""
    runs = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".run") and (run := FileRun.at(entry.path)):
                runs.append(run)
    return {run.start["uid"]: run for run in sorted(runs, key=lambda run: run.start["time"])}


@dataclass(frozen=True)
class FileRun:
    """A run as it was at one moment, however its file has grown since."""

    path: Path
    size: int
    modified: float
    start: Document = field(compare=False)
    stop: Document | None = field(compare=False)

    @staticmethod
    def at(path: str | Path) -> "FileRun | None":
        """Look at a file now. None if it is gone, or holds no start document yet."""
        try:
            run = _snapshot(path)
            if run is None or run.stop is not None or is_being_written(run.path):
                return run
            run = _snapshot(path)  # its writer may have finished since the first look
            return run and run.ended()
        except FileNotFoundError:
            return None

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

    def streams(self) -> dict[str, Stream]:
        return _streams(self)

    def records(self) -> Iterator[tuple[str, Document]]:
        """Yield the documents in the file, with their arrays still on disk."""
        name = None
        for name, doc in read_records(self.path, self.size):
            yield name, doc
        if name != "stop" and read_ends(self.path, self.size)[1]:
            _warn_of_damage(self.path, "only its first part was read")

    def documents(self, stream: str | None = None) -> Iterator[tuple[str, Document]]:
        """Yield the documents as they were emitted: those of one stream, or of all."""
        skipped = set()
        for name, doc in self.records():
            if name == "descriptor" and stream not in (None, doc.get("name", "primary")):
                skipped.add(doc["uid"])
                continue
            if name == "stop" or (
                name in ("event", "stream_datum") and doc["descriptor"] in skipped
            ):
                continue
            if name == "event":
                doc["data"] = {key: loaded(value) for key, value in doc["data"].items()}
            yield name, doc
        if self.stop is not None:
            yield "stop", dict(self.stop)


def _snapshot(path: str | Path) -> FileRun | None:
    stat = os.stat(path)  # noqa: PTH116 (making a Path for every run would slow each query)
    return _read_snapshot(path, stat.st_size, stat.st_mtime)


@functools.lru_cache(maxsize=20_000)
def _read_snapshot(path: str | Path, size: int, modified: float) -> FileRun | None:
    start, stop = read_ends(Path(path), size)
    if stop and not start:
        _warn_of_damage(path, "its run is left out")
    return FileRun(Path(path), size, modified, start, stop) if start else None


def _warn_of_damage(path: str | Path, effect: str) -> None:
    message = f"{path} is damaged, and {effect}; restore it from a copy."
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@functools.lru_cache(maxsize=4)
def _streams(run: FileRun) -> dict[str, Stream]:
    descriptors, events = defaultdict(list), defaultdict(list)
    stream_of = {}
    for name, doc in run.records():
        if name == "descriptor":
            stream_of[doc["uid"]] = doc.setdefault("name", "primary")
            descriptors[doc["name"]].append(doc)
        elif name == "event":
            events[stream_of[doc["descriptor"]]].append(doc)
    return {name: Stream.from_events(docs, events[name]) for name, docs in descriptors.items()}
