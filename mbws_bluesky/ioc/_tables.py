"""The PVs of each kind of instrument. Limits and arrival checks are the drivers' own."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..drivers import (
    AxisDriver,
    CameraDriver,
    Driver,
    InstrumentError,
    Limits,
    PmtDriver,
    Scan,
    ScannerDriver,
    SelectorDriver,
    SlmDriver,
    check_limits,
)
from ..drivers import epics_pvs as pvs
from ..errors import InputError
from ._light import Light
from ._record import Record, V, Value

T = TypeVar("T")


class Run(Protocol):
    """Calls a function, with arguments, on an instrument's own thread."""

    async def __call__(self, operation: Callable[..., T], /, *args: object) -> T: ...


def setting_records(
    pv: pvs.Pv,
    get: Callable[[], Value],
    put: Callable[[V], Awaitable[object]],
    limits: Limits = (0, 0),
    length: int = 1,
) -> Iterator[Record]:
    value = get()
    yield Record(pv, value, put=put, limits=limits, length=length)
    yield Record(pv.rbv, value, get=get, limits=limits, length=length)


def _command(pv: pvs.Pv, action: Callable[[], Awaitable[object]]) -> Record:
    async def put(value: int) -> None:
        if value:  # a screen's button writes 0 when it is let go
            await action()

    return Record(pv, put=put)


class _Frame:
    """One channel's last frame. Channel Access has few types, so the driver's is named too."""

    def __init__(self, length: int, channel: str | None = None) -> None:
        self._whole = Record(pvs.FRAME.of(channel), np.zeros(1, np.uint16), length=length)
        self._float = Record(pvs.FLOAT_FRAME.of(channel), np.zeros(1), length=length)
        self._type = Record(pvs.FRAME_TYPE.of(channel), "uint16")
        self.records = self._whole, self._float, self._type

    async def post(self, counts: NDArray) -> None:
        is_float = counts.dtype.kind == "f"
        whole = np.rint(counts, dtype=float) if is_float else counts
        if not -(2**31) <= float(whole.min()) <= float(whole.max()) < 2**31:
            raise InstrumentError(
                f"Its driver gave a frame of {counts.min():g} to {counts.max():g} counts, and "
                f"{pvs.FRAME.name} holds only finite numbers of 32 bits. Have the driver scale it."
            )
        await self._type.post(counts.dtype.name)
        if is_float:
            await self._float.post(counts.astype(float))
        await self._whole.post(whole.astype(np.int32))  # last: monitors of it may then ask the rest


def common_records(driver: Driver) -> Iterator[Record]:
    seed = getattr(driver, "seed", None)
    yield Record(pvs.SEED, "" if seed is None else str(seed))
    yield Record(pvs.IDENTITY, get=driver.identify)
    yield Record(pvs.SIMULATED, driver.simulated)
    yield Record(pvs.TIMEOUT, driver.timeout)


def axis_records(axis: AxisDriver, run: Run) -> Iterator[Record]:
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

    yield from setting_records(pvs.POSITION, axis.position, move, axis.limits)
    yield Record(pvs.MOVING, get=lambda: moves > 0)
    yield Record(pvs.TOLERANCE, axis.tolerance)
    yield _command(pvs.STOP, stop)


def pmt_records(pmt: PmtDriver, run: Run) -> Iterator[Record]:
    yield from setting_records(pvs.GAIN, pmt.gain, partial(run, pmt.set_gain), pmt.gain_limits)
    yield Record(pvs.OVERLOADED, get=pmt.overloaded)
    yield _command(pvs.RESET, partial(run, pmt.reset))


def _shape(shape: tuple[int, int]) -> Iterator[Record]:
    yield Record(pvs.ROWS, shape[0])
    yield Record(pvs.COLUMNS, shape[1])


def slm_records(slm: SlmDriver, run: Run) -> Iterator[Record]:
    size = slm.shape[0] * slm.shape[1]

    def show(levels: NDArray[np.uint8]) -> None:
        if levels.size != size:
            raise InputError(f"An SLM pattern must have {size} grey levels, not {levels.size}.")
        slm.show(levels.reshape(slm.shape))

    def show_packed(data: NDArray[np.uint8]) -> None:
        slm.show(pvs.unpack_pattern(data, slm.shape))

    def plain() -> NDArray[np.uint8]:
        return slm.pattern().ravel()

    def packed() -> NDArray[np.uint8]:
        return pvs.pack_pattern(slm.pattern())

    limit = pvs.packed_limit(slm.shape)
    yield from setting_records(pvs.PATTERN, plain, partial(run, show), length=size)
    yield from setting_records(pvs.PATTERN_PACKED, packed, partial(run, show_packed), length=limit)
    yield from _shape(slm.shape)


def camera_records(camera: CameraDriver, run: Run) -> Iterator[Record]:
    frame = _Frame(camera.shape[0] * camera.shape[1])

    async def acquire() -> None:
        await frame.post((await run(camera.grab)).ravel())

    set_exposure = partial(run, camera.set_exposure)
    yield from setting_records(pvs.EXPOSURE, camera.exposure, set_exposure, camera.exposure_limits)
    yield _command(pvs.ACQUIRE, acquire)
    yield from frame.records
    yield Record(pvs.FULL_SCALE, camera.full_scale)
    yield from _shape(camera.shape)


def selector_records(selector: SelectorDriver, run: Run) -> Iterator[Record]:
    async def select(index: int) -> None:
        await run(selector.select, selector.choices[index])

    yield from setting_records(
        pvs.STATE._replace(states=selector.choices),
        lambda: selector.choices.index(selector.state()),
        select,
    )
    yield Record(pvs.MANUAL, selector.manual)


def scanner_records(
    scanner: ScannerDriver, run: Run, channels: Sequence[str], light: Light
) -> Iterator[Record]:
    scan = scanner.initial_scan
    frames = [_Frame(int(scanner.pixel_limits[1]) ** 2, name) for name in (None, *channels[1:])]

    def take(settings: Scan) -> NDArray[np.uint16]:
        with light.frame():
            return scanner.acquire(settings)

    async def acquire() -> None:
        scanner.check(scan)
        counts = await run(take, scan)
        for frame, flat in zip(frames, counts.reshape(len(frames), -1), strict=True):
            await frame.post(flat)

    async def check_scan(numbers: NDArray) -> None:
        await asyncio.to_thread(scanner.check, pvs.unpack_scan(numbers))

    async def acquire_scan(values: NDArray) -> None:
        nonlocal scan
        wanted = pvs.unpack_scan(values)
        scanner.check(wanted)
        scan = wanted
        await acquire()

    async def change(field: str, value: float) -> None:
        # Zoom and offset are checked together at Acquire, so they can be put in any order.
        nonlocal scan
        check_limits(field, value, limits[field])
        scan = pvs.unpack_scan(np.array([*(vars(scan) | {field: value}).values()], float))

    def setting(field: str) -> float:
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
    for frame in frames:
        yield from frame.records
    yield Record(pvs.FULL_SCALE, scanner.full_scale)
    yield _command(pvs.PARK, partial(run, scanner.park))
    yield Record(pvs.PARKED, get=scanner.parked)
