"""The `surface` solver: one integral over the interface, at a cost that ignores depth.

Rays from a virtual focus give each direction's optical path. The diffraction between the surface
and the pupil is then a chirp in the focal plane, which changes with direction, so it is applied
to overlapping patches of the pupil.
"""

import math
import threading
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._compute import FftBuffer, bilinear, f32, kernel, unit_phasor
from .._cone import Cone
from .._values import Optics, Point
from .._wavefront import Wavefront, conjugate
from .beam import Aperture
from .faces import HeightMap

GRID_SIZES = (256, 512, 1024)
# Most of the phase steps between neighbouring directions stay below this many turns.
LARGEST_STEP = 0.25
# Closer to the surface than this (µm), diffraction hardly matters, but its chirp would spread a
# patch past its edges, so the chirp fades out.
NEAR_FIELD = 50.0


class _Grid:
    """Directions, and the patches that cover them."""

    def __init__(self, optics: Optics, size: int) -> None:
        aperture = Aperture.for_step(optics)
        self.k_step = 2 * optics.k0 * aperture.edge / size
        k = (np.arange(size) - size // 2) * self.k_step
        k_squared = k**2 + k[:, None] ** 2
        self.sines = k / (optics.k0 * optics.n_immersion)
        self.taper = aperture.taper(np.sqrt(k_squared) / optics.k0)
        self.in_pupil = (k_squared <= optics.k_max**2)[:-1:4, :-1:4]

        self.patch_size, spacing = size // 4, size * 3 // 32
        offsets = np.arange(self.patch_size) - self.patch_size // 2
        # Neighbouring windows sum to one; the zeros round each leave room for diffraction.
        self.window = (np.cos(np.pi / 2 * np.clip(offsets / spacing, -1, 1)) ** 2).astype(f32)
        steps = np.arange(-5, 6) * spacing
        reach = optics.k_max / self.k_step + spacing
        self.centres = size // 2 + np.array(
            [(i, j) for i in steps for j in steps if np.hypot(i, j) <= reach]
        )
        self.focal_plane = np.fft.fftfreq(self.patch_size, self.k_step / (2 * np.pi)).astype(f32)
        self._local = threading.local()

    def patches(self) -> FftBuffer:
        if not hasattr(self._local, "buffer"):
            self._local.buffer = FftBuffer((len(self.centres), self.patch_size, self.patch_size))
        return self._local.buffer


_grid = lru_cache(maxsize=6)(_Grid)


@kernel
def _trace(
    heights: NDArray,
    pitch: float,
    target: NDArray,
    focus_z: float,
    sines: NDArray,
    indices: NDArray,
    out: NDArray,
) -> None:
    """Per direction: out[0] = n_s R_s − n_i R_i in wavelengths, out[1] = R_i."""
    size = sines.size
    row0 = target[1] / pitch + (heights.shape[0] - 1) / 2
    column0 = target[0] / pitch + (heights.shape[1] - 1) / 2
    secant, hit = np.empty(size), np.empty(size)
    for j in range(size):
        hit[j] = bilinear(heights, row0, column0)
    for i in range(size):
        for j in range(size):
            secant[j] = 1 / np.sqrt(max(1 - sines[i] ** 2 - sines[j] ** 2, 0.05))
        for _ in range(4):  # fixed-point search for the hit, starting from the previous row's
            for j in range(size):
                run = (focus_z - hit[j]) * secant[j] / pitch
                hit[j] = bilinear(heights, row0 - sines[i] * run, column0 - sines[j] * run)
        for j in range(size):
            to_focus = (focus_z - hit[j]) * secant[j]
            below = target[2] - hit[j]
            to_target = np.sqrt(below**2 + to_focus**2 * (sines[i] ** 2 + sines[j] ** 2))
            out[0, i, j] = indices[1] * np.copysign(to_target, below) - indices[0] * to_focus
            out[1, i, j] = to_focus


@kernel
def _cut(
    path: NDArray, taper: NDArray, centres: NDArray, window: NDArray, patches: NDArray
) -> None:
    """Windowed copies of exp(2πi·path). ``patches`` is viewed as real pairs."""
    size, width = path.shape[0], window.size
    for n in range(len(centres)):
        patches[n] = 0
        top, left = centres[n, 0] - width // 2, centres[n, 1] - width // 2
        first, last = max(0, -left), min(width, size - left)
        for i in range(max(0, -top), min(width, size - top)):
            turns, rim = path[top + i, left + first :], taper[top + i, left + first :]
            row, across, down = patches[n, i, 2 * first :], window[first:], window[i]
            for j in range(last - first):
                c, s = unit_phasor(turns[j])
                weight = down * across[j] * rim[j]
                row[2 * j], row[2 * j + 1] = c * weight, s * weight


