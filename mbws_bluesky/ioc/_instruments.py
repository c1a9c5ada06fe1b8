"""The PVs of each instrument. Limits and arrival checks are the drivers' own."""

import asyncio
import dataclasses
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..drivers import (
    AxisDriver,
    CameraDriver,
    Driver,
    InstrumentError,
    LaserDriver,
    Limits,
    PmtDriver,
    Scan,
    ScannerDriver,
    SelectorDriver,
    SlmDriver,
    StageDriver,
    check_limits,
    raise_if_overloaded,
)
from ..drivers import epics_pvs as pvs
from ._record import Record
from ._server import Client, current_client, logger

#: Calls a function, with arguments, on an instrument's own thread.
Run = Callable[..., Awaitable[Any]]


class Instruments:
    """A rig's drivers, each with one thread that carries out its puts in order."""

    def __init__(self, drivers: dict[str, Any]) -> None:
        self._drivers = dict(drivers)
        if isinstance(stage := drivers.get("stage"), StageDriver):
            self._drivers |= {"stage.x": stage.x, "stage.y": stage.y}
        self._workers = {name: ThreadPoolExecutor(1, f"ioc-{name}") for name in self._drivers}
        # Who holds the shutter open. Changed only on the laser's thread, in step with the blade.
        self._holders: set[Client] = set()
        self._closing = False

    def records(self) -> dict[str, Record]:
        """Every PV, by its name without the prefix."""
        builders: dict[type, Callable[[Any, Any], Iterator[Record]]] = {
            Driver: _common,
            AxisDriver: _axis,
            ScannerDriver: self._scanner,
            PmtDriver: _pmt,
            LaserDriver: self._laser,
            SlmDriver: _slm,
            CameraDriver: _camera,
            SelectorDriver: _selector,
        }
        records = {
            pvs.section(name) + record.pv.name: record
            for name, driver in self._drivers.items()
            for kind, build in builders.items()
            if isinstance(driver, kind)
            for record in build(driver, partial(self._run, name))
        }
        if "holder" in self._drivers:
            seed = getattr(self._drivers["holder"], "seed", None)
            text = "" if seed is None else str(seed)
            records[pvs.section("holder") + pvs.SEED.name] = Record(pvs.SEED, text)
        return records

    async def make_safe(self) -> None:
        """Close the shutter at once, and park the galvos when their frame is over."""
        steps: dict[str, tuple[str, Callable[[Any], None]]] = {
            "laser": ("close the shutter", lambda laser: self._set_shutter(False)),
            "scanner": ("park the galvos", lambda scanner: scanner.park()),
        }
        for name, (what, step) in steps.items():
            if name in self._drivers:
                try:
                    await asyncio.wrap_future(self._workers[name].submit(step, self._drivers[name]))
                except Exception as error:
                    logger.error("Could not %s: %s", what, error)

    async def shut_down(self) -> None:
        """Drop the puts that have not begun, make safe, and halt what moves."""
        self._closing = True
        axes = [driver for driver in self._drivers.values() if isinstance(driver, AxisDriver)]
        halts = (asyncio.to_thread(axis.stop) for axis in axes)
        await asyncio.gather(self.make_safe(), *halts, return_exceptions=True)
        for worker in self._workers.values():
            worker.shutdown()

    async def _run(self, name: str, operation: Callable[..., Any], *args: Any) -> Any:
        def unless_closing() -> Any:
            if self._closing:
                raise InstrumentError("The IOC is shutting down.")
            return operation(*args)

        return await asyncio.get_running_loop().run_in_executor(self._workers[name], unless_closing)

    def _set_shutter(self, is_open: int, holder: Client | None = None) -> None:
        if is_open and holder is not None:
            self._holders.add(holder)
        self._drivers["laser"].set_shutter(bool(is_open))
        if not is_open:
            self._holders.clear()

    def _laser(self, laser: LaserDriver, run: Run) -> Iterator[Record]:
        async def hold(is_open: int) -> None:
            client = current_client.get()
            if is_open:
                client.watch(release)
            await run(self._set_shutter, is_open, client)

        async def release(client: Client) -> None:
            # Asked on the laser's thread, so after any opening that the client left queued.
            if not self._closing and await run(lambda: client in self._holders):
                logger.warning("The client that held the shutter open has gone: closing it.")
                await self.make_safe()

        yield from _setting(
            pvs.POWER, laser.power, partial(run, laser.set_power), laser.power_limits
        )
        yield from _setting(pvs.SHUTTER, laser.shutter_open, partial(run, self._set_shutter))
        yield Record(pvs.SHUTTER_HOLD, get=lambda: bool(self._holders), put=hold)

    def _scanner(self, scanner: ScannerDriver, run: Run) -> Iterator[Record]:
        scan = scanner.initial_scan
        frame = _frame(int(scanner.pixel_limits[1]) ** 2)
        pmt, laser = self._drivers.get("pmt"), self._drivers.get("laser")
        if pmt is None or laser is None:
            raise ValueError(
                "The IOC runs the PMT interlock after every frame, so a rig whose scanner it "
                "serves needs drivers for [pmt] and [laser] too."
            )

        def take(settings: Scan) -> NDArray[np.uint16]:
            try:
                return scanner.acquire(settings)
            finally:  # a frame that failed has let light in too
                raise_if_overloaded(pmt, laser)

        async def acquire() -> None:
            scanner.check(scan)
            await frame.post((await run(take, scan)).ravel())

        async def check_scan(numbers: Any) -> None:
            await asyncio.to_thread(scanner.check, pvs.unpack_scan(numbers))

        async def acquire_scan(values: NDArray) -> None:
            nonlocal scan
            wanted = pvs.unpack_scan(values)
            scanner.check(wanted)
            scan = wanted
            await acquire()

        async def change(field: str, value: Any) -> None:
            # Zoom and offset are checked together at Acquire, so they can be put in any order.
            nonlocal scan
            check_limits(field, value, limits[field])
            value = bool(value) if field == "bidirectional" else value
            scan = dataclasses.replace(scan, **{field: value})

        def setting(field: str) -> Any:
            return getattr(scan, field)

        limits: dict[str, Limits] = {
            "zoom": scanner.zoom_limits,
            "offset_x": (-0.5, 0.5),
            "offset_y": (-0.5, 0.5),
            "pixels": (int(scanner.pixel_limits[0]), int(scanner.pixel_limits[1])),
            "dwell": scanner.dwell_limits,
            "bidirectional": (0, 1),
            "lag": scanner.lag_limits,
        }
        for field, pv in pvs.SCAN_SETTINGS.items():
            get, put = partial(setting, field), partial(change, field)
            yield Record(pv, get=get, put=put, limits=limits[field])
            yield Record(pv.rbv, get=get, limits=limits[field])
        initial = pvs.pack_scan(scan)
        yield Record(pvs.INITIAL_SCAN, initial, length=len(initial))
        yield Record(pvs.ACQUIRE_SCAN, initial, put=acquire_scan, length=len(initial))
        yield Record(pvs.CHECK_SCAN, initial, put=check_scan, length=len(initial))
        yield _command(pvs.ACQUIRE, acquire)
        yield frame
        yield Record(pvs.FULL_SCALE, scanner.full_scale)
        yield _command(pvs.PARK, partial(run, scanner.park))
        yield Record(pvs.PARKED, get=scanner.parked)


