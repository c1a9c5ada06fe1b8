"""The ophyd device for each instrument, alike for simulated, vendor and EPICS drivers."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from ophyd import Component as Cpt
from ophyd import DeviceStatus, Kind, PositionerBase, Signal

from ..drivers import InstrumentError, Scan
from ._front import Instrument, Live, Setting, Value, check_flag


class Axis(Instrument, PositionerBase):
    """The objective piezo, or one axis of the stage, in µm."""

    readback = Cpt(Live, get="position", units="µm", limits="limits", kind=Kind.hinted)

    def __init__(self, driver: Any, *, name: str, **kwargs: Any) -> None:
        super().__init__(driver, name=name, labels={"motors"}, **kwargs)
        self.readback.name = self.name
        self._moves: list[tuple[DeviceStatus, dict[str, bool]]] = []
        self._moves_lock = threading.Lock()

    @property
    def egu(self) -> str:
        return "µm"

    @property
    def limits(self) -> tuple[float, float]:
        return self.driver.limits

    @property
    def position(self) -> float:
        return self.readback.get()

    @property
    def moving(self) -> bool:
        return any(not status.done for status, _ in self._moves)

    def check_value(self, pos: float) -> None:
        self.readback.check_value(pos)

    def set(self, position: float, **_: Any) -> DeviceStatus:
        self.check_value(position)
        stopped: dict[str, bool] = {}

        def move() -> None:
            try:
                if stopped:
                    raise InstrumentError(f"the move to {position:g} µm was stopped.")
                self.driver.move(position)
            except InstrumentError:
                # A pause stops with success=True and repeats the move on resuming.
                if not stopped.get("success"):
                    raise

        with self._moves_lock:
            status = self._submit(move)
            self._moves = [*(m for m in self._moves if not m[0].done), (status, stopped)]
        return status

    def move(self, position: float, wait: bool = True, **_: Any) -> DeviceStatus:
        status = self.set(position)
        if wait:
            status.wait()
        return status

    def stop(self, *, success: bool = False) -> None:
        for _, stopped in self._moves:
            stopped["success"] = success
        if self.moving:
            self._ask(self.driver.stop)


class _StageAxis(Cpt):
    def create_component(self, instance: "Stage") -> Axis:
        name = f"{instance.name}_{self.attr}"
        driver = getattr(instance.driver, self.attr)
        return Axis(driver, name=name, parent=instance, attr_name=self.attr, kind=Kind.hinted)


class Stage(Instrument):
    """The sample stage: positioners ``x`` and ``y``, in µm."""

    x = _StageAxis(Axis, kind=Kind.hinted)
    y = _StageAxis(Axis, kind=Kind.hinted)

    @property
    def manual(self) -> bool:
        """True if a person moves it."""
        return self.driver.manual

    def close(self) -> None:
        self.x._worker.close()
        self.y._worker.close()
        super().close()


class _Parked(Live):
    def check_value(self, value: Any) -> None:
        if not value:
            raise ValueError(f"{self.name} can only be set to True: a frame unparks the galvos.")

    def _write(self, value: Any) -> None:
        self.parent.driver.park()


class _Image(Value):
    """The last picture. Before the first it is blank, so that it can be described."""

    def get(self, **_: Any) -> Any:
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


class _Imager(Instrument):
    image, mean, saturated = _picture_signals().values()

    def _publish(self, image: np.ndarray, suffix: str = "") -> None:
        getattr(self, f"image{suffix}").put(image)
        getattr(self, f"mean{suffix}").put(float(image.mean()))
        getattr(self, f"saturated{suffix}").put(bool(image.max() >= self.driver.full_scale))


class Scanner(_Imager):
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

    def __init__(self, driver: Any, *, name: str) -> None:
        super().__init__(driver, name=name)
        #: Run after every frame; it raises to fail the frame.
        self.interlock: Callable[[], None] = lambda: None
        for key, default in vars(Scan()).items():
            Signal.put(getattr(self, key), type(default)(getattr(driver.initial_scan, key)))

    def _image_shape(self) -> tuple[int, int]:
        return self.pixels.get(), self.pixels.get()

    def _scan(self, **changes: Any) -> Scan:
        return Scan(**{f.name: getattr(self, f.name).get() for f in fields(Scan)} | changes)

    def check_scan(self, **changes: Any) -> None:
        """Raise ValueError if a frame with these changes to the settings cannot be taken."""
        self._ask(self.driver.check, self._scan(**changes))

    def _take_frame(self, scan: Scan) -> np.ndarray:
        """``[channel, row, column]``."""
        frames = self._act(self.driver.acquire, scan)
        self.interlock()
        shape = len(self._suffixes), scan.pixels, scan.pixels
        if np.shape(frames) not in (shape, shape[1:] if shape[0] == 1 else shape):
            raise InstrumentError(
                f"{self.name}: its driver gave a frame of shape {np.shape(frames)}, not {shape}."
            )
        return np.reshape(frames, shape)

    def _publish_frame(self, scan: Scan) -> None:
        for suffix, image in zip(self._suffixes, self._take_frame(scan), strict=True):
            self._publish(image, suffix)

    def trigger(self) -> DeviceStatus:
        scan = self._scan()
        timeout = self.driver.frame_timeout(scan)
        return self._worker.submit(lambda: self._publish_frame(scan), timeout)

    def unstage(self) -> list[object]:
        staged = super().unstage()
        self.parked.put(True)
        return staged

    def pause(self) -> None:
        self.parked.set(True)


class Camera(_Imager):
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
        return tuple(self.driver.shape)

    def trigger(self) -> DeviceStatus:
        timeout = self.driver.timeout + self.driver.exposure_limits[1] / 1000
        return self._submit(lambda: self._publish(self.driver.grab()), timeout)


class Pmt(Instrument):
    """The photomultiplier: a linear, relative ``gain``, and whether it has tripped."""

    gain = Cpt(Live, get="gain", put="set_gain", limits="gain_limits", kind=Kind.hinted)
    overloaded = Cpt(Live, get="overloaded")

    def reset(self) -> None:
        """Clear an overload."""
        self._submit(self.driver.reset).wait()


class _Shutter(Live):
    def check_value(self, value: Any) -> None:
        check_flag(self.name, value)


class Laser(Instrument):
    """Laser ``power`` in percent, and the ``shutter`` (True is open)."""

    power = Cpt(
        Live, get="power", put="set_power", units="%", limits="power_limits", kind=Kind.hinted
    )
    shutter = Cpt(_Shutter, get="shutter_open", put="set_shutter")


class Slm(Instrument):
    """The SLM. Set it to a uint8 ``[row, column]`` pattern, where 256 levels make 2π."""

    pattern = Cpt(Live, get="pattern", put="show", check="check")

    def check_value(self, value: Any) -> None:
        self.pattern.check_value(value)

    def set(self, value: Any) -> DeviceStatus:
        return self.pattern.set(value)


class Selector(Instrument):
    """The flip mirror ("out", "in") or the sample holder ("sample", "slide")."""

    state = Cpt(Live, get="state", put="select", check="check")

    @property
    def manual(self) -> bool:
        """True if a person makes the change."""
        return self.driver.manual

    def set(self, value: str) -> DeviceStatus:
        return self.state.set(value)
