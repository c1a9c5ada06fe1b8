"""Galvos, PMT, laser and flip mirror on a National Instruments card.

The rig keys are described in docs/instruments.md. Tested against a fake card under the real
nidaqmx package, never against hardware.
"""

import math
import threading
import time
from functools import lru_cache, partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from . import _base
from ._base import InstrumentError, LaserDriver, PmtDriver, Scan, ScannerDriver, SelectorDriver
from ._extras import between, narrowed, positive
from ._ni_card import Card, Level, Terminals, check_channels
from ._raster import Galvos, glide, plan_raster

CARD_VOLTS = 10.0
MAX_DELAY = 5.0


def _check_span(key: str, volts: tuple[float, float]) -> None:
    if not all(abs(end) <= CARD_VOLTS for end in volts) or volts[0] == volts[1]:
        raise ValueError(
            f"{key} must be two different voltages within ±{CARD_VOLTS:g} V, not {list(volts)}."
        )


class NiScanner(ScannerDriver):
    """Two galvos on analog outputs, and the PMT's signal on an input that shares their clock."""

    def __init__(
        self,
        *,
        x_channel: str,
        y_channel: str,
        signal_channel: str,
        field_volts: tuple[float, float],
        max_volts: float,
        max_acceleration: float,
        signal_volts: tuple[float, float],
        terminals: Terminals = "default",
        park_volts: tuple[float, float] | None = None,
        sample_rate: float = 1e6,
        settle: float = 200.0,
        pixels: int = 256,
        dwell: float = 4.0,
        bidirectional: bool = False,
        lag: float = 0.0,
        timeout: float = 10.0,
    ) -> None:
        check_channels("ao", x_channel=x_channel, y_channel=y_channel)
        check_channels("ai", signal_channel=signal_channel)
        positive(max_volts=max_volts, timeout=timeout)
        between(0, CARD_VOLTS, max_volts=max_volts)
        between(0.01, 1e5, max_acceleration=max_acceleration)
        between(1e3, 1e8, sample_rate=sample_rate)
        between(0, 10_000, settle=settle)
        _check_span("signal_volts", signal_volts)
        if not all(0 < abs(width) < 2 * max_volts for width in field_volts):
            raise ValueError(
                f"field_volts must be two widths, not zero and below twice max_volts, "
                f"not {list(field_volts)}."
            )
        # At the field's corner, a beam that rests between frames bleaches nothing of interest.
        park = park_volts or (-field_volts[0] / 2, -field_volts[1] / 2)
        for volts in park:
            between(-max_volts, max_volts, park_volts=volts)

        self.timeout = timeout
        self._outputs = (x_channel, y_channel)
        self._signal = (signal_channel, terminals, max(map(abs, signal_volts)))
        self._signal_volts = signal_volts
        self._card = Card()
        self._rate = self._card.clock_rate(self._outputs, self._signal, sample_rate)
        self._galvos = Galvos(
            field_volts, park, max_volts, max_acceleration * 1e-6, settle, tick=1e6 / self._rate
        )
        self._raster = lru_cache(maxsize=1)(partial(plan_raster, self._galvos))
        self._lock = threading.Lock()
        self._parked = False
        self._position_known = False
        self._last_rest = (0.0, 0.0)  # a card powers up at 0 V

        self.dwell_limits = (max(self.dwell_limits[0], self._galvos.tick), self.dwell_limits[1])
        self.initial_scan = Scan(pixels=pixels, dwell=dwell, bidirectional=bidirectional, lag=lag)
        self.check(self.initial_scan)

    def identify(self) -> str:
        return f"{self._card.identify(self._outputs[0])}, {self._rate:,.0f} samples/s"

    def check(self, scan: Scan) -> None:
        super().check(scan)
        self._raster(scan)

    def frame_timeout(self, scan: Scan) -> float:
        return self.timeout + self._raster(scan).volts.shape[1] / self._rate

    def _acquire(self, scan: Scan) -> NDArray[np.uint16]:
        raster = self._raster(scan)
        with self._lock:
            self._go_to_park()
            # A frame that fails leaves the mirrors somewhere along it.
            self._parked = self._position_known = False
            readings = self._card.play(
                self._outputs, raster.volts, self._rate, self.frame_timeout(scan), self._signal
            )
            self._position_known = True
        zero, full = self._signal_volts
        counts = (raster.assemble(readings) - zero) * (self.full_scale / (full - zero))
        return np.rint(counts.clip(0, self.full_scale)).astype(np.uint16)

    def park(self) -> None:
        with self._lock:
            self._position_known = False  # another program may have used the card since
            self._go_to_park()
            self._parked = True

    def parked(self) -> bool:
        return self._parked

    def _go_to_park(self) -> None:
        if not self._position_known:
            here = list(map(self._card.read_back, self._outputs, self._last_rest))
            volts = glide(self._galvos, np.clip(here, -CARD_VOLTS, CARD_VOLTS), self._galvos.park)
            self._card.play(self._outputs, volts, self._rate, self.timeout)
            self._position_known, self._last_rest = True, self._galvos.park


