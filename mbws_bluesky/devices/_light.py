"""Puts the interlock between everything in this process and the shutter."""

import logging
import math
import numbers
import threading
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from bluesky.protocols import Readable, Status
from ophyd import Signal, StatusBase

from ..drivers import InstrumentError, Interlock, Limits
from ..protocols import LaserLike, PmtLike
from ._front import Job, Live, Worker
from ._instruments import Laser, Pmt
from ._reach import TIMEOUT, Reach, own_entry

logger = logging.getLogger("mbws_bluesky")

#: The power, and then each channel's gain.
Held = tuple[float, ...]
#: Seconds between looks at the instruments while the shutter is open.
WATCH_PERIOD = 0.1
# Readings of one setting may differ by this share, and by this much power (%) or gain.
_NOISE, _POWER_NOISE, _GAIN_NOISE = 0.02, 0.15, 0.002


class _Signals:
    """A device's signals, as the interlock asks for them."""

    def __init__(self, device: Readable, reach: Reach) -> None:
        self._device, self._reach = device, reach

    def reassert(self) -> None:
        if isinstance(self._device, Laser | Pmt):
            self._device.reassert()

    def _number(self, signal: Readable) -> float:
        value = self._reach.get(signal)
        if value is None:
            return math.nan
        if not isinstance(signal, Live) and (check := getattr(signal, "check_value", None)):
            self._reach.call(signal, partial(check, value))
        return float(value)

    def _limits(self, signal: Readable) -> Limits:
        if isinstance(signal, Live):
            return signal.limits
        if hasattr(signal, "limits"):
            low, high = signal.limits
        else:
            key = own_entry(signal, self._reach.call(signal, signal.describe))
            control = key.get("limits", {}).get("control")
            low, high = (control["low"], control["high"]) if control else (None, None)
        if low == high:  # how EPICS and ophyd say that there are none
            low = high = None
        return -math.inf if low is None else low, math.inf if high is None else high


class _Pmt(_Signals):
    def __init__(self, pmt: PmtLike, reach: Reach) -> None:
        super().__init__(pmt, reach)
        self._pmt = pmt

    @property
    def gain_limits(self) -> Limits:
        return self._limits(self._pmt.gain)

    def gain(self) -> float:
        return self._number(self._pmt.gain)

    def overloaded(self) -> bool:
        return bool(self._reach.get(self._pmt.overloaded))


class _Laser(_Signals):
    def __init__(self, laser: LaserLike, reach: Reach, move: Callable[[bool], None]) -> None:
        super().__init__(laser, reach)
        self._laser, self._move = laser, move

    @property
    def power_limits(self) -> Limits:
        return self._limits(self._laser.power)

    def power(self) -> float:
        return self._number(self._laser.power)

    def shutter_open(self) -> bool:
        return bool(self._reach.get(self._laser.shutter))

    def set_shutter(self, is_open: bool) -> None:
        self._move(is_open)


