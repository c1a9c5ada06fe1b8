"""Drivers for the instruments that ``mbws ioc`` serves, over Channel Access.

Tested against that IOC on loopback, with simulated instruments behind it.
"""

import numpy as np
from numpy.typing import NDArray

from . import _base as base
from . import _epics_pvs as pvs
from ._base import Driver, InstrumentError, Scan
from ._epics_link import Link


class _Remote(Driver):
    """An instrument behind the IOC, which also gives its limits, shape and time-out.

    Parameters
    ----------
    prefix
        What the IOC's PV names start with.
    address
        The IOC's ``"host"`` or ``"host:port"``. By default it is searched for on
        ``EPICS_CA_ADDR_LIST``, or taken to be on this computer if that is not set.
    reply_timeout
        Seconds of silence after which the IOC counts as hung. Moves and frames may take longer.
    """

    _instrument: str

    def __init__(
        self,
        *,
        prefix: str = pvs.DEFAULT_PREFIX,
        address: str | None = None,
        reply_timeout: float = 3.5,
    ) -> None:
        self._options = (prefix, address, reply_timeout)
        pv_prefix = prefix + pvs.section(self._instrument)
        #: Where readings come from, for ``describe()``.
        self.source = f"PV:{pv_prefix}"
        # An IOC may come back with another rig.
        self._link = Link(pv_prefix, address, reply_timeout, on_return=self._learn)
        self._learn()
        self._prepare()

    def _prepare(self) -> None:
        """The rest of the constructor, so that its keywords stand only once."""

    def _learn(self) -> None:
        self.timeout = self._link.timeout = self._link.number(pvs.TIMEOUT)
        self.simulated = bool(self._link.number(pvs.SIMULATED))

    def identify(self) -> str:
        return f"{self._link.text(pvs.IDENTITY)}, through {self.source}"

    def close(self) -> None:
        self._link.close()

    def _frame(self, shape: tuple[int, int]) -> NDArray[np.uint16]:
        counts = self._link.array(pvs.FRAME)
        if counts.size != shape[0] * shape[1]:
            raise InstrumentError("Another client took a frame at the same time.")
        return counts.astype(np.uint16).reshape(shape)

    def _shape(self) -> tuple[int, int]:
        return self._link.number(pvs.ROWS), self._link.number(pvs.COLUMNS)


class _Axis(_Remote, base.AxisDriver):
    def _prepare(self) -> None:
        base.AxisDriver.__init__(self)

    def _learn(self) -> None:
        super()._learn()
        self.limits = self._link.limits(pvs.POSITION)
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


class EpicsStage(_Remote, base.StageDriver):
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


class EpicsScanner(_Remote, base.ScannerDriver):
    """The IOC's scanner. A frame that trips the PMT raises OverloadError."""

    _instrument = "scanner"
    _mid_scan = False

    def _learn(self) -> None:
        super()._learn()
        self.zoom_limits = self._link.limits(pvs.SCAN_SETTINGS["zoom"])
        self.pixel_limits = self._link.limits(pvs.SCAN_SETTINGS["pixels"])
        self.dwell_limits = self._link.limits(pvs.SCAN_SETTINGS["dwell"])
        self.lag_limits = self._link.limits(pvs.SCAN_SETTINGS["lag"])
        self.full_scale = self._link.number(pvs.FULL_SCALE)
        self.initial_scan = pvs.unpack_scan(self._link.array(pvs.INITIAL_SCAN))
        interrupted, self._mid_scan = self._mid_scan, False
        if interrupted:
            # Carrying on would record dark frames as if nothing had happened.
            raise InstrumentError(
                "The IOC was away between two frames, so the shutter has closed and settings "
                "may have changed. Run the plan again."
            )

    def check(self, scan: Scan) -> None:
        # The IOC's driver may have limits of its own, such as a voltage.
        super().check(scan)
        self._link.put(pvs.CHECK_SCAN, pvs.pack_scan(scan))

    def guards(self, pmt: object) -> bool:
        return isinstance(pmt, EpicsPmt) and pmt._options == self._options

    def acquire(self, scan: Scan) -> NDArray[np.uint16]:
        # The IOC checks each frame itself; asking first would double the round trips.
        super().check(scan)
        return self._acquire(scan)

    def _acquire(self, scan: Scan) -> NDArray[np.uint16]:
        try:
            # Sending every setting costs no more than one, and undoes any stray caput.
            self._link.put(pvs.ACQUIRE_SCAN, pvs.pack_scan(scan), self.frame_timeout(scan))
            frame = self._frame((int(scan.pixels), int(scan.pixels)))
        except BaseException:
            self._mid_scan = False
            raise
        self._mid_scan = True
        return frame

    def park(self) -> None:
        self._mid_scan = False
        self._link.put(pvs.PARK)

    def parked(self) -> bool:
        return bool(self._link.number(pvs.PARKED))


