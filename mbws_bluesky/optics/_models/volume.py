"""A sample as a grid of refractive indices."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .._cone import Cone, footprint, nearest_pixels, off_the_map
from .._solvers.beam import resampled
from .._solvers.stepping import bpm_through_voxels
from .._solvers.voxels import Voxels, layer_edges
from .._values import Optics, Point, as_origin, require_positive
from .._wavefront import Wavefront
from .model import Fields, Model


@dataclass(frozen=True, eq=False, repr=False)
class IndexVolume(Model):
    """A refractive-index model from any source, such as OCT or diffraction tomography.

    Immersion medium lies above the volume and ``Optics.n_sample`` below it.

    Parameters
    ----------
    n
        Real refractive index, ``[z, y, x]``. It is never copied whole, so a memory-mapped array
        may be larger than the memory.
    pitch, z_step
        Lateral and axial voxel size, µm.
    top
        z of the first layer's upper face, µm. Depths count from here.
    origin
        (x, y) of the array's centre, µm. Default: the optical axis.
    """

    kind: ClassVar[str] = "volume"
    methods: ClassVar[tuple[str, ...]] = ("wpm", "bpm")

    n: NDArray
    pitch: float
    z_step: float
    top: float = 0.0
    origin: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        n = np.asanyarray(self.n)
        if n.ndim != 3 or n.shape[0] < 1 or min(n.shape[1:]) < 2 or n.dtype.kind != "f":
            raise InputError(
                f"An index volume is a [z, y, x] array of floats, not {n.dtype} {n.shape}."
            )
        require_positive("pitch", self.pitch)
        require_positive("z_step", self.z_step)
        if not math.isfinite(self.top):
            raise InputError(f"top must be a number of µm, not {self.top!r}.")
        object.__setattr__(self, "n", n)
        object.__setattr__(self, "origin", as_origin(self.origin))

    def __repr__(self) -> str:
        layers, rows, columns = self.n.shape
        return (
            f"<IndexVolume: {columns * self.pitch:.0f} × {rows * self.pitch:.0f} µm in "
            f"{self.pitch:.3g} µm pixels, {layers} layers from z = {self.top:g} to "
            f"{self.top + layers * self.z_step:g} µm>"
        )

    @property
    def surface_z(self) -> float:
        return float(self.top)

    def shifted(self, dx: float, dy: float, dz: float) -> Self:
        return replace(self, top=self.top + dz, origin=(self.origin[0] + dx, self.origin[1] + dy))

    def to_fields(self) -> dict[str, NDArray | float | str]:
        sizes = {name: float(getattr(self, name)) for name in ("pitch", "z_step", "top")}
        return {"n": self.n, "origin": np.array(self.origin), **sizes}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        x, y = np.asarray(fields.get("origin", np.zeros(2)))
        pitch, z_step, top = (float(fields[name]) for name in ("pitch", "z_step", "top"))
        return cls(np.asanyarray(fields["n"]), pitch, z_step, top, (x, y))

    def index_at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike, optics: Optics) -> NDArray:
        i, j, _ = nearest_pixels(self.n.shape[1:], self, x, y)
        layer = np.floor(np.subtract(z, self.top) / self.z_step)
        inside = self.n[np.clip(layer, 0, len(self.n) - 1).astype(int), i, j]
        outside = np.where(layer < 0, optics.n_immersion, optics.n_sample)
        return np.where((layer >= 0) & (layer < len(self.n)), inside, outside)

    def _voxels(self, target: Point, optics: Optics) -> Voxels:
        def layer(number: int, x: NDArray, y: NDArray) -> NDArray:
            return resampled(self.n[number], self.pitch, x - self.origin[0], y - self.origin[1])

        def extremes(number: int, reach: float) -> tuple[float, float]:
            ends = np.array([-1, 1]) * (reach + self.pitch)
            i, j, _ = nearest_pixels(self.n.shape[1:], self, target[0] + ends, target[1] + ends)
            values = self.n[number, i[0] : i[1] + 1, j[0] : j[1] + 1]
            return float(values.min()), float(values.max())

        edges = layer_edges(self.top, self.z_step, len(self.n), target[2])
        return Voxels(edges, target, optics, partial(self.index_at, optics=optics), layer, extremes)

    def cone(self, target: Point, optics: Optics) -> Cone:
        shape, points = self.n.shape[1:], footprint(target, target[2] - self.top, optics)
        missing = 1 - float(nearest_pixels(shape, self, points.real, points.imag)[2].mean())
        refusal = off_the_map(shape, self, target, self.top)
        return self._voxels(target, optics).cone(missing, refusal)

    def wavefront(self, target: Point, optics: Optics, method: str, cone: Cone) -> Wavefront:
        voxels = self._voxels(target, optics)
        return bpm_through_voxels(voxels, cone) if method == "bpm" else voxels.wavefront(cone)
