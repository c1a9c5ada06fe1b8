"""One small base class per instrument. Limits, time-outs and arrival checks live here, once.

A driver's methods block until the instrument has done what was asked. Its constructor connects
and moves nothing; its keyword arguments are the keys of the instrument's table in a rig file.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Limits = tuple[float, float]


class InstrumentError(RuntimeError):
    """An instrument did not answer, or did not do what it was asked."""


class OverloadError(InstrumentError):
    """The PMT tripped."""


def check_limits(name: str, value: float, limits: Limits, unit: str = "") -> None:
    if not limits[0] <= value <= limits[1]:
        raise InputError(
            f"{name} {value:g} is outside its limits, {limits[0]:g} to {limits[1]:g} {unit}".strip()
            + "."
        )


def narrowed(key: str, wanted: Limits | None, possible: Limits) -> Limits:
    """The limits that a rig file asks for, which must lie within the instrument's own."""
    if wanted is None:
        return possible
    if not possible[0] <= wanted[0] < wanted[1] <= possible[1]:
        raise InputError(
            f"{key} must be [low, high] within {possible[0]:g} to {possible[1]:g}, "
            f"not {list(wanted)}."
        )
    return wanted[0], wanted[1]


class Driver(ABC):
    """What all instruments share."""

    #: Seconds that one operation may take (beyond the frame time, for a scanner).
    timeout: float = 10.0
    #: True if what it measures comes from the simulator. Runs record this.
    simulated: bool = False
    #: For a laser or a PMT: True if it can be read, and the shutter closed, during another call.
    thread_safe: bool = False

    @abstractmethod
    def identify(self) -> str:
        """Ask the instrument what it is, without moving anything."""

    def close(self) -> None:  # noqa: B027 - many drivers hold nothing
        """Release the instrument. Safe to call twice."""

    @classmethod
    def _connectors(cls, options: Mapping[str, object]) -> list[tuple[str, str]]:
        """Pairs of a key and the connector that it names. `read_rig` refuses one named twice."""
        return []

    def _narrow_limits(self, attribute: str, key: str, wanted: Limits) -> None:
        """Keep within the limits that a rig file's ``key`` asks for."""
        try:
            setattr(self, attribute, narrowed(key, wanted, getattr(self, attribute)))
        except AttributeError:
            raise InputError(
                f"{key} cannot be applied, because {type(self).__name__}.{attribute} cannot be "
                f"set. Make it a plain attribute, or give the constructor an argument {key}."
            ) from None


class AxisDriver(Driver):
    """The objective piezo, or one axis of the stage. Positions are µm."""

    limits: Limits
    #: A move that ends further than this from its target fails.
    tolerance: float = 0.1

    def __init__(self) -> None:
        """A driver need not call it. If one does, the call ends here, before any other base."""

    @cached_property
    def _stopped(self) -> threading.Event:
        return threading.Event()

    @abstractmethod
    def position(self) -> float:
        """The measured position."""

    @abstractmethod
    def _start(self, target: float) -> None:
        """Set off for ``target``, which is within the limits."""

    @abstractmethod
    def _moving(self) -> bool:
        """Whether it is still on its way. Polled after ``_start``."""

    @abstractmethod
    def _halt(self) -> None:
        """Stop where it is. May be called from another thread."""

    def move(self, target: float) -> None:
        """Go to ``target`` and wait; raise unless the axis arrives."""
        check_limits("position", target, self.limits, "µm")
        self._stopped.clear()
        self._start(target)
        deadline = time.monotonic() + self.timeout
        while self._moving():
            if self._stopped.wait(0.002):
                break
            if time.monotonic() > deadline:
                self._halt()
                raise InstrumentError(f"did not reach {target:g} µm in {self.timeout:g} s.")
        reached = self.position()
        if not abs(reached - target) <= self.tolerance:
            raise InstrumentError(
                f"ended at {reached:g} µm, not at {target:g} ± {self.tolerance:g} µm."
            )

    def stop(self) -> None:
        """Halt. May be called from another thread during ``move``."""
        self._stopped.set()
        self._halt()


