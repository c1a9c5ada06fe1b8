"""Galvos, PMT, laser and flip mirror on a National Instruments card.

The rig keys are in docs/reference/instruments.md. Tested against a fake card under the real
nidaqmx package, never against hardware.
"""

import math
import threading
import time
from typing import ClassVar, Literal

from ...errors import InputError
from .._base import (
    MIRROR_CHOICES,
    InstrumentError,
    LaserDriver,
    Limits,
    PmtDriver,
    SelectorDriver,
    narrowed,
)
from .._extras import between
from .card import CARD_VOLTS, Card, Level, reserved
from .output import Output
from .scanner import NiScanner
from .watchdog import LONGEST_TIMEOUT, Watchdog
from .wiring import Wired, check_span

__all__ = ["NiLaser", "NiMirror", "NiPmt", "NiScanner"]

MAX_DELAY = 5.0
_BLIND = "; it cannot read this output, so set it before the first frame"


class NiPmt(Wired, PmtDriver):
    """A PMT module whose gain is (control voltage / ``unit_gain_volts``) ** ``gain_exponent``."""

    _kinds: ClassVar = {"gain_channel": "ao", "overload_line": "line", "reset_line": "line"}
    thread_safe = True

    def __init__(
        self,
        *,
        gain_channel: str,
        unit_gain_volts: float,
        gain_exponent: float,
        gain_limits: Limits | None = None,
        max_volts: float | None = None,
        gain_delay: float = 0.2,
        overload_line: str | None = None,
        overload_level: Level = "high",
        reset_line: str | None = None,
        reset_level: Level = "high",
        reset_pulse: float = 0.1,
    ) -> None:
        self._check_wiring(
            gain_channel=gain_channel, overload_line=overload_line, reset_line=reset_line
        )
        if gain_limits is None and max_volts is None:
            raise InputError("Give gain_limits or max_volts, or both: what is safe for this PMT.")
        max_volts = CARD_VOLTS if max_volts is None else max_volts
        between(0.01, CARD_VOLTS, max_volts=max_volts)
        between(0.01, max_volts, unit_gain_volts=unit_gain_volts)
        between(1, 20, gain_exponent=gain_exponent)
        between(0, MAX_DELAY, gain_delay=gain_delay, reset_pulse=reset_pulse)
        self._channel, self._delay = gain_channel, gain_delay
        self._overload_line, self._overload_level = overload_line, overload_level
        self._reset_line, self._reset_level, self._pulse = reset_line, reset_level, reset_pulse
        self._tripped = False
        self.gain_limits = narrowed(
            f"gain_limits, with max_volts at {max_volts:g} V,",
            gain_limits,
            (0.0, (max_volts / unit_gain_volts) ** gain_exponent),
        )
        self._card = Card()
        self._pulsing = threading.Lock()
        self._gain = Output(
            self._card,
            gain_channel,
            lambda gain: unit_gain_volts * gain ** (1 / gain_exponent),
            lambda volts: (volts / unit_gain_volts) ** gain_exponent if volts >= 0 else math.nan,
            self.gain_limits,
            gain_delay,
        )
        if overload_line:  # find a wrong name now, not at the first overload
            self._card.is_on(overload_line, overload_level)
        self._release_reset()
        self.simulated = self._card.is_simulated(gain_channel, overload_line, reset_line)

    def identify(self) -> str:
        guard = "" if self._overload_line else "; no overload_line, so no trip can be seen"
        return self._card.identify(self._channel) + _BLIND * self._gain.blind + guard

    def gain(self) -> float:
        return self._gain.read()

    def _set_gain(self, gain: float) -> None:
        self._gain.write(gain)

    def reassert(self) -> None:
        self._release_reset()
        self._gain.rewrite()

    def _release_reset(self) -> None:
        """A module that is held in reset cannot trip."""
        with self._pulsing:
            if self._reset_line and self._card.is_on(self._reset_line, self._reset_level):
                self._card.write_line(self._reset_line, self._reset_level, False)

    def overloaded(self) -> bool:
        # Only ever set here, so that a slower thread's older reading cannot undo a trip.
        line = self._overload_line
        if line and not self._tripped and self._card.is_on(line, self._overload_level):
            self._tripped = True
        return self._tripped

    def reset(self) -> None:
        if self._reset_line:
            with self._pulsing:
                self._card.write_line(self._reset_line, self._reset_level, True)
                try:
                    time.sleep(self._pulse)
                finally:
                    self._card.write_line(self._reset_line, self._reset_level, False)
            time.sleep(self._delay)
        self._tripped = False
        if self.overloaded():
            raise InstrumentError("The PMT still reports an overload: reset its power supply.")


