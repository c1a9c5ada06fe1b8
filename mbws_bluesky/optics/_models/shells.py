"""A sample of nested spheres or tubes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .._compute import kernel
from .._cone import Cone
from .._solvers.rays import PATH, POWER, PX, X, advance, refract, scout, traced_cone
from .._solvers.traced import objection_to, solve_faces
from .._values import Optics, Point, as_indices, as_point
from .._wavefront import Wavefront
from .model import Fields, Model


@kernel
def _trace(
    rays: NDArray, center: NDArray, axis: NDArray, radii: NDArray, indices: NDArray, start: int
) -> None:
    """Out of the shells, from inside ``start`` of them. A sphere's ``axis`` is zero."""
    r, p = np.empty(3), np.empty(3)
    for ray in range(rays.shape[1]):
        inside, inwards = start, True
        while rays[POWER, ray] > 0:
            r_along = p_along = a = b = c = 0.0
            for n in range(3):
                r_along += (rays[X + n, ray] - center[n]) * axis[n]
                p_along += rays[PX + n, ray] * axis[n]
            for n in range(3):
                r[n], p[n] = (
                    rays[X + n, ray] - center[n] - r_along * axis[n],
                    rays[PX + n, ray] - p_along * axis[n],
                )
                a, b, c = a + p[n] * p[n], b + r[n] * p[n], c + r[n] * r[n]
            room = b * b - a * (c - radii[inside] ** 2) if inside < len(radii) else -1.0
            inwards = inwards and b < 0 and room > 0
            if inwards:
                reduced, after = (-b - np.sqrt(room)) / a, inside + 1
            elif not inside:
                break
            elif a < 1e-12:
                rays[POWER, ray] = 0
                break
            else:
                room = max(b * b - a * (c - radii[inside - 1] ** 2), 0.0)
                reduced, after = (np.sqrt(room) - b) / a, inside - 1
            advance(rays, ray, reduced, indices[inside])
            sign = -1.0 if inwards else 1.0
            mx, my, mz = r[0] + reduced * p[0], r[1] + reduced * p[1], r[2] + reduced * p[2]
            refract(rays, ray, sign * mx, sign * my, sign * mz, indices[inside], indices[after])
            inside = after