class Light:
    """The shutter, guarded by the `Interlock` whoever opens it, and watched while it is open.

    Until `close`, the shutter's own ``set`` is wrapped, as a plan may hold a lab's signal itself.
    ``guarded`` says that the scanner's driver runs the interlock at its own end, as the IOC does.
    """

    def __init__(
        self, laser: LaserLike, pmts: Mapping[str, PmtLike], reach: Reach, guarded: bool
    ) -> None:
        self._shutter, self._reach, self.guarded = laser.shutter, reach, guarded
        self._signals: list[object] = [laser.power, laser.shutter]
        self._signals += [signal for pmt in pmts.values() for signal in (pmt.gain, pmt.overloaded)]
        self._laser = _Laser(laser, reach, self._move)
        self.interlock = Interlock(self._laser, {k: _Pmt(pmt, reach) for k, pmt in pmts.items()})
        self._worker = Worker(laser)
        # Ophyd's signals refuse a `set` while another is under way.
        self._turn = threading.RLock()
        self._closings, self._ended = 0, False
        # Set once the last opening from this process has been undone.
        self._dark = threading.Event()
        self._dark.set()
        self._fault: Exception | None = None
        self._plain_set: Callable[..., Status] = self._shutter.set
        self._unwrap = [_wrap(self._shutter, "set", self._set)]
        if isinstance(self._shutter, Signal) and not isinstance(self._shutter, Live):
            self._unwrap.append(_wrap(self._shutter, "put", partial(self._put, self._shutter.put)))

    @property
    def opened_here(self) -> bool:
        return not self._dark.is_set()

    def on(self) -> Held:
        """Open the shutter, unless it is open from here already."""
        if self.opened_here and self._laser.shutter_open():
            return self.interlock.allow()
        return self.interlock.open()

    def confirm(self, held: Held) -> None:
        """Raise unless the light is still as `on` found it."""
        now = self.interlock.check()
        if not self._laser.shutter_open():
            raise self._fault or InstrumentError(
                "The shutter was not open at the end of the frame, so the frame is not recorded. "
                "Something else may have closed it."
            )
        for index, (before, after) in enumerate(zip(held, now, strict=True)):
            what, noise = ("A PMT's gain", _GAIN_NOISE) if index else ("The power", _POWER_NOISE)
            if not math.isclose(before, after, rel_tol=_NOISE, abs_tol=noise):
                raise InstrumentError(
                    f"{what} went from {before:g} to {after:g} during the frame, so the frame is "
                    "not recorded. Something else may be setting it."
                )

    def off(self) -> None:
        self._move(False)

    def off_soon(self) -> Job:
        """`off`, from a thread that no frame holds up."""
        return self._worker.submit(self.off, 2 * TIMEOUT)

    def close(self) -> None:
        self._ended = True
        self._dark.set()
        self._worker.close()
        for unwrap in self._unwrap:
            unwrap()

    def _move(self, is_open: bool) -> None:
        with self._turn:
            self._reach.finish(self._shutter, partial(self._start, is_open))

    def _start(self, value: object, *args: object, **kwargs: object) -> Status:
        if not _closes(value):
            self._watch()
            return self._plain_set(value, *args, **kwargs)
        self._closings += 1
        dark, status = self._dark, self._plain_set(value, *args, **kwargs)
        status.add_callback(lambda done: dark.set() if done.success else None)
        return status

    def _set(self, value: object, *args: object, **kwargs: object) -> Status:
        if self._ended:
            return self._plain_set(value, *args, **kwargs)
        start, closings = partial(self._start, value, *args, **kwargs), self._closings
        if _closes(value):
            return start()
        if isinstance(self._shutter, Live):
            self._shutter.check_value(value)
        if not self._reach.would_block(self._signals):
            self.interlock.allow()
            return start()

        def check_and_start() -> None:
            self.interlock.allow()
            # A request to close may have overtaken this one.
            self._reach.finish(
                self._shutter, lambda: start() if closings == self._closings else _nothing()
            )

        return self._worker.submit(check_and_start, 2 * TIMEOUT)

    def _put(self, put: Callable[..., None], value: object, **kwargs: object) -> None:
        if not (self._ended or _closes(value)):
            self.interlock.allow()
            self._watch()
        dark = self._dark
        put(value, **kwargs)
        if _closes(value):
            dark.set()

    def _watch(self) -> None:
        earlier, self._dark, self._fault = self._dark, threading.Event(), None
        earlier.set()
        if not self.guarded:
            threading.Thread(
                target=self._keep_watch, args=[self._dark], name="mbws-light", daemon=True
            ).start()

    def _keep_watch(self, dark: threading.Event) -> None:
        while not dark.wait(WATCH_PERIOD):
            try:
                self.interlock.guard()
            except Exception as error:
                if not self._ended and error.args != getattr(self._fault, "args", None):
                    logger.warning("%s", error)
                self._fault = error


def _nothing() -> Status:
    status = StatusBase()
    status.set_finished()
    return status


def _closes(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and not value


def _wrap(signal: Readable, method: str, wrapper: Callable[..., object]) -> Callable[[], None]:
    """Put ``wrapper`` in the place of one object's method, and return what undoes that."""
    if not hasattr(signal, "__dict__"):
        warnings.warn(
            f"{signal.name} has __slots__, so setting it directly passes the interlock by.",
            stacklevel=2,
        )
    own = getattr(signal, "__dict__", {})
    earlier, own[method] = own.get(method), wrapper

    def unwrap() -> None:
        if own.get(method) is wrapper:
            del own[method]
            if earlier is not None:
                own[method] = earlier

    return unwrap
