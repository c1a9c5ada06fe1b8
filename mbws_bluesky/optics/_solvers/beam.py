"""A source at the target as plane waves on a periodic grid, and the steps that carry it upwards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .._compute import SquareField, f32, fast_size, kernel, over_rows, unit_phasor
from .._values import Optics
from .._wavefront import LARGEST_PUPIL

LARGEST_GRID = 6144
# (index, distance, the distance over which evanescent waves decay)
Step = tuple[float, float, float]


@dataclass(frozen=True)
class Aperture:
    """The NA up to which a solver's source is whole, and the NA at which it has faded out.

    It is wider than the pupil, into which the sample bends light from beyond.
    """

    whole: float
    edge: float

    @classmethod
    def for_step(cls, optics: Optics) -> Self:
        """For one surface, which bends rays by about the index step times its slope."""
        pupil = optics.numerical_aperture
        margin = max(0.15, 1.9 * abs(optics.n_sample - optics.n_immersion))
        edge = min(pupil + margin, 0.97 * min(optics.n_sample, optics.n_immersion))
        edge = max(edge, 1.03 * pupil)
        return cls((pupil + edge) / 2, edge)

    @classmethod
    def around(cls, deflection: float, distance: float, optics: Optics) -> Self:
        """For a sample that turns light by ``deflection``, at ``distance`` µm over the index."""
        fresnel = min(math.sqrt(optics.wavelength / max(distance, 1e-3)), 0.25)
        whole = optics.numerical_aperture + min(deflection, 0.6) + fresnel / 2
        # In steps, so that neighbouring targets share a grid.
        return cls(whole, math.ceil((whole + max(fresnel, 0.3 * deflection, 0.04)) * 40) / 40)

    def taper(self, aperture: NDArray) -> NDArray:
        fade = np.clip((self.edge - aperture) / (self.edge - self.whole), 0, 1)
        return (fade * fade * (3 - 2 * fade)).astype(f32, copy=False)

    def pitch(self, optics: Optics) -> float:
        return optics.wavelength / 2 / self.edge


@kernel
def _resample(
    first: int, last: int, image: NDArray, rows: NDArray, columns: NDArray, out: NDArray
) -> None:
    left = np.minimum(columns, image.shape[1] - 2).astype(np.uint32)
    across, line = (columns - left).astype(f32), np.empty(image.shape[1], f32)
    for i in range(first, last):
        top = min(int(rows[i]), len(image) - 2)
        upper, lower, down, row = image[top], image[top + 1], f32(rows[i] - top), out[i]
        for j in range(line.size):
            line[j] = upper[j] + down * (lower[j] - upper[j])
        for j in range(left.size):
            row[j] = line[left[j]] + across[j] * (line[left[j] + np.uint32(1)] - line[left[j]])


def resampled(image: NDArray, pitch: float, x: NDArray, y: NDArray) -> NDArray:
    """A centred map on two axes, continued by its edge. Only the part under them is read."""
    crops, positions = [], []
    for axis, length in zip((y, x), image.shape, strict=True):
        index = np.clip(axis / pitch + (length - 1) / 2, 0, length - 1)
        start = min(int(index.min()), length - 2)
        crops.append(slice(start, int(index.max()) + 2))
        positions.append(index - start)
    out = np.empty((y.size, x.size), f32)
    over_rows(_resample, y.size, np.array(image[tuple(crops)], f32), *positions, out)
    return out


@kernel
def _advance(
    first: int, last: int, source: NDArray, out: NDArray, f_squared: NDArray, steps: NDArray
) -> None:
    """out = source · Π exp(i kz dz) on real pairs, for rows ±first…last.

    Each step is (n / λ, dz, decay distance, gain); frequencies are in cycles/µm.
    """
    size = f_squared.size
    half = size // 2 + 1
    turns, decay, factors = np.empty(half), np.empty(half, f32), np.empty((2, size), f32)
    gain = f32(np.prod(steps[:, 3]))
    for i in range(first, last):
        turns[:], decay[:] = 0, 0
        for n in range(len(steps)):
            left, dz, reach = steps[n, 0] ** 2 - f_squared[i], steps[n, 1], 2 * np.pi * steps[n, 2]
            for j in range(half):
                root = np.sqrt(abs(left - f_squared[j]))
                turns[j] += root * dz if left > f_squared[j] else 0.0
                decay[j] += f32(0.0 if left > f_squared[j] else root * reach)
        for j in range(half):
            c, s = unit_phasor(turns[j])
            x = min(decay[j], f32(1e3))
            weight = gain / (f32(1) + x * (f32(1) + x * (f32(0.5) + x * x * f32(0.125))))
            factors[0, j], factors[1, j] = c * weight, s * weight
        for j in range(half, size):
            factors[0, j], factors[1, j] = factors[0, size - j], factors[1, size - j]
        for row in range(i, size - i + 1, max(size - 2 * i, 1)):
            if row < size:
                _multiply(source[row], out[row], factors[0], factors[1])


@kernel
def _multiply(before: NDArray, after: NDArray, cos: NDArray, sin: NDArray) -> None:
    # A copy first: a loop whose input may be its output is not vectorised.
    for j in range(2 * cos.size):
        after[j] = before[j]
    for j in range(cos.size):
        real, imag = after[2 * j], after[2 * j + 1]
        after[2 * j] = real * cos[j] - imag * sin[j]
        after[2 * j + 1] = real * sin[j] + imag * cos[j]


class Beam:
    """A field or its spectrum, on a periodic grid whose index 0 is at the target."""

    def __init__(self, size: int, pitch: float, optics: Optics) -> None:
        self.size, self.pitch, self.optics = size, pitch, optics
        self.axis = np.fft.fftfreq(size, 1 / size) * pitch
        self.f_squared = np.fft.fftfreq(size, pitch) ** 2
        self.field = SquareField(size)
        self.pairs = self.field.pairs

    def advance(self, n: float, dz: float, gain: float = 1.0) -> None:
        self.take([(n, dz, abs(dz))], gain)

    def take(self, steps: Sequence[Step], gain: float, out: SquareField | None = None) -> None:
        """Carry the spectrum through several media at once."""
        table = np.ones((len(steps), 4))
        table[:, :3], table[0, 3] = steps, gain
        table[:, 0] /= self.optics.wavelength
        pairs = (out or self.field).pairs
        over_rows(_advance, self.size // 2 + 1, self.pairs, pairs, self.f_squared, table)

    def pupil(self) -> tuple[NDArray, float]:
        """The part of the spectrum that holds the pupil, with k = 0 at size // 2; and its step."""
        step = 2 * np.pi / (self.size * self.pitch)
        half = min(math.ceil(1.04 * self.optics.k_max / step) + 2, self.size // 2)
        array = self.field.array
        quadrants = [[array[i, j] for j in np.s_[-half:, :half]] for i in np.s_[-half:, :half]]
        return np.block(quadrants), step


class Source(Beam):
    """The spectrum of a point at the target, ``depth`` µm down, within an aperture."""

    def __init__(
        self, size: int, pitch: float, aperture: Aperture, depth: float, optics: Optics
    ) -> None:
        if size > LARGEST_GRID:
            raise InputError(
                f"A target {depth:.0f} µm deep needs a {size}² grid, past the limit of "
                f"{LARGEST_GRID}². Check that it is in µm, or use a lower NA or a smoother model."
            )
        super().__init__(size, pitch, optics)
        line = (self.f_squared * optics.wavelength**2).astype(f32)
        self._taper = aperture.taper(np.sqrt(line + line[:, None]))
        self.field.array[:] = self._taper

    @classmethod
    def holding(
        cls, radius: float, aperture: Aperture, depth: float, optics: Optics, spare: float = 0.0
    ) -> Self:
        """On a grid that holds ``radius`` µm round it, and ``spare`` NA past the aperture."""
        from scipy.fft import next_fast_len

        pitch = optics.wavelength / 2 / (aperture.edge + spare)
        size = 8 * next_fast_len(math.ceil(max(radius + 5, 24) / pitch / 4), real=True)
        return cls(size, pitch, aperture, depth, optics)

    def transmission(self) -> tuple[NDArray, float]:
        """t(k) on a grid just fine enough for the focus, once the beam is at the focal plane."""
        focus = self.field.array
        focus *= self._taper
        self.field.backward()
        power = np.abs(focus) ** 2
        distance = np.abs(np.fft.fftfreq(self.size, 1 / self.size)).astype(int)
        enclosed = np.cumsum(np.bincount(distance, power.sum(0) + power.sum(1)))
        reach = int(np.searchsorted(enclosed, 0.99 * enclosed[-1]))
        size = fast_size(min(max(6 * reach, 320), max(4 * reach, 1024), LARGEST_PUPIL))

        kept = np.arange(1 - min(size, self.size) // 2, min(size, self.size) // 2)
        small = SquareField(size)
        small.array[np.ix_(kept, kept)] = focus[np.ix_(kept, kept)] / self.size**2
        # Backward again, not forward: t(k) is the source's outgoing wave −k.
        small.backward()
        return np.fft.fftshift(small.array), 2 * np.pi / (size * self.pitch)


def run_of(aperture: float, n: float) -> float:
    """µm sideways per µm of depth, for light of this NA in index ``n``; 4 at most."""
    return math.tan(math.asin(min(aperture / n, 0.97)))