def _setting(
    pv: pvs.Pv, get: Callable[[], Any], put: Run, limits: Limits = (0, 0), length: int = 1
) -> Iterator[Record]:
    value = get()
    yield Record(pv, value, put=put, limits=limits, length=length)
    yield Record(pv.rbv, value, get=get, limits=limits, length=length)


def _command(pv: pvs.Pv, action: Run) -> Record:
    async def put(value: int) -> None:
        if value:  # a screen's button writes 0 when it is let go
            await action()

    return Record(pv, put=put)


def _frame(length: int) -> Record:
    # Channel Access has no unsigned 16-bit type, hence long.
    return Record(pvs.FRAME, np.zeros(1, np.uint16), length=length)


def _common(driver: Driver, run: Run) -> Iterator[Record]:
    yield Record(pvs.IDENTITY, get=driver.identify)
    yield Record(pvs.SIMULATED, driver.simulated)
    yield Record(pvs.TIMEOUT, driver.timeout)


def _axis(axis: AxisDriver, run: Run) -> Iterator[Record]:
    moves = stops = 0

    def move_unless_stopped(target: float, stops_before: int) -> None:
        if stops != stops_before:
            raise InstrumentError(f"was stopped before it set off for {target:g} µm.")
        axis.move(target)

    async def move(target: float) -> None:
        nonlocal moves
        moves += 1
        try:
            await run(move_unless_stopped, target, stops)
        finally:
            moves -= 1

    async def stop() -> None:
        nonlocal stops
        stops += 1
        await asyncio.to_thread(axis.stop)

    yield from _setting(pvs.POSITION, axis.position, move, axis.limits)
    yield Record(pvs.MOVING, get=lambda: moves > 0)
    yield Record(pvs.TOLERANCE, axis.tolerance)
    yield _command(pvs.STOP, stop)


