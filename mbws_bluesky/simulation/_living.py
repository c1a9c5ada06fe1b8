"""The samples that labs image: brain under a window or a skull, a tube, and a spheroid."""

import math
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtr

from ..optics import Interface, Layers, Optics, Shells, centred, focal_shift_ratio
from ._hidden import sheet_response
from ._sample import AXIAL_SIGMA, DYE_BRIGHTNESS, SURFACE_Z, Sample, Stain, rough_surface

GLASS, BONE, CAPILLARY = 1.52, 1.55, 1.5106
#: Photons per µs at the reference power, from a sheet in a perfect focus and from thick bone.
DURA_BRIGHTNESS, BONE_BRIGHTNESS = 60.0, 40.0
CELL_BRIGHTNESS = 15.0
#: µm over which bone's signal falls by 1/e, and that a stain has soaked into the spheroid.
BONE_DEPTH, STAIN_DEPTH = 100.0, 25.0


def _bearing(seed: int) -> tuple[float, float]:
    """A direction in the plane that differs from seed to seed."""
    turn = np.random.default_rng([seed, 6]).uniform(0, 2 * np.pi)
    return math.cos(turn), math.sin(turn)


class Window(Sample):
    """Brain under 170 µm of glass, tilted by 3°. The dura, against the glass, is a bright sheet."""

    n_sample: ClassVar[float] = 1.36
    wall, n_wall, top, solver = 170.0, GLASS, SURFACE_Z - 145, "rays"
    spreading = 3.0, 0.0

    @cached_property
    def model(self) -> Layers:
        (across, down), side = _bearing(self.seed), centred(129, 16.0)
        plane = self.top + math.tan(math.radians(3)) * (across * side + down * side[:, None])
        return Layers.window(Interface(plane, 16.0), self.wall, self.n_wall, side="top")

    def height(self, x: NDArray, y: NDArray) -> NDArray:
        return self.model.interfaces[1].z_at(x, y)

    def stain(self, x: NDArray, y: NDArray, optics: Optics) -> Stain:
        top, bottom = self.model.interfaces
        middle, defocus = np.array([[0, 0, bottom.mean_z]]), np.arange(-16, 16.1, 0.25)
        [piezo], [signal] = sheet_response(middle, top, self.n_wall, optics, defocus, 64)
        lower = self.height(x, y) - bottom.mean_z
        return lambda z: DURA_BRIGHTNESS * np.interp(z - lower, piezo, signal, 0, 0)

    @cached_property
    def stained_to(self) -> float:
        return SURFACE_Z + 60


class Skull(Sample):
    """Brain under 30 µm of bone, which is bright. Both faces are rough by 1 µm rms."""

    n_sample: ClassVar[float] = 1.36
    wall, n_wall, top, solver = 30.0, BONE, SURFACE_Z - 13, "hybrid"
    spreading = 1.0, 0.03
    # The lower face's shift is smooth, and is worked out this many µm apart.
    _SPACING = 8.0

    @cached_property
    def model(self) -> Layers:
        faces = [
            rough_surface(1.0, 30.0, width=1024, seed=2 * self.seed + lower).shifted(
                0, 0, self.top - SURFACE_Z + lower * self.wall
            )
            for lower in (0, 1)
        ]
        return Layers(faces, [self.n_wall])

    def height(self, x: NDArray, y: NDArray) -> NDArray:
        return self.model.interfaces[1].z_at(x, y)

    @lru_cache(maxsize=4)  # noqa: B019 (drift changes a frame's place far more often than this)
    def _lower_face(self, optics: Optics, *bounds: int) -> NDArray:
        """At each node: how far the signal's half-way point lies from the face, and its blur."""
        rows, columns = np.mgrid[bounds[0] : bounds[1], bounds[2] : bounds[3]] * self._SPACING
        points = np.dstack([columns, rows, self.height(columns, rows)])
        found = []
        for line in points:
            piezo, signal = sheet_response(
                line, self.model.interfaces[0], self.n_wall, optics, np.arange(-5, 5.1), 20
            )
            shares = (signal.cumsum(axis=1) - signal / 2) / signal.sum(axis=1, keepdims=True)
            pairs = zip(shares, piezo, strict=True)
            early, half, late = np.transpose(
                [np.interp([0.25, 0.5, 0.75], *pair) for pair in pairs]
            )
            found.append([half - line[:, 2], (late - early) / 1.35])
        return np.swapaxes(found, 0, 1)

    def stain(self, x: NDArray, y: NDArray, optics: Optics) -> Stain:
        nodes = np.array([y, x]) / self._SPACING
        bounds = [(math.floor(n.min() / 4) * 4 - 2, math.ceil(n.max() / 4) * 4 + 3) for n in nodes]
        nodes -= np.array(bounds)[:, :1, None]
        shift, blur = (
            ndimage.map_coordinates(values, nodes, mode="nearest")
            for values in self._lower_face(optics, *bounds[0], *bounds[1])
        )
        top, bottom = self.model.interfaces[0].z_at(x, y), self.height(x, y) + shift

        def bone(z: NDArray) -> NDArray:
            between = ndtr((z - top) / AXIAL_SIGMA) * ndtr((bottom - z) / blur)
            return BONE_BRIGHTNESS * between * np.exp(-np.maximum(z - top, 0) / BONE_DEPTH)

        return bone

    @cached_property
    def stained_to(self) -> float:
        return self.top + self.wall + 6


