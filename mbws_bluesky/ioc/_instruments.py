"""A rig's drivers behind their PVs, and making them safe."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from .._endings import Guard
from ..drivers import (
    AxisDriver,
    CameraDriver,
    Driver,
    InstrumentError,
    LaserDriver,
    PmtDriver,
    ScannerDriver,
    SelectorDriver,
    SlmDriver,
    StageDriver,
)
from ..drivers import epics_pvs as pvs
from ..errors import InputError
from . import _tables as tables
from ._light import Light
from ._record import Record
from ._server import Client, current_client, logger
from ._turns import in_turn

T = TypeVar("T")

#: Seconds between runs of the interlock while the shutter is open.
_WATCH_PERIOD = 0.1


class Instruments:
    """A rig's drivers, each with one thread that carries out its puts in order.

    ``channels`` is as `Rig.channels`, and ``idle_limit`` as in `serve`.
    """

    def __init__(
        self,
        drivers: Mapping[str, Driver],
        channels: Mapping[str, str] | None = None,
        idle_limit: float | None = None,
    ) -> None:
        drivers = {
            name: in_turn(driver) if isinstance(driver, LaserDriver | PmtDriver) else driver
            for name, driver in drivers.items()
        }
        self._drivers, self._channels = drivers, dict(channels or {"main": "pmt"})
        if isinstance(stage := drivers.get("stage"), StageDriver):
            self._drivers |= {"stage.x": stage.x, "stage.y": stage.y}
        self._workers = {name: ThreadPoolExecutor(1, f"ioc-{name}") for name in self._drivers}
        self._overtaker = ThreadPoolExecutor(1, "ioc-shutter")
        self._latest: dict[str, Future] = {}
        self._closing = False
        pmts = {
            channel: pmt
            for channel, name in self._channels.items()
            if isinstance(pmt := drivers.get(name), PmtDriver)
        }
        laser = drivers.get("laser")
        # Without the scanner, the IOC cannot tell whether frames are being taken.
        idle_limit = idle_limit if "scanner" in drivers else None
        self._light = Light(laser, pmts, idle_limit) if isinstance(laser, LaserDriver) else None
        self._guards_all = len(pmts) == len(self._channels)

    def records(self) -> dict[str, Record]:
        """Every PV, by its name without the prefix."""
        further = {name: channel for channel, name in self._channels.items() if name != "pmt"}
        records = {}
        for name, driver in self._drivers.items():
            section = pvs.section("pmt" if name in further else name)
            for record in (*tables.common_records(driver), *self._records_of(name, driver)):
                records[section + record.pv.of(further.get(name)).name] = record
        return records

    def _records_of(self, name: str, driver: Driver) -> Iterator[Record]:
        run = partial(self._run, name)
        if name in ("scanner", "pmt"):
            yield Record(pvs.CHANNELS, " ".join(self._channels))
        match driver:
            case ScannerDriver() if self._light and self._guards_all:
                yield from tables.scanner_records(driver, run, list(self._channels), self._light)
            case ScannerDriver():
                raise InputError(
                    "The IOC runs the interlock round every frame, so a rig whose scanner it "
                    "serves needs drivers for [laser], [pmt] and every further channel too."
                )
            case LaserDriver() if self._light:
                yield from self._laser_records(driver, self._light)
            case AxisDriver():
                yield from tables.axis_records(driver, run)
            case StageDriver():
                yield Record(pvs.MANUAL, driver.manual)
            case PmtDriver():
                yield from tables.pmt_records(driver, run)
            case SlmDriver():
                yield from tables.slm_records(driver, run)
            case CameraDriver():
                yield from tables.camera_records(driver, partial(run, self._counting_grabs))
            case SelectorDriver():
                yield from tables.selector_records(driver, run)

    def watch(self, report: Callable[[str], Awaitable[None]]) -> None:
        """Close an open shutter when the interlock says so, even if nobody takes a frame."""
        loop = asyncio.get_running_loop()

        async def tell(error: Exception) -> None:
            await report(pvs.describe_error(error))

        def keep_watch() -> None:  # on a thread, so that it goes on if the loop is held up
            while self._light and not self._closing:
                if self._light.wanted and (error := self._light.watch()):
                    asyncio.run_coroutine_threadsafe(tell(error), loop)
                time.sleep(_WATCH_PERIOD)

        threading.Thread(target=keep_watch, name="ioc-watch", daemon=True).start()

    def guard(self, release: Callable[[], object]) -> Guard:
        """What the end or a freezing of the process does, from any thread."""

        def darken() -> None:
            if self._light:
                self._light.darken()

        def interrupt() -> bool:
            if self._light:
                self._light.set_shutter(False)
            return False

        return Guard(darken, release, interrupt)

    def _counting_grabs(self, operation: Callable[..., T], /, *args: object) -> T:
        """A camera's picture counts as a frame. Its other operation, an exposure, has a value."""
        with self._light.idle.frame() if self._light and not args else contextlib.nullcontext():
            return operation(*args)

    async def make_safe(self) -> None:
        """Close the shutter at once, and park the galvos when their frame is over."""
        if self._light:
            self._close_ahead_of_the_queue()
            await self._try("laser", "close the shutter", partial(self._light.set_shutter, False))
        if isinstance(scanner := self._drivers.get("scanner"), ScannerDriver):
            await self._try("scanner", "park the galvos", scanner.park)

    async def shut_down(self) -> None:
        """Drop the puts that have not begun, make safe, and halt what moves."""
        self._closing = True
        axes = [driver for driver in self._drivers.values() if isinstance(driver, AxisDriver)]
        halts = (asyncio.to_thread(axis.stop) for axis in axes)
        await asyncio.gather(self.make_safe(), *halts, return_exceptions=True)
        for worker in (*self._workers.values(), self._overtaker):
            worker.shutdown()

    async def _try(self, name: str, what: str, step: Callable[[], None]) -> None:
        try:
            await asyncio.wrap_future(self._workers[name].submit(step))
        except Exception as error:
            logger.error("Could not %s: %s", what, error)

    async def _run(self, name: str, operation: Callable[..., T], /, *args: object) -> T:
        def unless_closing() -> T:
            if self._closing:
                raise InstrumentError("The IOC is shutting down.")
            return operation(*args)

        job = self._latest[name] = self._workers[name].submit(unless_closing)
        return await asyncio.wrap_future(job)

    def _close_ahead_of_the_queue(self) -> None:
        """A change of power may be waiting for a long frame to free the card."""

        def close(laser: LaserDriver) -> None:
            with contextlib.suppress(Exception):  # the closing that follows in turn reports it
                if laser.shutter_open():
                    laser.set_shutter(False)

        busy = "laser" in self._latest and not self._latest["laser"].done()
        if busy and isinstance(laser := self._drivers["laser"], LaserDriver):
            # The queue waits for it, or it might undo an opening that was put later.
            self._workers["laser"].submit(self._overtaker.submit(close, laser).result)

    def _laser_records(self, laser: LaserDriver, light: Light) -> Iterator[Record]:
        run = partial(self._run, "laser")

        async def set_shutter(is_open: int, holder: Client | None = None) -> None:
            if not is_open:
                self._close_ahead_of_the_queue()
            await run(light.set_shutter, is_open, holder)

        async def hold(is_open: int) -> None:
            client = current_client.get()
            if is_open:
                client.watch(release)
            await set_shutter(is_open, client)

        async def release(client: Client) -> None:
            # Asked again on the laser's thread, after any opening that the client left queued.
            if not self._closing and (
                client in light.holders or await run(lambda: client in light.holders)
            ):
                logger.warning("The client that held the shutter open has gone: closing it.")
                await self.make_safe()

        set_power = partial(run, laser.set_power)
        yield from tables.setting_records(pvs.POWER, laser.power, set_power, laser.power_limits)
        yield from tables.setting_records(pvs.SHUTTER, laser.shutter_open, set_shutter)
        yield Record(pvs.SHUTTER_HOLD, get=lambda: bool(light.holders), put=hold)