def _pmt(pmt: PmtDriver, run: Run) -> Iterator[Record]:
    yield from _setting(pvs.GAIN, pmt.gain, partial(run, pmt.set_gain), pmt.gain_limits)
    yield Record(pvs.OVERLOADED, get=pmt.overloaded)
    yield _command(pvs.RESET, partial(run, pmt.reset))


def _shape(shape: tuple[int, int]) -> Iterator[Record]:
    yield Record(pvs.ROWS, shape[0])
    yield Record(pvs.COLUMNS, shape[1])


def _slm(slm: SlmDriver, run: Run) -> Iterator[Record]:
    size = slm.shape[0] * slm.shape[1]

    def show(levels: NDArray[np.uint8]) -> None:
        if levels.size != size:
            raise ValueError(f"An SLM pattern must have {size} grey levels, not {levels.size}.")
        slm.show(levels.reshape(slm.shape))

    def show_packed(data: NDArray[np.uint8]) -> None:
        slm.show(pvs.unpack_pattern(data, slm.shape))

    def plain() -> NDArray[np.uint8]:
        return slm.pattern().ravel()

    def packed() -> NDArray[np.uint8]:
        return pvs.pack_pattern(slm.pattern())

    limit = pvs.packed_limit(slm.shape)
    yield from _setting(pvs.PATTERN, plain, partial(run, show), length=size)
    yield from _setting(pvs.PATTERN_PACKED, packed, partial(run, show_packed), length=limit)
    yield from _shape(slm.shape)


def _camera(camera: CameraDriver, run: Run) -> Iterator[Record]:
    frame = _frame(camera.shape[0] * camera.shape[1])

    async def acquire() -> None:
        await frame.post((await run(camera.grab)).ravel())

    set_exposure = partial(run, camera.set_exposure)
    yield from _setting(pvs.EXPOSURE, camera.exposure, set_exposure, camera.exposure_limits)
    yield _command(pvs.ACQUIRE, acquire)
    yield frame
    yield Record(pvs.FULL_SCALE, camera.full_scale)
    yield from _shape(camera.shape)


def _selector(selector: SelectorDriver, run: Run) -> Iterator[Record]:
    yield from _setting(
        pvs.STATE._replace(states=selector.choices),
        lambda: selector.choices.index(selector.state()),
        lambda index: run(selector.select, selector.choices[index]),
    )
    yield Record(pvs.MANUAL, selector.manual)