@kernel
def _chirp(patches: NDArray, p: NDArray, sines: NDArray, strengths: NDArray) -> None:
    """Multiply by exp(−i k (p² − (ŝ·p)²) / 2R), and by the transforms' normalisation."""
    scale = f32(1 / p.size**2)
    for n in range(len(patches)):
        sy, sx, strength = sines[n, 0], sines[n, 1], strengths[n]
        for i in range(p.size):
            row, py = patches[n, i], p[i]
            for j in range(p.size):
                along = sx * p[j] + sy * py
                c, s = unit_phasor(strength * (along * along - p[j] * p[j] - py * py))
                real, imag = row[2 * j] * scale, row[2 * j + 1] * scale
                row[2 * j], row[2 * j + 1] = real * c - imag * s, real * s + imag * c


@kernel
def _paste(patches: NDArray, centres: NDArray, total: NDArray) -> None:
    """Add the patches into their places, as real pairs."""
    size, width = len(total), patches.shape[1]
    for n in range(len(centres)):
        top, left = centres[n, 0] - width // 2, centres[n, 1] - width // 2
        first, last = max(0, -left), min(width, size - left)
        for i in range(max(0, -top), min(width, size - top)):
            row, patch = total[top + i, 2 * (left + first) :], patches[n, i, 2 * first :]
            for j in range(2 * (last - first)):
                row[j] += patch[j]


@kernel
def _coarse_share(path: NDArray, in_pupil: NDArray) -> float:
    """Of every fourth direction, the share whose path differs too much from a neighbour's."""
    coarse = 0
    for i in range(0, 4 * len(in_pupil), 4):
        for j in range(0, 4 * len(in_pupil), 4):
            step = max(abs(path[i + 1, j] - path[i, j]), abs(path[i, j + 1] - path[i, j]))
            coarse += in_pupil[i // 4, j // 4] and step > LARGEST_STEP
    return coarse / in_pupil.sum()


def _rays(
    interface: HeightMap, target: Point, nominal_z: float, optics: Optics
) -> tuple[_Grid, NDArray, NDArray]:
    """Trace on the coarsest grid that resolves the path's variation."""
    indices = np.array([optics.n_immersion, optics.n_sample]) / optics.wavelength
    for size in GRID_SIZES:
        grid, out = _grid(optics, size), np.empty((2, size, size), f32)
        _trace(interface.z, interface.pitch, np.array(target), nominal_z, grid.sines, indices, out)
        if _coarse_share(out[0], grid.in_pupil) < 0.01:
            break
    return grid, out[0], out[1]


def solve_surface(interface: HeightMap, target: Point, cone: Cone, optics: Optics) -> Wavefront:
    local = target[0] - interface.origin[0], target[1] - interface.origin[1], target[2]
    grid, path, distance = _rays(interface, local, cone.nominal_z, optics)
    middle = distance[grid.centres[:, 0], grid.centres[:, 1]]
    curvature = middle**3 / np.maximum(middle, NEAR_FIELD) ** 4
    strengths = optics.n_immersion / optics.wavelength / 2 * curvature

    patches = grid.patches()
    pairs = patches.array.view(f32)
    _cut(path, grid.taper, grid.centres, grid.window, pairs)
    patches.forward()
    _chirp(pairs, grid.focal_plane, grid.sines[grid.centres].astype(f32), strengths.astype(f32))
    patches.backward()

    t = np.zeros(path.shape, np.complex64)
    _paste(pairs, grid.centres, t.view(f32))
    return conjugate(t, grid.k_step, target, cone.nominal_z, optics, "surface")


def steepest_slope(optics: Optics) -> float:
    """The rms slope up to which `surface` keeps nine tenths of `wpm`'s signal.

    Rays graze steeper slopes, and a larger index step bends them off their assumed path. The
    constants come from benchmarks/solver_choice.py.
    """
    if optics.numerical_aperture > 0.9 * min(optics.n_immersion, optics.n_sample):
        return -1.0
    step = max(abs(optics.n_sample - optics.n_immersion), 1e-6)
    tangent = math.tan(math.asin(optics.numerical_aperture / optics.n_immersion))
    return min(0.5, 0.034 / step) * 0.75 / max(tangent, 0.5)


def suits_surface(target: Point, cone: Cone, optics: Optics) -> bool:
    """Whether `surface` is sure to keep 0.99 of the signal: under a gentle surface, at usual NA."""
    step, depth = abs(optics.n_sample - optics.n_immersion), target[2] - cone.entry_z
    slope = cone.slope * max(depth / 350, 1) ** 0.5
    # Diffraction must stay inside a patch.
    fresnel = math.sqrt(optics.wavelength / max(depth, NEAR_FIELD)) / Aperture.for_step(optics).edge
    if step > 0.1 or depth > 600 or fresnel > 0.14 or slope > 0.42 * steepest_slope(optics):
        return False
    ripple = optics.k0 * step * cone.ripple
    return ripple < (0.3 if depth > 1.4 * NEAR_FIELD else 0.1)