class _Round(Sample):
    top, solver = SURFACE_Z - 22, "rays"
    model: Shells

    def _upper(self, radius: float, x: NDArray, y: NDArray) -> NDArray:
        """The z of a shell's upper half; infinite beside it. A tube here lies level."""
        (cx, cy, cz), (ax, ay, _) = self.model.center, self.model.axis or (0, 0, 0)
        room = radius**2 - (x - cx) ** 2 - (y - cy) ** 2 + ((x - cx) * ax + (y - cy) * ay) ** 2
        return np.where(room > 0, cz - np.sqrt(np.abs(room)), np.inf)

    def holds(self, points: NDArray) -> NDArray:
        x, y, z = points.T
        upper = self._upper(self.model.radii[-1], x, y)
        return (upper + 0.25 < z) & (z < 2 * self.model.center[2] - upper)

    @cached_property
    def stained_to(self) -> float:
        return self.model.center[2] + self.model.radii[0]


class Tube(_Round):
    """Water in a thick glass capillary (arXiv:2311.13363), in a bath of dye."""

    n_sample: ClassVar[float] = 1.33
    wall, n_wall = 215.5, CAPILLARY
    spreading = 14.0, 0.0

    def __init__(self, preset: str, seed: int) -> None:
        super().__init__(preset, seed)
        across, down = _bearing(seed)
        center = -6 * down, 6 * across, self.top + 286.5
        self.model = Shells(center, [286.5, 286.5 - self.wall], [self.n_wall], (across, down, 0))

    def lift(self, optics: Optics) -> float:
        """Half a plate's, since the wall refracts along the tube, and hardly across it."""
        return self.wall * (1 - float(focal_shift_ratio(optics, self.n_wall))) / 2

    def stain(self, x: NDArray, y: NDArray, optics: Optics) -> Stain:
        glass = self._upper(self.model.radii[0], x, y)
        return lambda z: DYE_BRIGHTNESS * ndtr((glass - z) / AXIAL_SIGMA)


class Spheroid(_Round):
    """A ball of 150 µm radius, off the axis. Stained cells fill 70% of its outer part."""

    n_sample: ClassVar[float] = 1.37
    spreading = 2.0, 0.0

    def __init__(self, preset: str, seed: int) -> None:
        super().__init__(preset, seed)
        across, down = _bearing(seed)
        self.model = Shells((15 * across, 15 * down, self.top + 150), [150.0])

    @cached_property
    def _texture(self) -> NDArray:
        """Cells about 5 µm across, in voxels of 1 µm that repeat."""
        noise = np.random.default_rng([self.seed, 6, 1]).standard_normal((32, 128, 128))
        smooth = ndimage.gaussian_filter(noise, 1.6, mode="wrap")
        return (smooth > np.quantile(smooth, 0.3)).astype(np.float32)

    def stain(self, x: NDArray, y: NDArray, optics: Optics) -> Stain:
        surface, (cx, cy, cz) = self._upper(self.model.radii[0], x, y), self.model.center
        rows, columns = (np.floor(place).astype(int) % 128 for place in (y, x))
        aside = (x - cx) ** 2 + (y - cy) ** 2

        def cells(z: NDArray) -> NDArray:
            # Each slab of voxels counts with its share of the focus that lies under the surface.
            first, signal = np.floor(z).astype(int) - 2, np.zeros(x.shape)
            above = outside = ndtr((surface - z) / AXIAL_SIGMA)
            for slab in range(5):
                upto = ndtr((first + slab + 1 - z) / AXIAL_SIGMA) if slab < 4 else 1.0
                upto = np.maximum(upto, outside)
                signal += self._texture[(first + slab) % 32, rows, columns] * (upto - above)
                above = upto
            depth = self.model.radii[0] - np.sqrt(aside + (z - cz) ** 2)
            soaked = np.exp(-((depth / STAIN_DEPTH) ** 2))
            return CELL_BRIGHTNESS * signal * soaked

        return cells


def sample_class(preset: object) -> type[Sample]:
    living = {"window": Window, "skull": Skull, "tube": Tube, "spheroid": Spheroid}
    return living.get(str(preset), Sample)
