"""A power or a gain on an analog output, which any other program may change."""

import math
import time
from collections.abc import Callable

from .._base import InstrumentError, Limits
from .card import ACCURACY, Card, reserved, reserved_unless_playing

#: Two readings of an output that has not changed agree this closely, V.
_NOISE = 0.001
#: An output that reads this far from what was just written is taken as read; or has failed, V.
_ASTRAY, _FAILED = 2 * ACCURACY, 0.05
#: An output that was written within this many seconds is taken not to have changed since.
_IN_USE = 1.0


class Output:
    """The quantity that ``to_volts`` puts on ``channel``. ``from_volts`` may give NaN.

    It takes ``delay`` seconds to follow a change.
    """

    def __init__(
        self,
        card: Card,
        channel: str,
        to_volts: Callable[[float], float],
        from_volts: Callable[[float], float],
        limits: Limits,
        delay: float,
    ) -> None:
        self._card, self._channel, self._delay = card, channel, delay
        self._to_volts, self._from_volts, self._limits = to_volts, from_volts, limits
        card.check_output(channel)
        #: True on a card that cannot read its outputs.
        self.blind = math.isnan(card.read_back(channel))
        # A value and its reading, so that the reading's noise and offset do not show as a change.
        self._value = self._reading = math.nan
        self._written_at = -math.inf

    def read(self) -> float:
        """What the card holds; if it is blind, what `rewrite` will make it hold. NaN if unknown.

        A frame takes up the card's converter, and the interlock must go on watching the PMT
        meanwhile. So during a frame this is the reading from before it.
        """
        if self.blind or math.isnan(self._reading):
            return self._read_afresh()
        with reserved_unless_playing(self._channel) as free:
            return self._read_afresh() if free else self._value

    def _read_afresh(self) -> float:
        if self.blind:
            return self._value
        with reserved(self._channel):
            reading = self._card.read_back(self._channel)
            if not abs(reading - self._reading) <= _NOISE:
                self._value, self._reading = self._interpret(reading), reading
            return self._value

    def write(self, value: float) -> None:
        changes = self.blind or value != self._read_afresh()
        self._write(value)
        time.sleep(self._delay if changes else 0)

    def rewrite(self) -> None:
        """Before light: make a blind card hold what was last written, and read any other."""
        if not self.blind:
            self._read_afresh()  # an opening must not rest on a reading from before a frame
            return
        with reserved(self._channel):
            if math.isnan(self._value):  # asked under the lock: another thread's write may fail
                return
            was_idle = time.monotonic() - self._written_at > _IN_USE
            self._write(self._value)
        time.sleep(self._delay if was_idle else 0)
        self._written_at = time.monotonic()

    def _write(self, value: float) -> None:
        volts = self._to_volts(value)
        with reserved(self._channel):
            try:
                self._card.write_volts(self._channel, volts)
                reading = math.nan if self.blind else self._card.read_back(self._channel)
                if abs(reading - volts) > _FAILED:
                    raise InstrumentError(
                        f"{self._channel} was set to {volts:.3f} V but holds {reading:.3f} V. "
                        "Check its load, and that no other program drives it."
                    )
            except BaseException:
                self._value = self._reading = math.nan
                raise
            if abs(reading - volts) > _ASTRAY:  # a gain goes as about the sixth power of the volts
                value = self._interpret(reading)
            self._value, self._reading, self._written_at = value, reading, time.monotonic()

    def _interpret(self, reading: float) -> float:
        value = self._from_volts(reading)
        if not self._limits[0] <= value <= self._limits[1]:
            # The reading's own error must not put a value that was set to a limit past it.
            for limit in self._limits:
                if abs(reading - self._to_volts(limit)) <= ACCURACY:
                    return limit
        return value