class StageDriver(Driver):
    """The sample stage: two axes, which may share one connection."""

    x: AxisDriver
    y: AxisDriver
    #: True if a person moves it. Plans then ask for each move before they call ``move``.
    manual: bool = False


@dataclass(frozen=True)
class Scan:
    """One square raster. Lengths are in fields: 1 is the width of the frame at zoom 1.

    Pixel (row, column) is taken at ``offset + (index - (pixels - 1) / 2) / (pixels * zoom)``.
    """

    zoom: float = 1.0
    offset_x: float = 0.0
    offset_y: float = 0.0
    pixels: int = 256
    #: µs per pixel.
    dwell: float = 4.0
    #: Take odd rows on the way back.
    bidirectional: bool = False
    #: How far the mirror trails its command, µs. The driver removes this much.
    lag: float = 0.0


class ScannerDriver(Driver):
    """The galvos, and the digitiser that reads the PMT in step with them."""

    zoom_limits: Limits = (1.0, 2000.0)
    pixel_limits: Limits = (2, 2048)
    dwell_limits: Limits = (0.5, 1000.0)
    lag_limits: Limits = (0.0, 2000.0)
    #: How many detector channels it reads. They are in the rig file's order, ``[pmt]`` first.
    channel_count: int = 1
    #: The count at which the digitiser saturates.
    full_scale: int = 65535
    #: The settings to start with.
    initial_scan: Scan = Scan()

    @abstractmethod
    def _acquire(self, scan: Scan) -> NDArray[np.uint16]:
        """Take the frame for ``acquire``. ``scan`` has been checked."""

    @abstractmethod
    def park(self) -> None:
        """Bring the mirrors to rest at their park position."""

    @abstractmethod
    def parked(self) -> bool:
        """Whether nothing was scanned since ``park``."""

    def check(self, scan: Scan) -> None:
        """Raise ValueError if ``scan`` cannot be taken. Moves nothing."""
        check_limits("zoom", scan.zoom, self.zoom_limits)
        check_limits("pixels", scan.pixels, self.pixel_limits)
        check_limits("dwell", scan.dwell, self.dwell_limits, "µs")
        check_limits("lag", scan.lag, self.lag_limits, "µs")
        if scan.pixels != int(scan.pixels):
            raise InputError(f"pixels must be a whole number, not {scan.pixels:g}.")
        for offset in (scan.offset_x, scan.offset_y):
            if not abs(offset) + 0.5 / scan.zoom <= 0.5 + 1e-9:
                raise InputError(
                    f"A frame at zoom {scan.zoom:g} and offset {offset:g} leaves the galvos' "
                    "field: zoom in, or come closer to the centre."
                )

    def acquire(self, scan: Scan) -> NDArray[np.uint16]:
        """Take one frame in counts: ``[row, column]``, or ``[channel, row, column]``."""
        self.check(scan)
        return self._acquire(scan)

    def guards(self, pmt: object) -> bool:
        """Whether ``acquire`` itself runs the interlock for this PMT's or laser's driver."""
        return False

    def frame_timeout(self, scan: Scan) -> float:
        """Seconds after which a frame has surely failed; generous for flyback."""
        return self.timeout + scan.pixels * (3e-6 * scan.pixels * scan.dwell + 5e-3)


class PmtDriver(Driver):
    """The photomultiplier. Gain is linear and relative: the signal is proportional to it."""

    gain_limits: Limits = (0.0, 10.0)

    @abstractmethod
    def gain(self) -> float:
        """The gain that it holds now, or NaN if that is unknown."""

    @abstractmethod
    def _set_gain(self, gain: float) -> None:
        """Set a gain that is within the limits, and wait until it holds."""

    @abstractmethod
    def overloaded(self) -> bool:
        """Whether the protection has tripped since ``reset``."""

    @abstractmethod
    def reset(self) -> None:
        """Clear a trip."""

    def reassert(self) -> None:
        """Called before light. A driver that cannot read its gain back writes it again here."""

    def set_gain(self, gain: float) -> None:
        """Set the gain, within its limits."""
        check_limits("gain", gain, self.gain_limits)
        self._set_gain(gain)