@dataclass(frozen=True, eq=False, repr=False)
class Shells(Model):
    """Spheres or tubes, one inside the other, such as a spheroid or a fish in a capillary.

    Immersion medium lies outside, and ``Optics.n_sample`` inside the innermost. Depths count from
    the outermost's top, over ``center``. A target may lie in any of the shells, or under them.

    Parameters
    ----------
    center
        (x, y, z), µm: the spheres' centre, or a point on the tubes' axis.
    radii
        µm, outermost first.
    indices
        The refractive index between each radius and the next.
    axis
        The tubes' direction, (x, y, z). Default: spheres.
    """

    kind: ClassVar[str] = "shells"
    methods: ClassVar[tuple[str, ...]] = ("rays", "hybrid", "wpm")

    center: Sequence[float]
    radii: Sequence[float]
    indices: Sequence[float] = ()
    axis: Sequence[float] | None = None

    def __post_init__(self) -> None:
        try:
            radii = tuple(float(radius) for radius in np.atleast_1d(self.radii))
        except (TypeError, ValueError):
            radii = ()
        if not radii or not all(0 < radius < math.inf for radius in radii):
            raise InputError(f"radii must be positive numbers of µm, not {self.radii!r}.")
        if any(inner >= outer for outer, inner in pairwise(radii)):
            raise InputError(
                f"The radii {radii} are out of order: give the outermost first, and each one "
                "smaller than the one before."
            )
        object.__setattr__(self, "center", as_point(self.center, "center"))
        object.__setattr__(self, "indices", as_indices(self.indices, len(radii) - 1, "radii"))
        object.__setattr__(self, "radii", radii)
        if self.axis is not None:
            axis = as_point(self.axis, "axis")
            length = math.hypot(*axis)
            if math.hypot(*axis[:2]) <= 1e-3 * length:
                raise InputError(
                    f"axis {axis} is zero or lies along z, so the tube has no wall that faces the "
                    "objective. Give its direction, such as (0, 1, 0), or None for spheres."
                )
            # A unit vector stays as it is, bit for bit.
            length = 1.0 if abs(length - 1) < 1e-12 else length
            object.__setattr__(self, "axis", tuple(part / length for part in axis))

    def __repr__(self) -> str:
        def listed(values: Sequence[float]) -> str:
            return ", ".join(f"{round(value, 4) + 0:g}" for value in values)

        shape = (
            "spheres about" if self.axis is None else f"tubes along ({listed(self.axis)}) through"
        )
        between = f", n = {listed(self.indices)} between" if self.indices else ""
        return f"<Shells: {shape} ({listed(self.center)}), radii {listed(self.radii)} µm{between}>"

    @property
    def _axis(self) -> NDArray:
        return np.zeros(3) if self.axis is None else np.array(self.axis)

    def _chord(self, radius: float, x: ArrayLike, y: ArrayLike) -> tuple[NDArray, NDArray]:
        """The middle z and half the length of the vertical chord through a shell; 0 beside it."""
        ax, ay, az = self._axis
        dx, dy = np.subtract(x, self.center[0]), np.subtract(y, self.center[1])
        along, flat = dx * ax + dy * ay, 1 - az * az
        room = radius**2 - dx**2 - dy**2 + along**2 / flat
        return self.center[2] + along * az / flat, np.sqrt(np.maximum(room, 0) / flat)

    def _shells_round(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> NDArray:
        chords = (self._chord(radius, x, y) for radius in self.radii)
        return np.sum([abs(z - middle) < half for middle, half in chords], axis=0)

    @property
    def surface_z(self) -> float:
        middle, half = self._chord(self.radii[0], *self.center[:2])
        return float(middle - half)

    def shifted(self, dx: float, dy: float, dz: float) -> Self:
        return replace(self, center=np.add(self.center, (dx, dy, dz)).tolist())

    def to_fields(self) -> dict[str, NDArray | float | str]:
        arrays = {
            "center": np.array(self.center),
            "radii": np.array(self.radii),
            "axis": self._axis,
        }
        return {**arrays, **{f"index_{number}": n for number, n in enumerate(self.indices)}}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        center, radii, axis = (
            np.ravel(fields[key]).tolist() for key in ("center", "radii", "axis")
        )
        indices = [float(fields[f"index_{number}"]) for number in range(len(radii) - 1)]
        return cls(center, radii, indices, axis if any(axis) else None)

    def index_at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike, optics: Optics) -> NDArray:
        inwards = np.array([optics.n_immersion, *self.indices, optics.n_sample])
        return inwards[self._shells_round(x, y, z)]

    def cone(self, target: Point, optics: Optics) -> Cone:
        geometry, refusal = _Seen(self, target, optics), ""
        middle, half = self._chord(self.radii[0], *target[:2])
        if not geometry.inside and not scout(geometry, 0).end[PATH].any():
            refusal = (
                "lies above or beside the shells, whose top is at "
                f"({self.center[0]:g}, {self.center[1]:g}, {self.surface_z:.1f}) µm. Move it "
                "inside: z grows into the sample."
            )
        return traced_cone(geometry, min(float(middle - half), target[2]), refusal)

    def objection(self, target: Point, optics: Optics, method: str, cone: Cone) -> str:
        return objection_to(_Seen(self, target, optics), method, cone)

    def wavefront(self, target: Point, optics: Optics, method: str, cone: Cone) -> Wavefront:
        return solve_faces(_Seen(self, target, optics), method, cone)


class _Seen:
    """The `Geometry` of shells. Its faces are their upper halves, and then their lower ones."""

    def __init__(self, shells: Shells, target: Point, optics: Optics) -> None:
        self._shells, self.target, self.optics = shells, target, optics
        self._inwards = optics.n_immersion, *shells.indices, optics.n_sample
        self.indices = self._inwards + self._inwards[-2::-1]
        self.inside = int(shells._shells_round(*target))
        self.index = self._inwards[self.inside]

    def trace(self, rays: NDArray, blur: float) -> None:
        shells = self._shells
        shape = np.array(shells.center), shells._axis, np.array(shells.radii)
        _trace(rays, *shape, np.array(self._inwards), self.inside)

    def diffraction(self, rays: NDArray, mesh: float, plane: float | None) -> float:
        """None, but for a shell so small that it may slip between the rays."""
        shells = self._shells
        offset = np.subtract(self.target, shells.center)
        distance = math.hypot(*offset - offset @ shells._axis * shells._axis)
        unseen = [radius for radius in shells.radii[self.inside :] if radius < 3 * mesh]
        if not unseen or offset[2] < 0:
            return 0.0
        return (unseen[0] / distance) ** (1 if shells.axis else 2)

    def heights(self, face: int, x: NDArray, y: NDArray) -> NDArray:
        radii = self._shells.radii
        middle, half = self._shells._chord([*radii, *radii[::-1]][face], x, y[:, None])
        return (middle - half if face < len(radii) else middle + half).astype(np.float32)