class NiPmt(PmtDriver):
    """A PMT module whose gain is (control voltage / ``unit_gain_volts``) ** ``gain_exponent``."""

    def __init__(
        self,
        *,
        gain_channel: str,
        unit_gain_volts: float,
        max_volts: float,
        gain_exponent: float,
        gain_delay: float = 0.2,
        overload_line: str | None = None,
        overload_level: Level = "high",
        reset_line: str | None = None,
        reset_level: Level = "high",
        reset_pulse: float = 0.1,
    ) -> None:
        check_channels("ao", gain_channel=gain_channel)
        check_channels("line", overload_line=overload_line, reset_line=reset_line)
        between(0.01, CARD_VOLTS, max_volts=max_volts)
        between(0.01, max_volts, unit_gain_volts=unit_gain_volts)
        between(1, 20, gain_exponent=gain_exponent)
        between(0, MAX_DELAY, gain_delay=gain_delay, reset_pulse=reset_pulse)
        self._channel, self._delay = gain_channel, gain_delay
        self._unit_volts, self._exponent = unit_gain_volts, gain_exponent
        self._overload_line, self._overload_level = overload_line, overload_level
        self._reset_line, self._reset_level, self._pulse = reset_line, reset_level, reset_pulse
        self._tripped = False
        self.gain_limits = (0.0, (max_volts / unit_gain_volts) ** gain_exponent)
        self._card = Card()
        for line in filter(None, (overload_line, reset_line)):
            self._card.read_line(line)  # find a wrong name now, not at the first overload
        # Noise must not put the reading past the limit, or a plan could not restore it.
        volts = max(0.0, self._card.read_back(gain_channel))
        volts = max_volts if abs(volts - max_volts) < 0.005 else volts
        self._gain = (volts / unit_gain_volts) ** gain_exponent

    def identify(self) -> str:
        guard = "" if self._overload_line else "; no overload_line, so no trip can be seen"
        return self._card.identify(self._channel) + guard

    def gain(self) -> float:
        return self._gain

    def _set_gain(self, gain: float) -> None:
        self._card.write_volts(self._channel, self._unit_volts * gain ** (1 / self._exponent))
        changed, self._gain = gain != self._gain, gain
        time.sleep(self._delay if changed else 0)

    def overloaded(self) -> bool:
        if self._overload_line and not self._tripped:
            self._tripped = self._card.read_line(self._overload_line) == self._overload_level
        return self._tripped

    def reset(self) -> None:
        if self._reset_line:
            self._card.write_line(self._reset_line, self._reset_level, True)
            try:
                time.sleep(self._pulse)
            finally:
                self._card.write_line(self._reset_line, self._reset_level, False)
            time.sleep(self._delay)
        self._tripped = False
        if self.overloaded():
            raise InstrumentError("The PMT still reports an overload: reset its power supply.")


class NiLaser(LaserDriver):
    """A shutter on a digital line, and a power modulator on an analog output."""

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
    ) -> None:
        check_channels("line", shutter_line=shutter_line)
        check_channels("ao", power_channel=power_channel)
        _check_span("power_volts", power_volts)
        between(0, MAX_DELAY, power_delay=power_delay, shutter_delay=shutter_delay)
        self.power_limits = narrowed("power_limits", power_limits, (0.0, 100.0))
        self._line, self._open_level, self._shutter_delay = shutter_line, open_level, shutter_delay
        self._channel, self._power_delay = power_channel, power_delay
        self._dark, self._span = power_volts[0], power_volts[1] - power_volts[0]
        self._linear = power_curve == "linear"
        self._opened_here = False
        self._card = Card()
        self._card.read_line(shutter_line)
        drive = (self._card.read_back(power_channel) - self._dark) / self._span
        share = min(max(drive, 0), 1) if self._linear else math.sin(drive * math.pi / 2) ** 2
        self._power = round(100.0 * share, 1)  # the digits beyond are the reading's noise

    def identify(self) -> str:
        return self._card.identify(self._channel)

    def power(self) -> float:
        return self._power

    def _set_power(self, power: float) -> None:
        share = power / 100
        drive = share if self._linear else math.asin(math.sqrt(share)) * 2 / math.pi
        self._card.write_volts(self._channel, self._dark + drive * self._span)
        self._power = power
        time.sleep(self._power_delay)

    def shutter_open(self) -> bool:
        return self._card.read_line(self._line) == self._open_level

    def set_shutter(self, is_open: bool) -> None:
        self._card.write_line(self._line, self._open_level, is_open)
        self._opened_here = is_open
        time.sleep(self._shutter_delay)

    def close(self) -> None:
        # The card would hold the line after this process has gone.
        if self._opened_here:
            self.set_shutter(False)


class NiMirror(SelectorDriver):
    """A motorised flip mirror that follows the level of a digital line."""

    choices = _base.MIRROR_CHOICES

    def __init__(self, *, line: str, in_level: Level = "high", delay: float = 1.0) -> None:
        check_channels("line", line=line)
        between(0, MAX_DELAY, delay=delay)
        self._line, self._in_level, self._delay = line, in_level, delay
        self._card = Card()
        self._card.read_line(line)

    def identify(self) -> str:
        return self._card.identify(self._line)

    def state(self) -> str:
        return "in" if self._card.read_line(self._line) == self._in_level else "out"

    def _select(self, state: str) -> None:
        moves = state != self.state()
        self._card.write_line(self._line, self._in_level, state == "in")
        time.sleep(self._delay if moves else 0)
