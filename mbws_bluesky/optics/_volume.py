"""A sample as a grid of refractive indices."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from ._cone import Cone, about, footprint, off_the_map
from ._layers import layers_above, require_indices, solve_volume
from ._model import Fields, Model
from ._pupil import focal_shift_ratio
from ._values import Optics, Point, as_origin, require_positive


@dataclass(frozen=True, eq=False, repr=False)
class IndexVolume(Model):
    """A refractive-index model from any source, such as OCT or diffraction tomography.

    Immersion medium lies above the volume and ``Optics.n_sample`` below it.

    Parameters
    ----------
    n
        Real refractive index, ``[z, y, x]``. It is never copied
        whole, so a memory-mapped array may be larger than the memory.
    pitch, z_step
        Lateral and axial voxel size, µm.
    top
        z of the first layer's upper face, µm. Depths count from here.
    origin
        (x, y) of the array's centre, µm. Default: the optical axis.
    """

    kind: ClassVar[str] = "volume"
    methods: ClassVar[tuple[str, ...]] = ("bpm",)

    n: NDArray
    pitch: float
    z_step: float
    top: float = 0.0
    origin: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        n = np.asanyarray(self.n)
        if n.ndim != 3 or n.shape[0] < 1 or min(n.shape[1:]) < 2 or n.dtype.kind != "f":
            raise ValueError(
                f"An index volume is a [z, y, x] array of floats, not {n.dtype} {n.shape}."
            )
        require_positive("pitch", self.pitch)
        require_positive("z_step", self.z_step)
        if not math.isfinite(self.top):
            raise ValueError(f"top must be a number of µm, not {self.top!r}.")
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

    def cone(self, target: Point, optics: Optics) -> Cone:
        local = about(self.origin, target)
        shape, depth = self.n.shape[1:], target[2] - self.top
        _, _, on_map, radius = footprint(shape, self.pitch, local, depth, optics)
        travel, below = 0.0, max(depth - len(self.n) * self.z_step, 0.0)
        travel += below * float(focal_shift_ratio(optics, optics.n_sample))
        for layer, thickness in layers_above(self, target[2]):
            below += thickness
            i, j, _, _ = footprint(shape, self.pitch, local, below, optics)
            values = layer[i, j]
            require_indices(values.min(), values.max(), optics)
            travel += thickness * float(focal_shift_ratio(optics, values.mean(dtype=float)))
        ratio = float(focal_shift_ratio(optics, optics.n_sample))
        refusal = off_the_map(shape, self.pitch, self.origin, target, self.top)
        missing = 1 - float(on_map.mean())
        return Cone(self.top, self.top, self.top + travel, radius, missing, 0.0, ratio, refusal)

    def transmission(
        self, target: Point, optics: Optics, method: str, cone: Cone
    ) -> tuple[NDArray, float]:
        return solve_volume(self, about(self.origin, target), cone, optics)
