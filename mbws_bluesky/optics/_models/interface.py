"""A sample with one surface, as a map of heights."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .._compute import inline, kernel
from .._cone import Cone, nearest_pixels, off_the_map, straight_runs
from .._pupil import focal_shift_ratio
from .._solvers.faces import Faces, height_at
from .._solvers.stepping import step_through_interface
from .._solvers.surface import solve_surface, steepest_slope, suits_surface
from .._solvers.traced import objection_to, solve_faces
from .._values import Optics, Point, as_origin, centred, require_positive
from .._wavefront import Wavefront
from .model import Fields, Model
from .volume import IndexVolume


@inline
def _differences(z: NDArray, i: int, j: int, span: int) -> tuple[float, float]:
    """The squared first and second difference over ``span`` pixels, as means of both axes."""
    down, up = z[min(i + span, z.shape[0] - 1), j] - z[i, j], z[max(i - span, 0), j] - z[i, j]
    right, left = z[i, min(j + span, z.shape[1] - 1)] - z[i, j], z[i, max(j - span, 0)] - z[i, j]
    return (down**2 + right**2) / 2, ((down + up) ** 2 + (right + left) ** 2) / 2


@kernel
def _under_cone(
    z: NDArray, valid: NDArray, over: complex, runs: NDArray, target_z: float, span: int
) -> tuple[float, float, float, float, float, float]:
    """The z over the target; the mean z under the rays, and the depth for which they were drawn;
    the share that is valid; the rms first and second differences over ``span`` pixels.

    A grating of that very period has none, so second differences over half of it count too.
    """
    rows, columns = z.shape[0] - 1, z.shape[1] - 1
    z_above = mean = target_z
    for attempt in range(3):  # a cone of no width first, which finds the surface above the target
        depth = max(target_z - mean, 0.0)
        mean = known = rise = bend = fine = 0.0
        for run in runs:
            point = over + depth * run
            row, column = np.rint(point.imag), np.rint(point.real)
            i, j = int(min(max(row, 0), rows)), int(min(max(column, 0), columns))
            mean += z[i, j]
            if attempt == 2:
                known += valid[i, j] and i == row and j == column
                first, second = _differences(z, i, j, span)
                rise, bend = rise + first, bend + second
                fine += _differences(z, i, j, max(span // 2, 1))[1]
        mean /= runs.size
        z_above = z_above if attempt else mean
    count, bend = runs.size, max(bend, fine)
    return z_above, mean, depth, known / count, np.sqrt(rise / count), np.sqrt(bend / count)


def axes_of(face: "Interface") -> tuple[NDArray, NDArray]:
    """The x of a map's columns and the y of its rows, µm."""
    rows, columns = face.z.shape
    return face.origin[0] + centred(columns, face.pitch), face.origin[1] + centred(rows, face.pitch)


@lru_cache(maxsize=16)
def _travel_per_depth(optics: Optics) -> float:
    return float(focal_shift_ratio(optics, optics.n_sample))