class LaserDriver(Driver):
    """Laser power, in percent of the most that the rig can give, and the shutter."""

    power_limits: Limits = (0.0, 100.0)

    @abstractmethod
    def power(self) -> float:
        """The power that it holds now, or NaN if that is unknown."""

    @abstractmethod
    def _set_power(self, power: float) -> None:
        """Set a power that is within the limits, and wait until it holds."""

    @abstractmethod
    def shutter_open(self) -> bool:
        """Whether light gets through."""

    @abstractmethod
    def set_shutter(self, is_open: bool) -> None:
        """Open or close the shutter, and wait for its blade."""

    def reassert(self) -> None:
        """Called before light. A driver that cannot read its power back writes it again here."""

    def set_power(self, power: float) -> None:
        """Set the power, within its limits."""
        check_limits("power", power, self.power_limits, "%")
        self._set_power(power)


class SlmDriver(Driver):
    """The spatial light modulator.

    A pattern is ``[row, column]`` of grey levels, where level g asks for a phase of 2π g / 256.
    Making the panel deliver that phase (its response table and flatness) is the driver's job.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    @cached_property  # so that a driver may set ``shape`` itself
    def _pattern(self) -> NDArray[np.uint8]:
        return np.zeros(self.shape, np.uint8)

    @abstractmethod
    def _show(self, pattern: NDArray[np.uint8]) -> None:
        """Display a pattern that fits the panel, and wait for it to settle."""

    def check(self, pattern: NDArray) -> None:
        """Raise ValueError unless ``pattern`` fits the panel."""
        pattern = np.asarray(pattern)
        if pattern.shape != self.shape or pattern.dtype != np.uint8:
            raise InputError(
                f"An SLM pattern must be uint8 of shape {self.shape}, "
                f"not {pattern.dtype} of shape {pattern.shape}."
            )

    def show(self, pattern: NDArray[np.uint8]) -> None:
        """Display ``pattern`` and wait for the liquid crystal to settle."""
        self.check(pattern)
        pattern = np.array(pattern, order="C")
        self._show(pattern)
        self._pattern = pattern

    def pattern(self) -> NDArray[np.uint8]:
        """The pattern last shown."""
        return self._pattern


class CameraDriver(Driver):
    """The camera that images the SLM. Exposure is ms."""

    shape: tuple[int, int]
    exposure_limits: Limits = (0.01, 1000.0)
    #: The count at which a pixel saturates.
    full_scale: int = 4095

    @abstractmethod
    def exposure(self) -> float:
        """The present exposure."""

    @abstractmethod
    def _set_exposure(self, exposure: float) -> None:
        """Set an exposure that is within the limits."""

    @abstractmethod
    def grab(self) -> NDArray[np.uint16]:
        """Take a picture whose exposure starts after this call."""

    def set_exposure(self, exposure: float) -> None:
        """Set the exposure, within its limits."""
        check_limits("exposure", exposure, self.exposure_limits, "ms")
        self._set_exposure(exposure)


MIRROR_CHOICES = ("out", "in")
HOLDER_CHOICES = ("sample", "slide")


class SelectorDriver(Driver):
    """Something with named states: the camera's flip mirror, or what is on the sample holder."""

    choices: tuple[str, ...]
    #: True if a person makes the change. Plans then ask for it before they call ``select``.
    manual: bool = False

    @abstractmethod
    def state(self) -> str:
        """The present state."""

    @abstractmethod
    def _select(self, state: str) -> None:
        """Change to one of the choices, and wait until it is there."""

    def check(self, state: str) -> None:
        """Raise ValueError unless ``state`` is one of the choices."""
        if state not in self.choices:
            raise InputError(f"{state!r} is not one of {', '.join(self.choices)}.")

    def select(self, state: str) -> None:
        """Change to ``state``."""
        self.check(state)
        self._select(state)
