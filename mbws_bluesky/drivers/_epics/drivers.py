"""Drivers for the instruments that ``mbws ioc`` serves, over Channel Access.

Tested against that IOC on loopback, with simulated instruments behind it.
"""

import numpy as np
from numpy.typing import NDArray

from .. import _base as base
from .._base import InstrumentError, Scan
from . import pvs
from .link import Link
from .remote import Channelled, Moved, Remote


class _Axis(Remote, base.AxisDriver):
    def _learn(self) -> None:
        super()._learn()
        self.limits = self._limits(pvs.POSITION)
        self.tolerance = self._link.number(pvs.TOLERANCE)

    def position(self) -> float:
        return self._link.number(pvs.POSITION.rbv)

    def _start(self, target: float) -> None:
        # Put-completion belongs to this very move, so unlike a "done" flag it cannot be stale.
        self._link.put(pvs.POSITION, target)

    def _moving(self) -> bool:
        return False

    def _halt(self) -> None:
        self._link.put(pvs.STOP)


class EpicsPiezo(_Axis):
    """The IOC's objective piezo."""

    _instrument = "piezo"


class _StageX(_Axis):
    _instrument = "stage.x"


class _StageY(_Axis):
    _instrument = "stage.y"


class EpicsStage(Moved, base.StageDriver):  # type: ignore[override]
    """The IOC's sample stage."""

    _instrument = "stage"

    def _prepare(self) -> None:
        prefix, address, reply_timeout = self._options
        self.x = _StageX(prefix=prefix, address=address, reply_timeout=reply_timeout)
        self.y = _StageY(prefix=prefix, address=address, reply_timeout=reply_timeout)

    def close(self) -> None:
        self.x.close()
        self.y.close()
        super().close()


class EpicsScanner(Channelled, base.ScannerDriver):
    """The IOC's scanner. A frame that trips the PMT raises OverloadError."""

    _instrument = "scanner"
    _mid_scan = _was_away = False

    def _prepare(self) -> None:
        self.channel_count = len(self._served_channels())

    def _served_channels(self) -> list[str | None]:
        return [self._served_as(channel) for channel in self._channels]

    def _learn(self) -> None:
        super()._learn()
        self.zoom_limits = self._link.limits(pvs.SCAN_SETTINGS["zoom"])
        self.pixel_limits = self._link.limits(pvs.SCAN_SETTINGS["pixels"])
        self.dwell_limits = self._link.limits(pvs.SCAN_SETTINGS["dwell"])
        self.lag_limits = self._link.limits(pvs.SCAN_SETTINGS["lag"])
        self.full_scale = self._link.whole(pvs.FULL_SCALE)
        self.initial_scan = pvs.unpack_scan(self._link.array(pvs.INITIAL_SCAN))
        self._was_away = self._mid_scan

    def check(self, scan: Scan) -> None:
        # The IOC's driver may have limits of its own, such as a voltage.
        super().check(scan)
        self._link.put(pvs.CHECK_SCAN, pvs.pack_scan(scan))

    def guards(self, pmt: object) -> bool:
        if not isinstance(pmt, EpicsPmt | EpicsLaser):
            return False
        # The IOC knows nothing of limits that only this side's rig file has.
        return pmt._options == self._options and pmt._narrower is None

    def acquire(self, scan: Scan) -> NDArray[np.uint16]:
        # The IOC checks each frame itself; asking first would double the round trips.
        super().check(scan)
        return self._acquire(scan)

    def _acquire(self, scan: Scan) -> NDArray[np.uint16]:
        try:
            channels = self._served_channels()
            if self._was_away:
                # Carrying on would record dark frames as if nothing had happened.
                raise InstrumentError(
                    "The IOC was away between two frames, so the shutter has closed and settings "
                    "may have changed. Run the plan again."
                )
            # Sending every setting costs no more than one, and undoes any stray caput.
            self._link.put(pvs.ACQUIRE_SCAN, pvs.pack_scan(scan), self.frame_timeout(scan))
            frames = [self._frame((int(scan.pixels), int(scan.pixels)), name) for name in channels]
        except BaseException:
            self._mid_scan = self._was_away = False
            raise
        self._mid_scan = True
        return np.stack(frames) if len(frames) > 1 else frames[0]

    def park(self) -> None:
        self._mid_scan = self._was_away = False
        self._link.put(pvs.PARK)

    def parked(self) -> bool:
        return bool(self._link.whole(pvs.PARKED))


