"""The callback that stores runs."""

import contextlib
import errno
import functools
import itertools
import os
import threading
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Self, cast

from ..errors import InputError
from ._api import is_url, open_store
from ._protocols import Store
from ._quick import QuickStore
from ._run_files.codec import Document
from ._run_files.file_run import FileRun
from ._run_files.folder import claim_scan_id, open_folder, run_path
from ._run_files.records import RecordWriter

if TYPE_CHECKING:
    from databroker.v1 import Broker

    from ._tiled.server import Server

# The key by which each kind of document points to an earlier one of its run.
_PARENT = {
    "descriptor": "run_start",
    "resource": "run_start",
    "stream_resource": "run_start",
    "stop": "run_start",
    "event": "descriptor",
    "stream_datum": "descriptor",
    "datum": "resource",
    "datum_page": "resource",
}


_NEWEST = 100
_CURES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Free some space"),
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Get permission to write there"),
    errno.EROFS: "Make the disk writable",
}


@contextlib.contextmanager
def _explained(folder: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None:  # already says what happened
            raise
        cure = _CURES.get(error.errno, "Check that the folder and its disk are still there")
        raise OSError(
            error.errno,
            f"Could not write to the store {folder}: {error.strerror}. {cure}, or use another "
            "folder. What was stored before is intact.",
        ) from error


class StoreWriter:
    """A RunEngine callback that stores each document before it returns.

    Several writers, in any processes, may share a store. A failed write raises `OSError`, which
    stops the plan.

    Parameters
    ----------
    location
        A folder, made into a store if need be, or the URL of a Tiled server as for `open_store`.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self._server: Server | None = None
        if is_url(location):
            from ._tiled import server as _server  # slow to import

            self._server = _server.Server(str(location))
            self._server.upload_leftovers()
        folder = self._server.spool if self._server else location
        with _explained(folder):
            self._folder = open_folder(folder, create=True)
        self._files: dict[str, RecordWriter] = {}  # by the uid of each possible parent
        self._refused: set[str] = set()
        self._lock = threading.Lock()  # monitored signals emit from their own threads
        self._closed = False
        self._scan_id: int | None = None  # the last that this writer gave out

    @functools.cached_property
    def db(self) -> "Broker":
        """A databroker Broker on the same store."""
        if self._server is None:
            return open_store(self._folder)
        from ._tiled.broker import make_broker

        return make_broker(self._server.context, self._server.path)

    @property
    def runs(self) -> Store:
        """As `db`, without the seconds that importing databroker takes."""
        return self.db if self._server else QuickStore(self._folder)

    def last_scan_id(self) -> int:
        """The highest ``scan_id`` among the store's runs (on a server, its newest), or 0."""
        runs = itertools.islice(self.runs(), _NEWEST if self._server else None)
        numbers = (run.start.get("scan_id") for run in runs)
        return max((number for number in numbers if type(number) is int), default=0)

    def next_scan_id(self, md: Mapping[str, object] | None = None) -> int:
        """Reserve a ``scan_id`` that no other writer of this store gets.

        Use it as ``RunEngine(scan_id_source=writer.next_scan_id)``. The number is also above the
        ``scan_id`` in ``md``, which is the RunEngine's metadata.
        """
        # Other computers reserve nothing here, so a server is asked each time.
        if self._scan_id is None or self._server:
            self._scan_id = self.last_scan_id()
        own = (md or {}).get("scan_id")
        after = max(self._scan_id, int(own) if isinstance(own, Integral) else 0)
        with _explained(self._folder):
            self._scan_id = claim_scan_id(self._folder, after)
        return self._scan_id

    def __call__(self, name: str, doc: Mapping[str, object]) -> None:
        """Store one document."""
        if name == "event_page":
            import event_model  # slow, and most commands only read

            for event in event_model.unpack_event_page(cast("event_model.EventPage", doc)):
                self("event", event)
            return
        with self._lock:
            if self._closed:
                raise InputError("This StoreWriter is closed; make a new one.")
            with _explained(self._folder):
                self._write(name, dict(doc))

    def close(self) -> None:
        """Let go of the store. A run that is still open will read as interrupted."""
        with self._lock:
            was_closed, self._closed = self._closed, True
            for file in set(self._files.values()):
                file.close()
            self._files.clear()
            if self._server and not was_closed:
                self._server.context.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _write(self, name: str, doc: Document) -> None:
        if name == "start":
            return self._start(doc)
        if name not in _PARENT:
            raise InputError(f"{name!r} is not a kind of Bluesky document.")
        parent = doc.get(_PARENT[name], "")
        if name == "stop" and parent in self._refused:
            return self._refused.remove(parent)  # a second error would hide the first
        if parent not in self._files:
            raise InputError(
                f"This {name} document belongs to no open run; subscribe the StoreWriter before "
                "the run starts."
            )
        file = self._files[parent]
        if name == "stop":
            return self._stop(file, doc)
        file.append(name, doc)
        if name in ("descriptor", "resource"):
            self._files[doc["uid"]] = file
        return None

    def _start(self, doc: Document) -> None:
        uid = doc["uid"]
        if not isinstance(doc.get("time"), int | float):
            raise InputError("A start document needs a time, in seconds since 1970.")
        if uid not in self._files:
            self._refused.add(uid)
        file = RecordWriter(run_path(self._folder, uid))
        try:
            file.append("start", doc)
            if self._server:
                self._server.announce(doc)
        except BaseException:
            file.close()
            file.path.unlink(missing_ok=True)
            raise
        self._refused.remove(uid)
        self._files[uid] = file

    def _stop(self, file: RecordWriter, doc: Document) -> None:
        self._files = {uid: other for uid, other in self._files.items() if other is not file}
        try:
            file.append("stop", doc)
            if self._server and (run := FileRun.at(file.path)):
                self._server.deliver(run)
        finally:
            file.close()
        if self._server:
            file.path.unlink(missing_ok=True)
