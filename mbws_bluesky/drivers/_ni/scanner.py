"""Galvos and the detectors' signals on a National Instruments card."""

import logging
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .._base import Scan, ScannerDriver
from .._extras import between, positive
from .card import ACCURACY, CARD_VOLTS, Card, Input, Terminals, reserved
from .raster import Galvos, glide, plan_raster
from .wiring import Wired, check_span

logger = logging.getLogger("mbws_bluesky")

#: Hz. Faster costs memory, and is more than galvos need.
_DEFAULT_RATE = 1e6
#: A frame with a larger share of its pixels below zero counts is worth a warning.
_CLIPPED_SHARE = 0.01

T = TypeVar("T")
Volts = tuple[float, float]


def _in_order(key: str, table: dict[str, T], names: Sequence[str]) -> list[T]:
    """A key's values in the order of the rig's detector channels."""
    if sorted(table) != sorted(names):
        raise InputError(f"{key} names {list(table)}, but the rig's channels are {list(names)}.")
    return [table[name] for name in names]


class NiScanner(Wired, ScannerDriver):
    """Two galvos on analog outputs, and each PMT's signal on an input that shares their clock."""

    _kinds: ClassVar = {"x_channel": "ao", "y_channel": "ao", "signal_channel": "ai"}

    def __init__(
        self,
        *,
        x_channel: str,
        y_channel: str,
        signal_channel: str | list[str] | dict[str, str],
        field_volts: tuple[float, float],
        max_volts: float,
        max_acceleration: float,
        signal_volts: Volts | dict[str, Volts],
        terminals: Terminals = "default",
        park_volts: tuple[float, float] | None = None,
        sample_rate: float | None = None,
        settle: float = 200.0,
        pixels: int = 256,
        dwell: float | None = None,
        bidirectional: bool = False,
        lag: float = 0.0,
        timeout: float = 10.0,
        rig_channels: tuple[str, ...] = ("main",),
    ) -> None:
        self._check_wiring(x_channel=x_channel, y_channel=y_channel, signal_channel=signal_channel)
        positive(max_volts=max_volts, timeout=timeout)
        between(0, CARD_VOLTS, max_volts=max_volts)
        between(0.01, 1e5, max_acceleration=max_acceleration)
        between(0, 10_000, settle=settle)
        if isinstance(signal_channel, dict):
            signal_channel = _in_order("signal_channel", signal_channel, rig_channels)
        signals = [signal_channel] if isinstance(signal_channel, str) else signal_channel
        self._spans = (
            _in_order("signal_volts", signal_volts, rig_channels)
            if isinstance(signal_volts, dict)
            else [signal_volts] * len(signals)
        )
        if not signals or len(signals) != len(self._spans):
            raise InputError(f"signal_channel needs an input for each of {list(rig_channels)}.")
        for span in self._spans:
            check_span("signal_volts", span)
        if not all(0 < abs(width) < 2 * max_volts for width in field_volts):
            raise InputError(
                f"field_volts must be two widths, not zero and below twice max_volts, "
                f"not {list(field_volts)}."
            )
        # At the field's corner, a beam that rests between frames bleaches nothing of interest.
        park = park_volts or (-field_volts[0] / 2, -field_volts[1] / 2)
        for volts in park:
            between(-max_volts, max_volts, park_volts=volts)

        self.timeout = timeout
        self._outputs = (x_channel, y_channel)
        self._inputs = [
            Input(signal, terminals, max(map(abs, span)))
            for signal, span in zip(signals, self._spans, strict=True)
        ]
        self.channel_count = len(signals)
        self._card = Card()
        self._rate = self._choose_rate(sample_rate)
        self.simulated = self._card.is_simulated(*self._outputs, *signals)
        self._said_clipped: set[str] = set()
        self._galvos = Galvos(
            field_volts, park, max_volts, max_acceleration * 1e-6, settle, tick=1e6 / self._rate
        )
        self._raster = lru_cache(maxsize=1)(partial(plan_raster, self._galvos))
        self._parked = False
        self._last_rest: Volts = (0.0, 0.0)  # a card powers up at 0 V

        self.dwell_limits = (max(self.dwell_limits[0], self._galvos.tick), self.dwell_limits[1])
        dwell = max(Scan.dwell, self._galvos.tick) if dwell is None else dwell
        self.initial_scan = Scan(pixels=pixels, dwell=dwell, bidirectional=bidirectional, lag=lag)
        self.check(self.initial_scan)

    def _choose_rate(self, wanted: float | None) -> float:
        fastest = self._card.fastest_rate(self._outputs, self._inputs)
        rate = min(_DEFAULT_RATE, fastest) if wanted is None else wanted
        between(1e3, 1e8, sample_rate=rate)
        if rate > fastest:
            raise InputError(
                f"sample_rate is {rate:,.0f} Hz, but with {len(self._inputs)} input(s) this card "
                f"takes at most {fastest:,.0f}. Lower it, or leave it out."
            )
        return self._card.clock_rate(self._outputs, self._inputs, rate)

    def identify(self) -> str:
        return f"{self._card.identify(self._outputs[0])}, {self._rate:,.0f} samples/s"

    def check(self, scan: Scan) -> None:
        super().check(scan)
        self._raster(scan)

    def frame_timeout(self, scan: Scan) -> float:
        return self.timeout + self._raster(scan).volts.shape[1] / self._rate

    def _acquire(self, scan: Scan) -> NDArray[np.uint16]:
        raster = self._raster(scan)
        with reserved(*self._outputs, self._inputs[0].channel):
            self._parked = False
            if not self._at_park(here := self._mirrors()):
                self._glide_to_park(here)
            readings = self._card.play(
                self._outputs, raster.volts, self._rate, self.frame_timeout(scan), self._inputs
            )
        counts = [
            (raster.assemble(signal) - zero) * (self.full_scale / (full - zero))
            for signal, (zero, full) in zip(readings, self._spans, strict=True)
        ]
        for each, frame in zip(self._inputs, counts, strict=True):
            self._warn_if_clipped(each.channel, frame)
        frames = np.rint(np.clip(counts, 0, self.full_scale)).astype(np.uint16)
        return frames if self.channel_count > 1 else frames[0]

    def _warn_if_clipped(self, channel: str, counts: NDArray[np.float64]) -> None:
        """Plans flag the pixels at full scale, but one that was cut off at 0 looks merely dark."""
        if self.simulated or channel in self._said_clipped:
            return
        if (share := np.mean(counts < -0.5)) > _CLIPPED_SHARE:
            self._said_clipped.add(channel)
            logger.warning(
                "%s: %.0f%% of this frame's pixels lie below 0 counts, and are recorded as 0. Put "
                "the first of signal_volts just beyond the dark level, and check their sign.",
                channel,
                100 * share,
            )

    def park(self) -> None:
        with reserved(*self._outputs):
            self._glide_to_park(self._mirrors())
            self._parked = True

    def parked(self) -> bool:
        return self._parked and self._at_park(self._mirrors())

    def _at_park(self, volts: NDArray[np.float64]) -> bool:
        return np.allclose(volts, self._galvos.park, rtol=0, atol=ACCURACY)

    def _mirrors(self) -> NDArray[np.float64]:
        """Their volts. A failed frame or another program may have left them anywhere."""
        volts = np.array([self._card.read_back(output) for output in self._outputs])
        return np.where(np.isnan(volts), self._last_rest, volts.clip(-CARD_VOLTS, CARD_VOLTS))

    def _glide_to_park(self, here: NDArray[np.float64]) -> None:
        volts = glide(self._galvos, here, self._galvos.park)
        self._card.play(self._outputs, volts, self._rate, self.timeout)
        self._last_rest = self._galvos.park