class NiLaser(Wired, LaserDriver):
    """A shutter on a digital line, and a power modulator on an analog output."""

    _kinds: ClassVar = {"shutter_line": "line", "power_channel": "ao"}
    thread_safe = True

    def __init__(
        self,
        *,
        shutter_line: str,
        power_channel: str,
        power_volts: tuple[float, float],
        power_curve: Literal["linear", "sine_squared"] = "linear",
        power_limits: tuple[float, float] = (0.0, 100.0),
        power_delay: float = 0.0,
        open_level: Level = "high",
        shutter_delay: float = 0.02,
        watchdog: float = 3.0,
    ) -> None:
        self._check_wiring(shutter_line=shutter_line, power_channel=power_channel)
        check_span("power_volts", power_volts)
        between(0, MAX_DELAY, power_delay=power_delay, shutter_delay=shutter_delay)
        if watchdog:
            between(0.1, LONGEST_TIMEOUT, watchdog=watchdog)
        self.power_limits = narrowed("power_limits", power_limits, (0.0, 100.0))
        self._line, self._open_level, self._shutter_delay = shutter_line, open_level, shutter_delay
        self._channel = power_channel
        self._dark, self._span = power_volts[0], power_volts[1] - power_volts[0]
        self._linear = power_curve == "linear"
        self._opened_here = False
        self._card = Card()
        with reserved(shutter_line):  # first, since it unlocks the lines after a crash
            self._watchdog = Watchdog(self._card, shutter_line, open_level, watchdog)
        self._card.is_on(shutter_line, open_level)
        self._power = Output(
            self._card,
            power_channel,
            self._to_volts,
            self._from_volts,
            self.power_limits,
            power_delay,
        )
        self.simulated = self._card.is_simulated(shutter_line, power_channel)

    def _to_volts(self, power: float) -> float:
        share = power / 100
        drive = share if self._linear else math.asin(math.sqrt(share)) * 2 / math.pi
        return self._dark + drive * self._span

    def _from_volts(self, volts: float) -> float:
        drive = (volts - self._dark) / self._span
        if not 0 <= drive <= 1:  # the rig file says nothing of the modulator out there
            return math.nan
        share = drive if self._linear else math.sin(drive * math.pi / 2) ** 2
        return round(100.0 * share, 1)  # the digits beyond are the reading's noise

    def identify(self) -> str:
        guard = f"; its watchdog closes the shutter {self._watchdog.timeout:g} s after a crash"
        if self._watchdog.lack:
            guard = f"; {self._watchdog.lack}, so a crash leaves the shutter open"
        return self._card.identify(self._channel) + _BLIND * self._power.blind + guard

    def power(self) -> float:
        return self._power.read()

    def _set_power(self, power: float) -> None:
        self._power.write(power)

    def reassert(self) -> None:
        self._power.rewrite()

    def shutter_open(self) -> bool:
        with reserved(self._line):
            if self._watchdog.expired():
                raise InstrumentError(
                    "The card's watchdog closed the shutter, because this program stood still for "
                    f"over {self._watchdog.timeout:g} s. Run the plan again, or set the shutter. "
                    "If this computer often stalls so long, raise `watchdog` in [laser]."
                )
            return self._card.is_on(self._line, self._open_level)

    def set_shutter(self, is_open: bool) -> None:
        with reserved(self._line):
            if is_open:
                self._open_shutter()
            else:
                self._close_shutter()
        time.sleep(self._shutter_delay)

    def _open_shutter(self) -> None:
        self._opened_here = True
        self._watchdog.arm()
        self._card.write_line(self._line, self._open_level, True)

    def _close_shutter(self) -> None:
        self._watchdog.starve()  # so that the card closes the shutter if the write fails
        try:
            self._card.write_line(self._line, self._open_level, False)
        except InstrumentError:
            if not self._watchdog.expired():
                raise
        if self._watchdog.disarm():  # the locked card did not take that write
            self._card.write_line(self._line, self._open_level, False)
        self._opened_here = False

    def close(self) -> None:
        # The card would hold the line after this process has gone.
        if self._opened_here:
            self.set_shutter(False)


class NiMirror(Wired, SelectorDriver):
    """A motorised flip mirror that follows the level of a digital line."""

    choices = MIRROR_CHOICES
    _kinds: ClassVar = {"line": "line"}

    def __init__(self, *, line: str, in_level: Level = "high", delay: float = 1.0) -> None:
        self._check_wiring(line=line)
        between(0, MAX_DELAY, delay=delay)
        self._line, self._in_level, self._delay = line, in_level, delay
        self._card = Card()
        self._card.is_on(line, in_level)
        self.simulated = self._card.is_simulated(line)

    def identify(self) -> str:
        return self._card.identify(self._line)

    def state(self) -> str:
        return "in" if self._card.is_on(self._line, self._in_level) else "out"

    def _select(self, state: str) -> None:
        moves = state != self.state()
        self._card.write_line(self._line, self._in_level, state == "in")
        time.sleep(self._delay if moves else 0)
