"""Galvo waveforms, and frames from the samples taken along them. Volts and µs throughout.

A frame is a chain of pieces that each begin and end at rest: a *stroke* of the fast mirror for
every row, and *glides* of both mirrors between them. The sample clock is the same for every scan,
so a pixel is a window in time that need not begin or end on a sample.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .._base import Scan

#: A frame takes about 40 bytes of memory per sample.
MAX_SAMPLES = 20_000_000


@dataclass(frozen=True)
class Galvos:
    """A pair of mirrors and their sample clock."""

    #: The width of the frame at zoom 1 in x and y, V. Negative mirrors the axis.
    field: tuple[float, float]
    park: tuple[float, float]
    max_volts: float
    #: V/µs².
    max_acceleration: float
    #: µs at constant speed on either side of a row.
    settle: float
    #: µs between samples.
    tick: float

    @property
    def max_bend(self) -> float:
        """The largest second difference of a waveform, V."""
        return self.max_acceleration * self.tick**2


@dataclass(frozen=True, eq=False)
class Raster:
    """The waveform of one scan, from park to park."""

    scan: Scan
    tick: float
    #: ``[axis, sample]``, x first.
    volts: NDArray[np.float64]
    #: The sample at which the command passes the middle of each row.
    row_centres: NDArray[np.float64]

    def assemble(self, signal: NDArray[np.float64]) -> NDArray[np.float64]:
        """Average one reading per sample into ``[row, column]``, with the lag taken out."""
        pixels = int(self.scan.pixels)
        width = self.scan.dwell / self.tick
        edges = (np.arange(pixels + 1) - pixels / 2) * width + self.scan.lag / self.tick
        # Reading i stands for the time from i - 1/2 to i + 1/2.
        whole, part = np.divmod(self.row_centres[:, None] + edges + 0.5, 1)
        index = whole.astype(np.intp)
        integral = np.cumsum(signal)[index] - (1 - part) * signal[index]
        frame = np.diff(integral) / width
        if self.scan.bidirectional:
            frame[1::2] = frame[1::2, ::-1]
        return frame


def glide(galvos: Galvos, start: ArrayLike, end: ArrayLike) -> NDArray[np.float64]:
    """The quickest move from rest to rest, ``[axis, sample]``, with both ends included."""
    distance = np.subtract(end, start)
    s = np.linspace(0, 1, _glide_samples(galvos, np.abs(distance).max()))
    share = np.where(s < 0.5, 2 * s**2, 1 - 2 * (1 - s) ** 2)
    return np.reshape(start, (2, 1)) + distance[:, None] * share


def plan_raster(galvos: Galvos, scan: Scan) -> Raster:
    """Lay out ``scan``; raise ValueError if it is more than the mirrors or the memory can take."""
    pixels = int(scan.pixels)
    pitch_x, pitch_y = np.divide(galvos.field, pixels * scan.zoom)
    centre_x, centre_y = np.multiply(galvos.field, (scan.offset_x, scan.offset_y))

    step = pitch_x * galvos.tick / scan.dwell
    ramp = math.ceil(abs(step) / galvos.max_bend)
    steady = math.ceil((pixels * scan.dwell + 2 * galvos.settle) / galvos.tick) + 2
    travel = step * (steady + ramp - 1)
    # Both are checked before any array is made, so that an absurd scan is refused at once.
    _check_volts(galvos, scan, abs(centre_x) + abs(travel) / 2)
    back = max(abs(pitch_y), 0 if scan.bidirectional else abs(travel))
    _check_size(galvos, pixels * (steady + 2 * ramp + _glide_samples(galvos, back)))

    rise = np.arange(ramp) / ramp
    stroke = np.cumsum(np.concatenate([rise, np.ones(steady), rise[::-1]]))[:-1] * step
    stroke += centre_x - travel / 2

    pieces, row_centres, samples = [], [], 0
    here: ArrayLike = galvos.park
    for row in range(pixels):
        x = stroke[::-1] if scan.bidirectional and row % 2 else stroke
        y = centre_y + (row - (pixels - 1) / 2) * pitch_y
        approach = glide(galvos, here, (x[0], y))
        pieces += [approach, np.stack([x, np.full_like(x, y)])]
        samples += approach.shape[1] + x.size
        row_centres.append(samples - (x.size + 1) / 2)
        here = (x[-1], y)
    pieces.append(glide(galvos, here, galvos.park))
    # The mirror is still on the last row for one lag after the command has left it.
    pieces.append(np.tile(np.reshape(galvos.park, (2, 1)), math.ceil(scan.lag / galvos.tick) + 1))

    volts = np.concatenate(pieces, axis=1)
    _check_waveform(galvos, scan, volts)
    return Raster(scan, galvos.tick, volts, np.array(row_centres))


def _glide_samples(galvos: Galvos, distance: float) -> int:
    return max(2, math.ceil(2 * math.sqrt(distance / galvos.max_bend)) + 1)


def _check_waveform(galvos: Galvos, scan: Scan, volts: NDArray[np.float64]) -> None:
    """The last guard: judge the samples themselves, with the mirrors parked before and after."""
    _check_volts(galvos, scan, max(volts.max(), -volts.min()))
    for axis, park in zip(volts, galvos.park, strict=True):
        bend = np.abs(np.diff(axis, 2, prepend=[park, park], append=[park, park])).max()
        if not bend <= galvos.max_bend + 1e-10:
            raise InputError("This scan would take the galvos past max_acceleration.")


def _check_volts(galvos: Galvos, scan: Scan, peak: float) -> None:
    if not peak <= galvos.max_volts + 1e-10:
        raise InputError(
            f"{scan.pixels:g} pixels of {scan.dwell:g} µs at zoom {scan.zoom:g} would take the "
            f"galvos to {peak:.3g} V as they turn, past max_volts ({galvos.max_volts:g} V). "
            "Lengthen the dwell, take more pixels or zoom in."
        )


def _check_size(galvos: Galvos, samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"This frame would take {samples * galvos.tick / 1e6:.3g} s, or {samples:,} samples; "
            f"the most is {MAX_SAMPLES:,}. Take fewer pixels, shorten the dwell and average "
            "frames, or lower the scanner's sample_rate."
        )
