"""The ophyd device for each instrument, alike for simulated, vendor and EPICS drivers."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from ophyd import Component as Cpt
from ophyd import Kind, Signal

from ..drivers import (
    CameraDriver,
    InstrumentError,
    LaserDriver,
    PmtDriver,
    Scan,
    ScannerDriver,
    SelectorDriver,
    SlmDriver,
)
from ..errors import InputError
from ._front import Instrument, Job, T, no_answer
from ._signals import Live, Setting, Value, check_flag

Imaging = TypeVar("Imaging", ScannerDriver, CameraDriver)
Watched = TypeVar("Watched", LaserDriver, PmtDriver)


class _Parked(Live[bool]):
    def check_value(self, value: bool) -> None:
        if not value:
            raise InputError(f"{self.name} can only be set to True: a frame unparks the galvos.")

    def _write(self, value: bool) -> None:
        self.parent.driver.park()


class _Image(Value[NDArray]):
    """The last picture. Before the first it is blank, so that it can be described."""

    def get(self, **_: object) -> NDArray:
        shape = self.parent._image_shape()
        return self._readback if np.shape(self._readback) == shape else np.zeros(shape, np.uint16)


def _picture_signals(suffix: str = "") -> dict[str, Cpt]:
    return {
        f"image{suffix}": Cpt(_Image, units="counts"),
        f"mean{suffix}": Cpt(Value, value=0.0, units="counts", kind=Kind.hinted),
        f"saturated{suffix}": Cpt(Value, value=False),
    }


def suffixes(channels: Sequence[str]) -> list[str]:
    """What follows ``image``, ``mean`` and ``saturated`` in the names of each channel's signals."""
    return ["", *(f"_{name}" for name in channels[1:])]


class _Imager(Instrument[Imaging]):
    image, mean, saturated = _picture_signals().values()

    def _publish(self, image: np.ndarray, suffix: str = "") -> None:
        getattr(self, f"image{suffix}").put(image)
        getattr(self, f"mean{suffix}").put(float(image.mean()))
        getattr(self, f"saturated{suffix}").put(bool(image.max() >= self.driver.full_scale))


class Scanner(_Imager[ScannerDriver]):
    """The galvo scanner. ``trigger`` takes one frame; offsets are in zoom-1 fields."""

    zoom = Cpt(Setting, limits="zoom_limits", kind=Kind.config)
    offset_x = Cpt(Setting, units="field", kind=Kind.config)
    offset_y = Cpt(Setting, units="field", kind=Kind.config)
    pixels = Cpt(Setting, limits="pixel_limits", kind=Kind.config)
    dwell = Cpt(Setting, units="µs", limits="dwell_limits", kind=Kind.config)
    bidirectional = Cpt(Setting, kind=Kind.config)
    lag = Cpt(Setting, units="µs", limits="lag_limits", kind=Kind.config)
    parked = Cpt(_Parked, get="parked", put="park", kind=Kind.omitted)

    _suffixes: Sequence[str] = ("",)

    @classmethod
    def with_channels(cls, channels: Sequence[str]) -> type["Scanner"]:
        """Ophyd takes a device's signals from its class, so further channels need a subclass."""
        ends = suffixes(channels)
        signals = {key: cpt for end in ends[1:] for key, cpt in _picture_signals(end).items()}
        return type(cls.__name__, (cls,), {**signals, "_suffixes": ends}) if signals else cls

    def __init__(self, driver: ScannerDriver, *, name: str) -> None:
        super().__init__(driver, name=name)
        #: Run before and after the frame of a `trigger`; it raises to fail the frame.
        self.interlock: Callable[[], object] = lambda: None
        #: Waits for a job, or returns it where waiting would hold up the interlock.
        self.wait_for: Callable[[Job], Job | None] = Job.wait
        for key, default in vars(Scan()).items():
            Signal.put(getattr(self, key), type(default)(getattr(driver.initial_scan, key)))

    def _image_shape(self) -> tuple[int, int]:
        return self.pixels.get(), self.pixels.get()

    def scan(self) -> Scan:
        """The present settings."""
        return Scan(**{f.name: getattr(self, f.name).get() for f in fields(Scan)})

    @property
    def full_scale(self) -> int:
        """The count at which a pixel saturates."""
        return self.driver.full_scale

    def check_scan(self, **changes: float) -> None:
        """Raise ValueError if a frame with these changes to the settings cannot be taken."""
        self._ask(self.driver.check, Scan(**{**vars(self.scan()), **changes}))

    def acquire(self, scan: Scan) -> NDArray:
        """A frame, ``[channel, row, column]``, taken in the caller's thread and not published."""
        try:
            frames = self._act(self.driver.acquire, scan)
        finally:
            self.parked.refresh()
        shape = len(self._suffixes), scan.pixels, scan.pixels
        if np.shape(frames) not in (shape, shape[1:] if shape[0] == 1 else shape):
            raise InstrumentError(
                f"{self.name}: its driver gave a frame of shape {np.shape(frames)}, not {shape}."
            )
        return np.reshape(frames, shape)

    def trigger(self) -> Job:
        return self.trigger_with(self.interlock)

    def trigger_with(self, interlock: Callable[[], object]) -> Job:
        scan = self.scan()

        def take() -> None:
            interlock()
            try:
                frames = self.acquire(scan)
            finally:  # a frame that failed has let light in too
                interlock()
            self.publish(frames)

        return self._worker.submit(take, self.driver.frame_timeout(scan))

    def publish(self, frames: NDArray) -> None:
        for suffix, image in zip(self._suffixes, frames, strict=True):
            self._publish(image, suffix)

    def unstage(self) -> list[object] | Job:
        staged = super().unstage()
        return self.wait_for(self.parked.set(True)) or staged

    def pause(self) -> None:
        self.parked.set(True)


