"""A sample of several media, one under the other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from .._cone import Cone, off_the_map
from .._solvers.faces import Faces
from .._solvers.rays import traced_cone
from .._solvers.traced import objection_to, solve_faces
from .._values import Optics, Point, as_indices, centred, require_positive
from .._wavefront import Wavefront
from .interface import Interface, axes_of
from .model import Fields, Model

# A surface that is further than this from a plane (µm rms) leaves a gap under a window.
FLAT = 0.3


def _overlap(face: Interface, other: Interface, sign: int) -> tuple[float, float, float]:
    """The most by which sign · (other − face) falls below zero where both are valid; and where."""
    x, y = axes_of(face)
    known = face.valid & other.valid_at(x, y[:, None])
    gap = np.where(known, sign * (other.z_at(x, y[:, None]) - face.z), 0)
    row, column = np.unravel_index(gap.argmin(), gap.shape)
    return -float(gap[row, column]), x[column], y[row]


def _plane_through(surface: Interface) -> tuple[NDArray, float]:
    """The plane that fits the valid heights, on their grid; and the secant of its tilt."""
    x, y = (centred(size, surface.pitch) for size in surface.z.shape[::-1])
    rows, columns = np.nonzero(surface.valid)
    terms = np.column_stack([np.ones(len(rows)), x[columns], y[rows]])
    middle, slope_x, slope_y = np.linalg.lstsq(terms, surface.z[surface.valid], rcond=None)[0]
    return middle + slope_x * x + slope_y * y[:, None], math.hypot(1, slope_x, slope_y)


@dataclass(frozen=True, eq=False, repr=False)
class Layers(Model):
    """Media that lie one under the other, such as a window or a skull on the brain.

    Immersion medium lies above the first interface, and ``Optics.n_sample`` below the last.
    Depths count from the first. A target may lie in any medium below it.

    Parameters
    ----------
    interfaces
        `Interface`s, top first, smooth or rough. They may touch but not cross, and their maps may
        differ in size and pitch.
    indices
        The refractive index between each interface and the next.
    """

    kind: ClassVar[str] = "layers"
    methods: ClassVar[tuple[str, ...]] = ("rays", "hybrid", "wpm")

    interfaces: Sequence[Interface]
    indices: Sequence[float]

    def __post_init__(self) -> None:
        faces = tuple(self.interfaces) if np.iterable(self.interfaces) else ()
        if not faces or not all(isinstance(face, Interface) for face in faces):
            raise TypeError("interfaces must be a list of one Interface or more, top first.")
        indices = as_indices(self.indices, len(faces) - 1, "interfaces")
        for number, (upper, lower) in enumerate(pairwise(faces)):
            overlap, x, y = max(_overlap(upper, lower, 1), _overlap(lower, upper, -1))
            if overlap > 1e-3:
                raise InputError(
                    f"interfaces[{number}] and interfaces[{number + 1}] cross: at (x, y) = "
                    f"({x:.0f}, {y:.0f}) µm the second lies {overlap:.3g} µm above the first. "
                    "Give them top first, each nowhere above the one before."
                )
        object.__setattr__(self, "interfaces", faces)
        object.__setattr__(self, "indices", indices)

    @classmethod
    def window(
        cls,
        surface: Interface,
        thickness: float = 170.0,
        index: float = 1.52,
        *,
        side: Literal["bottom", "top"] = "bottom",
        gap_index: float = 1.33,
    ) -> Self:
        """A flat glass window on a surface, tilted like the plane that fits it.

        Parameters
        ----------
        surface
            The sample's surface, at its true z. With ``side="top"`` it is the window's upper face
            instead, which is what a survey finds with dye in the immersion medium.
        thickness, index
            Of the glass, along its normal, µm.
        gap_index
            If the sample is not flat to 0.3 µm rms, the window rests on its highest point and a
            medium of this index fills the gap.
        """
        if not isinstance(surface, Interface):
            raise TypeError(f"A window lies on an Interface, not on {type(surface).__name__}.")
        if side not in ("bottom", "top"):
            raise InputError(f"side must be 'bottom' or 'top', not {side!r}.")
        require_positive("thickness", thickness)
        plane, secant = _plane_through(surface)
        relief, height = (surface.z - plane)[surface.valid], thickness * secant

        def face(offset: float) -> Interface:
            return replace(surface, z=plane + offset, valid=np.ones_like(surface.valid))

        if side == "top":
            return cls([face(0), face(height)], [index])
        if relief.std() <= FLAT:
            return cls([face(-height), face(0)], [index])
        return cls([face(relief.min() - height), face(relief.min()), surface], [index, gap_index])

    def __repr__(self) -> str:
        parts = [f"z = {face.mean_z:.1f}" for face in self.interfaces]
        for place, index in reversed(list(enumerate(self.indices, start=1))):
            parts.insert(place, f"n = {index:g}")
        return f"<Layers: {' | '.join(parts)} µm>"

    @property
    def surface_z(self) -> float:
        return self.interfaces[0].mean_z

    @property
    def top_z(self) -> float:
        return self.interfaces[0].top_z

    def shifted(self, dx: float, dy: float, dz: float) -> Self:
        moved = object.__new__(type(self))  # what did not cross before need not be checked again
        faces = tuple(face.shifted(dx, dy, dz) for face in self.interfaces)
        vars(moved).update(vars(self), interfaces=faces)
        return moved

    def to_fields(self) -> dict[str, NDArray | float | str]:
        fields = {
            f"{name}_{number}": value
            for number, face in enumerate(self.interfaces)
            for name, value in face.to_fields().items()
        }
        return fields | {f"index_{number}": n for number, n in enumerate(self.indices)}

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        count = max(sum(name.startswith("height_") for name in fields), 1)
        names = "height", "valid", "pitch", "origin"
        faces = [{name: fields[f"{name}_{number}"] for name in names} for number in range(count)]
        indices = [float(fields[f"index_{number}"]) for number in range(count - 1)]
        return cls([Interface.from_fields(face) for face in faces], indices)

    def index_at(self, x: ArrayLike, y: ArrayLike, z: ArrayLike, optics: Optics) -> NDArray:
        below = np.logical_and.accumulate([z > face.z_at(x, y) for face in self.interfaces])
        return np.array([optics.n_immersion, *self.indices, optics.n_sample])[below.sum(axis=0)]

    def _faces(self, target: Point, optics: Optics) -> Faces:
        indices = optics.n_immersion, *self.indices, optics.n_sample
        return Faces(self.interfaces, indices, target, optics)

    def cone(self, target: Point, optics: Optics) -> Cone:
        faces, top = self._faces(target, optics), self.interfaces[0]
        z_above = faces.over_target[0]
        return traced_cone(faces, z_above, off_the_map(top.z.shape, top, target, z_above))

    def objection(self, target: Point, optics: Optics, method: str, cone: Cone) -> str:
        return objection_to(self._faces(target, optics), method, cone)

    def wavefront(self, target: Point, optics: Optics, method: str, cone: Cone) -> Wavefront:
        return solve_faces(self._faces(target, optics), method, cone)
