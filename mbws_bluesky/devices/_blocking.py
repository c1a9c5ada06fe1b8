"""Blocking calls on anything that meets Bluesky's protocols.

Ophyd's objects may be called from any thread. Others, such as ophyd-async's, expect the RunEngine's
event loop, so calls on them are sent there; and that loop's own thread must never wait for one.
"""

import asyncio
import inspect
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import TypeVar, cast

from bluesky.protocols import HasName, Movable, Readable, Status, SyncOrAsync
from bluesky.run_engine import get_bluesky_event_loop
from bluesky.utils import maybe_await
from ophyd.ophydobj import OphydObject

from ..drivers import InstrumentError
from ._front import no_answer

T = TypeVar("T")
#: Seconds allowed for a reading, or for the shutter.
TIMEOUT = 15.0
#: Seconds without an answer after which an event loop counts as held up.
_STALL = 0.5


@cache
def _spare_loop() -> asyncio.AbstractEventLoop:
    """For a process with no RunEngine, such as ``mbws check``."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="mbws-loop", daemon=True).start()
    return loop


def needs_loop(device: object) -> bool:
    return not isinstance(device, OphydObject)


def current_task() -> asyncio.Task | None:
    """Inside a plan this is the RunEngine's task, which lasts as long as that plan."""
    try:
        return asyncio.current_task()
    except RuntimeError:
        return None


class BlockingCalls:
    """``loop`` is the RunEngine's; by default, that of the one made last."""

    def __init__(self, loop: asyncio.AbstractEventLoop | None = None) -> None:
        self._given_loop = loop

    @classmethod
    def spare(cls) -> "BlockingCalls":
        """A last resort for when the RunEngine's loop `is_stalled`."""
        return cls(_spare_loop())

    @property
    def loop(self) -> asyncio.AbstractEventLoop:
        loop = self._given_loop or get_bluesky_event_loop()
        return loop if loop is not None and not loop.is_closed() else _spare_loop()

    def would_block(self, devices: Iterable[object]) -> bool:
        """Whether waiting in this thread would stop the loop that one of these devices needs."""
        try:
            here = asyncio.get_running_loop()
        except RuntimeError:
            return False
        return any(map(needs_loop, devices)) and here is self.loop

    def is_stalled(self, device: object) -> bool:
        """Whether the loop that this device needs is held up, as by a callback that blocks."""
        if not needs_loop(device):
            return False
        answered = threading.Event()
        self.loop.call_soon_threadsafe(answered.set)
        return not answered.wait(_STALL)

    def call(
        self, device: object, method: Callable[[], SyncOrAsync[T]], timeout: float = TIMEOUT
    ) -> T:
        """The result of one of the device's methods, awaited if need be."""
        if not needs_loop(device):
            return cast(T, method())
        if self.would_block([device]):
            raise RuntimeError(
                f"{_name(device)} cannot be waited for inside a plan. Yield a message, as "
                "`mv` and `rd` do, in place of calling the microscope's methods."
            )
        deadline = time.monotonic() + timeout

        async def in_time() -> T:
            if time.monotonic() > deadline:  # it must not act long after its caller gave up
                raise TimeoutError
            return await maybe_await(method())

        future = asyncio.run_coroutine_threadsafe(in_time(), self.loop)
        try:
            return future.result(timeout)
        except TimeoutError as error:
            future.cancel()
            raise no_answer(_name(device), timeout) from error

    def finish(self, device: object, start: Callable[[], Status], timeout: float = TIMEOUT) -> None:
        """Start an action of the device, and wait until its status is done."""
        done, statuses = threading.Event(), []

        def begin() -> None:
            statuses.append(start())
            statuses[0].add_callback(lambda _: done.set())

        self.call(device, begin, timeout)
        if not done.wait(timeout):
            raise no_answer(_name(device), timeout)
        if not statuses[0].success:
            error = statuses[0].exception()
            raise (
                error
                if isinstance(error, Exception)
                else InstrumentError(f"{_name(device)} failed.")
            )

    def set(self, signal: Movable, value: object, timeout: float = TIMEOUT) -> None:
        self.finish(signal, lambda: signal.set(value), timeout)

    def get(self, signal: Readable[T]) -> T:
        return own_entry(signal, self.call(signal, signal.read))["value"]


def _name(device: object) -> str:
    return getattr(device, "name", type(device).__name__)


def own_entry(device: HasName, entries: Mapping[str, T]) -> T:
    """Of a positioner's readings or descriptions, that of its position."""
    return entries.get(device.name) or next(iter(entries.values()))


def merged(parts: Iterable[SyncOrAsync[dict[str, T]]]) -> SyncOrAsync[dict[str, T]]:
    """Readings or descriptions as one; to be awaited, if any of them is."""
    parts = list(parts)

    async def later() -> dict[str, T]:
        return joined([await maybe_await(part) for part in parts])

    def joined(ready: Iterable[dict[str, T]]) -> dict[str, T]:
        return {key: entry for part in ready for key, entry in part.items()}

    return later() if any(map(inspect.isawaitable, parts)) else joined(cast(list, parts))
