"""The one place that decides whether the shutter may be open."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Protocol

from ._base import InstrumentError, Limits, OverloadError


class Source(Protocol):
    """The part of a `LaserDriver` that the interlock uses."""

    @property
    def power_limits(self) -> Limits: ...

    def power(self) -> float: ...

    def reassert(self) -> None: ...

    def shutter_open(self) -> bool: ...

    def set_shutter(self, is_open: bool) -> None: ...


class Detector(Protocol):
    """The part of a `PmtDriver` that the interlock uses."""

    @property
    def gain_limits(self) -> Limits: ...

    def gain(self) -> float: ...

    def reassert(self) -> None: ...

    def overloaded(self) -> bool: ...


class Interlock:
    """Allows light while the power and every gain are known and in limits, and no PMT has tripped.

    It remembers no reading: another program may have changed any of these since it last asked.
    ``pmts`` is by channel name.
    """

    def __init__(self, laser: Source, pmts: Mapping[str, Detector]) -> None:
        self._laser, self._pmts = laser, pmts
        #: Why it last closed the shutter. It is set first, for whoever then finds it closed.
        self.refusal: Exception | None = None

    def open(self) -> tuple[float, ...]:
        """`allow`, and then open the shutter."""
        held = self.allow()
        with self._closing_on_error():  # it may have opened even so
            self._laser.set_shutter(True)
        return held

    def allow(self) -> tuple[float, ...]:
        """Before light: have what cannot be read back written again, and `check`."""
        with self._closing_on_error():
            self._laser.reassert()
            for pmt in self._pmts.values():
                pmt.reassert()
        return self.check()

    def check(self) -> tuple[float, ...]:
        """The power and then each gain; or close the shutter, and raise why light is forbidden."""
        with self._closing_on_error():
            self._refuse_trips()
            held = [_allowed("laser power", self._laser.power(), self._laser.power_limits)]
            for name, pmt in self._pmts.items():
                what = f"gain of channel {name!r}" if len(self._pmts) > 1 else "PMT gain"
                held.append(_allowed(what, pmt.gain(), pmt.gain_limits))
        return tuple(held)

    def guard(self) -> tuple[float, ...] | None:
        """`check` if the shutter is open. In the dark only a trip is raised, and this is None."""
        with self._closing_on_error():
            if not self._laser.shutter_open():
                self._refuse_trips()
                return None
        return self.check()

    def _refuse_trips(self) -> None:
        if tripped := [name for name, pmt in self._pmts.items() if pmt.overloaded()]:
            raise OverloadError(_overload(tripped if len(self._pmts) > 1 else []))

    @contextlib.contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # an instrument that cannot be asked may hold anything
            self.refusal = error
            self._laser.set_shutter(False)
            raise


def _overload(channels: list[str]) -> str:
    """``channels`` are those that tripped, on a rig that has several."""
    which = " and of channel ".join(map(repr, channels))
    resets = " and ".join(f"microscope.channels[{name!r}].pmt.reset()" for name in channels)
    return (
        f"The PMT {f'of channel {which} ' if channels else ''}is overloaded, so the shutter was "
        f"closed. Lower the laser power or the PMT gain, then call "
        f"{resets or 'microscope.pmt.reset()'}."
    )


def _allowed(what: str, value: float, limits: Limits) -> float:
    low, high = limits
    if math.isfinite(value) and low <= value <= high:
        return value
    fault = (
        f"{value:g}, outside its limits of {low:g} to {high:g}"
        if math.isfinite(value)
        else "unknown"
    )
    raise InstrumentError(f"The {what} is {fault}, so the shutter is kept closed. Set it first.")
