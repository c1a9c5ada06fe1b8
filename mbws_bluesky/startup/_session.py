"""A microscope, a RunEngine and a store that belong together."""

import asyncio
import logging
import os
from typing import TYPE_CHECKING, Self

from bluesky import RunEngine
from bluesky.run_engine import default_scan_id_source

from ..callbacks import Progress
from ..devices import Engine, EngineGuard, Microscope
from ..drivers import Rig, read_rig
from ..errors import on_error
from ..store import StoreWriter
from ._labels import Labeller

if TYPE_CHECKING:
    from databroker.v1 import Broker

Location = str | os.PathLike[str]


def _ignore_late_statuses(loop: asyncio.AbstractEventLoop, context: dict[str, object]) -> None:
    """A pause cancels the RunEngine's wait for a status, which then trips over its own future."""
    late = isinstance(context.get("exception"), asyncio.InvalidStateError)
    if not (late and "_status_object_completed" in str(context["message"])):
        loop.default_exception_handler(context)


class Session:
    """A microscope and a RunEngine whose runs all go to a store. Use ``with``, or `close` it.

    Parameters
    ----------
    store
        A folder, created if need be, or a Tiled server's URL.
    rig
        A rig file, or a `Rig`. Default: the built-in simulated microscope.
    progress
        Show a progress bar for each run.
    RE
        A RunEngine to use in place of a new one. All its runs are stored until `close`, and those
        that use the microscope say so.

    Attributes
    ----------
    RE : bluesky.RunEngine
    microscope : Microscope
    """

    def __init__(
        self,
        store: Location,
        rig: Rig | Location | None = None,
        *,
        progress: bool = True,
        RE: RunEngine | None = None,
    ) -> None:
        rig = rig if isinstance(rig, Rig) else read_rig(rig)
        self.RE = Engine() if RE is None else RE
        self._writer = StoreWriter(store)
        with on_error(self._writer.close):
            scan_id = self._writer.last_scan_id()
            self.microscope = Microscope(rig, loop=self.RE.loop)
        self.microscope.open_db = lambda: self._writer.runs
        # Without a handler, the RunEngine prints each error's traceback before raising it too.
        if not logging.getLogger("bluesky").hasHandlers():
            logging.getLogger("bluesky").addHandler(logging.NullHandler())
        self.RE.md["scan_id"] = max(self.RE.md.get("scan_id", 0), scan_id)
        if self.RE.scan_id_source is default_scan_id_source:
            self.RE.scan_id_source = self._writer.next_scan_id
        self._labeller = Labeller(self.RE, self.microscope, shared=RE is not None)
        callbacks = [self._writer, Progress()] if progress else [self._writer]
        self._tokens = [self.RE.subscribe(callback) for callback in callbacks]
        if self.RE.loop.get_exception_handler() is None:
            self.RE.loop.set_exception_handler(_ignore_late_statuses)
        self._guard = EngineGuard(self.RE, self.microscope)

    @property
    def db(self) -> "Broker":
        """The store, as a databroker Broker."""
        return self._writer.db

    def close(self) -> None:
        """Abort a paused plan, and release the instruments and the store."""
        try:
            if self.RE.state == "paused":
                self.RE.abort("The session was closed.")
        finally:
            while self._tokens:
                self.RE.unsubscribe(self._tokens.pop())
            self._labeller.remove()
            self._guard.remove()
            if self.RE.scan_id_source == self._writer.next_scan_id:
                self.RE.scan_id_source = default_scan_id_source
            self.microscope.close()
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()
