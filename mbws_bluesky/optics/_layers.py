"""The `bpm` and `wpm` solvers: a source at the target, carried up through the model in layers.

Only the layers that the light cone finds to be non-uniform are stepped through, and one at a time.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ._compute import bilinear, f32, fast_size, kernel, over_rows, square_buffer, unit_phasor
from ._cone import Cone
from ._pupil import solver_aperture, source_taper
from ._values import Optics, Point

if TYPE_CHECKING:
    from ._interface import Interface
    from ._volume import IndexVolume

LARGEST_GRID = 6144
# A layer is as thick as makes the two media differ by this many wavelengths of path.
PATH_PER_LAYER = 0.075


@kernel
def _resample(first: int, last: int, image: Any, rows: Any, columns: Any, out: Any) -> None:
    for i in range(first, last):
        for j in range(columns.size):
            out[i, j] = bilinear(image, rows[i], columns[j])


@kernel
def _advance(
    first: int, last: int, source: Any, out: Any, f_squared: Any, f: float, dz: float, gain: float
) -> None:
    """out = gain · source · exp(i kz dz), with frequencies in cycles/µm, on real pairs."""
    for i in range(first, last):
        before, after, left = source[i], out[i], f * f - f_squared[i]
        factors = np.empty((2, f_squared.size), f32)
        for j in range(f_squared.size):
            c, s = unit_phasor(np.sqrt(max(left - f_squared[j], 0.0)) * dz)
            weight = f32(gain) if left > f_squared[j] else f32(0)
            factors[0, j], factors[1, j] = c * weight, s * weight
        for j in range(f_squared.size):
            real, imag, c, s = before[2 * j], before[2 * j + 1], factors[0, j], factors[1, j]
            after[2 * j], after[2 * j + 1] = real * c - imag * s, real * s + imag * c


@kernel
def _plate(
    first: int, last: int, field: Any, values: Any, low: Any, high: Any, mean: Any, turns: Any
) -> None:
    """Delay each pixel by ``turns`` · (its value, clipped to low…high, less ``mean``)."""
    for i in range(first, last):
        row, value = field[i], values[i]
        for j in range(value.size):
            c, s = unit_phasor(turns * (min(max(value[j], low), high) - mean))
            real, imag = row[2 * j], row[2 * j + 1]
            row[2 * j], row[2 * j + 1] = real * c - imag * s, real * s + imag * c


@kernel
def _join(
    first: int, last: int, sample: Any, immersion: Any, heights: Any, layer: Any, turns: float
) -> None:
    """Mix the fields that crossed a layer in either medium, by each one's share of the voxel.

    They differ by about ``turns``, so both are turned to the voxel's own delay first.
    """
    top, bottom = layer
    for i in range(first, last):
        for j in range(heights.shape[1]):
            if heights[i, j] >= bottom:
                sample[i, j] = immersion[i, j]
            elif heights[i, j] > top:
                share = (bottom - heights[i, j]) / (bottom - top)
                back, on = unit_phasor((share - 1) * turns), unit_phasor(share * turns)
                sample[i, j] *= share * complex(back[0], back[1])
                sample[i, j] += (1 - share) * complex(on[0], on[1]) * immersion[i, j]


class _Beam:
    """The source's plane-wave spectrum on a periodic grid whose index 0 is at the target."""

    def __init__(self, target: Point, top: float, optics: Optics) -> None:
        whole, edge = solver_aperture(optics)
        self.optics, self.target, self.pitch = optics, target, math.pi / edge
        # The fading rim may wrap round the grid: it stays outside the pupil.
        radius = max(target[2] - top, 0) * math.tan(math.asin(whole / optics.k0 / optics.n_sample))
        self.size = fast_size(2 * max(radius + 5, 24) / self.pitch)
        if self.size > LARGEST_GRID:
            raise ValueError(
                f"A target {target[2] - top:.0f} µm deep needs a {self.size}² grid, past the "
                f"limit of {LARGEST_GRID}². Check that it is in µm, or use method='surface'."
            )
        self.f_squared = np.fft.fftfreq(self.size, self.pitch) ** 2
        self.buffer = square_buffer(self.size)
        self.pairs = self.buffer.padded.view(f32)
        self.buffer.array[:] = source_taper(self._k_squared(), optics)

    def _k_squared(self) -> NDArray:
        line = (4 * np.pi**2 * self.f_squared).astype(f32)
        return line + line[:, None]

    def resampled(self, image: NDArray, pitch: float) -> NDArray:
        """A centred map on this grid. Only the part under the grid is read."""
        offsets = np.fft.fftfreq(self.size, 1 / self.size) * self.pitch
        crops, positions = [], []
        for centre, length in zip(self.target[1::-1], image.shape, strict=True):
            index = (centre + offsets) / pitch + (length - 1) / 2
            start = int(np.clip(index.min(), 0, length - 2))
            crops.append(slice(start, int(np.clip(index.max(), start, length)) + 2))
            positions.append(index - start)
        out = np.empty((self.size, self.size), f32)
        over_rows(_resample, self.size, np.array(image[tuple(crops)], f32), *positions, out)
        return out

    def advance(self, n: float, dz: float, gain: float = 1.0, out: NDArray | None = None) -> None:
        out = self.pairs if out is None else out
        f = n / self.optics.wavelength
        over_rows(_advance, self.size, self.pairs, out, self.f_squared, f, float(dz), gain)

    def cross_plate(self, values: NDArray, *clip_mean_turns: float) -> None:
        self.buffer.backward()
        over_rows(_plate, self.size, self.pairs, values, *map(f32, clip_mean_turns))
        self.buffer.forward()

    def transmission(self) -> tuple[NDArray, float]:
        """t(k) on a grid just fine enough for the focus, once the beam is at the focal plane."""
        self.buffer.array *= source_taper(self._k_squared(), self.optics)
        self.buffer.backward()
        focus = self.buffer.array
        power = np.abs(focus) ** 2
        distance = np.abs(np.fft.fftfreq(self.size, 1 / self.size)).astype(int)
        enclosed = np.cumsum(np.bincount(distance, power.sum(0) + power.sum(1)))
        reach = np.searchsorted(enclosed, 0.99 * enclosed[-1])
        size = min(fast_size(max(6 * reach, 320)), 1024)

        kept = np.arange(1 - min(size, self.size) // 2, min(size, self.size) // 2)
        small = square_buffer(size)
        small.array[np.ix_(kept, kept)] = focus[np.ix_(kept, kept)] / self.size**2
        # Backward again, not forward: t(k) is the source's outgoing wave −k.
        small.backward()
        return np.fft.fftshift(small.array), 2 * np.pi / (size * self.pitch)


def _layer_faces(heights: NDArray, target_z: float, optics: Optics) -> list[tuple[float, float]]:
    """(top, bottom) of the layers that hold both media, from the target upwards."""
    bottom = min(float(heights.max()), target_z)
    top = min(float(heights.min()), bottom)
    step = PATH_PER_LAYER * optics.wavelength / max(abs(optics.n_sample - optics.n_immersion), 0.08)
    faces = np.linspace(bottom, top, max(1, math.ceil((bottom - top) / step)) + 1).tolist()
    return list(zip(faces[1:], faces[:-1], strict=True))


def _cross_interface(beam: _Beam, interface: "Interface", method: str) -> float:
    """Carry the beam from the target to the top of the interface, and return that z."""
    optics, normalise = beam.optics, 1 / beam.size**2
    heights = beam.resampled(interface.z, interface.pitch)
    layers = _layer_faces(heights, beam.target[2], optics)
    beam.advance(optics.n_sample, beam.target[2] - layers[0][1])
    contrast = (optics.n_sample - optics.n_immersion) / optics.wavelength

    if method == "wpm":
        other = square_buffer(beam.size)
        half = optics.numerical_aperture**2 / 2
        oblique = math.sqrt(optics.n_sample**2 - half) - math.sqrt(optics.n_immersion**2 - half)
        for top, bottom in layers:
            beam.advance(optics.n_immersion, bottom - top, normalise, other.padded.view(f32))
            beam.advance(optics.n_sample, bottom - top, normalise)
            beam.buffer.backward()
            other.backward()
            turns = oblique / optics.wavelength * (bottom - top)
            fields = beam.buffer.padded, other.padded
            over_rows(_join, beam.size, *fields, heights, (top, bottom), turns)
            beam.buffer.forward()
    else:
        for top, bottom in layers:
            mean = float(np.clip(heights[::4, ::4], top, bottom).mean(dtype=float))
            share = (bottom - mean) / (bottom - top) if bottom > top else 0.0
            n = optics.n_immersion + share * (optics.n_sample - optics.n_immersion)
            beam.advance(n, bottom - top, normalise)
            beam.cross_plate(heights, top, bottom, mean, -contrast)
    return layers[-1][0]


def layers_above(volume: "IndexVolume", z: float) -> Iterator[tuple[NDArray, float]]:
    """Each layer above ``z`` with its thickness there, from ``z`` upwards."""
    count = min(len(volume.n), math.ceil((z - volume.top) / volume.z_step))
    for index in reversed(range(count)):
        yield volume.n[index], min(volume.z_step, z - volume.top - index * volume.z_step)


def require_indices(low: float, high: float, optics: Optics) -> None:
    if not optics.numerical_aperture < low <= high < 5:
        raise ValueError(
            f"The volume holds values from {low:g} to {high:g}. It must hold the refractive index "
            "itself (such as 1.33), without NaN; add the medium's index to a difference map."
        )


def _cross_volume(beam: _Beam, volume: "IndexVolume") -> float:
    z = beam.target[2]
    n, owed = beam.optics.n_sample, max(z - volume.top - len(volume.n) * volume.z_step, 0.0)
    for layer, thickness in layers_above(volume, z):
        values = beam.resampled(layer, volume.pitch)
        low, high = float(values.min()), float(values.max())
        require_indices(low, high, beam.optics)
        if high - low < 1e-6 and abs(low - n) < 1e-6:
            owed += thickness
            continue
        if owed:
            beam.advance(n, owed)
        n, owed = float(values[::4, ::4].mean(dtype=float)), thickness
        if high - low >= 1e-6:
            beam.advance(n, thickness, 1 / beam.size**2)
            beam.cross_plate(values, low, high, n, thickness / beam.optics.wavelength)
            owed = 0.0
    beam.advance(n, owed)
    return volume.top


def solve_interface(
    interface: "Interface", target: Point, cone: Cone, optics: Optics, method: str
) -> tuple[NDArray, float]:
    beam = _Beam(target, cone.entry_z, optics)
    beam.advance(optics.n_immersion, _cross_interface(beam, interface, method) - cone.nominal_z)
    return beam.transmission()


def solve_volume(
    volume: "IndexVolume", target: Point, cone: Cone, optics: Optics
) -> tuple[NDArray, float]:
    beam = _Beam(target, cone.entry_z, optics)
    beam.advance(optics.n_immersion, _cross_volume(beam, volume) - cone.nominal_z)
    return beam.transmission()