class EpicsPmt(Channelled, base.PmtDriver):
    """The photomultiplier of one of the IOC's channels."""

    _instrument = "pmt"

    def _prepare(self) -> None:
        self.source += self._own(pvs.GAIN).name.removesuffix(pvs.GAIN.name)

    def _own(self, pv: pvs.Pv) -> pvs.Pv:
        return pv.of(self._served_as(self._channel))

    def _learn(self) -> None:
        super()._learn()
        self.gain_limits = self._limits(self._own(pvs.GAIN))

    def gain(self) -> float:
        return self._link.number(self._own(pvs.GAIN.rbv))

    def _set_gain(self, gain: float) -> None:
        self._link.put(self._own(pvs.GAIN), gain)

    def overloaded(self) -> bool:
        return bool(self._link.whole(self._own(pvs.OVERLOADED)))

    def reset(self) -> None:
        self._link.put(self._own(pvs.RESET))


class EpicsLaser(Remote, base.LaserDriver):
    """The IOC's laser. A shutter opened here closes when this driver or its process ends."""

    _instrument = "laser"

    def _prepare(self) -> None:
        # On a connection of its own, so that an interrupted reading does not close the shutter.
        prefix, address, reply_timeout = self._options
        self._hold = Link(prefix + pvs.section(self._instrument), address, reply_timeout)

    def _learn(self) -> None:
        super()._learn()
        self.power_limits = self._limits(pvs.POWER)

    def power(self) -> float:
        return self._link.number(pvs.POWER.rbv)

    def _set_power(self, power: float) -> None:
        self._link.put(pvs.POWER, power)

    def shutter_open(self) -> bool:
        return bool(self._link.whole(pvs.SHUTTER.rbv))

    def set_shutter(self, is_open: bool) -> None:
        self._hold.put(pvs.SHUTTER_HOLD, int(bool(is_open)), self.timeout)

    def close(self) -> None:
        self._hold.close()
        super().close()


class EpicsSlm(Remote, base.SlmDriver):
    """The IOC's SLM. Patterns travel compressed, without loss."""

    _instrument = "slm"

    def _learn(self) -> None:
        super()._learn()
        self.shape = self._shape()

    def show(self, pattern: NDArray[np.uint8]) -> None:
        # The IOC remembers the pattern, which saves copying it here.
        self.check(pattern)
        self._show(pattern)

    def _show(self, pattern: NDArray[np.uint8]) -> None:
        self._link.put(pvs.PATTERN_PACKED, pvs.pack_pattern(pattern))

    def pattern(self) -> NDArray[np.uint8]:
        return pvs.unpack_pattern(self._link.array(pvs.PATTERN_PACKED.rbv), self.shape)


class EpicsCamera(Remote, base.CameraDriver):
    """The IOC's camera."""

    _instrument = "camera"

    def _learn(self) -> None:
        super()._learn()
        self.shape = self._shape()
        self.exposure_limits = self._link.limits(pvs.EXPOSURE)
        self.full_scale = self._link.whole(pvs.FULL_SCALE)

    def exposure(self) -> float:
        return self._link.number(pvs.EXPOSURE.rbv)

    def _set_exposure(self, exposure: float) -> None:
        self._link.put(pvs.EXPOSURE, exposure)

    def grab(self) -> NDArray[np.uint16]:
        self._link.put(pvs.ACQUIRE, timeout=self.timeout + self.exposure_limits[1] / 1000)
        return self._frame(self.shape)


class _Selector(Moved, base.SelectorDriver):  # type: ignore[override]
    def _learn(self) -> None:
        super()._learn()
        self.choices = self._link.states(pvs.STATE)

    def state(self) -> str:
        index = self._link.whole(pvs.STATE.rbv)
        return self.choices[index]

    def _select(self, state: str) -> None:
        self._link.put(pvs.STATE, self.choices.index(state))


class EpicsMirror(_Selector):
    """The IOC's flip mirror."""

    _instrument = "mirror"


class EpicsHolder(_Selector):
    """The IOC's sample holder."""

    _instrument = "holder"
