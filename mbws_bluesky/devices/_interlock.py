"""The interlock over a laser's and PMTs' signals, be they ours or a lab's own."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from bluesky.protocols import Readable

from .._limits import stated_limits
from ..drivers import Interlock, Limits
from ..protocols import LaserLike, PmtLike
from ._blocking import BlockingCalls
from ._instruments import Laser, Pmt
from ._signals import Live


def interlock_over(
    laser: LaserLike,
    pmts: Mapping[str, PmtLike],
    calls: BlockingCalls,
    move: Callable[[bool], None],
) -> Interlock:
    """``move`` opens or closes the shutter, and returns when that is done."""
    return Interlock(_Laser(laser, calls, move), {k: _Pmt(pmt, calls) for k, pmt in pmts.items()})


class _Signals:
    """A device's signals, as the interlock asks for them."""

    def __init__(self, device: Readable, calls: BlockingCalls) -> None:
        self._device, self._calls = device, calls

    def reassert(self) -> None:
        if isinstance(self._device, Laser | Pmt):
            self._device.reassert()

    def _number(self, signal: Readable) -> float:
        value = self._calls.get(signal)
        if value is None:
            return math.nan
        if not isinstance(signal, Live) and (check := getattr(signal, "check_value", None)):
            self._calls.call(signal, partial(check, value))
        return float(value)

    def _limits(self, signal: Readable) -> Limits:
        if isinstance(signal, Live):  # to describe it would read the instrument once more
            return signal.limits
        return self._calls.call(signal, partial(stated_limits, signal))


class _Pmt(_Signals):
    def __init__(self, pmt: PmtLike, calls: BlockingCalls) -> None:
        super().__init__(pmt, calls)
        self._pmt = pmt

    @property
    def gain_limits(self) -> Limits:
        return self._limits(self._pmt.gain)

    def gain(self) -> float:
        return self._number(self._pmt.gain)

    def overloaded(self) -> bool:
        return bool(self._calls.get(self._pmt.overloaded))


class _Laser(_Signals):
    def __init__(
        self, laser: LaserLike, calls: BlockingCalls, move: Callable[[bool], None]
    ) -> None:
        super().__init__(laser, calls)
        self._laser, self._move = laser, move

    @property
    def power_limits(self) -> Limits:
        return self._limits(self._laser.power)

    def power(self) -> float:
        return self._number(self._laser.power)

    def shutter_open(self) -> bool:
        return bool(self._calls.get(self._laser.shutter))

    def set_shutter(self, is_open: bool) -> None:
        self._move(is_open)
