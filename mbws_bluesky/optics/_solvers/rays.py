"""Rays from the target, bent by Snell's law at each face of the sample."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._compute import inline
from .._cone import GRAZING, Cone, sunflower
from .._values import Optics, Point

# A ray is a column. P is its direction times n; PATH is Σ n·length and REDUCED Σ length / n.
# POWER is 0 once it is lost, and KNOWN once it has crossed a face where the model is a guess.
X, Y, Z, PX, PY, PZ, PATH, REDUCED, POWER, KNOWN = range(10)


class Geometry(Protocol):
    """Media with sharp faces between them, as seen from one target."""

    target: Point
    optics: Optics
    #: The indices from the immersion medium downwards; a medium may come twice.
    indices: tuple[float, ...]
    #: The index at the target.
    index: float

    def trace(self, rays: NDArray, blur: float) -> None:
        """Carry rays into the immersion medium. Slopes are means over ±``blur`` µm."""

    def diffraction(self, rays: NDArray, mesh: float, plane: float | None) -> float:
        """The variance of the phase (rad²) that rays ``mesh`` µm apart get wrong.

        They start as ``rays``, and end on the plane at that z, or with None in the pupil.
        """

    def heights(self, face: int, x: NDArray, y: NDArray) -> NDArray:
        """z of the face below ``indices[face]``, as ``[y, x]`` for two axes."""


@inline
def advance(rays: NDArray, ray: int | np.integer, reduced: float, n: float) -> None:
    for axis in range(3):
        rays[X + axis, ray] += reduced * rays[PX + axis, ray]
    rays[PATH, ray] += reduced * n * n
    rays[REDUCED, ray] += reduced


@inline
def refract(
    rays: NDArray,
    ray: int | np.integer,
    mx: float,
    my: float,
    mz: float,
    before: float,
    after: float,
) -> None:
    """Cross a face whose normal m points the way that the ray goes."""
    scale = 1 / np.sqrt(mx * mx + my * my + mz * mz)
    along = (rays[PX, ray] * mx + rays[PY, ray] * my + rays[PZ, ray] * mz) * scale
    squared = along * along + after * after - before * before
    if along <= 0 or squared <= 0:
        rays[POWER, ray] = 0
    else:
        kick = (np.sqrt(squared) - along) * scale
        rays[PX, ray] += kick * mx
        rays[PY, ray] += kick * my
        rays[PZ, ray] += kick * mz
        # The field is continuous across a face, as it is in the wave solvers.
        rays[POWER, ray] *= np.sqrt(squared) / after * before / along


def launch(geometry: Geometry, px: NDArray, py: NDArray) -> NDArray:
    """Upward rays from the target. POWER is per unit of px·py, times the cosine."""
    rays = np.zeros((10, px.size))
    rays[X], rays[Y], rays[Z] = geometry.target
    rays[PX], rays[PY] = px.ravel(), py.ravel()
    rays[PZ] = -np.sqrt(np.maximum(geometry.index**2 - px**2 - py**2, 1e-8)).ravel()
    rays[POWER], rays[KNOWN] = -rays[PZ] / geometry.index, 1
    return rays


def aperture_of(rays: NDArray) -> NDArray:
    """The NA at which each ray reaches the objective; infinite if it never does."""
    arrives = (rays[POWER] > 0) & (rays[PZ] < 0)
    return np.where(arrives, np.sqrt(rays[PX] ** 2 + rays[PY] ** 2), np.inf)


def on_plane(rays: NDArray, z: float, geometry: Geometry) -> tuple[NDArray, NDArray, NDArray]:
    """x and y from the target, and the path, where rays in the immersion medium cross a plane."""
    reduced = (z - rays[Z]) / np.minimum(rays[PZ], -1e-3)
    x = rays[X] - geometry.target[0] + reduced * rays[PX]
    y = rays[Y] - geometry.target[1] + reduced * rays[PY]
    return x, y, rays[PATH] + reduced * geometry.optics.n_immersion**2


@dataclass(frozen=True)
class Scout:
    """Several hundred rays that end in the pupil, each with the same share of the source."""

    start: NDArray
    end: NDArray
    #: A disc of (px, py) at the target that holds them all, with some to spare.
    centre: complex
    reach: float

    @property
    def count(self) -> int:
        return self.end.shape[1]

    @property
    def distance(self) -> float:
        """The rays' mean Σ length / n, µm."""
        return float(self.end[REDUCED].mean())

    @property
    def deflection(self) -> float:
        """How far the faces turn all but a tenth of the rays, as an NA."""
        turn = self.end[PX : PY + 1] - self.start[PX : PY + 1]
        return upper(np.hypot(*turn), 0.9)


def upper(values: NDArray, share: float) -> float:
    """A quantile, without `np.quantile`'s overhead."""
    rank = int(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def scout(geometry: Geometry, blur: float) -> Scout:
    n, aperture = geometry.index, geometry.optics.numerical_aperture
    p, spacing = n * sunflower(500), n * math.sqrt(math.pi / 500)
    rays = launch(geometry, p.real, p.imag)
    geometry.trace(rays, blur)
    near = p[aperture_of(rays) <= aperture + spacing]
    if not near.size:
        return Scout(rays[:, :0], rays[:, :0], 0, 0)
    centre = complex(near.real.min() + near.real.max(), near.imag.min() + near.imag.max()) / 2
    reach = float(np.abs(near - centre).max()) + spacing / 2

    p = centre + reach * sunflower(1200)
    p = p[np.abs(p) <= GRAZING * n]
    start = launch(geometry, p.real, p.imag)
    end = start.copy()
    geometry.trace(end, blur)
    lit = aperture_of(end) <= aperture
    return Scout(start.compress(lit, axis=1), end.compress(lit, axis=1), centre, reach)


def traced_cone(geometry: Geometry, z_above: float, refusal: str) -> Cone:
    """The light cone by rays. Its `nominal_z` leaves the least defocus in the wavefront."""
    z = geometry.target[2]
    # Slopes are blurred, so that roughness does not make the piezo jitter between targets.
    rays = scout(geometry, max(0.03 * (z - z_above), 0.5))
    start, end = rays.start, rays.end
    if rays.count < 8:
        refusal = refusal or "cannot be reached: the sample's faces turn all its light away."
        return Cone(z_above, z, 0.0, 0.0, 1.0, refusal)
    offset = end[:3] - start[:3]
    path = end[PATH] - np.sum(offset * end[PX : PZ + 1], axis=0)
    terms = np.column_stack([-end[PZ], end[PX], end[PY], np.ones(rays.count)])
    terms[:, :3] -= terms[:, :3].mean(axis=0)
    sides = np.column_stack([path, -start[PZ]])
    defocus, ratio = np.linalg.solve(terms.T @ terms, terms.T @ sides)[0].tolist()
    radius = float(np.hypot(offset[X], offset[Y]).max())
    missing = 1 - float(end[KNOWN].mean())
    return Cone(float(end[Z].mean()), z + defocus, radius, missing, ratio, refusal)
