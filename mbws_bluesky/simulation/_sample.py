"""The virtual sample: a rough surface with dye above it and beads below."""

import itertools
from collections.abc import Callable
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates
from scipy.special import ndtr

from ..optics import Interface, Model, Optics, focal_shift_ratio

#: rms height and correlation length of each preset, µm.
PRESETS = {"paper": (2.5, 30.0), "rough": (5.0, 20.0), "flat": (0.0, 30.0)}
SURFACE_Z = 35.0
# The slide starts a little out of focus.
SLIDE_Z = SURFACE_Z + 1.3
#: 25 beads in one of the paper's sub-stacks, per µm³.
BEAD_DENSITY = 25 / (25.6 * 25.6 * 21.7)
DYE_BRIGHTNESS = 5.0
AXIAL_SIGMA = 1.9 / 2.355
_CUBE = 64.0

#: A stain's photons per µs in each pixel, given the focus's z there in pure immersion medium.
Stain = Callable[[NDArray], NDArray]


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
    """A preset's rough surface under dye; and the base of the samples with more media.

    Everything is in the sample's own coordinates, which move with the stage.
    """

    #: The index that the built-in rig states for it.
    n_sample: ClassVar[float] = Optics().n_sample
    #: The z of its top, and the thickness and index of what lies between that and the specimen.
    top, wall, n_wall = SURFACE_Z, 0.0, 1.5
    #: The fastest solver that is accurate for it.
    solver = "surface"
    #: How far an uncorrected focus spreads at the surface, µm, and per µm of depth.
    spreading = 0.0, 0.018

    def __init__(self, preset: str, seed: int) -> None:
        self._preset, self.seed = preset, seed
        self._beads = cache(self._draw_beads)
        if preset == "rough":
            self.spreading = 0.0, 0.05

    @cached_property
    def surface(self) -> Interface:
        return rough_surface(*PRESETS[self._preset], width=1024, seed=self.seed)

    @cached_property
    def model(self) -> Model:
        return self.surface

    def height(self, x: NDArray, y: NDArray) -> NDArray:
        """The z under which the specimen lies."""
        middle = (len(self.surface.z) - 1) / 2
        index = np.array([y, x]) / self.surface.pitch + middle
        return map_coordinates(self.surface.z, index, order=1, mode="nearest")

    def holds(self, points: NDArray) -> NDArray:
        """Which points the specimen can lie at."""
        return points[:, 2] > self.height(points[:, 0], points[:, 1]) + 0.25

    def lift(self, optics: Optics) -> float:
        """How much shallower the wall makes the specimen appear, µm."""
        return self.wall * (1 - float(focal_shift_ratio(optics, self.n_wall)))

    def focused_z(self, piezo: NDArray | float, optics: Optics) -> NDArray:
        """About where in the specimen the focus lies."""
        under = self.top + self.wall
        return under + (piezo + self.lift(optics) - under) / focal_shift_ratio(
            optics, optics.n_sample
        )

    def spread(self, z: float) -> int:
        """How far an uncorrected focus spreads with the piezo at ``z``, in whole µm."""
        return round(self.spreading[0] + self.spreading[1] * max(z - SURFACE_Z, 0))

    def stain(self, x: NDArray, y: NDArray, optics: Optics) -> Stain:
        """What a survey sees in the pixels at (x, y)."""
        height = self.height(x, y)
        return lambda z: DYE_BRIGHTNESS * ndtr((height - z) / AXIAL_SIGMA)

    @cached_property
    def stained_to(self) -> float:
        """The piezo's z past which the stain is dark."""
        return float(self.surface.z.max()) + 5 * AXIAL_SIGMA

    def _draw_beads(self, cube: tuple[int, ...]) -> NDArray:
        rng = np.random.default_rng([self.seed, 1, *(i + 2**20 for i in cube)])
        beads = (rng.random((rng.poisson(BEAD_DENSITY * _CUBE**3), 3)) + cube) * _CUBE
        return beads[self.holds(beads)]

    def beads(self, low: NDArray, high: NDArray) -> NDArray:
        """The (x, y, z) of each bead in a box."""
        return gathered(self._beads, _CUBE, low, high)


def gathered(
    draw: Callable[[tuple[int, ...]], NDArray],
    side: float,
    low: NDArray,
    high: NDArray,
    reach: float = 0.0,
) -> NDArray:
    """The things in a box. They are drawn cube by cube, so where one looks first does not matter.

    Cubes are ``side`` µm wide, and their things may lie up to ``reach`` µm outside them.
    """
    ends = zip(np.subtract(low, reach) // side, np.add(high, reach) // side, strict=True)
    cubes = itertools.product(*(range(int(first), int(last) + 1) for first, last in ends))
    return np.concatenate([inside(draw(cube), low, high) for cube in cubes])


def inside(points: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """The rows whose first three numbers lie in a box."""
    return points[((points[:, :3] >= low) & (points[:, :3] <= high)).all(axis=1)]


def bead_slide(seed: int) -> NDArray:
    """The calibration slide: a plane of beads, one per 60 µm²."""
    width = 1024
    lateral = (np.random.default_rng([seed, 2]).random((width**2 // 60, 2)) - 0.5) * width
    return np.column_stack([lateral, np.full(len(lateral), SLIDE_Z)])