@dataclass(frozen=True, eq=False, repr=False)
class Interface(Model):
    """The sample's surface: immersion medium lies at smaller z, sample at larger z.

    Parameters
    ----------
    z
        Depth of the surface, ``[y, x]``, µm.
    pitch
        µm per pixel.
    valid
        True where ``z`` was measured, False where it was filled in. Default: all True.
    origin
        (x, y) of the array's centre, µm. Default: the optical axis.
    """

    kind: ClassVar[str] = "interface"
    methods: ClassVar[tuple[str, ...]] = ("surface", "wpm", "bpm", "rays", "hybrid")

    z: NDArray
    pitch: float
    valid: NDArray = None  # type: ignore[assignment]
    origin: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        z = np.array(self.z, dtype=np.float32, order="C")
        if z.ndim != 2 or min(z.shape) < 2:
            raise InputError(f"An interface is a [y, x] map of at least 2 × 2, not {z.shape}.")
        if not np.isfinite(z).all():
            raise InputError("The interface holds NaN or infinity: fill the gaps, and mark them "
                             "False in `valid`.")  # fmt: skip
        require_positive("pitch", self.pitch)
        valid = np.ones(z.shape, bool) if self.valid is None else np.array(self.valid, bool)
        if valid.shape != z.shape or not valid.any():
            raise InputError(f"`valid` must have the shape of z, {z.shape}, and be True somewhere.")
        object.__setattr__(self, "z", z)
        object.__setattr__(self, "pitch", float(self.pitch))
        object.__setattr__(self, "valid", valid)
        object.__setattr__(self, "origin", as_origin(self.origin))

    def __repr__(self) -> str:
        height, width = np.multiply(self.z.shape, self.pitch)
        return (
            f"<Interface: {width:.0f} × {height:.0f} µm in {self.pitch:.3g} µm pixels, "
            f"z = {self.mean_z:.1f} ± {self.z[self.valid].std():.2f} µm, "
            f"{self.valid.mean():.0%} valid>"
        )

    @cached_property
    def mean_z(self) -> float:
        """Mean z of the measured surface, µm: the zero of 'depth'."""
        return float(self.z[self.valid].mean(dtype=float))

    def index_volume(self, optics: Optics | None = None, z_step: float = 1.0) -> IndexVolume:
        """The refractive index round the surface; a cut voxel holds the media's weighted mean."""
        optics = optics or Optics()
        require_positive("z_step", z_step)
        top = math.floor(self.z.min() / z_step) * z_step
        layers = max(1, math.ceil((self.z.max() - top) / z_step))
        bottoms = (top + z_step * np.arange(1, layers + 1)).astype(np.float32)
        share = np.clip((bottoms[:, None, None] - self.z) / z_step, 0, 1)
        n = optics.n_immersion + (optics.n_sample - optics.n_immersion) * share
        return IndexVolume(n, self.pitch, z_step, top, self.origin)

    @property
    def surface_z(self) -> float:
        return self.mean_z

    @property
    def top_z(self) -> float:
        return float(self.z.min())

    def shifted(self, dx: float, dy: float, dz: float) -> Self:
        return replace(self, z=self.z + dz, origin=(self.origin[0] + dx, self.origin[1] + dy))

    def to_fields(self) -> dict[str, NDArray | float | str]:
        fields = {"height": self.z, "valid": self.valid, "origin": np.array(self.origin)}
        return {**fields, "pitch": self.pitch}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        x, y = np.asarray(fields.get("origin", np.zeros(2)))
        z, valid = np.asarray(fields["height"]), np.asarray(fields["valid"])
        return cls(z, float(fields["pitch"]), valid, (x, y))

    def z_at(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        """The surface's z at points, µm: bilinear, and beyond the map its edge's."""
        return height_at(self, x, y)

    def valid_at(self, x: ArrayLike, y: ArrayLike) -> NDArray:
        """Whether the surface was measured at points."""
        i, j, on_map = nearest_pixels(self.z.shape, self, x, y)
        return on_map & self.valid[i, j]

    def index_at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike, optics: Optics) -> NDArray:
        return np.where(z > self.z_at(x, y), optics.n_sample, optics.n_immersion)

    def cone(self, target: Point, optics: Optics) -> Cone:
        x, y, z = target
        rows, columns = self.z.shape
        over = complex(x - self.origin[0], y - self.origin[1]) / self.pitch
        runs, span = straight_runs(optics), max(1, round(2 / self.pitch))
        z_above, entry_z, depth, known, rise, bend = _under_cone(
            self.z,
            self.valid,
            over + complex(columns - 1, rows - 1) / 2,
            runs / self.pitch,
            z,
            span,
        )
        entry_z, ratio = min(entry_z, z), _travel_per_depth(optics)
        nominal_z, radius = entry_z + (z - entry_z) * ratio, depth * float(abs(runs[-1]))
        refusal = off_the_map(self.z.shape, self, target, z_above)
        slope = rise / (span * self.pitch)
        return Cone(entry_z, nominal_z, radius, 1 - known, ratio, refusal, slope, bend)

    def _faces(self, target: Point, optics: Optics) -> Faces:
        return Faces([self], (optics.n_immersion, optics.n_sample), target, optics)

    def objection(self, target: Point, optics: Optics, method: str, cone: Cone) -> str:
        if method == "surface" and cone.slope > steepest_slope(optics):
            return (
                f"(rms slope {cone.slope:.2f}) is too steep for method 'surface' with these "
                "optics, which may lose over a tenth of the signal."
            )
        return "" if method == "auto" else objection_to(self._faces(target, optics), method, cone)

    def wavefront(self, target: Point, optics: Optics, method: str, cone: Cone) -> Wavefront:
        if method == "surface" or (method == "auto" and suits_surface(target, cone, optics)):
            return solve_surface(self, target, cone, optics)
        faces = self._faces(target, optics)
        moderate = optics.numerical_aperture <= 0.9 * min(faces.indices)
        if method == "bpm" or (method == "wpm" and moderate):
            return step_through_interface(faces, method, cone)
        return solve_faces(faces, method, cone)