class Camera(_Imager[CameraDriver]):
    """The camera that images the SLM."""

    exposure = Cpt(
        Live,
        get="exposure",
        put="set_exposure",
        units="ms",
        limits="exposure_limits",
        kind="config",
    )

    def _image_shape(self) -> tuple[int, int]:
        rows, columns = self.driver.shape
        return rows, columns

    def trigger(self) -> Job:
        timeout = self.driver.timeout + self.driver.exposure_limits[1] / 1000
        return self._submit(lambda: self._publish(self.driver.grab()), timeout)


class _Watched(Instrument[Watched]):
    """The interlock reads it from several threads, which a serial port, say, cannot stand."""

    def _read(self, method: Callable[[], T]) -> T:
        if self.driver.thread_safe:
            return self._ask(method)
        if not self._turn.acquire(timeout=self.driver.timeout):
            raise no_answer(self.name, self.driver.timeout)
        try:
            return self._ask(method)
        finally:
            self._turn.release()

    def reassert(self) -> None:
        """Have the driver write again what it cannot read back."""
        self._read(self.driver.reassert)


class Pmt(_Watched[PmtDriver]):
    """The photomultiplier: a linear, relative ``gain``, and whether it has tripped."""

    gain = Cpt(Live, get="gain", put="set_gain", limits="gain_limits", kind=Kind.hinted)
    overloaded = Cpt(Live, get="overloaded")

    def reset(self) -> None:
        """Clear an overload."""
        self._submit(self.driver.reset).wait()
        self.overloaded.refresh()


class Shutter(Live[bool]):
    """True is open. A closing does not wait for a change of power, if the driver allows."""

    def set(
        self, value: bool, *, timeout: float | None = None, settle_time: float = 0.0, **_: object
    ) -> Job:
        laser = self.parent
        overtake = laser.driver.thread_safe and laser._turn.locked()
        status = super().set(value, timeout=timeout, settle_time=settle_time)
        if overtake and not value:  # a change of power may have to wait for a whole frame
            with contextlib.suppress(InstrumentError):  # the job reports it
                laser.driver.set_shutter(False)
        return status

    def check_value(self, value: object) -> None:
        check_flag(self.name, value)

    def _publish_written(self, value: bool) -> None:
        self.publish(bool(value))  # to read it back would delay a closing that waits its turn

    def close_here(self) -> None:
        """Close it from the caller's thread, ahead of whatever waits its turn."""
        self.parent._read(partial(self.parent.driver.set_shutter, False))


class Laser(_Watched[LaserDriver]):
    """Laser ``power`` in percent, and the ``shutter`` (True is open)."""

    power = Cpt(
        Live, get="power", put="set_power", units="%", limits="power_limits", kind=Kind.hinted
    )
    shutter = Cpt(Shutter, get="shutter_open", put="set_shutter")


class _Pattern(Live[NDArray[np.uint8]]):
    polled = False


class Slm(Instrument[SlmDriver]):
    """The SLM. Set it to a uint8 ``[row, column]`` pattern, where 256 levels make 2π."""

    pattern = Cpt(_Pattern, get="pattern", put="show", check="check")

    def check_value(self, value: NDArray[np.uint8]) -> None:
        self.pattern.check_value(value)

    def set(self, value: NDArray[np.uint8]) -> Job:
        return self.pattern.set(value)

    def show(self, pattern: NDArray[np.uint8]) -> None:
        """Like `set`, in the caller's thread."""
        self._act(self.driver.show, pattern)
        self.pattern.refresh()


class Selector(Instrument[SelectorDriver]):
    """The flip mirror ("out", "in") or the sample holder ("sample", "slide")."""

    state = Cpt(Live, get="state", put="select", check="check")

    @property
    def manual(self) -> bool:
        """True if a person makes the change."""
        return self.driver.manual

    def set(self, value: str) -> Job:
        return self.state.set(value)
