"""The virtual sample: a rough surface with dye above it and beads below."""

import itertools
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from ..optics import Interface

#: rms height and correlation length of each preset, µm.
PRESETS = {"paper": (2.5, 30.0), "rough": (5.0, 20.0), "flat": (0.0, 30.0)}
SURFACE_Z = 35.0
# The slide starts a little out of focus.
SLIDE_Z = SURFACE_Z + 1.3
#: 25 beads in one of the paper's sub-stacks, per µm³.
BEAD_DENSITY = 25 / (25.6 * 25.6 * 21.7)
_CELL = 64.0


def rough_surface(
    rms: float,
    correlation_length: float,
    *,
    width: float = 576.0,
    pitch: float = 1.0,
    seed: int = 0,
) -> Interface:
    """A random surface about z = 35 µm whose autocorrelation is rms² · exp(−r² / length²).

    All lengths are µm.
    """
    size = round(width / pitch)
    noise = np.random.default_rng([seed, 0]).standard_normal((size, size))
    ky, kx = np.fft.fftfreq(size, pitch / 2 / np.pi), np.fft.rfftfreq(size, pitch / 2 / np.pi)
    spectrum = np.exp(-(kx**2 + ky[:, None] ** 2) * correlation_length**2 / 8)
    z = np.fft.irfft2(np.fft.rfft2(noise) * spectrum, (size, size))
    return Interface(SURFACE_Z + (z - z.mean()) * rms / z.std(), pitch)


class Sample:
    """Everything is in the sample's own coordinates, which move with the stage."""

    def __init__(self, preset: str, seed: int) -> None:
        self._preset, self._seed = preset, seed
        self._cells: dict[tuple[int, ...], NDArray] = {}

    @cached_property
    def surface(self) -> Interface:
        return rough_surface(*PRESETS[self._preset], width=1024, seed=self._seed)

    @cached_property
    def deepest(self) -> float:
        return float(self.surface.z.max())

    def height(self, x: NDArray, y: NDArray) -> NDArray:
        middle = (len(self.surface.z) - 1) / 2
        index = np.array([y, x]) / self.surface.pitch + middle
        return map_coordinates(self.surface.z, index, order=1, mode="nearest")

    def _cell(self, index: tuple[int, ...]) -> NDArray:
        """Beads are drawn cell by cell, so that they do not depend on where one looks first."""
        if index not in self._cells:
            rng = np.random.default_rng([self._seed, 1, *(i + 2**20 for i in index)])
            beads = (rng.random((rng.poisson(BEAD_DENSITY * _CELL**3), 3)) + index) * _CELL
            self._cells[index] = beads[beads[:, 2] > self.height(beads[:, 0], beads[:, 1]) + 0.25]
        return self._cells[index]

    def beads(self, low: NDArray, high: NDArray) -> NDArray:
        """The (x, y, z) of each bead in a box."""
        spans = (
            range(int(a // _CELL), int(b // _CELL) + 1) for a, b in zip(low, high, strict=True)
        )
        beads = np.concatenate([self._cell(index) for index in itertools.product(*spans)])
        return inside(beads, low, high)


def inside(points: NDArray, low: NDArray, high: NDArray) -> NDArray:
    return points[((points >= low) & (points <= high)).all(axis=1)]


def bead_slide(seed: int) -> NDArray:
    """The calibration slide: a plane of beads, one per 60 µm²."""
    width = 1024
    lateral = (np.random.default_rng([seed, 2]).random((width**2 // 60, 2)) - 0.5) * width
    return np.column_stack([lateral, np.full(len(lateral), SLIDE_Z)])