class EpicsPmt(_Remote, base.PmtDriver):
    """The IOC's photomultiplier."""

    _instrument = "pmt"

    def _learn(self) -> None:
        super()._learn()
        self.gain_limits = self._link.limits(pvs.GAIN)

    def gain(self) -> float:
        return self._link.number(pvs.GAIN.rbv)

    def _set_gain(self, gain: float) -> None:
        self._link.put(pvs.GAIN, gain)

    def overloaded(self) -> bool:
        return bool(self._link.number(pvs.OVERLOADED))

    def reset(self) -> None:
        self._link.put(pvs.RESET)


class EpicsLaser(_Remote, base.LaserDriver):
    """The IOC's laser. A shutter opened here closes when this driver or its process ends."""

    _instrument = "laser"

    def _prepare(self) -> None:
        # On a connection of its own, so that an interrupted reading does not close the shutter.
        prefix, address, reply_timeout = self._options
        self._hold = Link(prefix + pvs.section(self._instrument), address, reply_timeout)

    def _learn(self) -> None:
        super()._learn()
        self.power_limits = self._link.limits(pvs.POWER)

    def power(self) -> float:
        return self._link.number(pvs.POWER.rbv)

    def _set_power(self, power: float) -> None:
        self._link.put(pvs.POWER, power)

    def shutter_open(self) -> bool:
        return bool(self._link.number(pvs.SHUTTER.rbv))

    def set_shutter(self, is_open: bool) -> None:
        self._hold.put(pvs.SHUTTER_HOLD, int(bool(is_open)), self.timeout)

    def close(self) -> None:
        self._hold.close()
        super().close()


class EpicsSlm(_Remote, base.SlmDriver):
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


class EpicsCamera(_Remote, base.CameraDriver):
    """The IOC's camera."""

    _instrument = "camera"

    def _learn(self) -> None:
        super()._learn()
        self.shape = self._shape()
        self.exposure_limits = self._link.limits(pvs.EXPOSURE)
        self.full_scale = self._link.number(pvs.FULL_SCALE)

    def exposure(self) -> float:
        return self._link.number(pvs.EXPOSURE.rbv)

    def _set_exposure(self, exposure: float) -> None:
        self._link.put(pvs.EXPOSURE, exposure)

    def grab(self) -> NDArray[np.uint16]:
        self._link.put(pvs.ACQUIRE, timeout=self.timeout + self.exposure_limits[1] / 1000)
        return self._frame(self.shape)


class _Selector(_Remote, base.SelectorDriver):
    def _learn(self) -> None:
        super()._learn()
        self.choices = self._link.states(pvs.STATE)
        self.manual = bool(self._link.number(pvs.MANUAL))

    def state(self) -> str:
        index = self._link.number(pvs.STATE.rbv)
        return self.choices[index]

    def _select(self, state: str) -> None:
        self._link.put(pvs.STATE, self.choices.index(state))


class EpicsMirror(_Selector):
    """The IOC's flip mirror."""

    _instrument = "mirror"


class EpicsHolder(_Selector):
    """The IOC's sample holder."""

    _instrument = "holder"

    @property
    def seed(self) -> int | None:
        """The seed of the IOC's simulated microscope; None for a real one."""
        text = self._link.text(pvs.SEED)
        return int(text) if text else None
